// The fields of pnpm's and Yarn's lockfiles that can choose bytes, each beside the honest form of the same lockfile.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { readPnpmLocks } from '../../dist/lockfiles/pnpm.js';
import { check } from '../../dist/tasks/check.js';
import { tempDir, writeFiles } from '../support/process.js';
import { integrityOf } from '../support/tarball.js';
import { World } from '../support/world.js';

process.env.TUFGUARD_CACHE_DIR = tempDir('cache');
const LEAF = '@acme/leaf';

async function codesFor(app, files) {
  app.write(files);
  return (await check({ cwd: app.dir, deep: true })).problems.map(({ error }) => error.code);
}

test("pnpm's lockfile: a field that chooses other bytes is refused", async (t) => {
  const world = await World.start(t, 'pnpm12');
  const app = await world.app({ dependencies: { top: 'file:top.tgz' } });
  const lockfile = (key, resolution, more = {}) => ({
    'pnpm-lock.yaml': { lockfileVersion: '9.0', packages: { [key]: { resolution, ...more } } },
  });
  assert.deepEqual(await codesFor(app, lockfile('top@file:top.tgz', { tarball: 'file:top.tgz' })), []);
  const usual = `${world.registry.url}top/-/top-1.0.0.tgz`;
  for (const files of [
    lockfile('top@1.0.0', { tarball: 'top.tgz' }),
    lockfile('top@1.0.0', { tarball: 'ftp://127.0.0.1/top.tgz' }),
    lockfile('top@1.0.0', { revision: 1 }),
    lockfile('top@1.0.0', {}, { id: 'other@1.0.0' }),
    lockfile('top@file:other.tgz', { tarball: usual }, { version: '1.0.0' }),
    lockfile(`top@${usual}`, { tarball: usual, gitHosted: true, path: 'test' }, { version: '1.0.0' }),
    lockfile('top@unnamed:1.0.0', {}),
    lockfile('top@1.0.0', { type: 'custom:cdn' }),
  ])
    assert.deepEqual(await codesFor(app, files), ['LOCKFILE_INVALID'], JSON.stringify(files));
});

test("pnpm's lockfile: no spelling hides what stands in for a protected name", async (t) => {
  const world = await World.start(t, 'pnpm12');
  const app = world.unprotectedApp({ dependencies: {} });
  await app.protect(world.registry, '--scope', '@acme');
  app.write({ '.npmrc': `registry=http://127.0.0.1:1/\n@acme:registry=${world.registry.url}\n` });
  const resolution = { tarball: 'https://127.0.0.1:1/x.tgz' };
  const codes = (key, dependencies, more) => {
    const packages = { [key]: { resolution }, 'user@1.0.0': { resolution: {}, ...more } };
    const snapshots = { [key]: {}, 'user@1.0.0': { dependencies } };
    return codesFor(app, { 'pnpm-lock.yaml': { lockfileVersion: '9.0', packages, snapshots } });
  };
  for (const key of ['x', 'x/y', '@x'].map((name) => `${name}@${resolution.tarball}`)) {
    assert.deepEqual(await codes(key, { free: key }), [], key);
    assert.deepEqual(await codes(key, { [LEAF]: key }), ['LOCK_SOURCE'], key);
    // pnpm 12 follows the snapshot, and earlier versions the package.
    assert.deepEqual(await codes(key, { [LEAF]: key }, { dependencies: {} }), ['LOCKFILE_INVALID'], key);
  }
});

test("pnpm's lockfile: it is cut into documents and keys where pnpm cuts it", () => {
  const dir = tempDir('lock');
  const read = (rest) => {
    const packages = 'packages:\n  top@1.0.0: {resolution: {}}\n';
    writeFiles(dir, { 'pnpm-lock.yaml': `lockfileVersion: '9.0'\n${packages}${rest}` });
    return readPnpmLocks(dir).map(({ entries }) => entries.length);
  };
  assert.deepEqual(read("---\nlockfileVersion: '9.0'\n"), [1, 0]);
  assert.deepEqual(read("x:\n# \u2028---\n  lockfileVersion: '9.0'\n"), [1]);
  assert.deepEqual(read('snapshots:\n  top@1.0.0(a): {}\n'), [1]);
  assert.throws(() => read('snapshots:\n  top@1.0.0(a)b: {resolution: {type: directory, directory: x}}\n'), {
    code: 'LOCKFILE_INVALID',
  });
});

test("Yarn's lockfile: a patch or a path counts only as a manifest asks for it", async (t) => {
  const world = await World.start(t, 'yarn4');
  const patched = `patch:${LEAF}@npm%3A1.0.0#`;
  const app = await world.app({
    dependencies: { [LEAF]: `${patched}~/own.patch`, top: 'file:./top', $lib: 'link:./lib', '.own': 'npm:top@1.0.0' },
  });
  const entry = (resolution, fields) => ({
    'yarn.lock': { __metadata: {}, [resolution]: { version: '1.0.0', resolution, ...fields } },
  });
  const inApp = '::locator=app%40workspace%3A.';
  for (const [resolution, expected] of [
    [`${LEAF}@${patched}~/own.patch`, []],
    [`${LEAF}@${patched}./own.patch${inApp}`, []],
    [`top@file:./top#./top${inApp}`, []],
    [`$lib@link:./lib${inApp}`, []],
    [`${LEAF}@${patched}~/own.patch&~/notes.txt`, ['LOCK_SOURCE']],
    [`${LEAF}@${patched}./own.patch::locator=a%40workspace%3Apackages/a`, ['LOCK_SOURCE']],
    [`${LEAF}@${patched}optional!builtin<compat/resolve>`, ['LOCK_SOURCE']],
    [`top@file:./top#./other${inApp}`, ['LOCK_SOURCE']],
    [`${LEAF}@${patched}~/own.patch::locator=x%40https%3A//127.0.0.1/x.git`, ['LOCKFILE_INVALID']],
    [`${LEAF}@ftp://127.0.0.1/leaf.tgz`, ['LOCKFILE_INVALID']],
    ['top@npm:1.0.0::__archiveUrl=file%3A./top', ['LOCKFILE_INVALID']],
    ['@a@file:x::y=/b@git+ssh://127.0.0.1/b.git', ['LOCKFILE_INVALID']],
  ])
    assert.deepEqual(await codesFor(app, entry(resolution)), expected, resolution);
  for (const [fields, expected] of [
    [{ bin: { top: './lib/../index.js' } }, []],
    [{ bin: { node: 'lib/../../../../notes.txt' } }, ['LOCKFILE_INVALID']],
    [{ bin: { node: '/notes.txt' } }, ['LOCKFILE_INVALID']],
    [{ bin: { '..\\top': 'index.js' } }, ['LOCKFILE_INVALID']],
    [{ bin: { node: '$(touch mark).exe' } }, ['LOCKFILE_INVALID']],
    [{ bin: { node: 'a";touch mark;".exe' } }, ['LOCKFILE_INVALID']],
    [{ bin: { top: "my files/it's (new).js" } }, []],
    [{ optionalDependencies: { other: 'https://127.0.0.1/other.git' } }, ['LOCK_SOURCE']],
  ])
    assert.deepEqual(await codesFor(app, entry('top@npm:1.0.0', fields)), expected, JSON.stringify(fields));
  for (const [alias, expected] of [
    ['other', []],
    ['.own', []],
    ['.bin', ['LOCKFILE_INVALID']],
    ['@acme/.x', ['LOCKFILE_INVALID']],
    ['`touch mark`', ['LOCKFILE_INVALID']],
  ]) {
    const files = { 'yarn.lock': { __metadata: {}, [`${alias}@npm:top@1.0.0`]: { resolution: 'top@npm:1.0.0' } } };
    assert.deepEqual(await codesFor(app, files), expected, alias);
  }
});

test("Yarn 1's lockfile: a request counts as Yarn will fetch it", async (t) => {
  const world = await World.start(t, 'yarn1');
  const [git, url] = ['git+https://127.0.0.1:1/leaf.git', 'https://127.0.0.1:1/leaf.tgz'];
  const app = await world.app({ workspaces: ['a'] }, { files: { 'mirror/package.json': {} } });
  const base = JSON.parse(app.read('package.json'));
  const entry = (name, spec) =>
    `"${name}@${spec}":\n  version "1.0.0"\n  resolved "${world.registry.url}${name}/-/${name.split('/').at(-1)}-1.0.0.tgz"\n` +
    `  integrity ${integrityOf(world.registry.bytes(name, '1.0.0'))}\n`;
  const claim = (spec) => `${entry('top', '^1.0.0')}  dependencies:\n    "${LEAF}" "${spec}"\n`;
  const resolving = (path, version = '1.0.0') => ({ resolutions: { [path + LEAF]: version } });
  const asksGit = { dependencies: { [LEAF]: git } };
  for (const [isRefused, lock, manifest, member] of [
    [false, claim(url), resolving('')],
    [false, claim(url), resolving('**/top/')],
    [false, claim(url), resolving('top/')],
    [false, claim(url), resolving('other/**/')],
    [true, claim(url), resolving('other/')],
    [true, claim(url), resolving('', 'latest')],
    [true, claim(url), { ...resolving(''), flat: true }],
    [true, claim(url), { overrides: { [LEAF]: '1.0.0' } }],
    [false, claim(url), { dependencies: { [LEAF]: url } }],
    [true, claim(`${url}#x.git`), { dependencies: { [LEAF]: url } }],
    [false, claim('latest')],
    [true, claim('mirror')],
    [false, entry(LEAF, git), resolving(''), asksGit],
    [false, entry(LEAF, git), resolving('a/'), asksGit],
    [true, entry(LEAF, git), resolving('other/'), asksGit],
    [true, entry(LEAF, git), { ...resolving(''), ...asksGit }],
    [true, entry(LEAF, git)],
  ]) {
    app.write({ 'package.json': { ...base, ...manifest }, 'a/package.json': { name: 'a', ...member } });
    const codes = await codesFor(app, { 'yarn.lock': lock });
    assert.deepEqual(codes, isRefused ? ['LOCK_SOURCE'] : [], JSON.stringify([lock, manifest, member]));
  }
});
