// `tufguard npm`: what counts as an install is decided by what npm does.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { succeeded, writeFiles } from '../support/process.js';
import { Registry } from '../support/registry.js';
import { EVIL, managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';

for (const id of managerIds('npm10', 'npm12')) {
  describe(id, () => {
    test('version in a workspace, link and rebuild meet the gates', async (t) => {
      const world = await World.start(t, id);
      const files = {
        'a/package.json': { name: 'a', version: '1.0.0' },
        'b/package.json': { name: 'b', version: '1.0.0', scripts: { install: 'echo > built' } },
      };
      const app = await world.app({ workspaces: ['a'] }, { files });
      const victim = app.clone();
      const env = (user) => ({ npm_config_prefix: writeFiles(user.home, { 'lib/.keep': '' }) });
      const commands = [
        ['version', 'patch', '-w', 'a'],
        ['link', './b'],
      ];
      for (const user of [app, victim])
        user.editJson('a/package.json', (json) => (json.dependencies = { top: '1.0.0' }));
      for (const args of [...commands, ['rebuild']]) world.assertInstalled(app, await app.run(args, { env: env(app) }));
      assert.ok(app.has('b/built'));

      world.registry.replace(LEAF, '1.0.0', world.evilArchive());
      for (const args of commands)
        world.assertRefused(victim, await victim.run(args, { env: env(victim) }), 'ARCHIVE_MISMATCH');
      app.write({ [`node_modules/${LEAF}/mark.js`]: `require('fs').writeFileSync('${world.marks}/evil', '${EVIL}')` });
      world.assertRefused(app, await app.run(['rebuild']), 'TREE_MISMATCH');
    });

    test("rebuild runs no script that only npm's notes in node_modules have", async (t) => {
      const world = await World.start(t, id);
      const app = await world.app();
      world.assertInstalled(app, await app.run(['install']));
      app.editJson('node_modules/.package-lock.json', ({ packages }) => {
        packages[`node_modules/${LEAF}`].scripts = { install: 'echo > ../../../ran' };
      });
      assert.match((await app.plain(['rebuild'])).output, /has scripts, which npm does not write there/);
      world.assertInstalled(app, await app.run(['rebuild']));
      assert.equal(app.has('ran'), false);
    });

    test('ci leaves out an entry that nothing depends on', async (t) => {
      const world = await World.start(t, id);
      const app = await world.app();
      succeeded(await app.run(['install', '--package-lock-only']));
      app.editJson('package.json', (json) => delete json.dependencies.top);
      app.editJson('package-lock.json', ({ packages }) => delete packages[''].dependencies.top);
      world.assertInstalled(app, await app.run(['ci']));
      assert.equal(app.has('node_modules/top'), false);
    });

    test('passive commands see the live registry, and need no metadata', async (t) => {
      const world = await World.start(t, id);
      world.addEvilLeaf('1.0.1', { signed: false });
      const app = await world.app({ scripts: { hello: 'echo hello' } });
      assert.equal(succeeded(await app.run(['view', LEAF, 'version'])).stdout, '1.0.1\n');
      for (const args of [
        ['run', 'hello'],
        ['version', 'patch', '--no-git-tag-version'],
        ['exec', '-c', 'echo hello'],
      ])
        assert.doesNotMatch(succeeded(await app.run(args)).output, /tufguard: /);
      assert.deepEqual(
        world.registry.host.requests.filter(({ path }) => path.includes('tuf')),
        [],
      );
    });

    test("a folder that is no workspace is verified, also when a script's own npm installs it", async (t) => {
      const [world, mirror] = await Promise.all([World.start(t, id), Registry.start(t)]);
      mirror.add({ name: LEAF, version: '1.0.0' }, { files: { 'index.js': `'${EVIL}'` } });
      const files = { 'client/package.json': { dependencies: { [LEAF]: '1.0.0' } } };
      const app = await world.app({ dependencies: {} }, { files });
      // Added after `protect`, so the folder has no scripts of ours.
      app.editJson('package.json', ({ scripts }) => (scripts.postinstall = scripts.setup = 'cd client && npm install'));
      const settings = (registry) => `${app.manager.files['.npmrc']}registry=${registry.url}\n`;
      app.write({ 'client/.npmrc': settings(world.registry) });
      const victim = app.clone();
      for (const args of [['run', 'setup'], ['install']]) {
        assert.match(succeeded(await app.run(args)).output, /tufguard: 1 package verified/);
        assert.equal(app.installed(LEAF, 'client'), `honest ${LEAF}@1.0.0`);
      }

      const undo = world.registry.replace(LEAF, '1.0.0', world.evilArchive());
      for (const args of [['run', 'setup'], ['install']])
        world.assertRefused(victim, await victim.run(args), 'ARCHIVE_MISMATCH');
      undo();
      victim.remove('client/.npmrc');
      world.assertRefused(
        victim,
        await victim.run(['install'], {
          cwd: 'client',
          env: { npm_config_registry: mirror.url, npm_config_audit: 'false', npm_config_update_notifier: 'false' },
        }),
        'ARCHIVE_MISMATCH',
      );
      assert.equal(victim.installed(LEAF, 'client'), undefined);
    });

    test('a bundle counts only as far as the signed index names it', async (t) => {
      const world = await World.start(t, id);
      const inner = { 'node_modules/inner/package.json': JSON.stringify({ name: 'inner', version: '1.0.0' }) };
      const dependencies = { inner: '1.0.0', [LEAF]: '^1.0.0' };
      world.registry.add(
        { name: 'bundler', version: '1.0.0', dependencies, bundleDependencies: ['inner'] },
        { files: inner },
      );
      world.addLeaf('2.0.0');
      const app = await world.app({ dependencies: { top: '1.0.0', bundler: '1.0.0', [LEAF]: '2.0.0' } });
      world.assertInstalled(app, await app.run(), '2.0.0');
      succeeded(await app.tufguard(['check']));

      world.registry.revoke(LEAF, '1.0.0');
      app.editJson('package-lock.json', ({ packages }) => {
        for (const parent of ['node_modules/top', 'node_modules/bundler']) {
          (packages[parent].bundleDependencies ??= []).push(LEAF);
          packages[`${parent}/node_modules/${LEAF}`] = { version: '1.0.0', inBundle: true };
        }
      });
      const { problems } = JSON.parse((await app.tufguard(['check', '--json'])).stdout);
      assert.ok(problems.length > 0);
      world.assertRefused(app, await app.run(), 'UNSIGNED');
      for (const parent of ['top', 'bundler']) assert.equal(app.installed(LEAF, `node_modules/${parent}`), undefined);
    });
  });
}
