// pnpm before 10.13 loads its pnpmfile in other ways, and hands it less.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { MANAGERS, TOOLS } from '../support/managers.js';
import { succeeded } from '../support/process.js';
import { managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';
const OLDER = ['pnpm9', 'pnpm100', 'pnpm106'];
for (const id of OLDER) {
  const files = { 'pnpm-workspace.yaml': '', '.npmrc': 'update-notifier=false\nfetch-retries=0\n' };
  MANAGERS[id] ??= { ...MANAGERS.pnpm10, programs: { pnpm: join(TOOLS, id, 'bin/pnpm.cjs') }, files };
}
const BUILDS = { pnpm: { onlyBuiltDependencies: [LEAF] } };

for (const id of managerIds(...OLDER)) {
  test(`${id}: a lone package is verified when it resolves, frozen and warm`, async (t) => {
    const world = await World.start(t, id);
    const app = world.unprotectedApp({ ...BUILDS, scripts: { hello: 'echo hello' } });
    app.remove('pnpm-workspace.yaml');
    await app.protect(world.registry);
    const cold = app.clone();
    app.write({ 'tracer.cjs': 'console.log("tracing")' });
    const env = { NODE_OPTIONS: `--require ${join(app.dir, 'tracer.cjs')}` };
    world.assertInstalled(app, await app.run(['install'], { env }));
    assert.ok(world.scriptRan('honest'));
    assert.doesNotMatch(app.lockfile, /127\.0\.0\.1/);

    const undo = world.registry.replace(LEAF, '1.0.0', world.evilArchive());
    world.assertRefused(cold, await cold.run(), 'ARCHIVE_MISMATCH');
    undo();
    world.registry.revoke(LEAF, '1.0.0');
    const warm = app.clone(app.home);
    world.assertRefused(warm, await warm.run(app.manager.frozen), 'UNSIGNED');
    assert.equal(warm.installed(LEAF), undefined);
    assert.match(succeeded(await app.run(['hello'])).stdout, /^hello$/m);
  });

  test(`${id}: a workspace keeps its lockfile, and what a member adds is verified`, async (t) => {
    const world = await World.start(t, id);
    const files = { 'packages/a/package.json': { name: 'a', version: '1.0.0' } };
    const app = world.unprotectedApp({ ...BUILDS, workspaces: ['packages/*'] }, { files });
    succeeded(await app.run());
    await app.protect(world.registry);
    const clone = app.clone(app.home);
    world.assertInstalled(clone, await clone.run(app.manager.frozen));
    assert.equal(clone.lockfile, app.lockfile);

    world.addLeaf('1.1.0');
    world.registry.replace(LEAF, '1.1.0', world.evilArchive('1.1.0'));
    world.assertRefused(clone, await clone.add(`${LEAF}@1.1.0`, { cwd: 'packages/a' }), 'ARCHIVE_MISMATCH');
  });
}

for (const id of managerIds('pnpm9', 'pnpm10')) {
  test(`${id}: with a relative lockfile-dir, an install is verified or fails`, async (t) => {
    const world = await World.start(t, id);
    const app = world.unprotectedApp(BUILDS, { files: { 'locks/.keep': '', 'src/.keep': '' } });
    app.remove('pnpm-workspace.yaml');
    app.edit('.npmrc', (text) => `${text}update-notifier=false\nlockfile-dir=locks\n`);
    await app.protect(world.registry);
    assert.notEqual((await app.run(['install'], { env: { PWD: app.home } })).code, 0);
    const below = { cwd: 'src', env: { PWD: join(app.dir, 'src') } };
    const unhooked = await app.run(['install'], below);
    assert.notEqual(unhooked.code, 0, unhooked.output);
    if (id === 'pnpm9') assert.match(unhooked.output, /Run "tufguard pnpm install" in the top folder/);
    assert.ok(!app.has('node_modules'));
    for (const args of [['install'], app.manager.frozen])
      world.assertInstalled(app, await app.run(args, { env: { PWD: app.dir } }));
    // The bots drop the lines that have a variable.
    const bot = app.clone(app.home);
    bot.edit('.npmrc', (text) => text.replace(/^.*=\$\{.*/gm, ''));
    succeeded(await bot.run(['install', '--lockfile-only', '--ignore-scripts', '--ignore-pnpmfile']));
    succeeded(await app.tufguard(['unprotect', world.registry.url]));
    assert.doesNotMatch(app.read('.npmrc'), /tufguard/);
  });
}

for (const id of managerIds('pnpm10')) {
  test(`${id}: with a relative lockfileDir, configuration dependencies still install`, async (t) => {
    const world = await World.start(t, id);
    world.registry.add({ name: 'config', version: '1.0.0' });
    const { versions } = await (await fetch(`${world.registry.url}config`)).json();
    const app = world.unprotectedApp();
    const config = `1.0.0+${versions['1.0.0'].dist.integrity}`;
    app.edit('pnpm-workspace.yaml', (text) => `${text}lockfileDir: .\nconfigDependencies:\n  config: ${config}\n`);
    await app.protect(world.registry);
    assert.doesNotMatch(app.read('.npmrc'), /network-concurrency/);
    world.assertInstalled(app, await app.run(['install'], { env: { PWD: app.dir } }));
  });
}

for (const id of managerIds('pnpm106')) {
  test(`${id}: with a relative lockfile-dir, the command that a refusal names works`, async (t) => {
    const world = await World.start(t, id);
    const app = world.unprotectedApp(BUILDS);
    app.remove('pnpm-workspace.yaml');
    app.edit('.npmrc', (text) => `${text}lockfile-dir=.\n`);
    await app.protect(world.registry);
    world.assertInstalled(app, await app.tufguard(['pnpm', 'install']));
  });
}

for (const id of managerIds('pnpm9')) {
  test(`${id}: what \`link\` made stays on this machine, until it is unlinked`, async (t) => {
    const world = await World.start(t, id);
    const files = { 'fork/package.json': { name: LEAF, version: '1.0.0' }, 'fork/index.js': "'forked'" };
    const app = world.unprotectedApp({}, { files });
    app.remove('pnpm-workspace.yaml');
    await app.protect(world.registry);
    for (const args of [['install'], ['link', './fork'], ['install']]) succeeded(await app.run(args));
    assert.equal(app.installed(LEAF), 'forked');
    const clone = app.clone(app.home);
    world.assertRefused(clone, await clone.run(), 'LOCK_SOURCE');
    world.assertInstalled(app, await app.run(['unlink', LEAF]));
  });
}

for (const id of managerIds('pnpm10')) {
  test(`${id}: protect refuses a pinned pnpm that it cannot hook, and changes nothing`, async (t) => {
    const world = await World.start(t, id);
    const cases = [
      ['pnpm@8.15.9', {}],
      ['pnpm@10.6.5', { 'pnpm-workspace.yaml': 'pnpmfile: ../shared/hooks.cjs\n' }],
    ];
    for (const [packageManager, files] of cases) {
      const app = world.unprotectedApp({ packageManager }, { files });
      await assert.rejects(app.protect(world.registry), { code: 'MANAGER_UNSUPPORTED' });
      assert.ok(!app.has('.pki'));
    }
  });
}
