// What happens to a teammate who types the plain command, with the shims and without.
import assert from 'node:assert/strict';
import { existsSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { succeeded, tempDir, writeFiles } from '../support/process.js';
import { archivePath } from '../support/registry.js';
import { App, managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';
const LIBRARY = { private: undefined, main: 'index.js' };

function assertToldWhatToRun(result, command) {
  assert.notEqual(result.code, 0, result.output);
  assert.ok(result.output.includes(`tufguard ${command} install`), result.output);
}

for (const id of managerIds('npm10', 'npm11', 'npm12')) {
  test(`${id}: npx runs verified packages only, also from its cache`, async (t) => {
    const world = await World.start(t, id);
    const add = (text) =>
      world.registry.add(
        { name: 'tool', version: '1.0.0', bin: { tool: 'cli.js' } },
        { files: { 'cli.js': `#!/usr/bin/env node\nconsole.log('${text}');` } },
      );
    const swapped = add('swapped');
    add('honest');
    const app = await world.app();
    const undo = world.registry.replace('tool', '1.0.0', swapped);
    assert.match((await app.exec('npx', ['--yes', 'tool@1.0.0'])).stdout, /swapped/);
    const refused = await app.tufguard(['npx', '--yes', 'tool@1.0.0']);
    world.assertRefused(app, refused, 'ARCHIVE_MISMATCH', /tool/);
    undo();
    assert.equal(succeeded(await app.tufguard(['npx', '--yes', 'tool@1.0.0'])).stdout, 'honest\n');
  });

  test(`${id}: a swapped optional dependency fails the install`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app({
      dependencies: {},
      optionalDependencies: { [LEAF]: '1.0.0', 'not-mirrored': '1.0.0' },
    });
    const victim = app.clone();
    world.assertInstalled(app, await app.run());
    world.registry.replace(LEAF, '1.0.0', world.evilArchive());
    world.assertRefused(victim, await victim.run(), 'ARCHIVE_MISMATCH');
  });
}

for (const id of managerIds('npm11', 'npm12', 'pnpm11')) {
  test(`${id}: someone who installs a protected project as a dependency notices nothing`, async (t) => {
    const world = await World.start(t, 'npm11');
    // Managers report any preinstall script, which only a package that is not a library gets. It still does nothing.
    for (const manifest of id === 'pnpm11' ? [LIBRARY] : [LIBRARY, {}]) {
      const project = await world.app(
        { ...manifest, dependencies: {}, ...(manifest.main && { files: ['index.js'] }) },
        { files: { 'index.js': "module.exports = 'app';" } },
      );
      succeeded(await project.run(['pack']));
      const consumer = App.create(
        id,
        { default: world.registry.url },
        { name: 'consumer', dependencies: { app: `file:${join(project.dir, 'app-1.0.0.tgz')}` } },
      );
      if (id === 'pnpm11') consumer.write({ 'pnpm-workspace.yaml': 'updateNotifier: false\n' });
      assert.doesNotMatch(
        succeeded(await consumer.run()).output,
        manifest.main ? /tufguard[: ]|warn|ignored/i : /tufguard: /,
      );
      assert.equal(consumer.installed('app'), 'app');
    }
  });
}

for (const id of managerIds('bun')) {
  test('plain bun fails before any archive, and says what to run', async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    assertToldWhatToRun(await app.plain(), 'bun');
    assertToldWhatToRun(await app.plain(['add', 'top']), 'bun');
    assert.equal(app.installed(LEAF), undefined);
    succeeded(await app.run());
    const warm = app.clone(app.home);
    assertToldWhatToRun(await warm.plain(app.manager.frozen), 'bun');

    warm.write({ 'main.js': "console.log(require('top'));" });
    warm.remove('node_modules');
    assert.notEqual((await warm.plain(['main.js'])).code, 0, 'auto-install is off');
  });
}

for (const id of managerIds('deno')) {
  test('plain deno is not covered, but check sees what it locked; tufguard deno run is verified', async (t) => {
    const world = await World.start(t, id);
    const app = await world.app(
      {},
      { files: { 'main.js': "import leaf from 'npm:@acme/leaf@1.0.0';\nconsole.log(leaf);" } },
    );
    const run = ['run', '--node-modules-dir=none', 'main.js'];
    const [victim, runner] = [app.clone(), app.clone()];
    assert.equal(succeeded(await app.run(run)).stdout, 'honest @acme/leaf@1.0.0\n');
    world.registry.replace(LEAF, '1.0.0', world.evilArchive());
    world.assertRefused(runner, await runner.run(run), 'ARCHIVE_MISMATCH');
    succeeded(await victim.plain());
    assert.ok(world.scriptRan('evil'));
    assert.match((await victim.tufguard(['check'])).stderr, /LOCK_MISMATCH/);
  });
}

for (const id of managerIds('npm11', 'bun', 'deno')) {
  test(`${id}: shims verify the plain command in a protected project, and stay out of the way elsewhere`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    const { dir } = JSON.parse(
      succeeded(await app.tufguard(['enable', '--json', '--dir', join(tempDir("it's here"), 'shims')])).stdout,
    );
    const [victim, elsewhere] = [app.clone(), world.unprotectedApp()];
    for (const user of [app, victim, elsewhere]) user.env.PATH = `${dir}:${user.env.PATH}`;
    world.assertInstalled(app, await app.plain());
    assert.equal(JSON.parse((await app.tufguard(['status', '--json'])).stdout).managers[0].shims, true);
    assert.doesNotMatch(succeeded(await elsewhere.plain()).output, /tufguard:/);
    // Windows shims leave this decision to Node.
    assert.doesNotMatch(succeeded(await elsewhere.tufguard(['shim', app.manager.name, 'install'])).output, /tufguard:/);
    world.registry.host.fault(archivePath(LEAF, '1.0.0'), 'corrupt');
    world.assertRefused(victim, await victim.plain(), 'ARCHIVE_MISMATCH');
    succeeded(await app.tufguard(['disable', '--dir', dir]));
    assert.ok(!existsSync(dir));
  });
}

for (const id of managerIds('npm12')) {
  test("npm is found behind a version manager's shim, with its own Node", async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    const bin = writeFiles(tempDir('versions'), {
      npm: `#!/bin/sh\nexec '${app.manager.node}' '${app.manager.programs.npm}' "$@"\n`,
    });
    succeeded(await app.exec('chmod', ['+x', join(bin, 'npm')]));
    symlinkSync(process.execPath, join(bin, 'node'));
    world.assertInstalled(app, await app.run(['install'], { env: { PATH: `${bin}:${app.env.PATH}` } }));
  });
}

test('a manager of an unknown version is refused', async (t) => {
  const world = await World.start(t, 'bun');
  const app = await world.app();
  const bin = writeFiles(tempDir('future'), { bun: '#!/bin/sh\necho 9.0.0\n' });
  succeeded(await app.exec('chmod', ['+x', join(bin, 'bun')]));
  assert.match(
    (await app.run(['install'], { env: { PATH: `${bin}:${app.env.PATH}` } })).stderr,
    /MANAGER_UNSUPPORTED\)\n {2}bun 9\.0\.0/,
  );
});
