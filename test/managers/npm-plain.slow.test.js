// npm as most people type it: no wrapper and no shims, only what `protect` committed.
import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { succeeded } from '../support/process.js';
import { integrityOf } from '../support/tarball.js';
import { EVIL, managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';
const LIBRARY = { private: undefined, main: 'index.js' };
const LATE = '; any install scripts ran first';
/** A project with Dependabot gets no extension. */
const UNEXTENDED = { files: { '.github/dependabot.yml': 'updates:\n  - package-ecosystem: npm\n' } };

/** It passed, with exactly one closing line. */
function assertEnds(result, line) {
  assert.deepEqual(succeeded(result).output.match(/^tufguard: .*/gm), [`tufguard: ${line}`], result.output);
}

function assertFailedClean(app, result, code) {
  assert.notEqual(result.code, 0, result.output);
  assert.match(result.output, new RegExp(`tufguard: .*\\((${code})\\)`));
  assert.equal(app.installed(LEAF), undefined);
  assert.deepEqual(app.evilFiles(), []);
}

function unpin(app) {
  app.editJson('package-lock.json', ({ packages }) => {
    for (const field of ['resolved', 'integrity']) delete packages[`node_modules/${LEAF}`][field];
  });
}

for (const id of managerIds('npm10', 'npm11', 'npm12')) {
  const isAhead = id === 'npm12';
  const verified = `2 packages verified${isAhead ? '' : LATE}`;

  test(`plain ${id}: install, ci and install <package> end verified, and a bad one leaves nothing`, async (t) => {
    const world = await World.start(t, id);
    world.registry.add({ name: 'extra', version: '1.0.0' });
    const app = await world.app({}, UNEXTENDED);
    const [fresh, empty] = [app.clone(), app.clone()];
    // The user agent is a setting, and is inherited.
    assertEnds(await app.plain(['install'], { env: { npm_config_user_agent: 'acme-ci' } }), verified);
    const [locked, edited] = [app.clone(), app.clone()];
    assertEnds(await locked.plain(['ci']), verified);
    assertEnds(await app.plain(), '2 packages verified');
    assertEnds(await app.plain(['install', 'extra']), `3 packages verified${LATE}`);

    const undo = world.registry.replace(LEAF, '1.0.0', world.evilArchive());
    const env = { npm_config_user_agent: 'yarn/1.22.22', TUFGUARD_ACTIVE: fresh.dir, _PACOTE_NO_PREPARE_: 'x' };
    assertFailedClean(fresh, await fresh.plain(['install'], { env }), isAhead ? 'ARCHIVE_MISMATCH' : 'LOCK_MISMATCH');
    edited.edit('package-lock.json', (text) =>
      text.replace(integrityOf(world.registry.bytes(LEAF, '1.0.0')), integrityOf(world.evilArchive())),
    );
    assertFailedClean(edited, await edited.plain(['ci']), 'LOCK_MISMATCH');
    assert.equal(world.scriptRan('evil'), !isAhead);
    assertFailedClean(empty, await empty.plain(['install', LEAF]), 'LOCK_MISMATCH');
    undo();

    // npm changes nothing here, and so runs no `predependencies`.
    world.registry.revoke(LEAF, '1.0.0');
    assertFailedClean(locked, await locked.plain(), 'UNSIGNED');
  });

  test(`plain ${id}: what the project's postinstall changes in a package stays, and costs no reinstall`, async (t) => {
    const world = await World.start(t, id);
    const fix = (text) => ({ 'fix.js': `require('fs').writeFileSync('node_modules/${LEAF}/index.js', '${text}')` });
    const app = await world.app({ scripts: { postinstall: 'node fix.js' } }, { files: fix('one') });
    succeeded(await app.plain());
    assert.doesNotMatch(succeeded(await app.plain()).output, /afresh/);
    app.write(fix('two'));
    assert.match(succeeded(await app.plain()).output, /1 changed after unpacking/);
    assert.equal(app.read(`node_modules/${LEAF}/index.js`), 'two');
  });

  test(`plain ${id}: a copy without .pki/ says to copy it`, async (t) => {
    const app = await (await World.start(t, id)).app();
    app.remove('.pki');
    const { code, output } = await app.plain();
    assert.notEqual(code, 0);
    assert.match(output, /^To install this, copy \.pki\/ too$/m);
  });
}

for (const id of managerIds('npm10', 'npm12')) {
  describe(`plain ${id}`, () => {
    test('a library, and an install that writes no lockfile, are verified afterwards', async (t) => {
      const world = await World.start(t, id);
      const [library, app] = await Promise.all([world.app(LIBRARY, UNEXTENDED), world.app({}, UNEXTENDED)]);
      const victim = app.clone();
      assertEnds(await library.plain(), `2 packages verified${LATE}`);
      assertEnds(await library.plain(), '2 packages verified');
      assertEnds(await app.plain(['install', '--no-package-lock']), `2 packages verified${LATE}`);
      assert.ok(!app.has('package-lock.json'));
      world.registry.replace(LEAF, '1.0.0', world.evilArchive());
      assertFailedClean(victim, await victim.plain(['install', '--no-package-lock']), 'LOCK_MISMATCH|ARCHIVE_MISMATCH');
    });

    test('an entry with only a version is held to the signed archive', async (t) => {
      const world = await World.start(t, id);
      const app = await world.app();
      assertEnds(await app.plain(['install', '--package-lock-only']), '2 packages passed the lock gate');
      unpin(app);
      succeeded(await app.tufguard(['check', '--deep']));
      const [wrapped, victim] = [app.clone(), app.clone()];
      assertEnds(await app.plain(['ci']), `2 packages verified${LATE}`);
      world.assertInstalled(wrapped, await wrapped.run(['ci']));
      world.registry.replace(LEAF, '1.0.0', world.evilArchive());
      world.assertRefused(victim, await victim.run(['ci']), 'ARCHIVE_MISMATCH');
      assertFailedClean(victim, await victim.plain(['ci']), 'ARCHIVE_MISMATCH');
    });

    test('--strict refuses before any archive, and leaves the wrapper, scripts and bots alone', async (t) => {
      const world = await World.start(t, id);
      const app = await world
        .unprotectedApp({ engines: { npm: '>=10' }, scripts: { hello: 'echo hello' } })
        .protect(world.registry, '--strict');
      for (const args of [['install'], ['install', 'top', '--ignore-scripts']]) {
        const { code, output } = await app.plain(args);
        assert.ok(code !== 0 && output.includes('tufguard npm install'), output);
      }
      const lockOnly = ['install', '--package-lock-only'];
      assertEnds(await app.plain([...lockOnly, '--engine-strict=false']), '2 packages passed the lock gate');
      assertEnds(await app.run(lockOnly), '2 packages passed the lock gate');
      assert.ok(!world.registry.host.requests.some(({ path }) => path.endsWith('.tgz')));
      const result = await app.run();
      world.assertInstalled(app, result);
      assert.doesNotMatch(result.output, /EBADENGINE/);
      succeeded(await app.plain(['run', 'hello']));
    });

    test("an install in the project's postinstall is verified", async (t) => {
      const world = await World.start(t, id);
      const client = { name: 'client', private: true, dependencies: { [LEAF]: '1.0.0' } };
      const app = await world.app(
        { dependencies: {}, scripts: { postinstall: 'cd client && npm install' } },
        { files: { 'client/package.json': client } },
      );
      app.write({ 'client/.npmrc': app.read('.npmrc') });
      const victim = app.clone();
      assert.match(succeeded(await app.plain()).output, /tufguard: 1 package verified/);
      assert.equal(app.installed(LEAF, 'client'), `honest ${LEAF}@1.0.0`);
      world.registry.replace(LEAF, '1.0.0', world.evilArchive());
      assertFailedClean(victim, await victim.plain(), 'LOCK_MISMATCH|ARCHIVE_MISMATCH');
      assert.equal(victim.installed(LEAF, 'client'), undefined);
      succeeded(await app.tufguard(['unprotect', world.registry.url]));
      assert.deepEqual(JSON.parse(app.read('client/package.json')), client);
    });
  });
}

for (const id of managerIds('npm10')) {
  test(`plain ${id}: a changed package from before protect is installed afresh`, async (t) => {
    const world = await World.start(t, id);
    const app = world.unprotectedApp();
    succeeded(await app.plain());
    app.write({ [`node_modules/${LEAF}/index.js`]: `'${EVIL}'` });
    await app.protect(world.registry);
    world.registry.add({ name: 'extra', version: '1.0.0' });
    world.assertInstalled(app, await app.plain(['install', 'extra']));
    assert.equal(app.installed('extra'), 'honest extra@1.0.0');
  });
}

for (const id of managerIds('npm10', 'npm11')) {
  test(`plain ${id}: --ignore-scripts is not covered, but a rebuild after it is verified`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    const victim = app.clone();
    succeeded(await app.plain(['install', '--ignore-scripts']));
    assertEnds(await app.plain(['rebuild']), '2 packages verified');
    assert.ok(world.scriptRan('honest'));
    world.registry.replace(LEAF, '1.0.0', world.evilArchive());
    succeeded(await victim.plain(['install', '--ignore-scripts']));
    assert.equal(victim.evilFiles().length, 1);
    assert.match((await victim.plain(['rebuild'])).output, /LOCK_MISMATCH/);
    assert.equal(world.scriptRan('evil'), false);
  });
}

for (const id of managerIds('npm12')) {
  test(`plain ${id}: install <package> is verified before it unpacks`, async (t) => {
    const world = await World.start(t, id);
    const scripts = { preinstall: 'echo mine >> ran' };
    const app = world.unprotectedApp({ dependencies: {}, scripts });
    succeeded(await app.plain(['install', '--ignore-scripts']));
    const before = app.lockfile;
    await app.protect(world.registry);
    const [victim, leaving] = [app.clone(), app.clone()];
    succeeded(await app.plain(['ci']));
    assertEnds(await app.plain(['install', LEAF]), '1 package verified');
    app.remove('ran');
    assertEnds(await app.plain(), '1 package verified');
    assert.equal(app.read('ran'), 'mine\n');
    assertEnds(await app.clone().plain(['ci']), '1 package verified');
    assertEnds(await app.run(), '1 package verified');

    world.registry.replace(LEAF, '1.0.0', world.evilArchive());
    world.scriptRan('evil');
    world.assertRefused(victim, await victim.plain(['install', LEAF]), 'ARCHIVE_MISMATCH');
    succeeded(await leaving.tufguard(['unprotect', world.registry.url]));
    assert.deepEqual(
      [leaving.lockfile, leaving.has('.npm-extension.mjs'), leaving.has('.gitattributes')],
      [before, false, false],
    );
  });

  test(`plain ${id}: an extension-file of the user's does not keep an install from being verified in time`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app({}, { files: { 'own.cjs': 'exports.transformManifest = (manifest) => manifest;' } });
    app.edit('.npmrc', (text) => `${text}extension-file=own.cjs\n`);
    assertEnds(await app.plain(), '2 packages verified');
  });

  test(`plain ${id}: the npm that prepares an install keeps its release age and layout, and says why it fails`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app({}, UNEXTENDED);
    const { code, output } = await app.plain(['install', '--min-release-age=36500']);
    assert.notEqual(code, 0);
    assert.match(output, /ETARGET|ENOVERSIONS/);
    app.edit('.npmrc', (text) => `${text}min-release-age=36500\ninstall-strategy=linked\n`);
    const result = await app.plain(['install', '--no-save', '--min-release-age=0']);
    assertEnds(result, `2 packages verified${LATE}`);
    assert.doesNotMatch(result.output, /up to date/);
    // A linked tree without a lockfile, and then with one.
    assertEnds(await app.run(['install', '--min-release-age=0']), '2 packages verified');
    assertEnds(await app.plain(['ci', '--logs-dir=/dev/null']), `2 packages verified${LATE}`);
  });

  test(`plain ${id}: a protected library leaves alone the install of whoever depends on it`, async (t) => {
    const world = await World.start(t, id);
    const library = await world.app({ ...LIBRARY, name: 'library', dependencies: {} }, { files: { 'index.js': '' } });
    const user = world.unprotectedApp({ dependencies: { library: `file:${library.dir}` } });
    // npm packs the folder as it does a git dependency, and loads its extension.
    assert.doesNotMatch(succeeded(await user.plain(['install', '--install-links'])).output, /tufguard:/);
    assert.ok(library.has('.npm-extension.mjs') && user.has('node_modules/library/index.js'));

    library.editJson('package.json', (json) => (json.bundleDependencies = ['top']));
    assert.match(succeeded(await library.tufguard(['protect', '--update'])).output, /Publish with npm 12/);
  });

  test(`plain ${id}: a team that also has older npms keeps one lockfile, which ci accepts`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app(
      { license: 'MIT', workspaces: ['member'] },
      { files: { 'member/package.json': { name: 'member', version: '1.0.0' } } },
    );
    succeeded(await app.plain());
    // This command cannot start again, so it is plain npm that writes.
    succeeded(await app.plain(['version', '1.0.1', '-w', 'member']));
    const { lockfile } = app;
    assert.match(lockfile, /"lockfileVersion": 3,[^]*"npmExtensionHash"/);
    const older = (other) => ({
      env: { PATH: Object.assign(new World(), world, { id: other }).unprotectedApp().env.PATH },
    });
    succeeded(await app.exec('npm', ['install'], older('npm10')));
    assert.equal(app.lockfile, lockfile);
    succeeded(await app.tufguard(['npm', 'install'], older('npm11')));
    assert.equal(app.lockfile, lockfile);
    assert.doesNotMatch(succeeded(await app.tufguard(['check'])).output, /digest/);

    // As a bot does. No hook runs.
    succeeded(await app.exec('npm', ['install', '--package-lock-only', '--ignore-scripts'], older('npm11')));
    assert.match((await app.plain(['ci'])).output, /Missing: \.npm-extension state/);
    assert.match(succeeded(await app.tufguard(['check'])).output, /lost the digest.*tufguard npm ci/);
    succeeded(await app.tufguard(['status']));
    assertEnds(await app.run(['ci']), '2 packages verified');
    succeeded(await app.tufguard(['protect', '--update'], older('npm10')));
    assert.equal(app.lockfile, lockfile);

    // With no hook, npm 12 raises the version. Older ones can read that.
    succeeded(await app.plain(['install', '--package-lock-only', '--ignore-scripts']));
    assert.match(app.lockfile, /"lockfileVersion": 4/);
    assert.match(succeeded(await app.exec('npm', ['ci'], older('npm10'))).output, /2 packages verified/);
    app.remove('.npm-extension.mjs');
    assertEnds(await app.run(['ci']), '2 packages verified');
  });
}

for (const id of managerIds('pnpm10', 'yarn1', 'bun')) {
  test(`${id}: npm's scripts do nothing under another manager, even one that npm started`, async (t) => {
    const world = await World.start(t, 'npm10');
    const other = Object.assign(new World(), world, { id }).unprotectedApp();
    const app = await world.app({ scripts: { other: `${other.manager.name} install` } });
    const env = { ...other.env, PATH: `${other.env.PATH.split(':')[0]}:${app.env.PATH}` };
    app.write({ 'pnpm-workspace.yaml': 'updateNotifier: false\n', '.yarnrc': 'disable-self-update-check true\n' });
    for (const args of [
      [other.manager.name, ['install']],
      ['npm', ['run', 'other']],
    ]) {
      rmSync(join(app.dir, 'node_modules'), { recursive: true, force: true });
      assert.doesNotMatch(succeeded(await app.exec(...args, { env })).output, /^tufguard: /m);
      assert.equal(app.installed(LEAF), `honest ${LEAF}@1.0.0`);
    }
  });
}
