// The main paths on Node for Windows: its paths, cmd.exe's quoting and the .cmd shims. Wine stands in for the system.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { succeeded } from '../support/process.js';
import { startWine, withWine } from '../support/wine.js';
import { managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';

for (const id of managerIds('npm11')) {
  test(`${id} and Yarn 4 on Windows`, withWine, async (t) => {
    const exec = await startWine(t);
    const world = await World.start(t, id);
    const files = { 'root.json': world.registry.repo.root() };
    const protect = `tufguard protect ${world.registry.url} --root root.json`;
    const app = world.unprotectedApp({}, { files });
    succeeded(await exec(app, protect));
    const unlocked = app.clone();
    const swap = (t) => t.after(world.registry.replace(LEAF, '1.0.0', world.evilArchive()));

    await t.test('the wrapper installs, and check compares the tree', async () => {
      world.assertInstalled(app, await exec(app, 'tufguard npm install'));
      assert.ok(world.scriptRan('honest'));
      assert.match(succeeded(await exec(app, 'tufguard check --installed')).output, /2 packages verified/);
    });

    await t.test('plain npm runs the committed scripts', async (t) => {
      const clone = app.clone();
      world.assertInstalled(clone, await exec(clone, 'npm ci'));
      swap(t);
      const victim = unlocked.clone();
      const result = await exec(victim, 'npm install');
      assert.ok(world.scriptRan('evil'), 'npm 11 runs scripts first');
      world.assertRefused(victim, result, 'LOCK_MISMATCH');
    });

    await t.test("the .cmd shims verify npm, and a script's own npm", async (t) => {
      const path = [JSON.parse(succeeded(await exec(app, 'tufguard enable --json --dir shims')).output).dir];
      const [clone, victim] = [app.clone(), app.clone()];
      clone.editJson('package.json', ({ scripts }) => (scripts.setup = 'npm ci'));
      const result = await exec(clone, 'tufguard npm run setup');
      world.assertInstalled(clone, result);
      assert.doesNotMatch(result.output, /ran first/);
      const elsewhere = world.unprotectedApp();
      assert.doesNotMatch(succeeded(await exec(elsewhere, 'npm install', { path })).output, /tufguard:/);
      swap(t);
      world.assertRefused(victim, await exec(victim, 'npm ci', { path }), 'ARCHIVE_MISMATCH');
    });

    await t.test("Yarn 4's plugin verifies", async (t) => {
      const yarn = Object.assign(new World(), world, { id: 'yarn4' }).unprotectedApp({}, { files });
      succeeded(await exec(yarn, `${protect} --manager yarn`));
      const victim = yarn.clone();
      world.assertInstalled(yarn, await exec(yarn, 'yarn install'));
      swap(t);
      world.assertRefused(victim, await exec(victim, 'yarn install'), 'ARCHIVE_MISMATCH');
    });

    await t.test('a publisher makes a repository', async () => {
      succeeded(await exec(app, 'tufguard repo init --repo repository'));
      succeeded(await exec(app, 'tufguard repo check --repo repository'));
    });
  });
}
