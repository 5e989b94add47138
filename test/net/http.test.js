import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { brotliCompressSync, deflateSync, gzipSync } from 'node:zlib';
import { serve } from 'tufguard/testing';
import { Http } from '../../dist/net/http.js';
import { hosted } from '../testing/support.js';
import { answer, get, status } from './support.js';

async function hostWith(t, content = 'content') {
  const host = await hosted(t);
  host.route('a', content);
  return [host, `${host.url}a`];
}

const once = (handler) => {
  let used = false;
  return (request, response, next) => (used ? next() : ((used = true), handler(request, response)));
};

test('a failure that may pass is retried, as often as configured', async (t) => {
  const [host, url] = await hostWith(t);
  for (const failure of [status(503), status(429), status(408), (request) => request.socket.destroy()]) {
    host.route('a', once(failure));
    assert.equal(await get(url, { retries: 1 }), 'content');
  }
  host.fault('a', 'reset', 1);
  assert.equal(await get(url, { retries: 1 }), 'content', 'a retry starts afresh');
  host.route('a', status(500));
  host.requests.length = 0;
  await assert.rejects(get(url, { retries: 1 }), { code: 'HTTP_STATUS', message: `${url} answered with HTTP 500.` });
  assert.equal(host.requests.length, 2);
});

test('a definite answer is not retried', async (t) => {
  const [host, url] = await hostWith(t);
  const codes = {
    204: 'HTTP_STATUS',
    304: 'HTTP_STATUS',
    400: 'HTTP_STATUS',
    401: 'UNAUTHORIZED',
    403: 'NOT_FOUND',
    404: 'NOT_FOUND',
  };
  for (const [number, code] of Object.entries(codes)) {
    host.route('a', status(Number(number)));
    await assert.rejects(get(url, { retries: 2 }), { code, message: new RegExp(`HTTP ${number}`) });
    assert.equal(host.requests.splice(0).length, 1);
  }
});

test('Retry-After is waited for, as seconds or as a date, unless it is too long', async (t) => {
  const waits = async (header) => {
    const [host, url] = await hostWith(t);
    const start = Date.now();
    host.route('a', once(status(429, { 'retry-after': header(start) })));
    assert.equal(await get(url, { retries: 1 }), 'content');
    assert.ok(Date.now() - start >= 990);
  };
  await Promise.all([waits(() => '1'), waits((now) => new Date(now + 2000).toUTCString())]);
  const [host, url] = await hostWith(t, status(503, { 'retry-after': '3600' }));
  await assert.rejects(get(url, { retries: 2 }), { code: 'HTTP_STATUS' });
  assert.equal(host.requests.length, 1);
});

test('closing ends a wait for a retry', { timeout: 30_000 }, async (t) => {
  const [host, url] = await hostWith(t, status(503, { 'retry-after': '59' }));
  const http = new Http({});
  const refused = assert.rejects(http.bytes(url, { maxBytes: 9 }));
  while (host.requests.length === 0) await sleep(10);
  await sleep(50);
  await http.close();
  await refused;
  assert.equal(host.requests.length, 1);
});

test("a host that is down or speaks no TLS is unreachable, and a consumer's own error stays its own", async (t) => {
  const gone = await serve();
  await gone.close();
  await assert.rejects(get(gone.url), { code: 'UNREACHABLE', message: /ECONNREFUSED/ });
  const [host, url] = await hostWith(t);
  await assert.rejects(get(url.replace('http', 'https')), { code: 'UNREACHABLE' });
  const http = new Http({});
  t.after(() => http.close());
  const full = Object.assign(new Error('no space'), { code: 'ENOSPC', syscall: 'close' });
  await assert.rejects(
    http.download(url, { maxBytes: 9 }, () => Promise.reject(full)),
    full,
  );
  assert.equal(host.requests.length, 1);
});

test('offline, nothing is requested', async (t) => {
  const [host, url] = await hostWith(t);
  await assert.rejects(get(url, { offline: true }), { code: 'OFFLINE' });
  assert.deepEqual(host.requests, []);
});

test('redirects are followed, to a limit and to http or https only', async (t) => {
  const [host] = await hostWith(t);
  for (const code of [301, 302, 303, 307, 308]) {
    host.route('b', status(code, { location: '/a' }));
    assert.equal(await get(`${host.url}b`), 'content');
  }
  host.route('b', status(302, { location: 'data:,x' }));
  await assert.rejects(get(`${host.url}b`), { code: 'HTTP_STATUS' });
  host.route('b', status(302, { location: 'b' }));
  host.requests.length = 0;
  await assert.rejects(get(`${host.url}b`), { code: 'LIMIT_EXCEEDED' });
  assert.equal(host.requests.length, 11);
});

test('an encoding is undone, and the limit counts decoded bytes', async (t) => {
  for (const [encoding, encode] of [
    ['gzip', gzipSync],
    ['GZIP', gzipSync],
    ['deflate', deflateSync],
    ['br', brotliCompressSync],
  ]) {
    const [host, url] = await hostWith(t, answer(encode('x'.repeat(1000)), { 'content-encoding': encoding }));
    assert.equal((await get(url)).length, 1000);
    await assert.rejects(get(url, {}, { maxBytes: 999 }), { code: 'TOO_LARGE' });
    host.route('a', answer('not encoded at all', { 'content-encoding': encoding }));
    await assert.rejects(get(url), { code: 'BAD_ENCODING' });
  }
});

test('a body without a length is counted, and an endless one is cut off', { timeout: 30_000 }, async (t) => {
  const [host, url] = await hostWith(t, (_, response) => response.write('con', () => response.end('tent')));
  assert.equal(await get(url), 'content');
  host.route('a', 'content');
  host.fault('a', 'endless');
  await assert.rejects(get(url, {}, { maxBytes: 1e6 }), { code: 'TOO_LARGE' });
});

test(
  'a body that stalls or trickles, and a host that never answers, end the request',
  { timeout: 30_000 },
  async (t) => {
    const [host, url] = await hostWith(t);
    host.fault('a', 'stall');
    await assert.rejects(get(url, { stallMs: 500 }), { code: 'STALLED' });
    host.route('a', async (_, response) => {
      while (!response.destroyed) await sleep(20, response.write('x'));
    });
    await assert.rejects(get(url, { stallMs: 500 }, { maxBytes: 1e6 }), { code: 'STALLED' });
    host.route('a', () => {});
    await assert.rejects(get(url, { stallMs: 100 }), { code: 'UNREACHABLE', message: /Timeout/ });
  },
);

test('a web page is named with its URL and status, and JSON labelled as one passes', async (t) => {
  const html = { 'content-type': 'Text/HTML; charset=utf-8' };
  const [host, url] = await hostWith(t, answer(`\n<!doctype html>${' '.repeat(100)}`, html));
  const page = { code: 'HTML_RESPONSE', message: `${url} answered with a web page (HTTP 200).` };
  await assert.rejects(get(url), page);
  await assert.rejects(get(url, {}, { maxBytes: 10 }), page);
  assert.match(await get(url, {}, { html: true }), /doctype/);
  host.route('a', answer('{}', html));
  assert.equal(await get(url), '{}');
});

test('a transfer that stalls is retried', { timeout: 30_000 }, async (t) => {
  const [host, url] = await hostWith(t);
  host.fault('a', 'stall', 1);
  assert.equal(await get(url, { stallMs: 1000, retries: 2 }), 'content');
});

test('a raw download gives the file itself from a host that compresses on request', async (t) => {
  const [, url] = await hostWith(t, ({ headers }, response) =>
    headers['accept-encoding'] === 'gzip'
      ? response.writeHead(200, { 'content-encoding': 'gzip' }).end(gzipSync('content'))
      : response.end('content'),
  );
  for (const raw of [true, false]) assert.equal(await get(url, {}, { raw }), 'content');
});
