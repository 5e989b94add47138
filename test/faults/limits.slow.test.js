import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { pipeline, Readable } from 'node:stream';
import { test } from 'node:test';
import { gzipSync } from 'node:zlib';
import { TestRepository } from 'tufguard/testing';
import { LIMITS } from '../../dist/base/limits.js';
import { checkSize } from '../../dist/guard/repository.js';
import { isolatedEnv, run, succeeded, tempDir, TOP } from '../support/process.js';
import { hosted, install, newClient, protectedProject } from '../testing/support.js';

const MiB = 2 ** 20;
const nested = (depth) => (depth === 0 ? 0 : [nested(depth - 1)]);

test('signatures and nesting are accepted up to their limits and no further', async () => {
  const repo = new TestRepository();
  const signatures = (n) => ({
    afterSigning: (file) =>
      file.signatures.push(...Array.from({ length: n - 1 }, (_, i) => ({ keyid: `${i}`, sig: '' }))),
  });
  // A large file is measured before it is parsed, and a small one after.
  const nesting = (padding) => (n) => ({
    beforeSigning: (signed) => Object.assign(signed, { x: nested(n - 1), padding }),
  });
  for (const [spoiling, limit] of [
    [signatures, LIMITS.signatures],
    [nesting(''), LIMITS.nesting],
    [nesting('\\"[{'.repeat(2e5)), LIMITS.nesting],
  ]) {
    await newClient(repo.spoil('targets', spoiling(limit))).refresh();
  }
  const tooDeep = (padding) => ({
    afterSigning: ({ signed }) => nesting(padding)(LIMITS.nesting + 1).beforeSigning(signed),
  });
  for (const [how, limit] of [
    [signatures(LIMITS.signatures + 1), LIMITS.signatures],
    [tooDeep(''), LIMITS.nesting],
    [tooDeep(' '.repeat(MiB)), LIMITS.nesting],
  ]) {
    const refusal = { code: 'METADATA_INVALID', message: new RegExp(`more than ${limit} `) };
    await assert.rejects(newClient(repo.spoil('targets', how)).refresh(), refusal);
  }
});

test('root rotations are bounded', async (t) => {
  const repo = new TestRepository();
  const limit = LIMITS.rootRotations;
  // A thousand roots would take seconds to sign and check.
  LIMITS.rootRotations = 5;
  t.after(() => (LIMITS.rootRotations = limit));
  for (let i = 0; i < 5; i++) repo.rotate('root').publish();
  await newClient(repo).refresh();
  await assert.rejects(newClient(repo.rotate('root').publish()).refresh(), { code: 'LIMIT_EXCEEDED' });
});

test('the roles that one lookup visits are bounded', async () => {
  const repo = new TestRepository();
  for (let i = 1; i < LIMITS.rolesPerLookup; i++) repo.delegate(`r${i}`, { paths: ['*'] });
  assert.equal(await newClient(repo.publish()).find('a'), undefined);
  repo.delegate('one more', { paths: ['*'] }).publish();
  await assert.rejects(newClient(repo).find('a'), { code: 'LIMIT_EXCEEDED' });
});

test('a signed length over the limit is refused without a request, and real sizes are within it', async (t) => {
  const repo = new TestRepository().addTarget('a', 'one');
  repo.spoil('snapshot', { beforeSigning: ({ meta }) => (meta['targets.json'].length = LIMITS.metadataBytes + 1) });
  await assert.rejects(newClient(repo).refresh(), { code: 'TOO_LARGE' });
  assert.ok(!repo.fetched.some((file) => file.includes('targets')));

  const host = await hosted(t, repo.publish());
  const { guard, repository } = install(protectedProject(repo), host.url);
  t.after(() => guard.close());
  for (const [kind, real] of [
    ['archive', 1e9],
    ['index', 1e8],
    ['attestation', 1e7],
  ]) {
    checkSize({ length: real }, kind);
    const target = { length: LIMITS[`${kind}Bytes`] + 1, hashes: { sha256: '00' } };
    await assert.rejects(repository.download(target, kind, `${host.url}a`), { code: 'TOO_LARGE' });
  }
  assert.deepEqual(host.requests, []);
});

test('an index of 100 MB is verified, and then served from the cache', async (t) => {
  const index = Buffer.alloc(1e8, ' ');
  const listed = { length: index.length, hashes: { sha256: createHash('sha256').update(index).digest('hex') } };
  const repo = new TestRepository().spoil('targets', { beforeSigning: ({ targets }) => (targets.a = listed) });
  const host = await hosted(t, repo);
  host.route(/\.a$/, (_, response) => response.end(index));
  const { guard, repository } = install(protectedProject(repo), host.url);
  t.after(() => guard.close());
  const target = await repository.find('a');
  for (let i = 0; i < 2; i++) assert.ok(index.equals(await repository.readStored('a', target, 'index')));
  assert.equal(host.requests.filter(({ path }) => path.endsWith('.a')).length, 1);
});

test('a root and a timestamp are accepted up to their sizes and no further', async () => {
  for (const [file, limit] of [
    ['2.root.json', LIMITS.rootBytes],
    ['timestamp.json', LIMITS.timestampBytes],
  ]) {
    const repo = new TestRepository().rotate('root').publish();
    const { metadata } = repo.published;
    metadata.set(file, Buffer.from(String(metadata.get(file)).padEnd(limit)));
    assert.equal((await newClient(repo).refresh()).root.version, 2);
    metadata.set(file, Buffer.from(`${metadata.get(file)} `));
    await assert.rejects(newClient(repo).refresh(), { code: 'TOO_LARGE' });
  }
});

/** Fetches the archive `a` in a process with a 64 MiB heap. */
async function underMemoryCap(repo, host) {
  const temporary = tempDir();
  const options = { cwd: protectedProject(repo), env: isolatedEnv(tempDir(), { TMPDIR: temporary }) };
  const args = ['--max-old-space-size=64', join(TOP, 'test/faults/fetch.js'), host.url, 'a'];
  const outcome = JSON.parse(succeeded(await run(process.execPath, args, options)).stdout);
  assert.deepEqual(readdirSync(temporary), []);
  return outcome;
}

const gzipped = (members) => (_, response) => {
  response.setHeader('content-encoding', 'gzip');
  pipeline(Readable.from(members), response, () => {});
};
const bomb = (text, mebibytes) => gzipped(Array(mebibytes).fill(gzipSync(Buffer.alloc(MiB, text))));

for (const [what, file, attack, code, message = /./] of [
  ['an endless snapshot', /snapshot/, 'endless', 'TOO_LARGE'],
  ['a snapshot that inflates to 10 GiB', /snapshot/, bomb(' ', 10_240), 'TOO_LARGE'],
  ['two million opening brackets', /snapshot/, bomb('[', 2), 'METADATA_INVALID', /levels of nesting/],
  [
    '60 MiB of empty objects',
    /snapshot/,
    gzipped([gzipSync('['), ...Array(60).fill(gzipSync(Buffer.alloc(MiB, '{}, ')))]),
    'METADATA_INVALID',
    /3,000,000 values/,
  ],
  ['an archive that inflates to 10 GiB', 'a', bomb('x', 10_240), 'ARCHIVE_MISMATCH'],
]) {
  test(`${what} is refused under a memory cap`, async (t) => {
    const repo = new TestRepository({ listHashes: false }).addTarget('a', 'one').publish();
    const host = await hosted(t, repo);
    if (typeof attack === 'string') host.fault(file, attack);
    else host.route(file, attack);
    const { error, peakMiB } = await underMemoryCap(repo, host);
    t.diagnostic(`peak ${Math.round(peakMiB)} MiB`);
    assert.equal(error.code, code);
    assert.match(error.message, message);
    assert.ok(peakMiB < 400, `${peakMiB} MiB`);
  });
}

test('memory stays flat with the size of an archive', async (t) => {
  const block = Buffer.alloc(MiB, 'x');
  const peaks = [];
  for (const mebibytes of [64, Number(process.env.ARCHIVE_MIB ?? 320)]) {
    const blocks = Array(mebibytes).fill(block);
    const sha256 = blocks.reduce((hash) => hash.update(block), createHash('sha256')).digest('hex');
    const beforeSigning = ({ targets }) => (targets.a = { length: mebibytes * MiB, hashes: { sha256 } });
    const repo = new TestRepository().spoil('targets', { beforeSigning });
    const host = await hosted(t, repo);
    host.route('a', (_, response) => pipeline(Readable.from(blocks), response, () => {}));
    const { length, peakMiB } = await underMemoryCap(repo, host);
    assert.equal(length, mebibytes * MiB);
    t.diagnostic(`${mebibytes} MiB: peak ${Math.round(peakMiB)} MiB`);
    peaks.push(peakMiB);
  }
  assert.ok(peaks[1] - peaks[0] < 100, peaks.join(' to '));
});
