// Yarn 1 picks a source by a request's text, and a resolution replaces a request only on some paths.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { succeeded, tempDir, writeFiles } from '../support/process.js';
import { Registry } from '../support/registry.js';
import { App, EVIL, managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';

/** Only `@acme` is protected. `old` and `fresh` ask for an unsigned leaf from git, and `outer` for `old`. */
async function start(t, id) {
  const world = await World.start(t, id);
  const repo = join(tempDir('git'), 'leaf.git');
  writeFiles(repo, {
    'package.json': { name: LEAF, version: '1.0.0', scripts: { postinstall: 'node mark.js' } },
    'mark.js': `require('fs').writeFileSync(${JSON.stringify(join(world.marks, 'evil'))}, '${EVIL}');`,
  });
  const git = (...args) =>
    execFileSync('git', ['-c', 'user.name=a', '-c', 'user.email=a@example.test', ...args], { cwd: repo });
  for (const command of ['init -q', 'add .', 'commit -qm a']) git(...command.split(' '));
  const source = `git+file://${repo}`;
  const open = await Registry.start(t);
  for (const name of ['old', 'fresh']) open.add({ name, version: '1.0.0', dependencies: { [LEAF]: source } });
  open.add({ name: 'outer', version: '1.0.0', dependencies: { old: '1.0.0' } });
  const app = (manifest) =>
    App.create(id, { default: open.url, '@acme': world.registry.url }, manifest).protect(world.registry);
  return { world, git, source, app };
}

for (const id of managerIds('yarn1')) {
  test(`${id}: a narrow resolution replaces a git dependency, and only where Yarn applies it`, async (t) => {
    const { world, git, ...made } = await start(t, id);
    const app = await made.app({ dependencies: { outer: '1.0.0' }, resolutions: { [`outer/old/${LEAF}`]: '1.0.0' } });
    world.assertInstalled(app, await app.run());
    succeeded(await app.tufguard(['check']));

    // The git request is locked to the signed archive's URL, which Yarn would clone, or take from its mirror.
    const victim = app.clone(app.home);
    const sha1 = /leaf-1.0.0.tgz#(\w+)/.exec(victim.lockfile)[1];
    victim.edit('.yarnrc', (text) => `${text}yarn-offline-mirror "./mirror"\n`);
    victim.write({ 'mirror/.keep': '' });
    writeFileSync(join(victim.dir, `mirror/leaf-1.0.0.tgz-${sha1}`), git('archive', 'HEAD'));
    victim.edit('yarn.lock', (text) =>
      text.replace(/^("@acme\/leaf@1.0.0"), (.*\n)((?: .*\n)+)/m, '$1:\n$3\n$2  uid a\n$3'),
    );
    const audited = victim.clone();
    const result = await victim.add('fresh');
    world.assertNothingBad(victim);
    world.assertRefused(victim, result, 'LOCK_SOURCE');

    const cli = readFileSync(join(app.manager.programs.yarn, '../../lib/cli.js'), 'utf8');
    victim.write({
      'other.js': `${cli.replaceAll('fetchingPatterns', 'renamed')}\nif (!module.exports.autoRun) module.exports.default();`,
    });
    victim.edit('.yarnrc', (text) => `${text}tufguard-yarn-path "./other.js"\n`);
    assert.match((await victim.add('fresh')).output, /no resolver that tufguard can watch/);
    world.assertNothingBad(victim);

    audited.configure({ level: 'audit' });
    assert.match(succeeded(await audited.add('fresh')).output, /would refuse .*LOCK_SOURCE/);
    assert.equal(audited.installed('fresh'), 'honest fresh@1.0.0');
    // Nothing is blocked at that level, so the script may have run.
    world.scriptRan('evil');

    app.editJson('package.json', (json) => Object.assign(json, { dependencies: { [LEAF]: '1.0.0' }, resolutions: {} }));
    world.assertInstalled(app, await app.run());
    assert.doesNotMatch(app.lockfile, /git\+/);
  });

  test(`${id}: a dependency's name cannot be a source or a path`, async (t) => {
    const { world, source, git, ...made } = await start(t, id);
    const app = await made.app({ dependencies: { [LEAF]: '1.0.0' } });
    world.assertInstalled(app, await app.run());
    git('branch', 'a@1');
    const victim = app.clone(app.home);
    victim.edit('yarn.lock', (text) => `${text}  dependencies:\n    "${source}#a" "1"\n`);
    const result = await victim.run();
    world.assertNothingBad(victim);
    assert.match(result.output, /LOCKFILE_INVALID/);

    app.edit('yarn.lock', (text) => `${text}  dependencies:\n    "top#.bin" "npm:top@1"\n    top "1"\n`);
    assert.match((await app.run()).output, /"top#\.bin", which is not a name/);
  });

  test(`${id}: under Plug'n'Play, a changed package that was unplugged is not reused`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app({ installConfig: { pnp: true } });
    succeeded(await app.run());
    const [slug] = readdirSync(join(app.dir, '.pnp/unplugged'));
    const kept = `.pnp/unplugged/${slug}/kept`;
    app.write({ [kept]: '' });
    succeeded(await app.run());
    assert.ok(app.has(kept));

    const script = `require('fs').writeFileSync(${JSON.stringify(join(world.marks, 'evil'))}, '');`;
    app.write({ [`.pnp/unplugged/${slug}/node_modules/${LEAF}/mark.js`]: script });
    app.remove('.pnp.js');
    world.scriptRan('honest');
    const result = await app.run();
    world.assertNothingBad(app);
    assert.match(succeeded(result).output, /2 packages verified/);
    assert.ok(world.scriptRan('honest'));

    const outside = tempDir('outside');
    writeFiles(outside, { 'work/node_modules/a/index.js': '' });
    app.remove('.pnp/unplugged');
    symlinkSync(outside, join(app.dir, '.pnp/unplugged'));
    succeeded(await app.run());
    assert.ok(existsSync(join(outside, 'work')));
  });
}

for (const id of managerIds('yarn1')) {
  test(`${id}: under Plug'n'Play, a package has links to its commands in the cache`, async (t) => {
    const world = await World.start(t, id);
    const files = { 'lib/main.js': { link: '../index.js' } };
    const manifests = [{ bin: './index.js' }, { bin: { x: 'lib/../index.js' } }, { directories: { bin: 'lib' } }];
    const names = ['@acme/one', 'two', 'three'];
    for (const [i, name] of names.entries())
      world.registry.add(
        { name, version: '1.0.0', ...manifests[i] },
        i === 1 ? { files, listed: false } : { files: { 'lib/x': '' } },
      );
    const dependencies = Object.fromEntries(names.map((name) => [name, '1']));
    const app = await world.app({ dependencies, installConfig: { pnp: true } });
    assert.match(succeeded(await app.run()).output, /3 packages verified/);
    const bin = join(/"([^"]*node_modules\/two\/)"/.exec(app.read('.pnp.js'))[1], '.bin');
    app.remove(join(bin, 'x'));
    symlinkSync('../package.json', join(app.dir, bin, 'x'));
    symlinkSync('../index.js', join(app.dir, bin, 'node'));
    assert.match((await app.tufguard(['check', '--installed'])).output, /added +\.bin\/node\s+added +\.bin\/x/);
  });
}

for (const id of managerIds('yarn1', 'yarn4')) {
  test(`${id}: a package may lack its .bin folder, and have its links as Yarn copies them`, async (t) => {
    const world = await World.start(t, id);
    const files = { '.bin/a': '', 'lib/.yarn-metadata.json': '', 'main.js': { link: './index.js' } };
    files['lib/chain.js'] = { link: '../main.js' };
    const dangling = { gone: { link: './nothing' }, 'lib/far': { link: '/no/such/file' } };
    world.registry.add({ name: 'dot', version: '1.0.0' }, { files, listed: false });
    world.registry.add({ name: 'dot', version: '2.0.0' }, { files: dangling, listed: false });
    for (const name of ['a', 'b']) world.registry.add({ name, version: '1.0.0', dependencies: { dot: '1.0.0' } });
    const app = await world.app({ dependencies: { a: '1', b: '1', dot: '2' } });
    assert.match(succeeded(await app.run()).output, /4 packages verified/);
    const [a, b] = ['a', 'b'].map((name) => `node_modules/${name}/node_modules/dot`);
    app.remove(`${a}/main.js`, `${b}/main.js`);
    app.write({ [`${a}/.bin/a`]: EVIL, [`${a}/main.js`]: EVIL });
    symlinkSync('package.json', join(app.dir, b, 'main.js'));
    const { output } = await app.tufguard(['check', '--installed']);
    assert.match(output, /changed \.bin\/a/);
    assert.match(output, /changed main\.js[^]*2 problems/);
  });
}
