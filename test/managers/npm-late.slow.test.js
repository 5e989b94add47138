// What npm makes of its tree after the lock gate has passed it.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { Judged } from '../../dist/managers/npm/judged.js';
import { succeeded, tempDir } from '../support/process.js';
import { Registry } from '../support/registry.js';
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

for (const id of managerIds('npm11')) {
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
