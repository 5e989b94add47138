// Deno takes a deprecated version's scripts from the index, where they are not believed.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { NpmWorld } from '../support/npm-registry.js';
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
}
