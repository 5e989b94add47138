// The tree gate's turn at the end of each pnpm command, and the commands that need no gate.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { succeeded } from '../support/process.js';
import { EVIL, managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';
const lastLine = ({ stderr }) => stderr.trimEnd().split('\n').at(-1);

/** A signed package whose script rewrites another, which only the tree gate can see. */
function addMeddler(world) {
  const script = `const fs = require('fs'), file = require.resolve('top'); fs.rmSync(file); fs.writeFileSync(file, '${EVIL}');`;
  const manifest = { dependencies: { top: '1.0.0' }, scripts: { postinstall: 'node meddle.js' } };
  world.registry.add({ name: 'meddler', version: '1.0.0', ...manifest }, { files: { 'meddle.js': script } });
}

for (const id of managerIds('pnpm10', 'pnpm11', 'pnpm12')) {
  describe(id, () => {
    test('a tree that went bad during the install fails the command, and is removed', async (t) => {
      const world = await World.start(t, id);
      addMeddler(world);
      const app = await world.app();
      const assertRefused = (result) => {
        world.assertRefused(app, result, 'TREE_MISMATCH');
        assert.doesNotMatch(result.output, /packages verified/);
        assert.ok(!app.has('node_modules/top'));
      };
      assertRefused(await app.add('meddler'));
      succeeded(await app.run(['add', 'meddler', '--lockfile-only']));
      assertRefused(await app.run(app.manager.frozen));
      // After this one pnpm 12 calls no hook and no script, so only the wrapper can fail it.
      assertRefused(await (id === 'pnpm12' ? app.tufguard(['pnpm', 'fetch']) : app.run(['fetch'])));
    });

    test('an install with nothing to do takes the shortcut, and both gates still run', async (t) => {
      const world = await World.start(t, id);
      const app = await world.app();
      app.edit('pnpm-workspace.yaml', (text) => `${text}optimisticRepeatInstall: true\n`);
      world.assertInstalled(app, await app.run());
      const again = succeeded(await app.run());
      assert.match(again.stdout, /Already up to date/);
      assert.doesNotMatch(again.output, /devPreinstall|Lockfile is up to date/);
      assert.equal(again.stderr.match(/verified/g).length, 1);
      assert.equal(lastLine(again), 'tufguard: 2 packages verified');

      app.remove('node_modules/top/index.js');
      app.write({ 'node_modules/top/index.js': EVIL });
      world.assertInstalled(app, await app.run());
      world.registry.revoke(LEAF, '1.0.0');
      world.assertRefused(app, await app.run(), 'UNSIGNED');
    });

    test('scripts need no registry, and what installs from one is verified', async (t) => {
      const world = await World.start(t, id);
      const scripts = { hello: 'echo hello', approve: 'echo hello', setup: 'pnpm install', postinstall: 'env > seen' };
      const files = { 'vendor/top/package.json': { name: 'top', version: '1.0.0' } };
      const app = await world.app({ scripts, dependencies: { [LEAF]: '1.0.0', top: 'file:vendor/top' } }, { files });
      const locked = succeeded(await app.run(['install', '--lockfile-only']));
      assert.equal(lastLine(locked), 'tufguard: 1 package passed the lock gate');
      // A local dependency that is replaced by hand is still in the lockfile.
      app.editJson('package.json', (json) => (json.dependencies.top = '1.0.0'));
      world.assertInstalled(app, await app.run(['run', 'setup']));
      assert.doesNotMatch(app.read('seen'), /127\.0\.0\.1:\d+\/[0-9a-f]{32}/, "a script got the gateway's URL");

      world.registry.host.requests.length = 0;
      for (const args of [
        ['--aggregate-output', 'hello', 'add'],
        ['--stream', 'run', 'hello', 'install'],
        // A command only since pnpm 12.
        ...(id === 'pnpm12' ? [] : [['approve', 'it']]),
        ['--loglevel', 'warn', 'exec', 'echo', 'hello', 'i'],
      ])
        assert.match(succeeded(await app.run(args)).stdout, /^hello \w+$/m);
      assert.deepEqual(world.registry.host.requests, []);
    });
  });
}

for (const id of managerIds('pnpm12')) {
  test(`${id}: pipeline is verified`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app({ scripts: { hello: 'echo hello' } });
    app.edit('pnpm-workspace.yaml', (text) => `${text}includeWorkspaceRoot: true\npipelines:\n  default: [hello]\n`);
    succeeded(await app.run(['install', '--lockfile-only']));
    world.assertInstalled(app, await app.run(['pipeline', '--full']));
    world.registry.revoke(LEAF, '1.0.0');
    world.assertRefused(app, await app.run(['pipeline', '--full']), 'UNSIGNED');
  });
}
