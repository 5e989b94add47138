// The tree gate on trees that are laid out by hand. managers/tree.slow.test.js has the real managers.
import assert from 'node:assert/strict';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { tarballContents } from '../../dist/guard/tree/contents.js';
import { compare } from '../../dist/guard/tree/files.js';
import { check } from '../../dist/index.js';
import { filesDigest } from '../support/registry.js';
import { integrityOf, tarball } from '../support/tarball.js';
import { CLEAN, start } from './hand-laid.js';

test('an honest tree passes, whoever made it, with what managers change as they unpack', async (t) => {
  const { app, unpackAll, install, problems, registry } = await start(t);
  unpackAll();
  app.remove('node_modules/plain/.gitignore');
  app.write({
    'node_modules/plain/.npmignore': 'x',
    'node_modules/plain/cli.js': '#!/usr/bin/env node\nrun();\r\n',
    'node_modules/.cache/anything': '',
    'node_modules/CACHEDIR.TAG': '',
  });
  assert.deepEqual(await install(), CLEAN);
  registry.host.requests.length = 0;
  assert.deepEqual(await install(), CLEAN);
  assert.deepEqual(await problems(), []);
  assert.deepEqual(
    registry.host.requests.filter(({ path }) => path.endsWith('.tgz')),
    [],
  );
});

const TAMPERING = {
  'a changed file': [
    ({ app }) => app.write({ 'node_modules/plain/lib/a.js': 'one\n2wo\nthree\n' }),
    'plain',
    'TREE_MISMATCH',
  ],
  'a missing file': [({ app }) => app.remove('node_modules/plain/lib/a.js'), 'plain', 'TREE_MISMATCH'],
  'a file that became a link': [
    ({ link }) => link('package.json', 'node_modules/plain/index.js'),
    'plain',
    'TREE_MISMATCH',
  ],
  'a changed bundled file': [
    ({ app }) => app.write({ 'node_modules/bundler/node_modules/inner/index.js': '2' }),
    'bundler/node_modules/inner',
    'TREE_MISMATCH|STRAY_PACKAGE',
  ],
  'an unsigned nested package': [
    ({ unpack }) => unpack('evil', 'node_modules/plain/node_modules/evil'),
    'plain/node_modules/evil',
    'UNSIGNED|STRAY_PACKAGE',
  ],
  'a file that shadows a package': [
    ({ app }) => app.write({ 'node_modules/plain.js': '' }),
    'plain.js',
    'TREE_MISMATCH|STRAY_PACKAGE',
  ],
  'a file that shadows a package with a dot in its name': [
    ({ app, link }) => {
      link('node_modules/bundler/node_modules/inner', 'node_modules/dot.ted');
      app.write({ 'node_modules/plain/node_modules/dot.ted': 'evil' });
    },
    'plain/node_modules/dot.ted',
    'TREE_MISMATCH|STRAY_PACKAGE',
  ],
  'a link to a hidden folder': [
    ({ app, link }) => {
      app.write({ 'node_modules/.cache/x/index.js': 'evil' });
      link('node_modules/.cache/x', 'node_modules/plain');
    },
    '.cache/x',
    'STRAY_PACKAGE',
  ],
  'a manifest that hides its version': [
    ({ app }) => app.write({ 'node_modules/plain/package.json': '{}' }),
    'plain',
    'TREE_MISMATCH',
  ],
  'a changed package in a store': [
    ({ app, unpack, link }) => {
      unpack('plain', 'node_modules/.pnpm/plain@1.0.0/node_modules/plain');
      link('node_modules/.pnpm/plain@1.0.0/node_modules/plain', 'node_modules/plain');
      app.write({ 'node_modules/plain/index.js': 'evil' });
    },
    '.pnpm/plain@1.0.0/node_modules/plain',
    'TREE_MISMATCH',
  ],
};

for (const [name, [tamper, folder, code]] of Object.entries(TAMPERING)) {
  test(`${name} is found by check, replaced by the next install, and refused within one`, async (t) => {
    const world = await start(t);
    assert.deepEqual(await world.install(), CLEAN);
    tamper(world);
    assert.match(String(await world.problems()), new RegExp(`^node_modules/${folder} (${code})$`));
    assert.deepEqual(await world.install(), { ...CLEAN, afresh: true });
    assert.match((await world.install(() => tamper(world))).refused, new RegExp(code));
    assert.equal(world.app.has('node_modules'), false);
  });
}

test('check finds added files and strays, even signed ones', async (t) => {
  const { app, add, unpack, install, problems, link } = await start(t);
  await install();
  add('extra');
  add('built', '2.0.0');
  unpack('extra');
  unpack('built', 'node_modules/built', '2.0.0');
  app.write({ 'node_modules/plain/binding.gyp': '{}', 'local/package.json': { name: 'bundler', version: '1.0.0' } });
  link('local', 'node_modules/bundler');
  assert.deepEqual((await problems()).sort(), [
    'local STRAY_PACKAGE',
    'node_modules/built STRAY_PACKAGE',
    'node_modules/extra STRAY_PACKAGE',
    'node_modules/plain TREE_MISMATCH',
  ]);
});

test("another signed package does not pass in a locked one's folder, unless the lockfile has that alias", async (t) => {
  const { app, add, unpack, install } = await start(t);
  const integrity = add('extra');
  const swap = () => (app.remove('node_modules/plain'), unpack('extra', 'node_modules/plain'));
  assert.equal((await install(swap)).refused, 'extra@1.0.0 TREE_MISMATCH');
  app.editJson('package-lock.json', ({ packages }) => {
    packages['node_modules/plain'] = { name: 'extra', version: '1.0.0', integrity };
  });
  assert.deepEqual(await install(swap), CLEAN);
});

test('a source that is locked for another folder excuses no change in this one', async (t) => {
  const { app, unpack, install, problems } = await start(t, { devDependencies: { fork: 'file:fork.tgz' } });
  app.editJson('package-lock.json', ({ packages }) => {
    packages['node_modules/fork'] = { name: 'plain', version: '1.0.0', resolved: 'file:fork.tgz' };
  });
  const fork = () => (unpack('plain', 'node_modules/fork'), app.write({ 'node_modules/fork/index.js': 'forked' }));
  assert.deepEqual(await install(fork), CLEAN);
  assert.deepEqual(await problems(), []);
  app.write({ 'node_modules/plain/index.js': 'evil' });
  assert.deepEqual(await problems(), ['node_modules/plain TREE_MISMATCH']);
});

test('a link out of the tree, or into a package, is left alone by an install', async (t) => {
  const { app, install, link } = await start(t);
  await install();
  app.write({ 'local/index.js': '' });
  link('local', 'node_modules/mine');
  link('node_modules/plain/lib', 'node_modules/part');
  assert.deepEqual(await install(), CLEAN);
});

test("a link from pnpm's store to a folder outside stays only if a manifest asks for it", async (t) => {
  const { app, install, link, unpack, registry } = await start(t, { devDependencies: { fork: 'link:fork' } });
  const manifest = { name: 'user', version: '1.0.0', dependencies: { src: 'link:src' } };
  registry.add(manifest);
  await install();
  const store = 'node_modules/.pnpm';
  unpack('user', `${store}/user@1.0.0/node_modules/user`);
  app.write({ [`${store}/user@1.0.0/node_modules/user/package.json`]: JSON.stringify(manifest) });
  link(`${store}/user@1.0.0/node_modules/user`, 'node_modules/user');
  for (const name of ['fork', 'src']) {
    app.write({ [`${name}/index.js`]: '' });
    link(name, `${store}/user@1.0.0/node_modules/${name}`);
  }
  assert.deepEqual(await install(), { afresh: false, summary: '4 packages verified' });

  // Even true files would find their dependencies out there.
  unpack('plain', 'lib/node_modules/plain');
  for (const [target, path] of [
    ['lib/node_modules/plain', 'user@1.0.0/node_modules/plain'],
    ['lib', 'plain@1.0.0'],
    ['lib/node_modules', 'plain@1.0.0/node_modules'],
  ]) {
    link(target, `${store}/${path}`);
    assert.deepEqual(await install(), { ...CLEAN, afresh: true }, path);
  }
});

test("an archive's files outside its top folder need not be unpacked, and stand in for no other", async () => {
  const files = { 'a.js': 'a', '/._package': 'attributes', '/a.js': 'loose', '/package.json': '{}', 'x/../a.js': 'up' };
  const contents = await tarballContents([tarball({ name: 'a' }, files)]);
  assert.deepEqual(contents.manifest, { name: 'a' });
  const differences = (text) => {
    const unpacked = Object.entries({ 'package.json': '{"name":"a"}', 'a.js': text });
    return compare(new Map(unpacked.map(([file, body]) => [file, () => Buffer.from(body)])), contents.files);
  };
  assert.deepEqual(differences('a'), []);
  assert.equal(differences('loose').length, 1);
});

test("an archive's backslashes may become separators as pnpm makes them", async () => {
  const names = { '.\\lib\\a.js': 'lib/a.js', 'lib\\\\b.js': 'lib/b.js', '/package\\lib\\c.js': 'lib/c.js' };
  const signed = await tarballContents([tarball({}, Object.fromEntries(Object.entries(names)))]);
  const differences = (more) => {
    const unpacked = [['package.json', '{}'], ...Object.values(names).map((name) => [name, name]), ...more];
    return compare(new Map(unpacked.map(([file, body]) => [file, () => Buffer.from(body)])), signed.files);
  };
  assert.deepEqual(differences([]), []);
  assert.equal(differences([['lib/c.js', 'edited']]).length, 1);
  assert.equal(differences([['b.js', 'lib/b.js']]).length, 1);
});

test('a revoked version leaves the disk, and an outage removes nothing', async (t) => {
  const { app, install, registry } = await start(t);
  await install();
  registry.repo.spoil('timestamp', 'expired');
  assert.match((await install()).refused, /EXPIRED/);
  assert.ok(app.has('node_modules/plain'));
  registry.revoke('plain', '1.0.0');
  assert.equal((await install()).refused, 'plain@1.0.0 UNSIGNED');
  assert.equal(app.has('node_modules'), false);
});

test("an install script's changes are listed apart, and count only if a verified run saw them made", async (t) => {
  const { app, install, problems, unpackAll } = await start(t);
  const build = () => app.write({ 'node_modules/built/build/addon.node': 'binary' });
  unpackAll();
  build();
  assert.deepEqual(await install(build), { ...CLEAN, afresh: true });
  assert.deepEqual(await install(), CLEAN);
  const { ok, changed } = await check({ cwd: app.dir, installed: true });
  assert.equal(ok, true);
  assert.deepEqual(changed, [
    { package: 'built@1.0.0', path: 'node_modules/built', files: [{ file: 'build/addon.node', kind: 'added' }] },
  ]);

  const rewrite = () => app.write({ 'node_modules/built/index.js': 'rewritten' });
  rewrite();
  assert.deepEqual(await problems(), ['node_modules/built TREE_MISMATCH']);
  const summary = '2 packages verified, 1 changed after unpacking (built@1.0.0)';
  assert.deepEqual(await install(rewrite), { afresh: true, summary });
  assert.deepEqual(await problems(), []);
});

test("the project's own install script may change a package, which is then not called verified", async (t) => {
  const { app, install } = await start(t, { scripts: { postinstall: 'node fix.js' } });
  const fix = () =>
    app.write({ 'node_modules/plain/index.js': 'fixed', 'node_modules/@generated/client/index.js': '' });
  const summary = '2 packages verified, 1 changed after unpacking (plain@1.0.0)';
  assert.deepEqual(await install(fix), { afresh: false, summary });
  assert.deepEqual(await install(fix), { afresh: false, summary });
});

test('a declared patch accounts for its own lines and no others', async (t) => {
  const { app, install, problems } = await start(t);
  const header = (from, to) =>
    `diff --git a/node_modules/plain/${to} b/node_modules/plain/${to}\n--- ${from}\n+++ b/node_modules/plain/${to}\n`;
  app.write({
    'patches/plain+1.0.0.patch': `${header('a/node_modules/plain/lib/a.js', 'lib/a.js')}@@ -1,3 +1,3 @@\n one\n-two\n+zwö\n three\n${header('/dev/null', 'new.js')}@@ -0,0 +1 @@\n+new\n`,
  });
  const patch = () =>
    app.write({ 'node_modules/plain/lib/a.js': 'one\nzwö\nthree\n', 'node_modules/plain/new.js': 'new\n' });
  assert.deepEqual(await install(patch), CLEAN);
  assert.deepEqual(await problems(), []);
  for (const file of ['lib/a.js', 'new.js']) {
    patch();
    app.edit(`node_modules/plain/${file}`, (text) => `${text}evil\n`);
    assert.deepEqual(await problems(), ['node_modules/plain TREE_MISMATCH']);
  }
});

test("an unused version in a manager's store is not counted, and goes alone if it is bad", async (t) => {
  const { app, install, unpack } = await start(t);
  await install();
  unpack('plain', 'node_modules/.pnpm/plain@0.9.0/node_modules/plain', '0.9.0');
  assert.deepEqual(await install(), CLEAN);
  assert.equal(app.has('node_modules/.pnpm/plain@0.9.0'), false);
});

test('offline, a package whose archive was never seen is not called verified', async (t) => {
  const { app, install } = await start(t);
  await check({ cwd: app.dir });
  assert.equal(
    (await install(undefined, { offline: true })).summary,
    '2 packages verified, 1 not compared, since this install is offline',
  );
});

test('offline, files that lack their signed digest pass only if something may have changed them', async (t) => {
  const { app, install } = await start(t);
  await check({ cwd: app.dir });
  const offline = (files, places) => install(() => app.write(files), { offline: true }, { places });
  const refused = (name) => ({ refused: `${name}@1.0.0 TREE_MISMATCH` });
  assert.deepEqual(await offline({ 'node_modules/built/index.js': 'evil' }, { isUntouched: true }), refused('built'));
  app.remove('node_modules');
  assert.match((await offline({ 'node_modules/built/made.js': '' })).summary, /2 not compared/);
});

test('offline, what a manager changes as it unpacks still has the signed digest', async (t) => {
  const { app, install } = await start(t);
  await check({ cwd: app.dir });
  const unpack = () => {
    app.remove('node_modules/plain/.gitignore');
    app.write({ 'node_modules/plain/.npmignore': 'x', 'node_modules/plain/cli.js': '#!/usr/bin/env node\nrun();\r\n' });
  };
  const { summary } = await install(unpack, { offline: true }, { places: { isUntouched: true } });
  assert.match(summary, /^2 packages verified/);
});

test('check reads every lockfile below the project', async (t) => {
  const { app, registry } = await start(t);
  const lock = JSON.parse(app.read('package-lock.json'));
  app.write({ 'client/package.json': {}, 'client/package-lock.json': lock });
  assert.equal((await check({ cwd: app.dir })).ok, true);
  lock.packages['node_modules/plain'].integrity = integrityOf(registry.bytes('built', '1.0.0'));
  writeFileSync(join(app.dir, 'client/package-lock.json'), JSON.stringify(lock));
  const { problems } = await check({ cwd: app.dir });
  assert.deepEqual(
    problems.map(({ file, error }) => [file, error.code]),
    [['client/package-lock.json', 'LOCK_MISMATCH']],
  );
  assert.equal((await check({ cwd: app.dir, skip: ['client/**'] })).ok, true);
});

test('a command that is no part of a package is refused, unless a verified run wrote it', async (t) => {
  const { app, install, problems, link } = await start(t);
  const shim = (text) => app.write({ 'node_modules/.bin/plain': text });
  const linkCli = () => link('node_modules/plain/cli.js', 'node_modules/.bin/cli');
  assert.deepEqual(await install(() => (shim('honest'), linkCli())), CLEAN);
  assert.deepEqual(await install(), CLEAN);
  assert.deepEqual(await problems(), []);
  shim('evil');
  assert.deepEqual(await problems(), ['node_modules/.bin/plain STRAY_PACKAGE']);
  assert.deepEqual(await install(), { ...CLEAN, afresh: true });

  app.write({ 'node_modules/.cache/node': 'evil' });
  link('node_modules/.cache/node', 'node_modules/.bin/node');
  assert.deepEqual(await problems(), ['node_modules/.bin/node STRAY_PACKAGE']);
  assert.deepEqual(await install(), { ...CLEAN, afresh: true });
});

test("check takes an unknown shim of pnpm's by its name, and an install makes it again", async (t) => {
  const { app, install, problems, unpackAll } = await start(t, { bin: { mine: 'cli.js' } });
  unpackAll();
  app.write({ 'node_modules/.modules.yaml': '', 'node_modules/.bin/mine': 'shim' });
  assert.deepEqual(await problems(), []);
  app.write({ 'node_modules/.bin/node': 'evil' });
  assert.deepEqual(await problems(), ['node_modules/.bin/node STRAY_PACKAGE']);
  app.remove('node_modules/.bin/node');
  assert.deepEqual(await install(), { ...CLEAN, afresh: true });
});

test('files with a signed digest need no archive, also offline later; any others are compared with it', async (t) => {
  const { app, install, registry } = await start(t);
  const downloads = () => registry.host.requests.flatMap(({ path }) => /^(\w+)\/-\//.exec(path)?.[1] ?? []);
  assert.deepEqual(await install(), CLEAN);
  // No folder equals an archive with a bundle, so that has no such digest.
  assert.deepEqual(downloads(), ['bundler']);
  const swap = () => app.write({ 'node_modules/plain/index.js': 'evil' });
  assert.equal((await install(swap, { offline: true })).refused, 'plain@1.0.0 TREE_MISMATCH');
});

test('a digest of files counts only as far as its signer does', async (t) => {
  const { app, install, registry, unpack } = await start(t);
  const manifest = { name: 'twice', version: '1.0.0' };
  const listed = filesDigest({ 'package.json': JSON.stringify(manifest), 'index.js': 'evil' });
  registry.repo.delegate('first', { paths: ['twice/-/*'] }).delegate('second', { paths: ['twice/-/*'] });
  registry.add(manifest, { role: ['first', 'second'], listed });
  const plant = () => (unpack('twice'), app.write({ 'node_modules/twice/index.js': 'evil' }));
  assert.equal((await install(plant)).summary, '4 packages verified');
  app.configure({ policy: [{ pattern: 'twice', signedBy: ['first', 'second'] }] });
  app.remove('node_modules');
  assert.equal((await install(plant)).refused, 'twice@1.0.0 TREE_MISMATCH');
});

test("an outer install's scripts excuse changes only while that install is alive", async (t) => {
  const { app, install } = await start(t);
  await install();
  const trees = join(process.env.TUFGUARD_CACHE_DIR, 'v1/trees');
  const [record] = readdirSync(trees);
  const startsAfresh = async (age) => {
    app.write({ 'node_modules/built/index.js': `changed ${age}` });
    writeFileSync(join(trees, `${record}.pid`), `${process.ppid} ${Date.now() - age}`);
    return (await install()).afresh;
  };
  assert.equal(await startsAfresh(0), false);
  assert.equal(await startsAfresh(3_600_000), true);
});
