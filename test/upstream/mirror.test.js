import assert from 'node:assert/strict';
import { readdirSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { cli, follower, pack, repository, serve } from '../server/support.js';
import { succeeded, tempDir, writeFiles } from '../support/process.js';
import { view } from '../publisher/support.js';
import { Upstream } from './support.js';

async function setUp(t) {
  const [upstream, repo] = [await Upstream.start(t), await repository()];
  const mirror = (options) => repo.publisher.mirror({ from: upstream.url, cwd: tempDir('cwd'), ...options });
  return { upstream, ...repo, mirror };
}

test('--refresh brings new versions, tags and deprecations of what is mirrored, and of nothing else', async (t) => {
  const { upstream, dir, publisher, mirror } = await setUp(t);
  for (const name of ['a', 'gone']) upstream.add({ name, version: '1.0.0' });
  await mirror({ packages: ['a', 'gone'] });
  await publisher.add(pack('ours'));
  await publisher.publish();
  for (const [name, version] of [
    ['ours', '9.0.0'],
    ['new', '1.0.0'],
    ['a', '1.1.0'],
    ['a', '1.2.0'],
  ])
    upstream.add({ name, version });
  upstream.add({ name: 'a', version: '2.0.0', dependencies: { new: '1', ours: '9' } });
  upstream.entry('a').deprecated = 'old';
  upstream.indexes.get('a')['dist-tags'].legacy = '1.0.0';
  upstream.indexes.delete('gone');

  const report = await mirror({ refresh: true });
  assert.deepEqual([report.ok, report.added], [true, ['a@1.2.0', 'a@2.0.0', 'new@1.0.0']]);
  assert.match(report.warnings.join('\n'), /gone@1\.0\.0 is no longer on the registry/);
  const index = await (await view(dir)).index('a');
  assert.deepEqual(
    [index['dist-tags'], index.versions['1.0.0'].deprecated],
    [{ latest: '2.0.0', legacy: '1.0.0' }, 'old'],
  );
  assert.deepEqual(upstream.askedFor('ours'), []);
  assert.deepEqual((await mirror({ refresh: true })).added, []);
  assert.deepEqual((await mirror({ refresh: true, allVersions: true })).added, ['a@1.1.0']);
});

test("a mirror holds what only Yarn asks for, and what a package's shrinkwrap pins", async (t) => {
  const { upstream, mirror } = await setUp(t);
  for (const name of ['node-gyp', 'inside', 'pinned']) upstream.add({ name, version: '1.0.0' });
  upstream.add({ name: 'pinned', version: '1.1.0' });
  const lock = { lockfileVersion: 3, packages: { 'node_modules/pinned': { version: '1.0.0' } } };
  const native = { scripts: { install: 'node-gyp rebuild' }, bundleDependencies: ['inside'], _hasShrinkwrap: true };
  const manifest = { name: 'a', version: '1.0.0', dependencies: { inside: '1', pinned: '^1' }, ...native };
  upstream.add(manifest, { files: { 'npm-shrinkwrap.json': JSON.stringify(lock) } });
  const { added } = await mirror({ packages: ['a'] });
  assert.deepEqual(added, ['a@1.0.0', 'inside@1.0.0', 'node-gyp@1.0.0', 'pinned@1.0.0']);
});

test('inside a project that it protects, a mirror is not its own upstream', async (t) => {
  const { upstream, root, mirror } = await setUp(t);
  upstream.add({ name: '@acme/a', version: '1.0.0' });
  const itself = await Upstream.start(t);
  const cwd = writeFiles(tempDir('app'), {
    '.git/HEAD': '',
    '.npmrc': `registry=${upstream.url}\n@acme:registry=${itself.url}\n`,
    [`.pki/tuf/127.0.0.1_${new URL(itself.url).port}.json`]: root,
  });
  assert.deepEqual((await mirror({ packages: ['@acme/a'], cwd, from: undefined })).added, ['@acme/a@1.0.0']);
  await assert.rejects(mirror({ packages: ['@acme/a'], cwd, from: itself.url }), { code: 'USAGE' });
  assert.deepEqual(itself.requests, []);
});

test('--server signs here and publishes there', async (t) => {
  const { upstream, dir, root, token } = await setUp(t);
  upstream.add({ name: 'a', version: '1.0.0', dependencies: { b: '1' } });
  const bytes = upstream.add({ name: 'b', version: '1.0.0' });
  const owner = writeFiles(tempDir('owner'), { 'keys/.keep': '' });
  for (const file of readdirSync(join(dir, 'keys')).filter((name) => name.startsWith('targets-')))
    renameSync(join(dir, 'keys', file), join(owner, 'keys', file));
  const server = await serve({ repo: dir });
  t.after(() => server.stop());
  const flags = ['--repo', owner, '--server', server.url, '--from', upstream.url];
  const env = { TUFGUARD_TOKEN: await token() };
  succeeded(await cli(['repo', 'mirror', 'a', ...flags], env));
  assert.deepEqual(await (await follower(root)(server.url)).archive('b'), bytes);
  upstream.add({ name: 'b', version: '1.0.1' });
  assert.match(succeeded(await cli(['repo', 'mirror', '--refresh', ...flags], env)).stdout, /published 1 version;/);
});
