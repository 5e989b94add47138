// The tree gate's look between linking and the first script, on a tree that is laid out by hand.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { RegistryInstall } from '../../dist/install/registry-install.js';
import { settingsFromNpmrc } from '../../dist/install/settings.js';
import { readNpmLocks } from '../../dist/lockfiles/npm.js';
import { requireProject } from '../../dist/project/project.js';
import { start } from './hand-laid.js';

test('a folder or command inside a package is no work of scripts that have not run', async (t) => {
  const { app, registry, unpackAll, install } = await start(t, {
    bin: { tool: 'tool.js' },
    scripts: { postinstall: 'make' },
  });
  const nested = { 'node_modules/plain/node_modules/inner/index.js': '' };
  const look = async (files) => {
    const run = new RegistryInstall(requireProject(app.dir), settingsFromNpmrc(app.dir, { registry: registry.url }));
    t.mock.method(run.guard.report, 'refuse', () => {});
    await run.lockGate(readNpmLocks(app.dir));
    unpackAll();
    app.write(files);
    await run.beforeScripts({ isUntouched: true }).finally(() => run.guard.close());
  };

  // A preinstall script may come before linking.
  await look({ 'node_modules/generated/index.js': '' });
  await assert.rejects(look(nested), { code: 'STRAY_PACKAGE' });
  assert.ok(!app.has('node_modules/plain'));
  await look({ 'node_modules/built/node_modules/.bin/tool': '' });
  await assert.rejects(look({ 'node_modules/built/node_modules/.bin/node': '' }), { code: 'STRAY_PACKAGE' });

  assert.equal((await install(() => app.write(nested))).summary, '3 packages verified');
  await look({});
});
