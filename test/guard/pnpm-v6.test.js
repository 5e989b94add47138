import assert from 'node:assert/strict';
import { test } from 'node:test';
import { readPnpmLocks } from '../../dist/lockfiles/pnpm.js';
import { tempDir, writeFiles } from '../support/process.js';

test("pnpm's lockfile 6: each entry is judged under the names that pnpm 9 installs it as", () => {
  const dir = tempDir('lock');
  const read = (version, key, entry, lockfileVersion = '6.0') => {
    const dependencies = { leaf: { specifier: '1.0.0', version } };
    writeFiles(dir, { 'pnpm-lock.yaml': { lockfileVersion, dependencies, packages: { [key]: entry } } });
    return readPnpmLocks(dir)[0].entries.map(({ name, aliases, url }) => [name, aliases, url]);
  };
  const tarball = 'https://127.0.0.1:1/x.tgz';
  const folder = { type: 'directory', directory: 'x' };
  assert.deepEqual(read('1.0.0(a@1.0.0)', '/leaf@1.0.0(a@1.0.0)', { resolution: {} }), [['leaf', ['leaf'], undefined]]);
  assert.deepEqual(read('host/x', 'host/x', { name: 'x', resolution: { tarball } }), [['x', ['leaf'], tarball]]);
  assert.deepEqual(read('file:x', 'file:x', { name: 'leaf', resolution: folder }), [['leaf', ['leaf'], 'file:x']]);
  assert.deepEqual(read('1.0.0', '1.0.0', { name: 'leaf', resolution: folder }), [['leaf', ['leaf'], 'file:x']]);
  assert.throws(() => read('1.0.0', 'xleaf@1.0.0', { resolution: { tarball } }), { code: 'LOCKFILE_INVALID' });
  assert.throws(() => read('1.0.0', 'leaf@1.0.0', { name: 'x', resolution: { tarball } }, '9.0'), /is no key/);
});

test('a pruned pnpm lockfile has the source of a folder in its key', () => {
  const dir = tempDir('lock');
  const read = (key) => {
    writeFiles(dir, { 'pnpm-lock.yaml': { lockfileVersion: '9.0', snapshots: { [key]: {} } } });
    return readPnpmLocks(dir)[0].entries.map(({ url }) => url);
  };
  assert.deepEqual(read('m@file:packages/m(a@1.0.0)'), ['file:packages/m']);
  for (const key of ['m@file:m.tgz', 'm@1.0.0']) assert.throws(() => read(key), { code: 'LOCKFILE_INVALID' });
});
