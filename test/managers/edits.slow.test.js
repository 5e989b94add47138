// What a developer's edits cost, and what a lockfile cannot bring in by the side.
import assert from 'node:assert/strict';
import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { NpmWorld } from '../support/npm-registry.js';
import { succeeded } from '../support/process.js';
import { Registry } from '../support/registry.js';
import { managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';
/** In place, as an editor does, so that a hard link passes it on. */
const editInstalled = (app, name) => appendFileSync(join(app.dir, 'node_modules', name, 'index.js'), '// mine\n');

for (const id of managerIds('yarn1', 'bun', 'deno')) {
  test(`${id}: an edited or revoked package leaves the cache, and the others stay`, async (t) => {
    const world = await World.start(t, id);
    world.addLeaf('1.0.1');
    const app = await world.app();
    succeeded(await app.run());
    editInstalled(app, LEAF);
    const mark = 'find "$TUFGUARD_CACHE_DIR" -name packages -type d -exec touch {}/kept ";"';
    const isKept = async () => (await app.exec('sh', ['-c', 'find "$TUFGUARD_CACHE_DIR" -name kept'])).stdout !== '';
    succeeded(await app.exec('sh', ['-c', mark]));
    world.assertInstalled(app, await app.run(), '1.0.1');
    assert.doesNotMatch(app.read(`node_modules/${LEAF}/index.js`), /mine/);
    assert.ok(await isKept());

    world.registry.revoke(LEAF, '1.0.1');
    world.assertRefused(app, await app.run(app.manager.frozen), 'UNSIGNED');
    assert.ok(await isKept());
  });
}

for (const id of managerIds('yarn1', 'bun')) {
  test(`${id}: a denied package from a URL, which no gateway sees, is refused before its script`, async (t) => {
    const [world, other] = [await World.start(t, id), await Registry.start(t)];
    other.add({ name: LEAF, version: '1.0.0' });
    other.replace(LEAF, '1.0.0', world.evilArchive());
    const app = await world.app({ dependencies: { [LEAF]: `${other.url}${LEAF}/-/leaf-1.0.0.tgz` } });
    succeeded(await app.run());
    assert.ok(world.scriptRan('evil'), 'until it is denied, it installs');
    app.configure({ policy: [{ pattern: LEAF, action: 'deny' }] });
    const victim = app.clone();
    world.assertRefused(victim, await victim.run(), 'DENIED');

    victim.editJson('package.json', (json) => delete json.dependencies);
    succeeded(await victim.run());
    world.assertNothingBad(victim);
  });
}

for (const id of managerIds('bun')) {
  test(`${id}: "patch --commit" keeps the edit`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    succeeded(await app.run());
    succeeded(await app.run(['patch', 'top']));
    editInstalled(app, 'top');
    succeeded(await app.run(['patch', '--commit', 'node_modules/top']));
    assert.match(app.read('patches/top@1.0.0.patch'), /mine/);
    world.assertInstalled(app, await app.run());
    assert.match(app.read('node_modules/top/index.js'), /mine/);
  });
}

for (const id of managerIds('bun')) {
  test(`${id}: a workspace that only the lockfile has cannot stand in for a package`, async (t) => {
    const world = await World.start(t, id);
    const files = { 'a/package.json': { name: 'a', version: '1.0.0' }, 'b/package.json': { name: LEAF } };
    const app = await world.app({ dependencies: { top: '1.0.0' }, workspaces: ['a'] }, { files });
    succeeded(await app.run());
    succeeded(await app.run(app.manager.frozen));
    const victim = app.clone();
    victim.edit('bun.lock', (text) =>
      text.replace('"workspaces": {', `$& "b": { "name": "${LEAF}" },`).replace(/^ *"@acme\/leaf": \[.*\n/m, ''),
    );
    world.assertRefused(victim, await victim.run(victim.manager.frozen), 'LOCK_SOURCE');
  });
}

for (const id of managerIds('deno')) {
  test(`${id}: a folder in "links" replaces a package, but not by the lockfile's word alone`, async (t) => {
    const world = await World.start(t, id);
    const files = {
      'deno.json': { links: ['./fork'] },
      'fork/package.json': { name: LEAF, version: '1.0.5' },
      'fork/index.js': "'mine'",
    };
    const app = await world.app({}, { files });
    for (const args of [['install'], app.manager.frozen])
      assert.match(succeeded(await app.run(args)).output, /tufguard: 1 package verified/);
    assert.equal(app.installed(LEAF), 'mine');
    app.write({ 'deno.json': {} });
    world.assertRefused(app, await app.run(app.manager.frozen), 'UNSIGNED');
  });
}

for (const id of managerIds('yarn1')) {
  test(`${id}: under npm's signatures, an unsigned entry does not put off the refusal of another`, async (t) => {
    const [world, other] = [await NpmWorld.start(t, id), await Registry.start(t)];
    other.add({ name: LEAF, version: '1.0.0' });
    other.replace(LEAF, '1.0.0', world.evilArchive());
    const app = await world.app();
    world.assertInstalled(app, await app.run());
    const victim = app.clone();
    const unsigned = `\ntop@9.0.0:\n  version "9.0.0"\n  dependencies:\n    "${LEAF}" "^1.0.0"\n`;
    victim.edit(
      'yarn.lock',
      (text) => text.replace(/resolved ".*leaf.*\n.*/, `resolved "${other.url}${LEAF}/-/leaf-1.0.0.tgz"`) + unsigned,
    );
    world.assertRefused(victim, await victim.run(), 'LOCK_SOURCE');
  });
}

for (const id of managerIds('bun')) {
  test(`${id}: a range in disguise does not pass an entry off as left over`, async (t) => {
    const [world, other] = [await World.start(t, id), await Registry.start(t)];
    other.add({ name: LEAF, version: '1.0.0' });
    other.replace(LEAF, '1.0.0', world.evilArchive());
    const app = await world.app({ dependencies: { [LEAF]: '^1.0.0' } });
    world.assertInstalled(app, await app.run());
    const victim = app.clone();
    victim.edit('bun.lock', (text) =>
      text
        .replace('"^1.0.0"', '"^1.0.0 :"')
        .replace(/\["@acme\/leaf@.*\]/, `["${LEAF}@${other.url}${LEAF}/-/leaf-1.0.0.tgz", {}]`),
    );
    world.assertRefused(victim, await victim.run(), 'LOCK_SOURCE');
  });
}

for (const id of managerIds('yarn1')) {
  test(`${id}: no other entry can get a revoked version's file out of the offline mirror`, async (t) => {
    const world = await World.start(t, id);
    world.addEvilLeaf('1.0.1');
    const files = { '.yarnrc': 'disable-self-update-check true\nyarn-offline-mirror "./mirror"\n' };
    const app = await world.app({}, { files });
    succeeded(await app.run());
    assert.ok(world.scriptRan('evil'), 'while it is signed, it installs');
    world.registry.revoke(LEAF, '1.0.1');
    const victim = app.clone();
    victim.edit(
      'yarn.lock',
      (text) => `${text}\n"x@file:x":\n  version "1.0.0"\n  resolved "file:x/@acme-leaf-1.0.1.tgz"\n`,
    );
    world.assertRefused(victim, await victim.run(), 'UNSIGNED');
  });
}

for (const id of managerIds('pnpm10')) {
  test(`${id}: a patch in the making outlasts the removal of the tree`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    succeeded(await app.run());
    succeeded(await app.run(['patch', 'top']));
    editInstalled(app, '.pnpm_patches/top@1.0.0');
    app.write({ [`node_modules/${LEAF}/stray.js`]: '' });
    assert.match(succeeded(await app.run()).output, /removed the installed packages/);
    assert.match(app.read('node_modules/.pnpm_patches/top@1.0.0/index.js'), /mine/);
  });
}
