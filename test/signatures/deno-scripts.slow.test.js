// Deno takes a deprecated version's scripts from the index, where they are not believed.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { NpmWorld } from '../support/npm-registry.js';
import { succeeded, tempDir } from '../support/process.js';
import { managerIds } from '../support/world.js';

for (const id of managerIds('deno')) {
  test(`${id}: a deprecated package runs its archive's script, and not the index's`, async (t) => {
    const world = await NpmWorld.start(t, id);
    const scripts = { postinstall: `touch ${world.marks}/evil` };
    world.registry.edit = (entry) => Object.assign(entry, { deprecated: 'Use another.', scripts });
    const app = await world.app();
    world.assertInstalled(app, await app.run());
    assert.ok(world.scriptRan('honest'));
    const warm = app.clone(app.home);
    world.assertInstalled(warm, await warm.run());
    assert.ok(world.scriptRan('honest'), 'with a lockfile');
  });

  test(`${id}: a package whose commands only the index lists runs its script`, async (t) => {
    const world = await NpmWorld.start(t, id);
    // As npm publishes `directories.bin`.
    world.registry.edit = (entry) => Object.assign(entry, { bin: { [entry.name.replace(/.*\//, '')]: 'index.js' } });
    const app = await world.app();
    world.assertInstalled(app, await app.run());
    assert.ok(world.scriptRan('honest'));
  });

  test(`${id}: a deprecated addon is built`, async (t) => {
    const world = await NpmWorld.start(t, id);
    const files = { 'binding.gyp': '{}' };
    world.registry.add({ name: 'addon', version: '1.0.0' }, { files });
    // npm adds this script to the index alone.
    const listed = { deprecated: 'Use another.', scripts: { install: 'node-gyp rebuild' } };
    world.registry.edit = (entry) => Object.assign(entry, listed);
    const app = await world.app({ dependencies: { addon: '1.0.0' } });
    const bin = tempDir('bin');
    writeFileSync(join(bin, 'node-gyp'), `#!/bin/sh\ntouch ${world.marks}/built\n`, { mode: 0o755 });
    succeeded(await app.run(['install'], { env: { PATH: `${bin}:${app.env.PATH}` } }));
    assert.ok(world.scriptRan('built'));
  });
}
