// A Dockerfile that copies only package.json, the lockfile and .npmrc leaves the hook behind.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { succeeded, tempDir } from '../support/process.js';
import { App, managerIds, World } from '../support/world.js';

const KINDS = { application: {}, library: { private: undefined, main: 'index.js' } };

for (const id of managerIds('yarn1', 'bun')) {
  for (const [kind, manifest] of Object.entries(KINDS)) {
    test(`${id}: a copy of the ${kind} without .pki/ fails to install, and says what to copy`, async (t) => {
      const world = await World.start(t, id);
      const app = world.unprotectedApp({ ...manifest, scripts: { preinstall: 'echo own script' } });
      const before = app.read('package.json');
      await app.protect(world.registry);
      const result = await app.run();
      world.assertInstalled(app, result);
      assert.match(result.output, /^own script/m);
      assert.doesNotMatch(result.output, /not verified/);

      const copy = new App(id, tempDir('image'));
      for (const file of ['package.json', '.npmrc', app.manager.lockfile]) copy.write({ [file]: app.read(file) });
      const refused = await copy.plain(app.manager.frozen, { env: { YARN_DISABLE_SELF_UPDATE_CHECK: 'true' } });
      assert.notEqual(refused.code, 0, refused.output);
      assert.match(refused.stderr, /^tufguard: installs here must be verified\. Copy \.pki\/ and /m);

      const protectedManifest = app.read('package.json');
      const toFirstWording = () =>
        app.edit('package.json', (text) =>
          text.replace('installs here must be verified', 'this install is not verified'),
        );
      toFirstWording();
      succeeded(await app.tufguard(['status']));
      await app.protect(world.registry);
      assert.equal(app.read('package.json'), protectedManifest);
      toFirstWording();
      succeeded(await app.tufguard(['unprotect', world.registry.url]));
      assert.equal(app.read('package.json'), before);
    });
  }

  test(`${id}: the guard does nothing in a published package`, async (t) => {
    const world = await World.start(t, id);
    for (const [name, manifest] of Object.entries(KINDS)) {
      const { scripts } = JSON.parse((await world.app(manifest)).read('package.json'));
      assert.equal('preinstall' in scripts, name === 'application');
      world.registry.add({ name, version: '1.0.0', scripts });
    }
    const dependencies = { application: '1.0.0', library: '1.0.0' };
    const consumer = world.unprotectedApp({ dependencies, trustedDependencies: Object.keys(dependencies) });
    assert.doesNotMatch(succeeded(await consumer.run()).output, /tufguard:/);
    assert.equal(consumer.installed('application'), 'honest application@1.0.0');
  });
}
