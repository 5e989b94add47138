import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { succeeded, writeFiles } from '../support/process.js';
import { archivePath, Registry } from '../support/registry.js';
import { App, managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';

/** How a user sends the default registry elsewhere without touching the project. */
function redirections(id, url) {
  const flag = { args: ['--registry', url] };
  if (id === 'yarn4') return [{ env: { YARN_NPM_REGISTRY_SERVER: url } }];
  if (id === 'deno') return [{ env: { NPM_CONFIG_REGISTRY: url } }];
  if (id === 'pnpm11' || id === 'pnpm12') return [{ env: { pnpm_config_registry: url } }];
  return id === 'yarn1' ? [{ env: { YARN_REGISTRY: url } }] : [flag];
}

for (const id of managerIds()) {
  describe(id, () => {
    test('another host is a mirror, held to the same metadata, whatever NO_PROXY says', async (t) => {
      const world = await World.start(t, id);
      const mirror = await Registry.start(t);
      const app = await world.app({ dependencies: { [LEAF]: '1.0.0' } });
      for (const { args = [], env } of redirections(id, mirror.url)) {
        const options = {
          env: {
            ...env,
            NO_PROXY: '*',
            no_proxy: '127.0.0.1',
            npm_config_noproxy: '127.0.0.1',
            npm_config_prefer_offline: 'true',
          },
        };
        const [honest, victim] = [app.clone(), app.clone()];
        mirror.host.route(archivePath(LEAF, '1.0.0'), world.registry.bytes(LEAF, '1.0.0'));
        world.assertInstalled(honest, await honest.run(['install', ...args], options));
        assert.ok(
          mirror.host.requests.some(({ path }) => path.endsWith('.tgz')),
          'the mirror was used',
        );
        mirror.host.route(archivePath(LEAF, '1.0.0'), world.evilArchive());
        world.assertRefused(victim, await victim.run(['install', ...args], options), 'ARCHIVE_MISMATCH');
      }
    });

    test('offline, an install uses cached metadata; online, it needs the registry; scripts run regardless', async (t) => {
      const world = await World.start(t, id);
      const app = await world.app({ scripts: { hello: 'echo script-ran' } });
      succeeded(await app.run());
      await world.registry.host.close();
      const env = { npm_config_fetch_retries: '0' };
      assert.match(succeeded(await app.run([id === 'deno' ? 'task' : 'run', 'hello'], { env })).output, /^script-ran/m);

      app.remove('node_modules');
      world.assertRefused(app, await app.run(app.manager.frozen, { env }), 'UNREACHABLE');
      const offline = { yarn4: [], deno: ['--cached-only'] }[id] ?? ['--offline'];
      world.assertInstalled(
        app,
        await app.run([...app.manager.frozen, ...offline], { env: id === 'yarn4' ? { YARN_ENABLE_NETWORK: '0' } : {} }),
      );
    });
  });
}

for (const id of managerIds('npm11', 'pnpm12', 'bun')) {
  test(`${id}: a user's own .npmrc cannot take a scope away from its repository`, async (t) => {
    const world = await World.start(t, id);
    const [open, evil] = await Promise.all([Registry.start(t), Registry.start(t)]);
    evil.add({ name: LEAF, version: '1.0.0' });
    evil.replace(LEAF, '1.0.0', world.evilArchive());
    const app = await App.create(id, { default: open.url }, { dependencies: { [LEAF]: '1.0.0' } }).protect(
      world.registry,
      '--scope',
      '@acme',
    );
    const victim = app.clone();
    world.assertInstalled(app, await app.run());

    victim.edit('.npmrc', (text) => text.replace(/^@acme.*\n/m, ''));
    writeFiles(victim.home, { '.npmrc': `@acme:registry=${evil.url}\n` });
    world.assertRefused(victim, await victim.run(), 'ARCHIVE_MISMATCH');
  });
}

for (const id of managerIds('npm11', 'yarn1', 'bun', 'deno')) {
  test(`${id}: what an unprotected install left in node_modules is replaced`, async (t) => {
    const world = await World.start(t, id);
    const app = world.unprotectedApp();
    const honest = succeeded(await app.clone().run()) && (await world.app());
    succeeded(await honest.run());
    const undo = world.registry.replace(LEAF, '1.0.0', world.evilArchive());
    succeeded(await app.run());
    assert.ok(world.scriptRan('evil'));
    undo();
    await app.protect(world.registry);
    app.write({ [app.manager.lockfile]: honest.lockfile });
    world.assertInstalled(app, await app.run());
  });
}
