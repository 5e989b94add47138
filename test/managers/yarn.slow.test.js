import assert from 'node:assert/strict';
import {
  cpSync,
  readdirSync,
  readFileSync,
  renameSync,
  statSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { succeeded } from '../support/process.js';
import { Registry } from '../support/registry.js';
import { App, managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';
const leafZip = (app) =>
  join(
    app.dir,
    '.yarn/cache',
    readdirSync(join(app.dir, '.yarn/cache')).find((name) => name.startsWith('@acme-leaf')),
  );

for (const id of managerIds('yarn4')) {
  test('yarn4: a zero-install cache under PnP is held to the signed archives', async (t) => {
    const world = await World.start(t, id);
    const [app, attacker] = [await world.app(), world.unprotectedApp()];
    for (const project of [app, attacker])
      project.edit('.yarnrc.yml', (text) =>
        text.replace('nodeLinker: node-modules', 'nodeLinker: pnp\nenableGlobalCache: false'),
      );
    succeeded(await app.run());
    const immutable = ['install', '--immutable', '--immutable-cache'];
    const clone = app.clone();
    assert.match(succeeded(await clone.run(immutable)).output, /2 packages verified/);
    assert.equal(succeeded(await clone.run(['node', '-p', `require('${LEAF}')`])).stdout, `honest ${LEAF}@1.0.0\n`);

    // A pull request that changes the zip and its checksum together satisfies Yarn.
    const undo = world.registry.replace(LEAF, '1.0.0', world.evilArchive());
    succeeded(await attacker.run());
    assert.ok(world.scriptRan('evil'));
    undo();
    const victim = app.clone();
    victim.remove('.yarn');
    cpSync(join(attacker.dir, '.yarn/cache'), join(victim.dir, '.yarn/cache'), { recursive: true });
    victim.write({ 'yarn.lock': attacker.lockfile });
    assert.ok(leafZip(victim));
    world.assertRefused(victim, await victim.run(immutable), 'CACHE_MISMATCH');
  });

  test("yarn4: a refused lockfile leaves the project's own cache as it was", async (t) => {
    const [world, open] = [await World.start(t, id), await Registry.start(t)];
    open.add({ name: 'other', version: '1.0.0' });
    const routes = { default: open.url, '@acme': world.registry.url };
    const app = await App.create(id, routes, { dependencies: { [LEAF]: '1.0.0' } }).protect(world.registry);
    const install = () => app.run(['install', '--mode=skip-build'], { env: { YARN_ENABLE_GLOBAL_CACHE: '0' } });
    succeeded(await install());
    const zips = readdirSync(join(app.dir, '.yarn/cache'));
    app.edit('yarn.lock', (text) =>
      text.replace(`resolution: "${LEAF}@`, 'resolution: "other@').replace(/^ {2}checksum: .*\n/m, ''),
    );
    world.assertRefused(app, await install(), 'LOCK_SOURCE', /other/);
    assert.deepEqual(readdirSync(join(app.dir, '.yarn/cache')), zips);
  });

  test('yarn4: what a linker would reuse is compared before a script runs', async (t) => {
    const world = await World.start(t, id);
    const evil = `require('fs').writeFileSync(${JSON.stringify(join(world.marks, 'evil'))}, '');`;
    world.registry.add({ name: 'elsewhere', version: '1.0.0', os: ['aix'] });
    const app = await world.app({ optionalDependencies: { elsewhere: '1.0.0' } });
    const install = (linker) => app.run(['install'], { env: { YARN_NODE_LINKER: linker } });

    succeeded(await install('node-modules'));
    renameSync(join(app.dir, 'node_modules', LEAF), join(app.dir, '.yarn/moved'));
    symlinkSync(join(app.dir, '.yarn/moved'), join(app.dir, 'node_modules', LEAF));
    app.write({ '.yarn/moved/mark.js': evil });
    app.remove('.yarn/install-state.gz');
    world.assertInstalled(app, await install('node-modules'));

    succeeded(await install('pnp'));
    const slug = readdirSync(join(app.dir, '.yarn/unplugged')).find((name) => name.includes('leaf'));
    app.write({ [`.yarn/unplugged/${slug}/node_modules/${LEAF}/mark.js`]: evil });
    app.remove('.pnp.cjs', '.yarn/install-state.gz');
    assert.match(succeeded(await install('pnp')).output, /2 packages verified/);
    world.assertNothingBad(app);

    const moved = { YARN_NODE_LINKER: 'pnpm', YARN_PNPM_STORE_FOLDER: join(app.home, 'store') };
    assert.match(succeeded(await app.run(['install'], { env: moved })).output, /2 packages verified/);
    world.assertInstalled(app, await install('pnpm'));
    // The file is a hard link into Yarn's index, which goes by its time.
    const file = join(app.dir, 'node_modules', LEAF, 'mark.js');
    const { mtime } = statSync(file);
    writeFileSync(file, evil);
    utimesSync(file, mtime, mtime);
    app.remove('node_modules', '.yarn/install-state.gz');
    world.assertRefused(app, await install('pnpm'), 'TREE_MISMATCH');
  });

  test("yarn4: the global store's list of a package's files is not believed", async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    const twin = world.unprotectedApp({}, { home: app.home });
    for (const each of [app, twin]) each.edit('.yarnrc.yml', (text) => `${text}nmMode: hardlinks-global\n`);
    succeeded(await twin.run(['install', '--mode=skip-build']));
    const store = join(app.home, '.yarn/berry/store/v1');
    const lists = readdirSync(store, { recursive: true }).filter((file) => file.endsWith('.json'));
    const list = lists.map((file) => join(store, file)).find((file) => readFileSync(file, 'utf8').includes('mark.js'));
    const files = JSON.parse(readFileSync(list, 'utf8'));
    const planted = join(store, '00/00.dat');
    writeFileSync(planted, 'PLANTED=1');
    files['../../../.env.yarn'] = { kind: 'file', mode: 0o644, digest: '0000', mtimeMs: statSync(planted).mtimeMs + 1 };
    writeFileSync(list, JSON.stringify(files));
    world.assertInstalled(app, await app.run());
    assert.ok(!app.has('.env.yarn'));
    assert.ok(statSync(join(app.dir, 'node_modules', LEAF, 'mark.js')).nlink > 1);
    assert.equal(app.lockfile, twin.lockfile);
  });

  test("yarn4: a zip is not taken by the lockfile's checksum under checksumBehavior: reset", async (t) => {
    const world = await World.start(t, id);
    const [app, attacker] = [await world.app(), world.unprotectedApp()];
    const env = { YARN_CHECKSUM_BEHAVIOR: 'reset', YARN_ENABLE_GLOBAL_CACHE: '0' };
    succeeded(await app.run(['install'], { env }));
    const undo = world.registry.replace(LEAF, '1.0.0', world.evilArchive());
    succeeded(await attacker.run(['install', '--mode=skip-build']));
    undo();
    cpSync(join(attacker.home, '.yarn/berry/cache'), join(app.home, '.yarn/berry/cache'), { recursive: true });
    app.remove('.yarn', 'node_modules');
    world.assertInstalled(app, await app.run(['install'], { env }));
  });

  test('yarn4: dlx is verified', async (t) => {
    const world = await World.start(t, id);
    world.registry.add(
      { name: 'tool', version: '1.0.0', bin: { tool: 'cli.js' } },
      { files: { 'cli.js': "console.log('tool ran');" } },
    );
    const app = await world.app();
    assert.match(succeeded(await app.run(['dlx', 'tool'])).stdout, /tool ran/);
    // From a folder with a lockfile of its own, dlx takes none of the project's settings along.
    app.write({ 'client/package.json': {}, 'client/yarn.lock': '' });
    const env = {
      YARN_NPM_REGISTRY_SERVER: world.registry.url,
      YARN_UNSAFE_HTTP_WHITELIST: '127.0.0.1',
      YARN_NPM_MINIMAL_AGE_GATE: '0',
    };
    const below = succeeded(await app.run(['dlx', 'tool'], { cwd: 'client', env }));
    assert.match(below.stdout, /tool ran/);
    assert.match(below.stderr, /1 package verified/);
    world.registry.replace('tool', '1.0.0', world.evilArchive());
    const victim = app.clone();
    world.assertRefused(victim, await victim.run(['dlx', 'tool']), 'ARCHIVE_MISMATCH', /tool/);
  });
}

for (const id of managerIds('yarn1')) {
  test("yarn1: bare yarn, an install inside a script and the project's own yarn-path all come through the hook", async (t) => {
    const world = await World.start(t, id);
    const app = world.unprotectedApp({ type: 'module', scripts: { setup: 'yarn install' } });
    app.edit('.yarnrc', (text) => `${text}yarn-path "${app.manager.programs.yarn}"\n`);
    const before = app.read('.yarnrc');
    await app.protect(world.registry);
    const victims = [app.clone(), app.clone(), app.clone()];
    world.assertInstalled(app, await app.run([]));
    world.registry.replace(LEAF, '1.0.0', world.evilArchive());
    world.assertRefused(victims[0], await victims[0].run(['--network-timeout', '9000', '--flat']), 'ARCHIVE_MISMATCH');
    world.assertRefused(victims[1], await victims[1].run(['setup']), 'ARCHIVE_MISMATCH');
    const ignoring = await victims[2].run([], { env: { YARN_IGNORE_PATH: '1' } });
    assert.match(ignoring.stderr, /^tufguard: installs here must be verified/m);
    world.assertNothingBad(victims[2]);
    succeeded(await app.tufguard(['unprotect', world.registry.url]));
    assert.equal(app.read('.yarnrc'), before);
  });
}
