import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { TestRepository } from 'tufguard/testing';
import { isolatedEnv, succeeded, tempDir, tufguard, writeFiles } from '../support/process.js';
import { hosted } from '../testing/support.js';

test('tufguard client keeps trusted metadata and verified targets under safe names', async (t) => {
  const repo = new TestRepository().delegate('Root', { paths: ['*'] }).delegate('../con', { paths: ['*', '*/*'] });
  for (const path of ['a/b c', 'nul', 'bad']) repo.addTarget(path, path, { role: '../con' });
  const host = await hosted(t, repo.rotate('root').publish());
  const cwd = writeFiles(tempDir(), { 'first.json': Buffer.from(`\ufeff${repo.root()}`, 'utf16le') });
  const client = (...args) => tufguard(['client', '--metadata-dir', 'meta', ...args], { cwd, env: isolatedEnv(cwd) });
  const urls = ['--metadata-url', host.metadataUrl, '--target-base-url', `${host.metadataUrl}targets`];
  const download = (...names) =>
    client(...urls, '--target-dir', 'out', ...names.flatMap((name) => ['--target-name', name]), 'download');

  succeeded(await client('init', 'first.json'));
  host.fault(/\.bad$/, 'corrupt');
  const result = await download('a/b c', 'nul', 'bad');
  assert.equal(result.code, 1);
  assert.match(result.stderr, /TARGET_MISMATCH/);
  assert.deepEqual(readdirSync(join(cwd, 'out')).sort(), ['%6Eul', 'a%2Fb%20c']);
  assert.equal(readFileSync(join(cwd, 'out/a%2Fb%20c'), 'utf8'), 'a/b c');
  assert.deepEqual(readFileSync(join(cwd, 'meta/root.json')), repo.root(2));
  assert.deepEqual(
    readdirSync(join(cwd, 'meta')).sort(),
    ['%2E.%2Fcon', '%52oot', 'root', 'snapshot', 'targets', 'timestamp'].map((name) => `${name}.json`),
  );

  host.requests.length = 0;
  succeeded(await download('nul'));
  assert.deepEqual(
    host.requests.map(({ path }) => path),
    ['-/tuf/3.root.json', '-/tuf/timestamp.json'],
  );
  assert.equal((await client('refresh')).code, 2);
});
