import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { request as rawRequest } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { after, before, test } from 'node:test';
import { Cache, shared } from '../../dist/server/cache.js';
import { RateLimit } from '../../dist/server/limits.js';
import { succeeded } from '../support/process.js';
import { tarball } from '../support/tarball.js';
import { cli, follower, pack, publish, publishBody, repository, request, serve, until } from './support.js';

let repo, server, url, token, view;
before(async () => {
  repo = await repository();
  const limits = { bodyBytes: 100_000, bufferedBytes: 100_000, unpackedBytes: 1_000_000, requestSeconds: 3 };
  server = await serve({ repo: repo.dir, limits, logReads: true });
  ({ url } = server);
  token = await repo.token();
  const follow = follower(repo.root);
  view = () => follow(url);
});
after(() => server.stop());

const put = (path, body) => request(url + path, { method: 'PUT', token, body });

/** A request that `fetch` would tidy up, or send whole. The caller ends it. */
function raw(path, options = {}) {
  const sent = rawRequest(url, { path, agent: false, ...options });
  sent.status = once(sent, 'response').then(([response]) => response.resume().statusCode);
  return sent;
}
const upload = (name) => raw(`/${name}`, { method: 'PUT', headers: { authorization: `Bearer ${token}` } });

test('versioned files are immutable, and the rest is revalidated', async () => {
  await publish(url, token, 'cached');
  const { hashes } = await (await view()).client.find('cached/index.json');
  const policy = async (path) => (await request(url + path)).headers.get('cache-control');
  for (const path of [
    '-/tuf/1.root.json',
    `-/tuf/targets/cached/${hashes.sha256}.index.json`,
    'cached/-/cached-1.0.0.tgz',
  ]) {
    assert.equal(await policy(path), 'public, max-age=31536000, immutable');
  }
  assert.equal(await policy('-/tuf/2.root.json'), 'no-store');
  for (const [i, path] of ['-/tuf/timestamp.json', 'cached'].entries()) {
    assert.equal(await policy(path), 'public, no-cache');
    const headers = { 'if-none-match': (await request(url + path)).headers.get('etag') };
    assert.equal((await request(url + path, { headers })).status, 304);
    await publish(url, token, 'cached', `1.0.${i + 1}`);
    assert.equal((await request(url + path, { headers })).status, 200);
  }
});

test('JSON is compressed for those who ask, and an archive never', async () => {
  const get = (path, encoding, method) => request(url + path, { method, headers: { 'accept-encoding': encoding } });
  const [zipped, plain] = [await get('-/tuf/1.root.json', 'br, gzip'), await get('-/tuf/1.root.json', 'gzip;q=0')];
  assert.deepEqual(
    [zipped, plain].map(({ headers }) => headers.get('content-encoding')),
    ['gzip', null],
  );
  assert.deepEqual([zipped.bytes, plain.bytes], [repo.root, repo.root]);
  assert.notEqual(zipped.headers.get('etag'), plain.headers.get('etag'));
  assert.equal(
    (await get('-/tuf/1.root.json', 'identity', 'HEAD')).headers.get('content-length'),
    `${repo.root.length}`,
  );
  const noise = Array.from({ length: 500 }, (_, i) => Math.sin(i)).join();
  await publish(url, token, 'noisy', '1.0.0', pack('noisy', '1.0.0', noise));
  assert.equal((await get('noisy/-/noisy-1.0.0.tgz', 'gzip')).headers.get('content-encoding'), null);
});

test('nothing outside public/ is served', async () => {
  assert.equal(await raw('/-/tuf/timestamp.json').end().status, 200);
  for (const path of [
    '/../repository.json',
    '/%2e%2e%2frepository.json',
    '/-/tuf/..\\x',
    '/%00',
    '/%zz',
    '//x',
    `/${'a'.repeat(3000)}`,
  ]) {
    assert.equal(await raw(path).end().status, 400, path);
  }
  for (const path of ['/repository.json', '/-/tufguard/v1/history/recent.json', '/-/tuf', '/-/tuf/', '/__proto__']) {
    assert.equal(await raw(path).end().status, 404, path);
  }
  assert.equal(await raw('/', { headers: { host: 'x;id' } }).end().status, 400);
});

test('a version is never overwritten, and sending it again changes nothing', async () => {
  for (const version of ['1.0.0', '2.0.0']) assert.equal((await publish(url, token, 'fixed', version)).status, 201);
  const other = await publish(url, token, 'fixed', '1.0.0', pack('fixed', '1.0.0', 'other'));
  assert.deepEqual([other.status, other.json.code], [409, 'VERSION_EXISTS']);
  assert.equal((await publish(url, token, 'fixed', '1.0.0')).status, 200);
  const { index, archive } = await view();
  assert.deepEqual(await archive('fixed'), pack('fixed'));
  assert.equal((await index('fixed'))['dist-tags'].latest, '2.0.0');
});

test('concurrent publishes share commits, and one of two rivals wins', async () => {
  const before = (await view()).state.timestamp.version;
  const rivals = ['a', 'b'].map((text) => pack('rival', '1.0.0', text));
  const answers = await Promise.all([
    ...rivals.map((bytes) => publish(url, token, 'rival', '1.0.0', bytes)),
    ...Array.from({ length: 40 }, (_, i) => publish(url, token, 'busy', `1.0.${i}`)),
  ]);
  assert.deepEqual(answers.map(({ status }) => status).sort(), [...Array(41).fill(201), 409]);
  const { state, index, archive } = await view();
  assert.deepEqual(await archive('rival'), rivals[answers[0].status === 201 ? 0 : 1]);
  assert.equal(Object.keys((await index('busy')).versions).length, 40);
  assert.ok(state.timestamp.version - before < 41);
});

test('an edit of an older index leaves newer versions alone', async () => {
  for (const version of ['1.0.0', '1.0.1']) await publish(url, token, 'edited', version);
  const { json: seen } = await request(`${url}edited`);
  assert.equal((await request(`${url}edited/-/edited-1.0.0.tgz`)).status, 200);
  await publish(url, token, 'edited', '1.0.2');
  const path = `edited/-rev/${seen._rev}`;
  assert.equal((await put(path, { maintainers: [] })).status, 400);
  assert.equal((await put('edited', { ...seen, versions: {} })).status, 200);
  assert.equal((await put(`edited/-rev/${'0'.repeat(64)}`, seen)).status, 409);
  assert.equal((await put(path, { ...seen, versions: { '1.0.1': seen.versions['1.0.1'] } })).status, 200);
  assert.deepEqual(Object.keys((await (await view()).index('edited')).versions), ['1.0.1', '1.0.2']);
  assert.equal((await request(`${url}edited/-/edited-1.0.0.tgz`)).status, 404);
});

test('the index is made from the archive, and a provenance bundle is kept', async () => {
  const body = publishBody('honest');
  body.versions['1.0.0'].dependencies = { smuggled: '*' };
  body._attachments['honest-1.0.0.sigstore'] = { data: '{"bundle":1}' };
  await put('honest', body);
  const { index, client } = await view();
  assert.equal((await index('honest')).versions['1.0.0'].dependencies, undefined);
  assert.equal((await client.find('honest/-/honest-1.0.0.tgz')).custom.attestations.sigstore.length, 12);
});

test('a bad request is refused with its reason, and changes nothing', async () => {
  const before = (await view()).state.timestamp.version;
  const big = tarball({ name: 'bad', version: '1.0.0' }, { zeros: Buffer.alloc(2_000_000) });
  const nested = (name, depth) => `{"name":"${name}","version":"1.0.0","a":${'['.repeat(depth)}${']'.repeat(depth)}}`;
  const cases = [
    ['{', 400, /not JSON/],
    ['null', 400, /no owners/],
    [publishBody('bad', '1.0.0', Buffer.from('text')), 400, /not gzip/],
    [publishBody('bad', '1.0.0', pack('bad').subarray(0, 60)), 400, /not a valid npm tarball/],
    [publishBody('bad', '1.0.0', pack('other')), 400, /holds other@1.0.0/],
    [publishBody('bad', '2.0.0', pack('bad')), 400, /sent as bad@2.0.0/],
    [{ ...publishBody('bad'), versions: { '1.0.0': { dist: { shasum: '00' } } } }, 400, /checksum/],
    [{ ...publishBody('bad'), 'dist-tags': { '1.x': '1.0.0' } }, 400, /dist-tag/],
    [publishBody('bad', '1.0.0', tarball({}, { 'package.json': nested('bad', 20_000) })), 400, /levels deep/],
    [{ versions: {}, _rev: { toString: 1 } }, 409, /no known revision/],
    [publishBody('bad', '1.0.0', big), 413, /unpackedBytes/],
    ['x'.repeat(3_000_000), 413, /bodyBytes/],
  ];
  for (const [body, status, reason] of cases) {
    const answer = await put('bad', body);
    assert.match(answer.json.error, reason);
    assert.equal(answer.status, status);
  }
  assert.equal((await put('-/package/cached/dist-tags/next', '"9.9.9"')).status, 404);
  assert.equal((await publish(url, token, '@acme/-')).json.code, 'NAME_INVALID');
  assert.equal((await view()).state.timestamp.version, before);
  const deep = tarball({}, { 'package.json': nested('@acme/-x', 60) });
  assert.equal((await publish(url, token, '@acme/-x', '1.0.0', deep)).status, 201);
});

test('a reader that stalls holds up no other, and any part of a file can be asked for', async (t) => {
  // The first is longer than what the kernel takes off the server's hands. The others are kept in memory.
  const files = { large: randomBytes(24 << 20), a: randomBytes(1 << 20), b: randomBytes(1 << 20) };
  for (const [name, bytes] of Object.entries(files)) writeFileSync(join(repo.dir, 'public/-', `${name}.bin`), bytes);
  const stalled = connect(new URL(url).port, '127.0.0.1');
  t.after(() => stalled.destroy());
  // The later answers wait behind the first.
  stalled.write(['large', 'a', 'large'].map((name) => `GET /-/${name}.bin HTTP/1.1\r\nHost: a\r\n\r\n`).join(''));
  await once(stalled, 'readable');
  for (const [name, bytes] of Object.entries(files)) {
    const get = (headers) => request(`${url}-/${name}.bin`, { headers });
    const whole = await get();
    assert.ok(whole.bytes.equals(bytes), name);
    const etag = whole.headers.get('etag');
    for (const [range, start, end = bytes.length] of [
      ['0-0', 0, 1],
      ['70000-', 70_000],
      ['-5', bytes.length - 5],
      ['5-99999999999', 5],
    ]) {
      const part = await get({ range: `bytes=${range}`, 'if-range': etag });
      assert.equal(part.headers.get('content-range'), `bytes ${start}-${end - 1}/${bytes.length}`);
      assert.ok(part.status === 206 && part.bytes.equals(bytes.subarray(start, end)), `${name} ${range}`);
    }
    assert.equal((await get({ range: `bytes=${bytes.length}-` })).status, 416);
    assert.equal((await get({ range: 'bytes=0-1', 'if-range': '"older"' })).status, 200);
    assert.equal((await get({ 'if-none-match': etag })).status, 304);
  }
});

test('bodies are bounded without a stated length, together, and in time', async () => {
  const endless = upload('endless');
  endless.on('error', () => {}).write('x'.repeat(100_001));
  assert.equal(await endless.status, 413);
  endless.destroy();
  const slow = upload('slow');
  slow.on('error', () => {}).write('x'.repeat(90_000));
  const padded = { ...publishBody('padded'), padding: 'x'.repeat(20_000) };
  await until(async () => (await put('padded', { padding: padded.padding })).status === 503);
  assert.equal(await slow.status, 408);
  await until(async () => (await put('padded', padded)).status === 201);
});

test('requests and writes are limited by the minute', async (t) => {
  const limited = await serve({
    repo: repo.dir,
    behindProxy: true,
    limits: { writesPerMinute: 1, requestsPerMinute: 4 },
  });
  t.after(() => limited.stop());
  const write = async (as, name) => (await publish(limited.url, as, name)).status;
  const second = await repo.token(['*'], { subject: 'second' });
  assert.deepEqual([await write(token, 'r1'), await write(token, 'r2'), await write(second, 'r3')], [201, 429, 201]);
  const ping = (headers) => request(`${limited.url}-/ping`, { headers });
  assert.equal((await ping()).status, 200);
  assert.equal((await ping()).headers.get('retry-after'), '60');
  assert.equal((await ping({ 'x-forwarded-for': '192.0.2.1' })).status, 200);
  assert.equal((await ping({ 'x-forwarded-for': '192.0.2.2, 127.0.0.1' })).status, 429);

  const limit = new RateLimit(1, 'call');
  limit.take('a', 1e6);
  assert.throws(() => limit.take('a', 1e6 + 59_999), { code: 'RATE_LIMITED' });
  limit.take('a', 1e6 + 60_000);
});

test('health, metrics, history and logs tell what happened, and no secret', async () => {
  const { ok, publish: canPublish, storage, signer } = (await request(`${url}-/health`)).json;
  assert.deepEqual([ok, canPublish, storage, signer], [true, true, 'ok', 'ok']);
  await publish(url, token, 'logged');
  await put('wordy', publishBody('wordy', 'eyJ'.repeat(5000), pack('wordy')));
  await request(`${url}-/user/token/${token}?secret=hunter2`, { method: 'DELETE', token });
  const metrics = (await request(`${url}-/metrics`)).bytes.toString();
  for (const [role, days] of Object.entries({ root: 365, targets: 90, snapshot: 7, timestamp: 1 })) {
    const [, seconds] = new RegExp(
      `^tufguard_role_expiry_seconds{repository="default",role="${role}"} (\\d+)$`,
      'm',
    ).exec(metrics);
    assert.equal(Math.round(seconds / 86_400), days);
  }
  assert.match(metrics, /^tufguard_requests_total{route="publish",status="201"} \d+$/m);
  const { entries } = JSON.parse(succeeded(await cli(['history', '--repo', repo.dir, '--last', '1', '--json'])).stdout);
  assert.deepEqual(
    entries.map(({ change, subject, address }) => [change, subject, address]),
    [['add logged@1.0.0', 'tester', '127.0.0.1']],
  );
  await until(() => server.logs.some(({ path }) => path === '/-/user/token/[hidden]'));
  assert.ok(server.logs.some(({ event, change }) => event === 'change' && change === 'add logged@1.0.0'));
  assert.match(server.logs.find(({ path }) => path === '/wordy').error.message, /^The archive holds .{1,2048}…$/);
  for (const secret of [token.split('.')[2], 'hunter2', 'test only'])
    assert.ok(!JSON.stringify(server.logs).includes(secret));
  assert.deepEqual(
    server.logs.filter(({ status }) => status === 500),
    [],
  );
});

test('on SIGTERM a publish under way completes, and new connections are refused', async () => {
  const sent = raw('/last', { method: 'PUT', headers: { authorization: `Bearer ${token}`, expect: '100-continue' } });
  await once(sent, 'continue');
  const exited = server.stop();
  await until(() => server.logs.some(({ event }) => event === 'stopping'));
  sent.end(JSON.stringify(publishBody('last')));
  assert.equal(await sent.status, 201);
  await assert.rejects(once(connect(new URL(url).port, '127.0.0.1'), 'connect'), { code: 'ECONNREFUSED' });
  assert.deepEqual(await exited, [0, null]);
  assert.ok((await repo.publisher.list()).some(({ path }) => path === 'last/-/last-1.0.0.tgz'));
});

test('the cache stays within its size, and keeps no failure', async () => {
  const cache = new Cache(100_000);
  for (let i = 0; i < 20; i++) await cache.get(`k${i}`, 0, async () => Buffer.alloc(10_000));
  assert.equal(Array.from({ length: 20 }, (_, i) => cache.peek(`k${i}`)).filter(Boolean).length, 9);
  await assert.rejects(cache.get('failing', 0, () => Promise.reject(new Error())));
  assert.equal(await cache.get('failing', 0, async () => 'fine'), 'fine');
});

test('a shared task never answers from a run that began before the call', async () => {
  const runs = [];
  const read = shared(() => new Promise((resolve) => runs.push(resolve)));
  const first = read();
  await until(() => runs.length === 1);
  const later = [read(), read()];
  runs[0]('old');
  await until(() => runs.length === 2);
  runs[1]('new');
  assert.deepEqual(await Promise.all([first, ...later]), ['old', 'new', 'new']);
});
