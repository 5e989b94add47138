// The places where pnpm keeps lockfiles and looks for its hook, and the tools that work on them.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { MANAGERS } from '../support/managers.js';
import { run, succeeded, tempDir, TOP } from '../support/process.js';
import { App, managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';
const member = (name, dependencies) => ({ name, version: '1.0.0', scripts: { hello: 'echo hello' }, dependencies });
const addSettings = (app, lines) => app.edit('pnpm-workspace.yaml', (text) => text + lines);
const withDigest = (digest) => (text) =>
  text.replace(/('@acme\/leaf@1.0.0':\s+resolution: \{integrity: )[^}]+/, `$1${digest}`);
const OTHER_DIGEST = `sha512-${Buffer.alloc(64).toString('base64')}`;

async function problemsOf(app) {
  const { problems } = JSON.parse((await app.tufguard(['check', '--json'])).stdout);
  return problems.map(({ file, code, error }) => `${file} ${code ?? error.code}`);
}

for (const id of managerIds('pnpm10', 'pnpm11', 'pnpm12')) {
  describe(id, () => {
    test('members with a lockfile each', async (t) => {
      const world = await World.start(t, id);
      const files = {
        'packages/a/package.json': member('a', { [LEAF]: '^1.0.0', top: 'file:../../vendor/top' }),
        'vendor/top/package.json': member('top', { near: 'file:../near' }),
        'vendor/near/package.json': member('near'),
      };
      const app = world.unprotectedApp({ workspaces: ['packages/*'], dependencies: {} }, { files });
      addSettings(app, 'sharedWorkspaceLockfile: false\n');
      succeeded(await app.run());
      await app.protect(world.registry);
      const lockfile = 'packages/a/pnpm-lock.yaml';
      assert.match(app.read(lockfile), /^pnpmfileChecksum/m);
      assert.deepEqual(await problemsOf(app), []);

      const clone = app.clone(app.home);
      assert.match(succeeded(await clone.run(app.manager.frozen)).output, /tufguard: 1 package verified/);
      assert.match(succeeded(await clone.run(['run', 'hello'], { cwd: 'packages/a' })).stdout, /^hello$/m);
      clone.remove(lockfile, 'packages/a/node_modules');
      succeeded(await clone.run(['install', '--no-frozen-lockfile']));
      assert.equal(clone.read(lockfile), app.read(lockfile));

      const victim = app.clone(app.home);
      victim.edit(lockfile, withDigest(OTHER_DIGEST));
      for (const cwd of ['.', 'packages/a'])
        world.assertRefused(victim, await victim.run(app.manager.frozen, { cwd }), 'LOCK_MISMATCH');
      assert.deepEqual(await problemsOf(victim), [`${lockfile} LOCK_MISMATCH`]);
    });

    test("a branch's lockfile, and one in another folder", async (t) => {
      const world = await World.start(t, id);
      const branched = await world.app();
      addSettings(branched, 'gitBranchLockfile: true\n');
      succeeded(await branched.exec('git', ['init', '--initial-branch', 'Work/x']));
      const moved = world.unprotectedApp();
      addSettings(moved, 'lockfileDir: locks\n');
      // As a shell sets it. pnpm 10 finds the hook through it.
      moved.env.PWD = moved.dir;
      moved.write({ 'locks/.keep': '' });
      await moved.protect(world.registry);
      for (const [app, lockfile] of [
        [branched, 'pnpm-lock.work!x.yaml'],
        [moved, 'locks/pnpm-lock.yaml'],
      ]) {
        world.assertInstalled(app, await app.run());
        app.edit(lockfile, withDigest(OTHER_DIGEST));
        world.assertRefused(app, await app.run(['fetch']), 'LOCK_MISMATCH');
        assert.deepEqual(await problemsOf(app), [`${lockfile} LOCK_MISMATCH`]);
      }
    });

    test('a folder that installed by itself still does, and the wrapper verifies it', async (t) => {
      const world = await World.start(t, id);
      const files = {
        'client/package.json': member('client', { top: '1.0.0' }),
        'client/.npmrc': `registry=${world.registry.url}\n`,
      };
      const app = world.unprotectedApp({}, { files });
      app.remove('pnpm-workspace.yaml');
      Object.assign(app.env, { npm_config_update_notifier: 'false', pnpm_config_update_notifier: 'false' });
      await app.protect(world.registry);
      assert.ok(!app.has('pnpm-workspace.yaml'));
      const install = ['install', '--ignore-scripts'];
      world.assertInstalled(app, await app.run(install));

      const result = succeeded(await app.tufguard(['pnpm', ...install], { cwd: 'client' }));
      assert.match(result.output, /tufguard: 2 packages verified/);
      assert.ok(app.installed('top', 'client'));
      for (const flags of [[], ['--frozen-lockfile']]) {
        app.remove('client/node_modules');
        succeeded(await app.tufguard(['pnpm', ...install, ...flags], { cwd: 'client' }));
        assert.doesNotMatch(app.read('client/pnpm-lock.yaml'), /pnpmfile/i);
      }
      world.registry.revoke(LEAF, '1.0.0');
      world.assertRefused(app, await app.tufguard(['pnpm', '-C', 'client', ...install]), 'UNSIGNED');
    });

    test('an install that a script starts in another folder is verified', async (t) => {
      const world = await World.start(t, id);
      const files = {
        'client/package.json': member('client', { top: '1.0.0' }),
        'client/.npmrc': `registry=${world.registry.url}\n`,
        'client/pnpm-workspace.yaml': MANAGERS[id].files['pnpm-workspace.yaml'],
      };
      const app = world.unprotectedApp(
        { dependencies: {}, scripts: { postinstall: 'cd client && pnpm i' } },
        { files },
      );
      await app.protect(world.registry);
      const victim = app.clone();
      succeeded(await app.run());
      assert.ok(app.installed('top', 'client'));
      world.registry.replace(LEAF, '1.0.0', world.evilArchive());
      world.assertRefused(victim, await victim.run(), 'ARCHIVE_MISMATCH');

      succeeded(await app.tufguard(['unprotect', world.registry.url]));
      assert.ok(!app.has('client/.pnpmfile.cjs'));
      assert.doesNotMatch(app.read('client/pnpm-lock.yaml'), /pnpmfile/);
    });

    test("a bot's lockfile and a formatter's run leave frozen installs working", async (t) => {
      const world = await World.start(t, id);
      const app = await world.app();
      succeeded(await app.run(['install', '--lockfile-only']));
      const stub = '.pki/tufguard/pnpmfile.cjs';
      const formatted = app.clone(app.home);
      const prettier = join(TOP, 'node_modules/prettier/bin/prettier.cjs');
      succeeded(await run(process.execPath, [prettier, '--no-config', '--write', stub], { cwd: formatted.dir }));
      assert.notEqual(formatted.read(stub), app.read(stub));
      world.assertInstalled(formatted, await formatted.run(app.manager.frozen));

      world.addLeaf('1.1.0');
      app.editJson('package.json', (json) => (json.dependencies[LEAF] = '1.1.0'));
      succeeded(await app.plain(['install', '--lockfile-only', '--ignore-scripts', '--ignore-pnpmfile']));
      const { lockfile } = app;
      assert.doesNotMatch(lockfile, /pnpmfileChecksum/);
      world.assertInstalled(app, await app.run(app.manager.frozen), '1.1.0');
      assert.equal(app.lockfile, lockfile);
    });

    test('a workspace is fetched from its lockfile alone, and installed in part', async (t) => {
      const world = await World.start(t, id);
      const files = {
        'packages/a/package.json': member('a', { b: 'workspace:*' }),
        'packages/b/package.json': member('b'),
      };
      const app = await world.app({ workspaces: ['packages/*'] }, { files });
      succeeded(await app.run(['install', '--lockfile-only']));
      const image = app.clone();
      image.remove('packages', 'package.json');
      succeeded(await image.run(['fetch']));
      image.write({ 'package.json': app.read('package.json') });
      const flags = ['--filter', 'app', '--config.confirmModulesPurge=false'];
      world.assertInstalled(image, await image.run([...app.manager.frozen, ...flags]));
    });

    test('a copy without .pki/ fails to install, and says what to copy', async (t) => {
      const world = await World.start(t, id);
      const app = await world.app();
      succeeded(await app.run(['install', '--lockfile-only']));
      const copy = new App(id, tempDir('image'));
      for (const file of ['package.json', '.npmrc', 'pnpm-lock.yaml']) copy.write({ [file]: app.read(file) });
      const env = { npm_config_update_notifier: 'false', pnpm_config_update_notifier: 'false' };
      for (const flag of ['--frozen-lockfile', '--no-frozen-lockfile']) {
        const result = await copy.plain(['install', flag], { env });
        assert.notEqual(result.code, 0, result.output);
        assert.match(result.output, /must be verified\. Copy \.pki\/ and pnpm-workspace\.yaml/);
        assert.equal(copy.installed(LEAF), undefined);
      }
    });
  });
}

for (const id of managerIds('pnpm11', 'pnpm12')) {
  test(`${id}: a lockfile that spells out a usual URL installs`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    succeeded(await app.run(['install', '--lockfile-only']));
    const url = `${world.registry.url}top/-/top-1.0.0.tgz`;
    app.edit('pnpm-lock.yaml', (text) => text.replace(/(top@1.0.0:\s+resolution: \{[^}]+)/, `$1, tarball: ${url}`));
    world.assertInstalled(app, await app.run(app.manager.frozen));
  });

  test(`${id}: a specifier that no manifest has does not hide the source of a version`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app({ dependencies: { [LEAF]: '^1.0.0' } });
    addSettings(app, 'trustLockfile: true\n');
    succeeded(await app.run(['install', '--lockfile-only']));
    const url = `${world.registry.url}evil.tgz`;
    app.edit('pnpm-lock.yaml', (text) => text.replace('specifier: ^1.0.0', `specifier: ${url}`));
    const victim = app.clone();
    const install = ['install', '--no-frozen-lockfile'];
    world.assertInstalled(app, await app.run(install));

    const bytes = world.evilArchive();
    world.registry.host.route('evil.tgz', (_, response) => response.end(bytes));
    const digest = `sha512-${createHash('sha512').update(bytes).digest('base64')}`;
    victim.edit('pnpm-lock.yaml', withDigest(`${digest}, tarball: ${url}`));
    world.assertRefused(victim, await victim.run(install), 'LOCK_SOURCE');
  });

  test(`${id}: a named registry`, async (t) => {
    const world = await World.start(t, id);
    const other = await World.start(t, id);
    other.registry.add({ name: 'foreign', version: '1.0.0' });
    const app = world.unprotectedApp({ dependencies: { [LEAF]: 'work:^1.0.0', top: '1.0.0', foreign: 'far:^1.0.0' } });
    addSettings(app, `namedRegistries:\n  work: ${world.registry.url}\n  far: ${other.registry.url}\n`);
    const plain = app.clone();
    succeeded(await plain.run());
    await app.protect(world.registry);
    const cold = app.clone();
    const result = await app.run();
    world.assertInstalled(app, result);
    assert.match(result.output, /2 packages verified, 1 from unprotected sources/);
    assert.equal(app.lockfileWithoutHook, plain.lockfile);
    assert.match(succeeded(await app.run()).output, /Already up to date/);
    succeeded(await app.tufguard(['check', '--deep']));

    // Entries of another registry that no manifest asks for any more are not reused.
    const stale = app.clone();
    stale.editJson('package.json', (json) => (json.dependencies[LEAF] = 'far:^1.0.0'));
    succeeded(await stale.run(['install', '--lockfile-only', '--no-frozen-lockfile']));
    assert.match(stale.lockfile, /leaf@far:1\.0\.0/);
    stale.editJson('package.json', (json) => (json.dependencies[LEAF] = '^1.0.0'));
    world.assertInstalled(stale, await stale.run(['install', '--no-frozen-lockfile']));
    assert.equal(other.scriptRan('honest'), false);

    const moved = app.clone();
    moved.edit('pnpm-lock.yaml', (text) =>
      text.replaceAll('top@1.0.0', 'top@far:1.0.0').replace(/(top:\s+specifier: .*\s+version: )/, '$1far:'),
    );
    world.assertRefused(moved, await moved.run(app.manager.frozen), 'LOCK_SOURCE');
    world.registry.replace(LEAF, '1.0.0', world.evilArchive());
    world.assertRefused(cold, await cold.run(), 'ARCHIVE_MISMATCH');
  });
}

for (const id of managerIds('pnpm12')) {
  test(`${id}: a lockfile may pin the uncompressed tars`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    addSettings(app, 'lockfile:\n  integrityTarget: tar\n');
    world.assertInstalled(app, await app.run());
    const cold = app.clone();
    world.assertInstalled(cold, await cold.run(app.manager.frozen));
    app.edit('pnpm-lock.yaml', withDigest(OTHER_DIGEST));
    assert.deepEqual(await problemsOf(app), ['pnpm-lock.yaml LOCK_MISMATCH']);
  });
}

for (const id of managerIds('pnpm12')) {
  test(`${id}: fetch is held to the lockfile that it takes among the branches'`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    succeeded(await app.run(['install', '--lockfile-only']));
    const [good, bad] = [app.lockfile, withDigest(OTHER_DIGEST)(app.lockfile)];
    const git = async (...args) =>
      succeeded(await app.exec('git', ['-c', 'user.name=test', '-c', 'user.email=test@example.com', ...args]));
    const fetch = (main, branch, options) => {
      app.write({ 'pnpm-lock.yaml': main, 'pnpm-lock.work.yaml': branch });
      return app.run(['fetch', '--dir', app.dir], options);
    };
    addSettings(app, 'gitBranchLockfile: true\n');
    await git('init', '--initial-branch', 'work');
    world.assertRefused(app, await fetch(bad, '\n'), 'LOCK_MISMATCH');
    await git('commit', '--allow-empty', '--message', 'First');
    await git('checkout', '--detach');
    world.assertRefused(app, await fetch(good, bad), 'LOCK_MISMATCH');
    succeeded(await fetch(bad, good));
    await git('checkout', '-b', 'release/1');
    await git('init', '--initial-branch', 'a\u00a0b', 'inner');
    app.write({ 'pnpm-lock.a!b.yaml': bad });
    world.assertRefused(app, await fetch(good, good, { cwd: 'inner' }), 'LOCK_MISMATCH');
    app.remove('pnpm-lock.a!b.yaml');

    const env = { pnpm_config_merge_git_branch_lockfiles_branch_pattern: '["release/*"]' };
    app.write({ 'pnpm-lock.two\nlines.yaml': bad });
    world.assertRefused(app, await fetch(good, good, { env }), 'LOCK_MISMATCH');
    app.remove('pnpm-lock.two\nlines.yaml');
    // One file has an allowed package, and the other installs it under a protected name.
    const url = `${world.registry.url}other.tgz`;
    const other = { [`other@${url}`]: { version: '1.0.0', resolution: { tarball: url } } };
    app.configure({ policy: [{ pattern: 'other', action: 'allow' }] });
    app.write({ 'pnpm-lock.other.yaml': { lockfileVersion: '9.0', packages: other } });
    const aliased = good.replace("'@acme/leaf': 1.0.0", `'@acme/leaf': other@${url}`);
    world.assertRefused(app, await fetch(good, aliased, { env }), 'LOCK_SOURCE', /other/);
    app.remove('pnpm-lock.other.yaml');
    succeeded(await fetch(good, good, { env }));
  });
}
