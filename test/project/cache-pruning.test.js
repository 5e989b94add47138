import assert from 'node:assert/strict';
import { existsSync, lutimesSync, readdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { privateDir } from '../../dist/project/cache-dir.js';
import { pruneCache } from '../../dist/project/cache-pruning.js';
import { Cache } from '../../dist/project/cache.js';
import { succeeded, tempDir, writeFiles } from '../support/process.js';
import { integrityOf } from '../support/tarball.js';
import { World } from '../support/world.js';

function age(dir, days) {
  const then = new Date(Date.now() - days * 86_400_000);
  for (const name of readdirSync(dir, { recursive: true })) lutimesSync(join(dir, name), then, then);
}

test('what was not used goes, and what was used, is not ours or lies behind a link stays', () => {
  const gone = ['targets/a', 'contents/a', 'trees/a', 'signatures/a', 'yarn/a', 'bun/a/packages/x', 'pnpm/port-1'];
  gone.push('pnpm/cache/v11/metadata/127.0.0.1+1/x.json');
  const kept = ['metadata/a/timestamp/7.json', 'pinned/a', 'targets/read', 'bun/used/packages/x', 'theirs/a'];
  const dir = join((process.env.TUFGUARD_CACHE_DIR = tempDir('cache')), 'v1');
  writeFiles(dir, Object.fromEntries([...gone, ...kept].map((name) => [name, 'x'])));
  const outside = writeFiles(tempDir('outside'), { file: 'x' });
  symlinkSync(outside, join(dir, 'deno'));
  symlinkSync(outside, join(dir, 'bun/a/link'));
  for (const folder of [dir, outside]) age(folder, 400);
  new Cache(dir, assert.fail).read('targets/read');
  privateDir('bun', 'used');
  writeFiles(dir, { 'pnpm/cache/v11/metadata/127.0.0.1+2/x.json': 'x' });
  pruneCache(dir);
  const present = (names) => names.filter((name) => existsSync(join(dir, name)));
  assert.deepEqual(present([...gone, ...kept, 'pruning']), kept);
  assert.equal(present(['pnpm/cache/v11/metadata/127.0.0.1+2/x.json', 'deno/file']).length, 2);

  age(join(dir, 'targets'), 400);
  pruneCache(dir);
  assert.equal(present(['targets/read']).length, 1, 'pruned twice in a week');
});

test('a run prunes the cache by itself, and a rollback is still refused afterwards', async (t) => {
  const world = await World.start(t, 'npm11');
  const { registry } = world;
  const app = await world.app();
  const leaf = { version: '1.0.0', integrity: integrityOf(registry.bytes('@acme/leaf', '1.0.0')) };
  app.write({ 'package-lock.json': { lockfileVersion: 3, packages: { '': {}, 'node_modules/@acme/leaf': leaf } } });
  const old = Buffer.from(await (await fetch(`${registry.url}-/tuf/timestamp.json`)).arrayBuffer());
  const cache = writeFiles(join(app.env.TUFGUARD_CACHE_DIR, 'v1'), { 'targets/old': 'x' });
  world.addLeaf('1.1.0');
  age(cache, 400);
  succeeded(await app.tufguard(['check']));
  assert.equal(existsSync(join(cache, 'targets/old')), false);

  age(cache, 400);
  pruneCache(cache);
  registry.host.route('-/tuf/timestamp.json', old);
  assert.match((await app.tufguard(['check'])).output, /\(ROLLBACK\)/);
});
