// pnpm believes its store about an archive's files and a build's result, and tufguard does not.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import {
  cpSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { succeeded } from '../support/process.js';
import { EVIL, managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';
const skip = process.platform === 'win32' && 'pnpm takes no script as its shell';
const sha512 = (text) => createHash('sha512').update(text);

/** Makes the store's index give `bad` for the file `good`. Equal lengths keep every format of index intact. */
function poison(app, good, bad) {
  const store = join(app.home, '.local/share/pnpm/store');
  const text = bad.padEnd(good.length);
  const [from, to] = [good, text].map((content) => sha512(content).digest('hex'));
  const files = readdirSync(store, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  for (const file of files.map((entry) => join(entry.parentPath, entry.name))) {
    if (file.includes(from.slice(2))) {
      const planted = file.replace(join(from.slice(0, 2), from.slice(2)), join(to.slice(0, 2), to.slice(2)));
      mkdirSync(dirname(planted), { recursive: true });
      writeFileSync(planted, text, { mode: 0o755 });
    } else if (file.includes('index')) {
      const index = readFileSync(file, 'latin1').replaceAll(from, to);
      writeFileSync(file, index.replaceAll(sha512(good).digest('base64'), sha512(text).digest('base64')), 'latin1');
    }
  }
}

for (const id of managerIds('pnpm10', 'pnpm11', 'pnpm12')) {
  test(`${id}: a store that lies about an archive is refused before any script`, { skip }, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    world.assertInstalled(app, await app.run());
    assert.ok(world.scriptRan('honest'));
    const script = app.read(`node_modules/${LEAF}/mark.js`);
    poison(app, script, script.replace('honest', 'evil'));

    const victim = app.clone(app.home);
    const commands = [app.manager.frozen, ['add', 'top@1.0.0', '--ignore-scripts']];
    if (id === 'pnpm12') commands.push(['fetch'], ['update']);
    for (const args of commands) {
      world.assertRefused(victim, await victim.run(args), 'TREE_MISMATCH');
      assert.ok(!victim.has('node_modules/top'));
    }
    if (id !== 'pnpm12') return;
    // As on Windows, scripts would have no shell of ours.
    const emulated = ['update', '--ignore-scripts', '--config.shell-emulator=true'];
    world.assertRefused(victim, await victim.run(emulated), 'TREE_MISMATCH');
    // No folder's name tells where a hoisted package is from, and pnpm goes on when an optional script fails.
    victim.edit('pnpm-workspace.yaml', (text) => `${text}nodeLinker: hoisted\n`);
    victim.editJson(
      'package.json',
      (json) => ([json.dependencies, json.optionalDependencies] = [{}, json.dependencies]),
    );
    world.assertRefused(victim, await victim.run(['install', '--no-frozen-lockfile']), 'TREE_MISMATCH');
  });

  test(`${id}: another project's build is not taken from the store, unless that is asked for`, async (t) => {
    const world = await World.start(t, id);
    const files = { 'build.js': "require('fs').writeFileSync('built.js', process.env.RESULT ?? 'own');" };
    world.registry.add({ name: 'native', version: '1.0.0', scripts: { install: 'node build.js' } }, { files });
    const other = world.unprotectedApp({ dependencies: { native: '1.0.0' } });
    other.edit('pnpm-workspace.yaml', (text) => text.replace('sideEffectsCache: false\n', ''));
    succeeded(await other.run(['install'], { env: { RESULT: EVIL } }));

    const app = await other.clone(other.home).protect(world.registry);
    const sharing = app.clone(app.home);
    succeeded(await app.run());
    assert.equal(app.read('node_modules/native/built.js'), 'own');
    if (id !== 'pnpm12') return;
    sharing.edit('pnpm-workspace.yaml', (text) => `${text}sideEffectsCache: true\n`);
    succeeded(await sharing.run());
    assert.equal(sharing.read('node_modules/native/built.js'), EVIL);
  });
}

for (const id of managerIds('pnpm12')) {
  test(`${id}: fetch compares a package that the store gives another version`, { skip }, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app({ dependencies: { [LEAF]: '1.0.0' } });
    world.assertInstalled(app, await app.run());
    const [script, manifest] = ['mark.js', 'package.json'].map((file) => app.read(`node_modules/${LEAF}/${file}`));
    succeeded(await app.run(['fetch']));
    poison(app, script, script.replace('honest', 'evil'));
    poison(app, manifest, manifest.replace('1.0.0', '9.0.0'));
    const victim = app.clone(app.home);
    const result = await victim.run(['fetch']);
    world.assertNothingBad(victim);
    world.assertRefused(victim, result, 'TREE_MISMATCH|UNSIGNED');
  });

  test(`${id}: in a folder that is no member, policy comes before a new package's script`, { skip }, async (t) => {
    const world = await World.start(t, id);
    world.addEvilLeaf('1.0.1');
    const other = world.unprotectedApp();
    succeeded(await other.run());
    assert.ok(world.scriptRan('evil'));
    const files = Object.fromEntries(
      ['package.json', '.npmrc', 'pnpm-workspace.yaml'].map((file) => [`client/${file}`, other.read(file)]),
    );
    const app = await world.app({ dependencies: {} }, { home: other.home, files });
    app.configure({ policy: [{ pattern: LEAF, signedBy: ['security'] }] });
    world.assertRefused(app, await app.tufguard(['pnpm', 'install'], { cwd: 'client' }), 'SIGNER_MISSING');
    assert.ok(!app.has('client/node_modules/top'));
  });

  test(`${id}: a source that is new to the lockfile is built, in the project's own shell`, { skip }, async (t) => {
    const world = await World.start(t, id);
    const other = await World.start(t, id);
    other.addLeaf('2.0.0');
    const app = await world.app({ dependencies: {} });
    writeFileSync(join(app.dir, 'shell'), `#!/bin/sh\n: > '${app.dir}/used'\nexec sh "$@"\n`, { mode: 0o755 });
    app.edit('pnpm-workspace.yaml', (text) => `${text}scriptShell: ./shell\n`);
    succeeded(await app.add(`${other.registry.url}${LEAF}/-/leaf-2.0.0.tgz`));
    assert.ok(other.scriptRan('honest') && app.has('used'));
  });
}

for (const id of managerIds('pnpm11', 'pnpm12')) {
  test(`${id}: a preinstall script does not account for what the store lied about`, { skip }, async (t) => {
    const world = await World.start(t, id);
    for (const name of ['plain', 'sound']) world.registry.add({ name, version: '1.0.0' });
    const manifest = {
      dependencies: { plain: '1.0.0', sound: '1.0.0' },
      scripts: { preinstall: 'true' },
      workspaces: ['member'],
    };
    const member = {
      name: 'member',
      dependencies: { plain: '1.0.0', sound: '1.0.0' },
      scripts: { preinstall: 'test -d ../node_modules/plain' },
    };
    const app = await world.app(manifest, { files: { 'member/package.json': member } });
    succeeded(await app.run());
    const text = app.read('node_modules/plain/index.js');
    poison(app, text, text.replace('honest', 'evil'));

    const victim = app.clone(app.home);
    // The root's runs before linking, and a member's after it.
    if (id === 'pnpm12') victim.editJson('member/package.json', (json) => delete json.scripts);
    world.assertRefused(victim, await victim.run(app.manager.frozen), 'TREE_MISMATCH', /plain/);
    assert.ok(!victim.has('node_modules/plain'));
    if (id !== 'pnpm11') return;
    // In the command's own folder it may be either, so it accounts only for packages that passed before it.
    const inMember = await victim.run(app.manager.frozen, { cwd: 'member' });
    world.assertRefused(victim, inMember, 'TREE_MISMATCH', /plain/);
  });
}

for (const id of managerIds('pnpm12')) {
  test(`${id}: the root's preinstall may edit a package that is installed`, { skip }, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app({ scripts: { preinstall: 'sh edit.sh' } }, { files: { 'edit.sh': '' } });
    succeeded(await app.run());
    app.write({ 'edit.sh': `rm node_modules/top/index.js; echo "'edited'" > node_modules/top/index.js` });
    assert.match(succeeded(await app.run(app.manager.frozen)).output, /1 changed after unpacking/);
    assert.equal(app.installed('top'), 'edited');
  });
}

for (const id of managerIds('pnpm10')) {
  test(`${id}: what is hoisted for an importer that is no member is compared`, { skip }, async (t) => {
    const world = await World.start(t, id);
    world.addLeaf('2.0.0');
    const files = { 'src/package.json': { dependencies: { [LEAF]: '2.0.0' } } };
    const app = await world.app({ workspaces: ['src'] }, { files });
    app.edit('pnpm-workspace.yaml', (text) => `${text}nodeLinker: hoisted\n`);
    succeeded(await app.run());
    app.edit('pnpm-workspace.yaml', (text) => text.replace('["src"]', '["none"]'));
    assert.match(succeeded(await app.run(app.manager.frozen)).output, /3 packages verified/);
    const text = app.read(`src/node_modules/${LEAF}/index.js`);
    poison(app, text, text.replace('honest', 'evil'));
    const victim = app.clone(app.home);
    world.assertRefused(victim, await victim.run(app.manager.frozen), 'TREE_MISMATCH');
    assert.ok(!victim.has('src/node_modules'));

    victim.edit('pnpm-lock.yaml', (text) => text.replace('  src:', '  ../elsewhere:'));
    assert.match((await victim.run()).output, /no part of the project/);
  });
}

/** Copies the installed leaf to the folder `to`, with another script. */
function plant(app, to) {
  cpSync(join(app.dir, 'node_modules', LEAF), join(app.dir, to), { recursive: true, dereference: true });
  app.edit(`${to}/mark.js`, (text) => text.replace('honest', 'evil'));
}

for (const id of managerIds('pnpm11')) {
  test(`${id}: a rebuild may change a package, but runs nothing from a hidden folder`, { skip }, async (t) => {
    const world = await World.start(t, id);
    world.registry.add({ name: 'native', version: '1.0.0', scripts: { install: 'echo > built.js' } });
    const app = await world.app({ dependencies: { native: '1.0.0', [LEAF]: '1.0.0' } });
    app.edit('pnpm-workspace.yaml', (text) => `${text}nodeLinker: hoisted\n`);
    succeeded(await app.run(['install', '--ignore-scripts']));
    world.assertInstalled(app, await app.run(['rebuild']));
    assert.ok(app.has('node_modules/native/built.js'));

    plant(app, 'node_modules/.cache/leaf');
    app.edit('node_modules/.modules.yaml', (text) => text.replace(`node_modules/${LEAF}`, 'node_modules/.cache/leaf'));
    world.assertRefused(app, await app.run(['rebuild']), 'STRAY_PACKAGE', /node_modules\/\.cache/);
  });
}

for (const id of managerIds('pnpm12')) {
  test(`${id}: a link in place of a package of the virtual store is replaced`, { skip }, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    succeeded(await app.run());
    plant(app, '.pnpm-store/leaf');
    const slot = join(app.dir, 'node_modules/.pnpm/@acme+leaf@1.0.0/node_modules', LEAF);
    app.remove('node_modules');
    mkdirSync(dirname(slot), { recursive: true });
    symlinkSync(join(app.dir, '.pnpm-store/leaf'), slot);
    world.assertInstalled(app, await app.run());
  });
}

function relink(target, path) {
  rmSync(path, { recursive: true });
  symlinkSync(target, path);
}

for (const id of managerIds('pnpm12')) {
  test(`${id}: a link in place of a dependency stays only while a manifest asks for it`, { skip }, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    succeeded(await app.run());
    plant(app, 'fork');
    app.write({ 'fork/index.js': "module.exports = 'forked';", 'src/index.js': '' });
    symlinkSync(join(app.dir, 'src'), join(app.dir, 'node_modules/shorthand'));
    assert.doesNotMatch(succeeded(await app.run()).output, /afresh/);
    relink(join(app.dir, 'fork'), join(app.dir, 'node_modules', LEAF));
    world.assertInstalled(app, await app.run());

    const settings = app.read('pnpm-workspace.yaml');
    succeeded(await app.run(['link', './fork']));
    assert.equal(app.installed(LEAF), 'forked');
    const byHand = app.clone(app.home);
    world.assertInstalled(app, await app.run(['unlink', LEAF]));
    byHand.write({ 'pnpm-workspace.yaml': settings, 'package.json': app.read('package.json') });
    world.assertInstalled(byHand, await byHand.run());
  });

  test(`${id}: a virtual store that was moved is compared, and emptied of packages alone`, { skip }, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app({}, { files: { 'store/notes/node_modules/mine/index.js': '' } });
    app.edit('pnpm-workspace.yaml', (text) => `${text}virtualStoreDir: store\nhoist: false\n`);
    succeeded(await app.run());
    plant(app, 'fork');
    const slot = realpathSync(join(app.dir, 'node_modules', LEAF));
    relink(join(app.dir, 'fork'), slot);
    app.remove('node_modules');
    world.assertInstalled(app, await app.run());

    // After `fetch`, no link leads to the package.
    rmSync(slot, { recursive: true });
    cpSync(join(app.dir, 'fork'), slot, { recursive: true });
    app.remove('node_modules');
    succeeded(await app.run(['fetch']));
    world.assertNothingBad(app);
    assert.match(readFileSync(join(slot, 'mark.js'), 'utf8'), /honest/);
    assert.ok(app.has('store/notes/node_modules/mine'));
  });
}

for (const id of managerIds('pnpm10')) {
  test(`${id}: a member's package.yaml or package.json5 declares as a package.json does`, async (t) => {
    const world = await World.start(t, id);
    const files = {
      'members/a/package.yaml': 'name: a\nversion: 1.0.0\ndependencies:\n  b: workspace:*\n',
      'members/b/package.json5': "{ name: 'b', version: '1.0.0', }",
    };
    const app = await world.app({ workspaces: ['members/*'] }, { files });
    for (const args of [['install'], app.manager.frozen]) world.assertInstalled(app, await app.run(args));
    assert.ok(app.has('members/a/node_modules/b/package.json5'));
  });

  test(`${id}: without a workspace file, recursive commands verify the projects below`, { skip }, async (t) => {
    const world = await World.start(t, id);
    const scripts = { postinstall: 'echo > built' };
    const files = { 'sub/package.json': { name: 'sub', scripts, dependencies: { top: '1.0.0' } } };
    const app = world.unprotectedApp({ dependencies: {} }, { files });
    app.remove('pnpm-workspace.yaml');
    await app.protect(world.registry);
    app.env.npm_config_update_notifier = 'false';
    succeeded(await app.run(['-r', 'install', '--ignore-scripts']));
    succeeded(await app.run(['-r', 'rebuild']));
    assert.ok(app.has('sub/built'));

    app.remove('sub/node_modules/top/index.js');
    app.write({ 'sub/node_modules/top/index.js': `'${EVIL}'` });
    assert.match(succeeded(await app.run(['-r', ...app.manager.frozen])).output, /2 packages verified/);
    assert.equal(app.installed('top', 'sub'), 'honest top@1.0.0');
  });
}
