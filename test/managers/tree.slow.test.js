// The tree gate on what real managers write, in each of their layouts.
import assert from 'node:assert/strict';
import { readdirSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { succeeded } from '../support/process.js';
import { tarball } from '../support/tarball.js';
import { EVIL, managerIds, World } from '../support/world.js';

const append = (file, line) => (app) => app.edit(file, (text) => `${text}${line}\n`);
const linker = (name) => (app) => app.edit('.yarnrc.yml', (text) => text.replace('node-modules', name));
const LAYOUTS = {
  pnpm12: { hoisted: append('pnpm-workspace.yaml', 'nodeLinker: hoisted') },
  yarn4: { "Plug'n'Play": linker('pnp'), 'a store': linker('pnpm') },
  bun: { isolated: append('bunfig.toml', '[install]\nlinker = "isolated"') },
};
const dependencies = { top: '^1.0.0', '@acme/leaf': '^1.0.0', bundler: '1.0.0', other: 'npm:top@1.0.0' };

async function start(t, id) {
  const world = await World.start(t, id);
  const inner = {
    'node_modules/inner/package.json': '{"name":"inner","version":"1.0.0"}',
    'node_modules/inner/index.js': '',
  };
  world.registry.add({ name: 'inner', version: '1.0.0' });
  world.registry.add(
    { name: 'bundler', version: '1.0.0', dependencies: { inner: '1.0.0' }, bundleDependencies: ['inner'] },
    { files: inner },
  );
  return world;
}

for (const id of managerIds('npm10', 'npm12', 'pnpm10', 'pnpm12', 'yarn1', 'yarn4', 'bun', 'deno')) {
  for (const [layout, configure] of Object.entries({ usual: () => {}, ...LAYOUTS[id] })) {
    test(`${id}, ${layout}: a package that was swapped before protect, or changed since, does not stay`, async (t) => {
      const world = await start(t, id);
      const app = world.unprotectedApp({ dependencies });
      configure(app);
      succeeded(await app.plain());
      const honestLockfile = app.lockfile;
      // The lockfile is honest, and says nothing of what is on disk.
      const manifest = { name: 'top', version: '1.0.0', dependencies: { '@acme/leaf': '^1.0.0' } };
      const victim = app.clone();
      victim.remove(app.manager.lockfile, '.yarn');
      const undo = world.registry.replace('top', '1.0.0', tarball(manifest, { 'index.js': `'${EVIL}'` }));
      succeeded(await victim.plain());
      undo();
      victim.write({ [app.manager.lockfile]: honestLockfile });
      await victim.protect(world.registry);

      const check = () => victim.tufguard(['check', '--installed']);
      assert.match((await check()).stderr, /refused top@1\.0\.0 \(TREE_MISMATCH\)\n.*\n {2}changed index\.js/);
      const verified = /^tufguard: [34] packages verified$/m;
      assert.match(succeeded(await victim.run()).output, verified);
      world.assertNothingBad(victim);
      assert.match(succeeded(await check()).stdout, verified);
      if (layout === "Plug'n'Play") return;

      assert.doesNotMatch(succeeded(await victim.run()).output, /afresh/);
      const folder = realpathSync(join(victim.dir, 'node_modules/top'));
      rmSync(join(folder, 'index.js'));
      writeFileSync(join(folder, 'index.js'), EVIL);
      assert.equal((await check()).code, 1);
      assert.match(succeeded(await victim.run()).output, /afresh[^]*packages verified/);
      world.assertNothingBad(victim);
      assert.ok(readdirSync(join(victim.dir, 'node_modules/top')).includes('index.js'));
    });
  }
}

for (const id of managerIds('pnpm10', 'pnpm12', 'bun')) {
  test(`${id}: a patch that the manager applies is known`, async (t) => {
    const world = await World.start(t, id);
    const patchedDependencies = { 'top@1.0.0': 'patches/top.patch' };
    const patch =
      "diff --git a/index.js b/index.js\nindex 1111111..2222222 100644\n--- a/index.js\n+++ b/index.js\n@@ -1 +1 @@\n-module.exports = 'honest top@1.0.0';\n+module.exports = 'patched';\n";
    const app = world.unprotectedApp(id === 'bun' ? { patchedDependencies } : {}, {
      files: { 'patches/top.patch': patch },
    });
    if (id !== 'bun') append('pnpm-workspace.yaml', `patchedDependencies: ${JSON.stringify(patchedDependencies)}`)(app);
    await app.protect(world.registry);
    assert.match(succeeded(await app.run()).output, /^tufguard: 2 packages verified$/m);
    assert.equal(app.installed('top'), 'patched');
    succeeded(await app.tufguard(['check', '--installed']));
    app.edit('node_modules/top/index.js', (text) => text + EVIL);
    assert.match((await app.tufguard(['check', '--installed'])).stderr, /TREE_MISMATCH/);
  });
}
