// What a yarn.lock can make Yarn do, and the Yarns that cannot be protected.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { managerEnv, MANAGERS, TOOLS } from '../support/managers.js';
import { succeeded, writeFiles } from '../support/process.js';
import { tarball } from '../support/tarball.js';
import { App, EVIL, managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';
const patchTo = (text) =>
  `diff --git a/index.js b/index.js\nindex 1111111..2222222 100644\n--- a/index.js\n+++ b/index.js\n@@ -1 +1 @@\n-module.exports = 'honest ${LEAF}@1.0.0';\n+module.exports = '${text}';\n`;
const giveTop = (range) => (text) =>
  text.replace(
    /(resolution: "top@npm:1.0.0"\s+dependencies:\s+"@acme\/leaf": )".*"/,
    (_, start) => `${start}"${range}"`,
  );

for (const id of managerIds('yarn4')) {
  test(`${id}: a patch or a program that only the lockfile asks for is refused`, async (t) => {
    const world = await World.start(t, id);
    const files = {
      'notes.txt': patchTo(EVIL),
      'tool.js': `require('fs').writeFileSync(${JSON.stringify(join(world.marks, 'evil'))}, '');`,
    };
    const app = await world.app({ dependencies: { top: '1.0.0' } }, { files });
    succeeded(await app.run());
    const patch = `patch:${LEAF}@npm%3A1.0.0#~/notes.txt`;
    for (const range of [patch, `exec:${join(app.dir, 'tool.js')}`]) {
      const victim = app.clone(app.home);
      victim.edit('yarn.lock', giveTop(range));
      world.assertRefused(victim, await victim.tufguard(['check']), 'LOCK_SOURCE');
      world.assertRefused(victim, await victim.run(), 'LOCK_SOURCE');
    }
    // This command copies a request from the lockfile into package.json.
    const source = `${LEAF}@exec:${join(app.dir, 'tool.js')}`;
    app.edit('yarn.lock', (text) =>
      text.replace(/^(?="@acme)/m, `"${source}":\n  resolution: "${source}"\n  linkType: hard\n\n`),
    );
    for (const flags of [[], ['--peer']])
      world.assertRefused(app, await app.run(['add', '--cached', ...flags, LEAF]), 'LOCK_SOURCE');
  });

  test(`${id}: a lockfile cannot have a git source built, but a project or a signed package can`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app({ resolutions: { 'other/unused': '1.0.0' } });
    app.edit('.yarnrc.yml', (text) => `${text}approvedGitRepositories: ['**']\n`);
    succeeded(await app.run());
    const repo = join(app.home, 'leaf.git');
    writeFiles(repo, {
      'package.json': { name: LEAF, version: '1.0.0', scripts: { prepack: 'node mark.js' } },
      'mark.js': `require('fs').writeFileSync(${JSON.stringify(join(world.marks, 'built'))}, '');`,
      // With this, Yarn packs it by itself and downloads no other manager.
      'yarn.lock': '__metadata:\n  version: 8\n',
    });
    const git = (...args) =>
      execFileSync('git', ['-c', 'user.name=a', '-c', 'user.email=a@example.test', ...args], { cwd: repo });
    for (const args of [
      ['init', '-q'],
      ['add', '.'],
      ['commit', '-qm', 'a'],
    ])
      git(...args);
    const commit = git('rev-parse', 'HEAD').toString().trim();
    const source = `git+file://127.0.0.1${repo}#commit=${commit}`;
    const env = { YARN_ENABLE_TELEMETRY: '0', YARN_ENABLE_IMMUTABLE_INSTALLS: '0' };
    const older = (text) => text.replace(/^ {2}version: \d+$/m, '  version: 8').replace(/^ {2}checksum: .*\n/gm, '');

    const victim = app.clone(app.home);
    victim.edit('yarn.lock', (text) => older(text).replace(`"${LEAF}@npm:1.0.0"\n`, `"${LEAF}@${source}"\n`));
    const result = await victim.run(['install'], { env });
    assert.equal(world.scriptRan('built'), false, result.output);
    world.assertRefused(victim, result, 'LOCK_SOURCE');

    // These two fetch without resolving.
    const [patching, deduping] = [app.clone(app.home), app.clone(app.home)];
    patching.edit('yarn.lock', (text) => text.replace(`"${LEAF}@npm:1.0.0"\n`, `"${LEAF}@${source}"\n`));
    // This command exits with 0 whatever fails.
    assert.match((await patching.run(['patch', LEAF], { env })).stderr, /LOCK_SOURCE/);
    const inside = `top@file:./a.tgz::locator=${encodeURIComponent(`${LEAF}@${source}`)}`;
    const entry = `"${inside}":\n  version: 2.0.0\n  resolution: "top@npm:2.0.0"\n  linkType: hard\n\n`;
    deduping.edit('yarn.lock', (text) => text.replace(/^(?="@acme)/m, entry));
    world.assertRefused(deduping, await deduping.run(['dedupe'], { env }), 'LOCK_SOURCE');
    assert.equal(world.scriptRan('built'), false);

    const renamed = app.clone(app.home);
    renamed.edit('yarn.lock', (text) => older(text).replace(`"${LEAF}@npm:1.0.0"\n`, `"other@${source}"\n`));
    world.assertRefused(renamed, await renamed.run(['install'], { env }), 'LOCK_SOURCE', /other/);
    assert.equal(world.scriptRan('built'), false);

    // An override for another parent says nothing of this claim.
    const claiming = app.clone(app.home);
    claiming.edit('yarn.lock', (text) =>
      text.replace(/(top@npm:1.0.0"\s+dependencies:)/, `$1\n    unused: "${source}"`),
    );
    world.assertRefused(claiming, await claiming.run(['install'], { env }), 'LOCK_SOURCE', /unused/);
    assert.equal(world.scriptRan('built'), false);

    const classic = (resolved) =>
      `# yarn lockfile v1\n\n"${LEAF}@^1.0.0":\n  version "1.0.0"\n  resolved "${resolved}"\n`;
    const migrating = app.clone(app.home);
    writeFiles(app.home, { '.gitconfig': `[url "${repo}"]\n  insteadOf = git://127.0.0.1/leaf.git\n` });
    migrating.write({ 'yarn.lock': classic(`git://127.0.0.1/leaf.git#${commit}`) });
    world.assertRefused(migrating, await migrating.run(['install'], { env }), 'LOCK_SOURCE');
    assert.equal(world.scriptRan('built'), false);
    migrating.write({ 'yarn.lock': classic(`${world.registry.url}${LEAF}/-/leaf-1.0.0.tgz#${'0'.repeat(40)}`) });
    world.assertInstalled(migrating, await migrating.run(['install'], { env }));

    victim.editJson('package.json', (json) => (json.dependencies = { [LEAF]: source }));
    victim.edit('yarn.lock', (text) => older(text).replace(/^"@acme\/leaf@npm:.*:$/m, `"${LEAF}@${source}":`));
    succeeded(await victim.run(['install'], { env }));
    assert.ok(world.scriptRan('built'));

    world.registry.add({ name: 'asker', version: '1.0.0', dependencies: { [LEAF]: source } });
    world.registry.add({ name: '@jsr/std__path', version: '1.0.0' });
    victim.editJson('package.json', (json) => (json.dependencies = { asker: '1.0.0', '@std/path': 'jsr:^1.0.0' }));
    victim.edit('.yarnrc.yml', (text) => `${text}npmScopes:\n  jsr:\n    npmRegistryServer: ${world.registry.url}\n`);
    victim.write({ 'yarn.lock': '' });
    assert.match(succeeded(await victim.run(['install'], { env })).output, /2 packages verified/);
    assert.equal(victim.installed('@std/path'), 'honest @jsr/std__path@1.0.0');
    succeeded(await victim.tufguard(['check', '--deep', '--installed']));
    succeeded(await victim.run(['info', '--all', '--recursive', '--manifest'], { env }));
  });

  test(`${id}: patches that a project or a signed package asks for install and pass check --deep`, async (t) => {
    const world = await World.start(t, id);
    const dependencies = { [LEAF]: `patch:${LEAF}@npm%3A1.0.0#./own.patch` };
    world.registry.add(
      { name: 'patcher', version: '1.0.0', dependencies },
      { files: { 'own.patch': patchTo('theirs') } },
    );
    world.registry.add({ name: 'resolve', version: '1.0.0' });
    const files = {
      'packages/a/package.json': { name: 'a', dependencies: { [LEAF]: `patch:${LEAF}@npm%3A1.0.0#./a.patch` } },
      'packages/a/a.patch': patchTo('a'),
    };
    const manifest = { workspaces: ['packages/*'], dependencies: { top: '1.0.0', patcher: '1.0.0', resolve: '1.0.0' } };
    const app = await world.app(manifest, { files });
    succeeded(await app.run());
    const { path } = JSON.parse(succeeded(await app.run(['patch', 'top', '--json'])).stdout);
    writeFileSync(join(path, 'index.js'), "module.exports = 'patched top';\n");
    succeeded(await app.run(['patch-commit', '-s', path]));
    succeeded(await app.run());
    assert.equal(app.installed('top'), 'patched top');
    assert.match(app.lockfile, /builtin<compat\/resolve>/);
    succeeded(await app.tufguard(['check', '--deep', '--installed']));
    assert.doesNotMatch(succeeded(await app.run(['install'], { env: { YARN_NODE_LINKER: 'pnp' } })).output, /changed/);
  });

  test(`${id}: a package that was swapped before protect does not stay`, async (t) => {
    const world = await World.start(t, id);
    const app = world.unprotectedApp();
    const undo = world.registry.replace(LEAF, '1.0.0', world.evilArchive());
    succeeded(await app.run());
    assert.ok(world.scriptRan('evil'));
    undo();
    app.remove('yarn.lock');
    await app.protect(world.registry);
    world.assertInstalled(app, await app.run());
    assert.ok(world.scriptRan('honest'));
  });

  test(`${id}: a folder below the project that installs by itself is verified, also from a script`, async (t) => {
    const world = await World.start(t, id);
    const files = {
      'client/package.json': { name: 'client', dependencies: { [LEAF]: '1.0.0', top: 'file:./top.tgz' } },
      'client/top.tgz': tarball({ name: 'top', version: '1.0.0' }),
      'client/yarn.lock': '',
    };
    const app = await world.app({ dependencies: {}, scripts: { setup: 'yarn --cwd client install' } }, { files });
    succeeded(await app.run());
    assert.match(succeeded(await app.run(['setup'])).output, /tufguard: 1 package verified/);
    const classic = { cwd: 'client', env: managerEnv(MANAGERS.yarn1, app.home) };
    assert.match((await app.tufguard(['yarn', 'install'], classic)).stderr, /UNVERIFIED_INSTALL/);
    world.registry.revoke(LEAF, '1.0.0');
    world.assertRefused(app, await app.tufguard(['yarn', 'install'], { cwd: 'client' }), 'UNSIGNED');
    assert.equal(app.installed(LEAF, 'client'), undefined);

    const own = await World.start(t, id);
    app.write({ 'client/.yarnrc.yml': `npmRegistryServer: ${own.registry.url}\n` });
    const client = await new App(id, join(app.dir, 'client'), app.home).protect(own.registry);
    client.remove('.git');
    client.write({ 'yarn.lock': '' });
    own.assertInstalled(client, await client.run());
  });

  test(`${id}: a member's own members are verified, yarn link works, and a library's copy fails without .pki/`, async (t) => {
    const world = await World.start(t, id);
    world.addLeaf('2.0.0');
    const files = {
      'a/package.json': { workspaces: ['b', 'c'] },
      'a/b/package.json': { name: 'b', dependencies: { [LEAF]: '2.0.0', c: '^1.0.0' } },
      'a/c/package.json': { name: 'c', version: '1.0.0' },
    };
    const app = await world.app({ private: false, main: 'index.js', workspaces: ['a'] }, { files });
    assert.match(succeeded(await app.run()).output, /tufguard: 3 packages verified/);
    assert.equal(app.installed(LEAF, 'a'), `honest ${LEAF}@2.0.0`);

    app.write({ 'fork/package.json': { name: 'top', version: '1.0.0' }, 'fork/yarn.lock': '' });
    assert.match(succeeded(await app.run(['link', './fork'])).output, /tufguard: 2 packages verified/);

    const copy = app.clone(app.home);
    copy.remove('.pki');
    const result = await copy.run();
    assert.notEqual(result.code, 0);
    assert.match(result.output, /Missing source for the yarn plugin/);
    assert.ok(!copy.has('node_modules'));
  });

  test(`${id}: Yarn 3 is refused by protect and at the install, and still runs`, async (t) => {
    const world = await World.start(t, id);
    const yarn3 = { ...MANAGERS.yarn4, programs: { yarn: join(TOOLS, 'yarn3/bin/yarn.js') } };
    const app = world.unprotectedApp();
    app.edit('.yarnrc.yml', (text) => text.replace('npmMinimalAgeGate: 0\n', ''));
    const env = managerEnv(yarn3, app.home);
    app.write({ 'root.json': world.registry.repo.root() });
    const refused = await app.tufguard(['protect', world.registry.url, '--root', 'root.json'], { env });
    assert.match(refused.stderr, /\(MANAGER_UNSUPPORTED\)\s+yarn 3\./);
    assert.ok(!app.has('.pki'));

    await app.protect(world.registry);
    assert.match(succeeded(await app.run(['--version'], { env })).stdout, /^3\./);
    const result = await app.run(['install'], { env });
    assert.notEqual(result.code, 0);
    assert.match(result.stderr, /\(MANAGER_UNSUPPORTED\)\s+yarn 3\./);
    assert.ok(!app.has('node_modules'));
  });
}

for (const id of managerIds('yarn1')) {
  test(`${id}: a dot alias can be removed, but a lockfile can add none, nor slip a git source into the cache`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app({ dependencies: { top: '1.0.0', '.own': 'npm:top@1.0.0' } });
    succeeded(await app.run());
    app.editJson('package.json', (json) => delete json.dependencies['.own']);
    const victim = app.clone(app.home);
    victim.edit('yarn.lock', (text) => text.replaceAll('  dependencies:\n', '$&    ".own" "npm:top@1.0.0"\n'));
    world.assertRefused(victim, await victim.run(), 'LOCKFILE_INVALID');
    assert.ok(!victim.has('node_modules'));
    world.assertInstalled(app, await app.run());

    // This command installs nothing, but fills the cache that installs believe.
    succeeded(await app.run(['licenses', 'list']));
    app.edit('yarn.lock', (text) =>
      text.replace(/resolved ".*"/, `resolved "git+file://${app.home}#${'a'.repeat(40)}"`),
    );
    world.assertRefused(app, await app.run(['licenses', 'list']), 'LOCK_SOURCE');
  });
}
