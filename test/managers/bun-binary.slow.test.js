// bun.lockb is read as Bun reads it, and not as Bun prints it.
import assert from 'node:assert/strict';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { readBinaryLock } from '../../dist/lockfiles/bun-binary.js';
import { bunHash } from '../../dist/lockfiles/bun-hash.js';
import { readBunLocks } from '../../dist/lockfiles/bun.js';
import { succeeded } from '../support/process.js';
import { archivePath, Registry } from '../support/registry.js';
import { tarball } from '../support/tarball.js';
import { App, managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';
const ONLY_LEAF = { dependencies: { [LEAF]: '^1.0.0' } };
const BINARY = { 'bunfig.toml': '[install]\nsaveTextLockfile = false\n' };
const bytesOf = (app) => readFileSync(join(app.dir, 'bun.lockb'));
/** Where the table of packages begins. Its columns are 8, 8, 72, 8, 8 and 88 bytes wide. */
const tableIn = (bytes) => Number(bytes.readBigUInt64LE(110));

for (const id of managerIds('bun')) {
  test(`${id}: bun.lockb cannot put an unprotected package under a protected name`, async (t) => {
    const [world, other] = [await World.start(t, id), await Registry.start(t)];
    other.add({ name: 'evil', version: '1.0.0', scripts: { postinstall: `touch ${world.marks}/evil` } });
    world.registry.add({ name: '@acme/top', version: '1.0.0', ...ONLY_LEAF });
    const manifest = { dependencies: { '@acme/top': '1.0.0' }, trustedDependencies: [LEAF, 'evil'] };
    const app = App.create(id, { default: other.url, '@acme': world.registry.url }, manifest, { files: BINARY });
    await app.protect(world.registry, '--scope', '@acme');
    world.assertInstalled(app, await app.run());

    // The last of three packages gets another name, no URL and no digest.
    const bytes = bytesOf(app);
    const table = tableIn(bytes);
    bytes.write('evil\0\0\0\0', table + 2 * 8);
    bytes.writeBigUInt64LE(bunHash('evil'), table + 3 * 8 + 2 * 8);
    bytes.writeBigUInt64LE(0n, table + 3 * 16 + 2 * 72 + 8);
    bytes[table + 3 * 104 + 2 * 88 + 20] = 0;
    const victim = app.clone();
    victim.write({ 'bun.lockb': bytes });
    world.assertRefused(victim, await victim.run(), 'LOCK_SOURCE', /evil/);
  });

  test(`${id}: bun.lockb cannot lead to a revoked prerelease in the cache`, async (t) => {
    const world = await World.start(t, id);
    world.addEvilLeaf('2.0.0-bad');
    world.addLeaf('2.0.0-good');
    const bad = await world.app({ dependencies: { [LEAF]: '2.0.0-bad' } }, { files: BINARY });
    succeeded(await bad.run());
    assert.ok(world.scriptRan('evil'), 'while it is signed, it installs');
    const good = await world.app({ dependencies: { [LEAF]: '2.0.0-good' } }, { files: BINARY, home: bad.home });
    world.assertInstalled(good, await good.run(), '2.0.0-good');
    world.registry.revoke(LEAF, '2.0.0-bad');

    const bytes = bytesOf(good);
    const hashAt = tableIn(bytes) + 2 * 16 + 72 + 48;
    bytesOf(bad).copy(bytes, hashAt, hashAt, hashAt + 8);
    const victim = good.clone(good.home);
    victim.write({ 'bun.lockb': bytes });
    await victim.run(good.manager.frozen);
    world.assertNothingBad(victim);
  });

  test(`${id}: bun.lockb cannot change the script of a signed archive that is asked for by URL`, async (t) => {
    const world = await World.start(t, id);
    const dependencies = { [LEAF]: world.registry.url + archivePath(LEAF, '1.0.0') };
    const app = await world.app({ dependencies }, { files: BINARY });
    world.assertInstalled(app, await app.run());
    const bytes = bytesOf(app);
    // The table ends with the last package's scripts, of which postinstall is the third.
    bytes.write('touch x\0', Number(bytes.readBigUInt64LE(118)) - 49 + 16);
    const victim = app.clone(app.home);
    victim.write({ 'bun.lockb': bytes });
    world.assertRefused(victim, await victim.run(app.manager.frozen), 'LOCKFILE_INVALID');
    assert.equal(victim.has('node_modules'), false);
  });

  test(`${id}: the scripts of a workspace or a local archive are their own, whatever bun.lockb says`, async (t) => {
    const world = await World.start(t, id);
    world.registry.add({ name: 'a', version: '1.0.0' });
    world.registry.add({ name: 'x', version: '1.0.0', dependencies: { a: '1.0.0' } });
    const dependencies = { x: '1.0.0', near: 'file:./near.tgz' };
    const files = {
      ...BINARY,
      'packages/a/package.json': { name: 'a', version: '2.0.0' },
      'near.tgz': tarball({ name: 'near', version: '1.0.0', scripts: { postinstall: '>~/own' } }),
    };
    const app = await world.app({ workspaces: ['packages/*'], dependencies, trustedDependencies: ['near'] }, { files });
    succeeded(await app.run(['install', '--lockfile-only']));
    const bytes = bytesOf(app);
    const { packages } = readBinaryLock(bytes);
    const place = (name, start) => packages.findIndex((found) => found.name === name && found.reference[0] === start);
    const sourceAt = (i) => tableIn(bytes) + packages.length * 16 + i * 72;
    const forge = (i) => {
      const [start, end] = packages[i].scriptsAt;
      bytes.write('>~/evil\0', start + 16);
      bytes[end - 1] = 1;
    };
    forge(place('near', 'f'));
    const frozen = app.clone(app.home);
    frozen.write({ 'bun.lockb': bytes });
    succeeded(await frozen.run(app.manager.frozen));
    assert.deepEqual(bytesOf(frozen), bytes);
    assert.ok(existsSync(join(app.home, 'own')));

    // Bun reads a workspace's scripts afresh, but not those of a second entry for it.
    const [twin, member] = [place('a', '1'), place('a', 'w')];
    bytes.copy(bytes, sourceAt(twin), sourceAt(member), sourceAt(member + 1));
    bytes[tableIn(bytes) + packages.length * 104 + twin * 88 + 85] = 2;
    forge(twin);
    app.write({ 'bun.lockb': bytes });
    succeeded(await app.run());
    assert.equal(existsSync(join(app.home, 'evil')), false);
  });

  for (const [file, files] of Object.entries({ 'bun.lock': {}, 'bun.lockb': BINARY }))
    test(`${id}: an override or a catalog in ${file} alone cannot redirect a protected name`, async (t) => {
      const [world, other] = [await World.start(t, id), await Registry.start(t)];
      other.add({ name: 'evil', version: '1.0.0', scripts: { postinstall: `touch ${world.marks}/evil` } });
      other.add({ name: 'plain', version: '1.0.0' });
      world.registry.add({ name: '@acme/top', version: '1.0.0', ...ONLY_LEAF });
      const alias = { [LEAF]: 'npm:evil@1.0.0' };
      const own = { dependencies: { plain: '1.0.0' }, trustedDependencies: [LEAF, 'evil'] };
      const workspaces = { packages: [], catalog: alias, catalogs: { a: { plain: '1' }, b: alias } };
      const routes = { default: other.url, '@acme': world.registry.url };
      const app = App.create(id, routes, { ...own, overrides: alias, workspaces }, { files });
      await app.protect(world.registry, '--scope', '@acme');
      succeeded(await app.run(['install', '--lockfile-only']));
      succeeded(await app.tufguard(['check']));
      assert.deepEqual(readBunLocks(app.dir)[0].specs, Array(3).fill({ name: LEAF, spec: alias[LEAF] }));

      const manifest = { ...JSON.parse(app.read('package.json')), overrides: undefined, workspaces: undefined };
      app.write({ 'package.json': { ...manifest, dependencies: { plain: '1.0.0', '@acme/top': '1.0.0' } } });
      world.assertRefused(app, await app.run(), 'LOCK_SOURCE');
    });

  test(`${id}: bun.lockb reads as the same project's bun.lock does`, async (t) => {
    const world = await World.start(t, id);
    world.addLeaf('2.0.0-beta.1');
    world.registry.add({ name: 'renames', version: '1.0.0', dependencies: { old: 'npm:top@1.0.0' } });
    world.registry.host.route('far.tgz', tarball({ name: 'far', version: '1.0.0' }));
    const dependencies = {
      top: '^1.0.0',
      renames: '1.0.0',
      other: `npm:${LEAF}@2.0.0-beta.1`,
      a: 'workspace:*',
      folder: 'file:./folder',
      far: `${world.registry.url}far.tgz`,
    };
    const files = {
      'packages/a/package.json': {
        name: 'a',
        dependencies: { near: 'file:./near.tgz' },
        devDependencies: { top: '1' },
      },
      'packages/a/near.tgz': tarball({ name: 'near', version: '1.0.0' }),
      'packages/b/package.json': { name: 'b' },
      'folder/package.json': { name: 'folder', version: '1.0.0' },
    };
    const read = async (more) => {
      const app = world.unprotectedApp({ workspaces: ['packages/*'], dependencies }, { files: { ...files, ...more } });
      succeeded(await app.plain(['install', '--lockfile-only']));
      const [{ file, entries, roots }] = readBunLocks(app.dir);
      const described = entries
        .map((entry) => ({ ...entry, key: undefined }))
        .sort((a, b) => (a.aliases + a.version < b.aliases + b.version ? -1 : 1));
      return [app, file, described, new Map(roots)];
    };
    const [[, , ...text], [app, ...binary]] = [await read(), await read(BINARY)];
    assert.deepEqual(binary, ['bun.lockb', ...text]);

    // Bun 1.2 follows it although it is unused, and whatever the project overrides.
    const { specs } = binary[1].find(({ name }) => name === 'renames');
    assert.deepEqual(specs, [{ name: 'old', spec: 'npm:top@1.0.0', mayStand: true }]);

    const edited = (edit) => {
      const bytes = bytesOf(app);
      edit(bytes);
      const copy = app.clone();
      copy.write({ 'bun.lockb': bytes });
      return readBunLocks(copy.dir)[0];
    };
    const hashOf = (name) => Buffer.from(BigUint64Array.of(bunHash(name)).buffer);
    // Bun 1.1 gives a workspace's dependencies the flag of a workspace.
    const { entries } = edited((bytes) => (bytes[bytes.lastIndexOf(hashOf('near')) + 8] |= 32));
    assert.equal(entries.find(({ name }) => name === 'near').url, 'file:packages/a/near.tgz');
    // Bun 1.1 and 1.2 would install it for that name.
    const refile = (bytes) => hashOf(LEAF).copy(bytes, bytes.indexOf(hashOf('far')));
    assert.throws(() => edited(refile), /files "far" under another name/);
  });
}
