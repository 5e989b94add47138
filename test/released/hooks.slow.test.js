// Projects with the hook that the first release committed, real managers, and this build's server.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { archiveOf, Project, withComposer } from '../composer/support.js';
import { succeeded } from '../support/process.js';
import { tarball } from '../support/tarball.js';
import { EVIL, managerIds } from '../support/world.js';
import { startFront } from './front.js';
import {
  answer,
  assertKeeps,
  copyOf,
  filesBelow,
  fixtureJson,
  releasedApp,
  releasedProject,
  runCommittedHook,
  serveReleased,
} from './support.js';

const CURRENT = { ok: true, managers: [{ hooked: true, current: true }] };

/** Serves a released repository during a suite, after this build has published its staged changes. */
function hosted(name, swapped) {
  const host = {};
  before(async () => {
    const dir = copyOf(name);
    await answer(dir, `repo publish --repo ${name}`);
    host.server = await serveReleased(join(dir, name));
    host.front = await startFront(host.server.url, swapped);
  });
  after(() => (host.front.close(), host.server.stop()));
  return host;
}

async function whileSwapped(front, archive, task) {
  front.archive = archive;
  return task().finally(() => delete front.archive);
}

// Composer must go on ignoring a plugin that is still in vendor/, and npm's copy of `engines` goes at its next install.
const MAY_STAY = /"tufguard\/composer-plugin": false|^ {8}"npm": "\(tufguard: .*/gm;

function assertNothingOfOurs(dir) {
  const textOf = (file) => readFileSync(join(dir, file), 'utf8').replace(MAY_STAY, '');
  const committed = filesBelow(dir).filter((file) => !/^(node_modules|vendor|\.yarn)\//.test(file));
  const ours = committed.filter((file) => /tufguard|\.pki/i.test(file + textOf(file)));
  assert.deepEqual(ours, []);
}

describe('a released hook for npm packages', () => {
  const host = hosted('npm-repository', /leaf-1\.0\.0\.tgz$/);
  const evil = tarball({ name: '@acme/leaf', version: '1.0.0' }, { 'index.js': `'${EVIL}'` });
  const idOf = (name) => name.replace('-strict', '');
  const names = Object.keys(fixtureJson('hook-files.json')).filter((name) => name !== 'composer');

  function assertVerified(app, result) {
    assert.match(succeeded(result).output, /tufguard: 2 packages verified/);
    assert.equal(app.installed('@acme/leaf'), 'honest @acme/leaf@1.0.0');
  }

  async function assertRefusesSwap(app, run) {
    const victim = app.clone();
    const result = await whileSwapped(host.front, evil, () => run(victim, app.manager.frozen));
    assert.notEqual(result.code, 0, result.output);
    assert.match(result.output, /tufguard: refused @acme\/leaf@1\.0\.0 \(ARCHIVE_MISMATCH\)/);
    assert.deepEqual(victim.evilFiles(), []);
  }

  for (const name of names.filter((name) => managerIds(idOf(name)).length > 0)) {
    test(`${name}: it verifies, protect --update moves it forward, and unprotect removes it`, async () => {
      const app = releasedApp(name, host.front.url);
      const lockfile = app.lockfile;
      assertVerified(app, await runCommittedHook(app, app.manager.frozen));
      assert.equal(app.lockfile, lockfile);
      await assertRefusesSwap(app, runCommittedHook);

      // One developer has a newer tufguard than the project, and resolves again with the caches of the older.
      const newer = app.clone(app.home);
      newer.remove(app.manager.lockfile);
      assertVerified(newer, await newer.tufguard([app.manager.name, 'install']));

      succeeded(await app.tufguard(['protect', '--update']));
      assertKeeps(JSON.parse((await app.tufguard(['status', '--json'])).stdout), CURRENT);
      const clone = app.clone(app.home);
      assertVerified(clone, await clone.run(app.manager.frozen));
      await assertRefusesSwap(app, (victim, args) => victim.run(args));
      if (name.endsWith('-strict')) {
        const plain = app.clone();
        assert.notEqual((await plain.plain()).code, 0);
        assert.equal(plain.installed('@acme/leaf'), undefined);
      }

      succeeded(await app.tufguard(['unprotect', host.front.url]));
      assertNothingOfOurs(app.dir);
    });

    test(`${name}: unprotect removes it without an update`, async () => {
      const app = releasedApp(name, host.front.url);
      succeeded(await app.tufguard(['unprotect', host.front.url]));
      assertNothingOfOurs(app.dir);
    });
  }
});

describe('a released hook for Composer', withComposer, () => {
  const host = hosted('composer-repository', /\.zip$/);
  // The repository's URL is in its signed indexes, so that host is reached through a proxy.
  const url = 'http://packages.invalid/';

  test('it verifies, protect --update moves it forward, and unprotect removes it', async () => {
    const env = { http_proxy: host.front.url };
    const evil = await archiveOf('acme/lib', '1.0.0', true);
    const project = new Project(releasedProject('composer'));
    const assertVerifies = async (user, command, version) => {
      const { output } = succeeded(await user.composer([command], env));
      assert.match(output, /tufguard: 1 package verified/);
      assert.doesNotMatch(output, /lock file is not up to date/);
      assert.equal(user.installed('acme/lib'), `acme/lib@${version}`);
    };
    const assertRefusesSwap = () =>
      whileSwapped(host.front, evil, () => project.clone().refuses(['install'], /ARCHIVE_MISMATCH/, env));

    await assertVerifies(project, 'install', '1.0.0');
    await assertVerifies(project.clone(project.home), 'update', '1.1.0');
    await assertRefusesSwap();

    succeeded(await project.tufguard(['protect', '--update'], env));
    assertKeeps(JSON.parse((await project.tufguard(['status', '--json'], env)).stdout), CURRENT);
    // The first has the released plugin in its vendor folder.
    for (const user of [project, project.clone()]) await assertVerifies(user, 'install', '1.0.0');
    await assertRefusesSwap();

    succeeded(await project.tufguard(['unprotect', url], env));
    assertNothingOfOurs(project.dir);
  });
});
