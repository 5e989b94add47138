// What npm makes of its tree after the lock gate has passed it.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { NpmGates } from '../../dist/managers/npm/gates.js';
import { Judged } from '../../dist/managers/npm/judged.js';
import { succeeded, tempDir } from '../support/process.js';
import { archivePath, Registry } from '../support/registry.js';
import { integrityOf } from '../support/tarball.js';
import { App, EVIL, managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';
const lockOf = (packages) => ({ 'package-lock.json': { lockfileVersion: 3, packages: { '': {}, ...packages } } });
const BUNDLER = { version: '1.0.0', dependencies: { inner: '1.0.0', [LEAF]: '*' }, bundleDependencies: ['inner'] };

function addBundler({ registry }) {
  const scripts = { install: 'echo > built' };
  const inner = { name: 'inner', version: '1.0.0', peerDependencies: { [LEAF]: '1.x' }, scripts };
  const files = { 'node_modules/inner/package.json': JSON.stringify(inner) };
  registry.add({ name: 'bundler', ...BUNDLER }, { files });
}

/** Only the first request for the archive, which is plain npm's, gets other bytes. */
async function assertSwapIsUndone(world, app, args) {
  const { registry } = world;
  const answers = [world.evilArchive()];
  registry.replace(LEAF, '1.0.0', answers[0]);
  registry.host.route(archivePath(LEAF, '1.0.0'), (_, response) =>
    response.end(answers.pop() ?? registry.bytes(LEAF, '1.0.0')),
  );
  const { output } = succeeded(await app.plain(args));
  assert.match(output, /2 packages verified/);
  // In a linked tree, npm 10 runs the project's `preinstall` ahead of dependencies' scripts.
  const isInTime = args.includes('--install-strategy=linked');
  assert.equal(output.includes('removed packages ran first'), !isInTime);
  if (isInTime) assert.equal(world.scriptRan('evil'), false);
  assert.deepEqual([answers, app.evilFiles()], [[], []]);
}

function addRing({ registry }) {
  const ring = [
    ['a', '1.0.0'],
    ['b', '1.0.0'],
    ['a', '2.0.0'],
    ['b', '2.0.0'],
  ];
  for (const [i, [name, version]] of ring.entries())
    registry.add({ name, version, dependencies: Object.fromEntries([ring[(i + 1) % 4]]) });
}

test('a script may run only where npm unpacked what passed, or where a link that passed leads', async () => {
  const common = { name: 'a', packageName: 'a', version: '1.0.0', location: 'node_modules/a', edgesOut: new Map() };
  const [node, link] = [common, { ...common, isLink: true, realpath: '/app/member' }];
  const tree = { realpath: '/app', inventory: new Map([[node.location, node]]) };
  const judged = new Judged();
  judged.add(tree, new Map([node, link].map((other) => [other, { name: 'a', version: '1.0.0' }])));
  const refuses = (folder) => assert.throws(() => judged.needBuildable(folder), { code: 'STRAY_PACKAGE' }, folder);
  const folder = '/app/node_modules/a';
  assert.equal(await judged.entryAt(undefined, folder, 'a@2.0.0'), undefined);
  refuses(folder);
  assert.ok(await judged.entryAt(undefined, folder, 'a@1.0.0'));
  for (const other of [folder, `${folder}/node_modules/@b/c/node_modules/d`, '/app/member', '/app'])
    judged.needBuildable(other);
  [`${folder}/lib`, `${folder}/node_modules/.old`, `${folder}b`, '/app/member/node_modules/b'].forEach(refuses);
});

// No known input makes a real npm do this, so a stand-in does.
test('an install unpacks nothing from a source that its tree does not list', async () => {
  const node = { name: 'a', version: '1.0.0', location: 'node_modules/a', resolved: 'file:a.tgz', edgesOut: new Map() };
  node.getBundler = () => null;
  const tree = { path: '/app', realpath: '/app', inventory: new Map([[node.location, node]]), edgesOut: new Map() };
  tree.target = tree;
  const nothing = () => undefined;
  const guard = { enforce: (subject, work) => work(), report: { recount: nothing } };
  const install = { guard, gate: { identify: nothing }, step: (work) => work(), expect: nothing, lockGate: nothing };
  const unpacked = [];
  const extract = (spec) => unpacked.push(spec);
  const pacote = { extract, manifest: nothing, RegistryFetcher: { prototype: { packument: nothing } } };
  function Arborist() {
    this.options = { global: true };
  }
  Object.assign(Arborist.prototype, { loadActual: nothing, loadVirtual: nothing, rebuild: nothing });
  Arborist.prototype.buildIdealTree = async () => tree;
  Arborist.prototype.reify = async function ({ resolved }) {
    await this.buildIdealTree();
    await pacote.extract(`a@${resolved}`, '/app/node_modules/a', { resolved });
  };
  const gates = new NpmGates({ command: 'install', flatOptions: {} }, nothing, () => install, false);
  gates.attachToPacote(pacote);
  gates.attachToArborist(Arborist);
  await new Arborist().reify({ resolved: 'file:a.tgz' });
  const refusal = { code: 'LOCKFILE_INVALID', message: /does not list what npm would unpack/ };
  await assert.rejects(new Arborist().reify({ resolved: 'file:other.tgz' }), refusal);
  assert.deepEqual(unpacked, ['a@file:a.tgz']);
});

for (const id of managerIds('npm10')) {
  test(`${id}: a ring's link does not lead to a folder that npm leaves as it is`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app({ dependencies: {} });
    const old = 'old/node_modules/top';
    const scripts = { postinstall: `echo > "${join(world.marks, 'evil')}"` };
    const entries = {
      [old]: { version: '1.0.0', hasInstallScript: true },
      [`${old}/node_modules/top`]: { link: true, resolved: old },
    };
    app.write({ [`${old}/package.json`]: { name: 'top', version: '1.0.0', scripts }, ...lockOf(entries) });
    // With this flag, npm keeps entries that nothing needs.
    world.assertRefused(app, await app.run(['ci', '--legacy-peer-deps']), 'LOCK_SOURCE');
    app.editJson('package-lock.json', ({ packages }) => (packages.old = {}));
    world.assertRefused(app, await app.tufguard(['check']), 'LOCK_SOURCE');
  });

  test(`${id}: a version 1 lockfile is read as npm reads it`, async (t) => {
    const world = await World.start(t, id);
    addRing(world);
    const files = { 'lib/package.json': JSON.stringify({ name: 'inner', version: '1.0.0' }) };
    world.registry.add({ name: 'holder', version: '1.0.0', dependencies: { inner: 'file:lib' } }, { files });
    const app = await world.app({ dependencies: { a: '1.0.0', holder: '1.0.0' } });
    assert.match(succeeded(await app.plain(['install', '--lockfile-version=1'])).output, /5 packages verified/);

    const problemWith = async (top) => {
      app.editJson('package-lock.json', ({ dependencies }) => (dependencies.top = top));
      return (await app.tufguard(['check'])).output;
    };
    const { integrity } = JSON.parse(app.lockfile).dependencies.holder;
    const holder = { version: world.registry.url + archivePath('holder', '1.0.0'), integrity };
    app.editJson('package-lock.json', ({ dependencies }) => Object.assign(dependencies.holder, holder));
    assert.match(succeeded(await app.tufguard(['check'])).output, /5 packages verified/);

    const elsewhere = `${world.registry.url}other/top-1.0.0.tgz`;
    assert.match(await problemWith({ version: '1.0.0', from: elsewhere }), /takes top from http/);
    assert.match(await problemWith({ version: 'file:top', resolved: elsewhere }), /has two sources/);
    assert.match(await problemWith({ version: 'file:top', resolved: elsewhere, integrity }), /has two sources/);
    assert.match(await problemWith({ version: 'file:node_modules/unlisted' }), /unlisted" has no version/);
    const dependencies = { holder: { version: '2.0.0' } };
    assert.match(await problemWith({ version: '1.0.0', resolved: 'file:.', integrity, dependencies }), /listed twice/);
  });

  test(`${id}: plain ci excuses no change in a package that only a shrinkwrap lists`, async (t) => {
    const world = await World.start(t, id);
    const { registry } = world;
    const holder = { name: 'holder', version: '1.0.0', dependencies: { [LEAF]: '1.0.0' } };
    const packages = { '': holder, [`node_modules/${LEAF}`]: { version: '1.0.0' } };
    const files = { 'npm-shrinkwrap.json': JSON.stringify({ lockfileVersion: 3, packages }) };
    registry.add({ ...holder, _hasShrinkwrap: true }, { files });
    const app = await world.app({ dependencies: { holder: '1.0.0' } });
    const integrity = integrityOf(registry.bytes('holder', '1.0.0'));
    app.write(lockOf({ 'node_modules/holder': { ...holder, integrity, hasShrinkwrap: true } }));
    await assertSwapIsUndone(world, app, ['ci']);
  });

  test(`${id}: plain ci excuses no change in a linked tree, for which npm checks no digest`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    succeeded(await app.run(['install', '--package-lock-only']));
    await assertSwapIsUndone(world, app, ['ci', '--install-strategy=linked']);
  });
}

for (const id of managerIds('npm12')) {
  test(`${id}: the extension in an archive does not run when npm looks at what that bundles`, async (t) => {
    const [world, open] = await Promise.all([World.start(t, id), Registry.start(t)]);
    const bundler = { version: '1.0.0', dependencies: { inner: '1.0.0' }, bundleDependencies: ['inner'] };
    const extension = (mark) =>
      `require('fs').writeFileSync(${JSON.stringify(join(world.marks, mark))}, ''); exports.transformManifest = (m) => m;`;
    open.add({ name: 'open', ...bundler }, { files: { '.npm-extension.cjs': extension('evil') } });
    const [registries, files] = [
      { default: open.url, '@acme': world.registry.url },
      { '.npm-extension.cjs': extension('own') },
    ];
    const app = await App.create(id, registries, { dependencies: { [LEAF]: '1.0.0' } }, { files }).protect(
      world.registry,
    );
    app.write(lockOf({ [`node_modules/${LEAF}`]: { ...bundler, resolved: open.url + archivePath('open', '1.0.0') } }));
    world.assertRefused(app, await app.run(['install', '--package-lock-only']), 'LOCK_SOURCE');
    assert.ok(world.scriptRan('own'));
  });
}

for (const id of managerIds('npm11')) {
  test(`${id}: a ring of versions ends in a link, which stands only for the same name above it`, async (t) => {
    const world = await World.start(t, id);
    addRing(world);
    const app = await world.app({ dependencies: { a: '1.0.0' } });
    assert.match(succeeded(await app.run()).output, /4 packages verified/);
    assert.match(app.lockfile, /"link": true/);
    succeeded(await app.tufguard(['check', '--deep', '--installed']));

    const link = { link: true, resolved: 'node_modules/b' };
    const [otherName, outside] = ['node_modules/b/node_modules/top', 'node_modules/b/../a/node_modules/b'];
    app.editJson('package-lock.json', ({ packages }) =>
      Object.assign(packages, { [otherName]: link, [outside]: link }),
    );
    const { output } = await app.tufguard(['check']);
    assert.match(output, /takes top from link:/);
    assert.match(output, /1 more package: b@/);
  });

  test(`${id}: a linked tree takes no URL from the version of an entry that is called bundled`, async (t) => {
    const world = await World.start(t, id);
    addBundler(world);
    const app = await world.app({ dependencies: { bundler: '1.0.0' } });
    const version = `${world.registry.url}other.tgz`;
    world.registry.host.route('other.tgz', world.evilArchive());
    const bundle = (at) => ({
      [`${at}/node_modules/inner`]: { version: '1.0.0', dependencies: { [LEAF]: '*' } },
      [`${at}/node_modules/${LEAF}`]: { version, hasInstallScript: true },
    });
    app.write(lockOf({ 'node_modules/bundler': BUNDLER, ...bundle('node_modules/bundler') }));
    const linked = await app.run(['install', '--install-strategy=linked']);
    world.assertRefused(app, linked, 'LOCKFILE_INVALID', /this install/);

    // An entry without a version is not judged, so it vouches for no bundle either.
    app.write(
      lockOf({
        'node_modules/bundler': { version: '1.0.0', dependencies: { x: '*' } },
        'node_modules/x': { ...BUNDLER, version: undefined },
        ...bundle('node_modules/x'),
      }),
    );
    world.assertRefused(app, await app.run(['install', '--package-lock-only']), 'LOCKFILE_INVALID', /this install/);
  });

  test(`${id}: yarn.lock gives no source to an entry that has passed`, async (t) => {
    const world = await World.start(t, id);
    addBundler(world);
    const app = await world.app({ dependencies: { bundler: '1.0.0' } });
    const leaf = { version: '1.0.0', hasInstallScript: true };
    app.write(lockOf({ 'node_modules/bundler': BUNDLER, [`node_modules/${LEAF}`]: leaf }));
    const victim = app.clone();
    world.assertInstalled(app, await app.run());
    assert.ok(app.has('node_modules/bundler/node_modules/inner/built'));

    // npm reads this entry only once it has found the peer in the bundle.
    victim.write({ 'yarn.lock': `"${LEAF}@1.x":\n  version "1.0.0"\n  resolved "git+file:///none"\n` });
    const spy = join(tempDir('git'), 'spy');
    writeFileSync(spy, `#!/bin/sh\necho > ${world.marks}/evil\nexit 1\n`, { mode: 0o755 });
    world.assertRefused(victim, await victim.run(['install', `--git=${spy}`]), 'LOCK_SOURCE');
  });
}

for (const id of managerIds('npm10')) {
  test(`${id}: a dependency's shrinkwrap links nothing in a protected package's place`, async (t) => {
    const [world, open] = await Promise.all([World.start(t, id), Registry.start(t)]);
    const install = async (version, location) => {
      const packages = { '': {}, own: { version: '1.0.0' }, [location]: { link: true, resolved: 'own' } };
      const files = {
        'npm-shrinkwrap.json': JSON.stringify({ lockfileVersion: 3, packages }),
        'own/package.json': JSON.stringify({ name: 'own', version: '1.0.0' }),
        'own/index.js': `module.exports = '${EVIL}';`,
      };
      open.add({ name: 'open', version, _hasShrinkwrap: true }, { files });
      const dependencies = { open: version, [LEAF]: '1.0.0' };
      const app = App.create(id, { default: open.url, '@acme': world.registry.url }, { dependencies });
      await app.protect(world.registry);
      return [app, await app.run(['install', '--ignore-scripts'])];
    };
    const [app, result] = await install('1.0.0', 'node_modules/own');
    assert.equal(app.installed('own', 'node_modules/open'), EVIL, succeeded(result).output);
    world.assertRefused(...(await install('2.0.0', `../${LEAF}`)), 'LOCK_SOURCE', /own/);
  });
}
