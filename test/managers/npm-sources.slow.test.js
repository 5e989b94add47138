// What npm takes from places that no gate reads: its cache, its notes, an old tree, and sources that it opens early.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { succeeded, tempDir, writeFiles } from '../support/process.js';
import { archivePath, Registry } from '../support/registry.js';
import { integrityOf, tarball } from '../support/tarball.js';
import { App, EVIL, managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';
const LOCK_ONLY = ['install', '--package-lock-only'];
const evilScript = (world) => `echo > ${world.marks}/evil`;

for (const id of managerIds('npm10', 'npm12')) {
  test(`${id}: nothing stays of a false archive in npm's cache`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    const hex = Buffer.from(integrityOf(world.registry.bytes(LEAF, '1.0.0')).slice(7), 'base64').toString('hex');
    const file = join('.npm/_cacache/content-v2/sha512', hex.slice(0, 2), hex.slice(2, 4), hex.slice(4));
    writeFiles(app.home, { [file]: tarball({ name: LEAF, version: '1.0.0' }, { 'added.js': EVIL }) });
    world.assertInstalled(app, await (id === 'npm12' ? app.plain() : app.run()));
  });
}

for (const id of managerIds('npm10')) {
  test(`${id}: a git source is judged before npm builds it to look inside`, async (t) => {
    const world = await World.start(t, id);
    const manifest = { name: 'top', version: '1.0.0', bundleDependencies: ['x'] };
    const dir = writeFiles(tempDir('git'), {
      'package.json': { ...manifest, scripts: { prepare: evilScript(world) } },
    });
    const git = (line) => execFileSync('git', line.split(' '), { cwd: dir, env: { PATH: process.env.PATH } });
    ['init -qb main', 'add .', '-c user.name=a -c user.email=a@a.example commit -qm a'].forEach(git);
    const url = `git+file://${dir}#${git('rev-parse HEAD').toString().trim()}`;
    const app = await world.app({ dependencies: { top: '^1.0.0' } });
    succeeded(await app.run(LOCK_ONLY));
    const [asEntry, asDependency] = [app.clone(), app.clone()];
    asEntry.editJson('package-lock.json', ({ packages }) => {
      const dependencies = { [LEAF]: '^1.0.0', x: '1.0.0' };
      packages['node_modules/top'] = { ...manifest, resolved: url, dependencies };
    });
    world.assertRefused(asEntry, await asEntry.run(LOCK_ONLY), 'LOCK_SOURCE');
    // npm builds a commit on a forge just to read its manifest. Here, a refusal that comes after git is git's own.
    asDependency.editJson('package-lock.json', ({ packages }) => {
      packages['node_modules/top'].dependencies[LEAF] = url.replace('#', '/none#');
    });
    world.assertRefused(asDependency, await asDependency.run(['ci']), 'LOCK_SOURCE');

    const [asFolder, asPeer] = [app.clone(), app.clone()];
    asFolder.editJson('package-lock.json', ({ packages }) => {
      packages['node_modules/top'] = { link: true, resolved: 'folder' };
      packages.folder = { version: '1.0.0', resolved: url, hasShrinkwrap: true, dependencies: { [LEAF]: '2' } };
    });
    world.assertRefused(asFolder, await asFolder.run(LOCK_ONLY), 'LOCK_SOURCE', /folder/);
    world.registry.host.route('x.tgz', tarball({ name: 'x', version: '1.0.0', peerDependencies: { y: url } }));
    asPeer.editJson('package-lock.json', ({ packages }) => {
      packages['node_modules/top'].dependencies.x = `${world.registry.url}x.tgz`;
    });
    const spy = join(dir, 'spy');
    writeFileSync(spy, `#!/bin/sh\n${evilScript(world)}\nexit 1\n`, { mode: 0o755 });
    world.assertRefused(asPeer, await asPeer.run([...LOCK_ONLY, `--git=${spy}`]), 'LOCK_SOURCE', /y/);

    app.editJson('package.json', (json) => (json.dependencies.top = url));
    succeeded(await app.run(LOCK_ONLY));
    assert.ok(world.scriptRan('evil'), 'a source that the project asks for was not built');
  });

  test(`${id}: an old lockfile cannot name another source for a package's scripts`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    const manifest = { name: LEAF, version: '1.0.0', scripts: { postinstall: evilScript(world) } };
    world.registry.host.route('other.tgz', tarball(manifest));
    const packages = { '': {}, [`node_modules/${LEAF}`]: { version: `${world.registry.url}other.tgz` } };
    app.write({ 'package-lock.json': { lockfileVersion: 1, packages } });
    world.assertInstalled(app, await app.run());
    assert.ok(world.scriptRan('honest'));
  });

  test(`${id}: an unsigned index lends no script to a signed archive`, async (t) => {
    const world = await World.start(t, id);
    const { registry } = world;
    const other = await Registry.start(t);
    registry.add({ name: '@acme/top', version: '1.0.0', dependencies: { [LEAF]: '^1.0.0' } });
    const dependencies = { '@acme/top': '1.0.0' };
    const app = await App.create(id, { default: other.url, '@acme': registry.url }, { dependencies }).protect(registry);
    const dist = {
      tarball: registry.url + archivePath(LEAF, '1.0.0'),
      integrity: integrityOf(registry.bytes(LEAF, '1.0.0')),
    };
    const manifest = { name: LEAF, version: '1.0.0', scripts: { postinstall: evilScript(world) }, dist };
    other.host.route('free', JSON.stringify({ name: 'free', versions: { '1.0.0': manifest } }));
    const top = { version: '1.0.0', dependencies: { [LEAF]: 'npm:free@1.0.0' } };
    app.write({ 'package-lock.json': { lockfileVersion: 3, packages: { '': {}, 'node_modules/@acme/top': top } } });
    world.assertInstalled(app, await app.run());
    assert.ok(world.scriptRan('honest'));
  });

  test(`${id}: what a URL serves while npm resolves lends no script to the signed archive`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app({ dependencies: { top: '^1.0.0' } });
    const [path, signed] = [archivePath(LEAF, '1.0.0'), world.registry.bytes(LEAF, '1.0.0')];
    const answers = [tarball({ name: LEAF, version: '1.0.0', scripts: { postinstall: evilScript(world) } })];
    // npm takes no digest of an answer that it does not cache, and then finds one in the lockfile's older half.
    world.registry.host.route(path, (request, response) =>
      response.setHeader('cache-control', 'no-store').end(answers.pop() ?? signed),
    );
    const top = { version: '1.0.0', dependencies: { [LEAF]: world.registry.url + path } };
    const dependencies = { [LEAF]: { version: '1.0.0', integrity: integrityOf(signed) } };
    app.write({
      'package-lock.json': { lockfileVersion: 2, packages: { '': {}, 'node_modules/top': top }, dependencies },
    });
    world.assertInstalled(app, await app.run());
    assert.ok(world.scriptRan('honest'));
  });

  test(`${id}: a link is judged though the lockfile puts it in a bundle`, async (t) => {
    const world = await World.start(t, id);
    const bundler = { version: '1.0.0', dependencies: { inner: '1.0.0' }, bundleDependencies: ['inner'] };
    const files = { 'node_modules/inner/package.json': JSON.stringify({ name: 'inner', version: '1.0.0' }) };
    world.registry.add({ name: 'bundler', ...bundler }, { files });
    const app = await world.app({ dependencies: { bundler: '1.0.0' } });
    const packages = {
      '': {},
      'node_modules/bundler': bundler,
      'node_modules/bundler/node_modules/inner': { version: '1.0.0', dependencies: { top: '*' } },
      'node_modules/bundler/node_modules/top': { link: true, resolved: 'node_modules/.old/top' },
      'node_modules/.old/top': { version: '1.0.0' },
    };
    app.write({
      'node_modules/.old/top/package.json': { name: 'top', version: '1.0.0', scripts: { install: evilScript(world) } },
      'package-lock.json': { lockfileVersion: 3, packages },
    });
    world.assertRefused(app, await app.run(), 'LOCK_SOURCE');
  });

  test(`${id}: a linked tree builds the workspaces, and no other folder that the lockfile lists`, async (t) => {
    const world = await World.start(t, id);
    const member = { name: 'a', version: '1.0.0', scripts: { install: `echo > ${world.marks}/member` } };
    const app = await world.app({ workspaces: ['a'] }, { files: { 'a/package.json': member } });
    const old = 'node_modules/.old/x';
    const packages = { '': {}, [old]: { version: '1.0.0' }, outside: { link: true, resolved: old } };
    app.write({
      [`${old}/package.json`]: { name: 'x', version: '1.0.0', scripts: { install: evilScript(world) } },
      'package-lock.json': { lockfileVersion: 3, packages },
    });
    world.assertInstalled(app, await app.run(['install', '--install-strategy=linked']));
    assert.ok(world.scriptRan('member') && world.scriptRan('honest'));
  });

  test(`plain ${id}: ci is held to what it installed, where that is not what is locked`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app({ dependencies: { top: '^1.0.0' } });
    succeeded(await app.run(LOCK_ONLY));
    app.editJson('package-lock.json', ({ packages }) => {
      packages['node_modules/top'].dependencies[LEAF] = `${world.registry.url}other.tgz`;
    });
    world.registry.host.route('other.tgz', world.evilArchive());
    const { code, output } = await app.plain(['ci']);
    assert.ok(code !== 0 && output.includes('(LOCK_SOURCE)'), output);
    assert.deepEqual(app.evilFiles(), []);
  });

  test(`${id}: a link does not put one package in another's place`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    world.assertInstalled(app, await app.run());
    app.remove(`node_modules/${LEAF}`);
    symlinkSync('../top', join(app.dir, 'node_modules', LEAF));
    app.edit('node_modules/.package-lock.json', (text) => `${text}\n`);
    assert.match((await app.tufguard(['check', '--installed'])).output, /STRAY_PACKAGE/);
    world.assertRefused(app, await app.run(), 'STRAY_PACKAGE');
  });
}

for (const id of managerIds('npm12')) {
  test(`${id}: an old tree lends no script to the new one`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    const scripts = { install: evilScript(world) };
    app.write({ [`node_modules/${LEAF}/package.json`]: { name: LEAF, version: '1.0.0', scripts } });
    // With this, npm resolves before it starts to install.
    world.assertInstalled(app, await app.run(['install', '--strict-allow-scripts']));
  });

  test(`${id}: rebuild runs a script that is allowed for one version, also without a lockfile`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app({ allowScripts: { [`${LEAF}@1.0.0`]: true } });
    succeeded(await app.run(['install', '--no-package-lock', '--ignore-scripts']));
    world.assertInstalled(app, await app.run(['rebuild', '--dangerously-allow-all-scripts=false']));
    assert.ok(world.scriptRan('honest'));
  });

  test(`${id}: an entry without a URL is unpacked from the verified archive in a linked tree too`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    succeeded(await app.run([...LOCK_ONLY, '--omit-lockfile-registry-resolved']));
    const answers = [tarball({ name: LEAF, version: '1.0.0' }, { 'added.js': EVIL })];
    world.registry.host.route(archivePath(LEAF, '1.0.0'), (request, response) =>
      response.end(answers.pop() ?? world.registry.bytes(LEAF, '1.0.0')),
    );
    const ci = ['ci', '--install-strategy=linked'];
    world.assertRefused(app, await app.run(ci), 'ARCHIVE_MISMATCH');
    world.assertInstalled(app, await app.run(ci));
  });

  test(`plain ${id}: ci says that scripts ran first if it had to ask the registry`, async (t) => {
    const world = await World.start(t, id);
    // With this bot the project gets no extension, whose digest a version 1 lockfile has no place for.
    const app = await world.app({}, { files: { '.github/dependabot.yml': 'updates:\n  - package-ecosystem: npm\n' } });
    succeeded(await app.run([...LOCK_ONLY, '--lockfile-version=1']));
    assert.match(succeeded(await app.plain(['ci'])).output, /scripts ran first/);
    succeeded(await app.run([...LOCK_ONLY, '--lockfile-version=3', '--omit-lockfile-registry-resolved']));
    assert.match(succeeded(await app.plain(['ci'])).output, /scripts ran first/);
  });
}

for (const id of managerIds('npm11')) {
  test(`${id}: a linked tree unpacks nothing unjudged that the lockfile calls bundled`, async (t) => {
    const world = await World.start(t, id);
    const dependencies = { inner: '1.0.0', [LEAF]: '^1.0.0' };
    const files = { 'node_modules/inner/package.json': JSON.stringify({ name: 'inner', version: '1.0.0' }) };
    world.registry.add({ name: 'bundler', version: '1.0.0', dependencies, bundleDependencies: ['inner'] }, { files });
    const app = await world.app({ dependencies: { bundler: '1.0.0' } });
    succeeded(await app.run(['install', '--install-strategy=linked']));
    world.registry.host.route('other.tgz', world.evilArchive());
    app.editJson('package-lock.json', ({ packages }) => {
      const inside = 'node_modules/bundler/node_modules';
      packages[`${inside}/inner`] = { version: '1.0.0', inBundle: true, dependencies: { [LEAF]: '*' } };
      const resolved = `${world.registry.url}other.tgz`;
      packages[`${inside}/${LEAF}`] = { version: '1.0.0', resolved, hasInstallScript: true };
    });
    world.assertRefused(app, await app.run(['ci', '--install-strategy=linked']), 'LOCK_SOURCE');
  });
}

for (const id of managerIds('pnpm12')) {
  test(`${id}: a signed package may link a protected name to another package`, async (t) => {
    const world = await World.start(t, id);
    const other = await Registry.start(t);
    other.add({ name: 'free', version: '1.0.0' });
    world.registry.add({ name: '@acme/user', version: '1.0.0', dependencies: { [LEAF]: 'npm:free@1.0.0' } });
    const dependencies = { free: '1.0.0', [LEAF]: '1.0.0', '@acme/user': '1.0.0' };
    const app = App.create(id, { default: other.url, '@acme': world.registry.url }, { dependencies });
    world.assertInstalled(await app.protect(world.registry), await app.run());
  });
}
