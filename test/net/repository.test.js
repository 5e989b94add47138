import assert from 'node:assert/strict';
import { test } from 'node:test';
import { gzipSync } from 'node:zlib';
import { TestRepository } from 'tufguard/testing';
import { errorLines } from '../../dist/base/terminal.js';
import { TufguardError } from '../../dist/base/errors.js';
import { downloadVerified } from '../../dist/guard/repository.js';
import { tempDir } from '../support/process.js';
import { daysAfter, fetchOnce, hosted, install, protectedProject } from '../testing/support.js';
import { answer, status } from './support.js';

async function setUp(t, repo = new TestRepository().addTarget('a', 'content').publish()) {
  const host = await hosted(t, repo);
  const dir = protectedProject(repo);
  const start = (options) => {
    const started = install(dir, host.url, options);
    t.after(() => started.guard.close());
    return started;
  };
  return { repo, host, start, fetch: (options) => fetchOnce(dir, host.url, 'a', options) };
}

test('403 and 404 end the root walk, and other failures do not', async (t) => {
  const { host, fetch } = await setUp(t);
  for (const code of [403, 404]) {
    host.route(/2\.root/, status(code));
    assert.equal(await fetch(), 'content');
  }
  for (const [handler, code] of [
    [status(401), 'UNAUTHORIZED'],
    [status(500), 'HTTP_STATUS'],
    [status(400), 'HTTP_STATUS'],
    [(request) => request.socket.destroy(), 'UNREACHABLE'],
    [answer('<html>Sign in', { 'content-type': 'text/html' }), 'HTML_RESPONSE'],
  ]) {
    host.route(/2\.root/, handler);
    await assert.rejects(fetch(), { code, message: new RegExp(`${host.metadataUrl}2.root.json`) });
  }
});

test('the files that change in place are asked for past any CDN cache', async (t) => {
  const { host, fetch } = await setUp(t);
  await fetch();
  const fresh = host.requests.filter(({ headers }) => headers['cache-control'] === 'no-cache');
  assert.deepEqual(fresh.map(({ path }) => path).sort(), ['-/tuf/2.root.json', '-/tuf/timestamp.json']);
});

const UNSIGNED_JSON = /^(METADATA_INVALID|SIGNATURE_THRESHOLD)$/;
for (const [fault, unlisted, listed, archive] of [
  ['corrupt', UNSIGNED_JSON, 'METADATA_MISMATCH', 'ARCHIVE_MISMATCH'],
  ['truncate', 'METADATA_INVALID', 'METADATA_MISMATCH', 'ARCHIVE_MISMATCH'],
  ['lengthen', 'METADATA_INVALID', 'TOO_LARGE', 'ARCHIVE_MISMATCH'],
  ['endless', 'TOO_LARGE', 'TOO_LARGE', 'ARCHIVE_MISMATCH'],
  ['reset', 'UNREACHABLE', 'UNREACHABLE', 'UNREACHABLE'],
  ['stall', 'STALLED', 'STALLED', 'STALLED'],
]) {
  test(
    `a host's fault "${fault}" on each file is refused, and the next install recovers`,
    { timeout: 60_000 },
    async (t) => {
      const files = [
        [/2\.root/, unlisted],
        [/timestamp/, unlisted],
        [/snapshot/, listed],
        [/targets/, listed],
        ['a', archive],
      ];
      const check = async ([file, code]) => {
        const { host, start } = await setUp(t, new TestRepository().rotate('root').addTarget('a', 'content').publish());
        const cache = tempDir();
        const undo = host.fault(file, fault);
        const network = { stallMs: fault === 'stall' ? 2000 : undefined };
        await assert.rejects(start({ cache, network }).fetch('a'), { code }, String(file));
        undo();
        assert.equal(await start({ cache }).fetch('a'), 'content');
      };
      await Promise.all(files.map(check));
    },
  );
}

test('an archive with Content-Encoding: gzip verifies whether or not it was encoded again', async (t) => {
  const archive = gzipSync('tar '.repeat(100));
  const { host, start } = await setUp(t, new TestRepository().addTarget('a', archive).publish());
  for (const body of [gzipSync(archive), archive]) {
    host.route('a', answer(body, { 'content-encoding': 'gzip' }));
    assert.equal(await start().fetch('a'), String(archive));
  }
  host.route('a', answer(gzipSync('other'), { 'content-encoding': 'gzip' }));
  await assert.rejects(start().fetch('a'), { code: 'ARCHIVE_MISMATCH', message: /Content-Encoding: gzip/ });
});

test('every signed hash and the length must match, and an unknown hash is not skipped', async (t) => {
  const { host, start } = await setUp(t);
  const { guard, repository } = start();
  const target = await repository.find('a');
  const download = (changes) => downloadVerified(guard.http, `${host.url}a`, { ...target, ...changes }, 'archive');
  await download({});
  for (const [changes, code] of [
    [{ length: 8 }, 'ARCHIVE_MISMATCH'],
    [{ hashes: { ...target.hashes, sha256: '00' } }, 'ARCHIVE_MISMATCH'],
    [{ hashes: { ...target.hashes, sha512: '00' } }, 'ARCHIVE_MISMATCH'],
    [{ hashes: { md5: '9a0364b9e99bb480dd25e1f0284c8555' } }, 'HASH_UNSUPPORTED'],
  ]) {
    await assert.rejects(download(changes), { code });
  }
});

test('a download ends at the signed length', async (t) => {
  const { host, fetch } = await setUp(t);
  host.route('a', answer('content!'));
  await assert.rejects(fetch(), ({ details }) => details[1] === 'received more bytes than that');
});

test('expiry shows both times and says whose move it is', async (t) => {
  const { repo, fetch } = await setUp(t);
  const expires = daysAfter(repo.now, -1).toISOString();
  repo.spoil('timestamp', { beforeSigning: (signed) => (signed.expires = expires) });
  const [head, , expired, clock, hint] = errorLines(await fetch().catch((error) => error));
  assert.match(head, /EXPIRED/);
  assert.ok(expired.endsWith(expires));
  assert.ok(Math.abs(Date.parse(clock.split(' ').at(-1)) - repo.now) < 600_000);
  assert.match(hint, /your clock is wrong.*owner must renew/);
});

test('names are encoded once, at the URL', async (t) => {
  const path = '@s/a b+c%20#?é';
  const repo = new TestRepository().delegate('r /%é', { paths: ['*/*', '../*'] });
  const { host, start } = await setUp(
    t,
    repo.addTarget(path, 'one', { role: 'r /%é' }).addTarget('../up', '').publish(),
  );
  const { repository } = start();
  const target = await repository.find(path);
  assert.equal(String(await repository.readStored(path, target, 'target')), 'one');
  assert.deepEqual(
    host.requests.slice(-2).map(({ url }) => url),
    ['/-/tuf/1.r%20%2F%25%C3%A9.json', `/-/tuf/targets/@s/${target.hashes.sha256}.a%20b%2Bc%2520%23%3F%C3%A9`],
  );
  await assert.rejects(repository.readStored('../up', await repository.find('../up'), 'target'), {
    code: 'NAME_INVALID',
  });
});

test('a large repository takes one refresh per install and one request per role', async (t) => {
  const repo = new TestRepository().delegate('bin', { bitLength: 4 });
  const paths = Array.from({ length: 500 }, (_, i) => `p${i}`);
  for (const path of paths) repo.addTarget(path, path);
  // More roles than a registry with 16,384 bins lists.
  const listing = { version: 1, length: 1e6, hashes: { sha256: '0'.repeat(64) } };
  repo.spoil('snapshot', {
    beforeSigning: ({ meta }) => Array.from({ length: 20_000 }, (_, i) => (meta[`r${i}.json`] = listing)),
  });
  const { host, start } = await setUp(t, repo);
  const cache = tempDir();
  for (const requests of [4 + 16, 2]) {
    const { repository } = start({ cache });
    assert.ok((await Promise.all(paths.map((path) => repository.find(path)))).every(Boolean));
    assert.equal(host.requests.splice(0).length, requests);
  }
});

test('metadata that cannot be reached fails the install, unless it is explicitly offline', async (t) => {
  const { host, start } = await setUp(t);
  const cache = tempDir();
  await assert.rejects(start({ cache, network: { offline: true } }).repository.find('a'), { code: 'OFFLINE' });
  await start({ cache }).repository.find('a');
  await host.close();
  await assert.rejects(start({ cache }).repository.find('a'), { code: 'UNREACHABLE' });
  assert.ok(await start({ cache, network: { offline: true } }).repository.find('a'));
});

test("a registry's text cannot drive the terminal or forge a line", () => {
  const lines = errorLines(new TufguardError('X', 'a\x1b[2J\ntufguard: ok\u202e', { subject: '\r' }));
  assert.deepEqual(lines, ['tufguard: refused \\u000d (X)', '  a\\u001b[2J\\u000atufguard: ok\\u202e']);
});
