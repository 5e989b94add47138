import assert from 'node:assert/strict';
import { chmodSync, mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { succeeded, tempDir, which } from '../support/process.js';
import { answering, archiveOf, BAD, badSource, Project, Registry, withComposer } from './support.js';

describe('Composer under protection', withComposer, () => {
  let registry, next, project, source;
  const LIB = 'dists/acme/lib/1.0.0.zip';
  const swapArchive = async (t) => t.after(registry.host.route(LIB, await archiveOf('acme/lib', '1.0.0', true)));

  before(async () => {
    [registry, next, source] = await Promise.all([
      Registry.start(),
      Registry.start({ signed: false }),
      badSource('acme/lib'),
    ]);
    await registry.add('acme/lib', '1.0.0', { source, autoload: { 'psr-4': { 'Acme\\': 'src/' } } });
    await registry.add('acme/app', '1.0.0', { require: { 'acme/lib': '^1.0' } });
    await registry.add('acme/meta', '1.0.0', { type: 'metapackage', dist: undefined, require: { 'acme/app': '*' } });
    await registry.add('acme/extra', 'v2.1-p1');
    await next.add('acme/lib', '1.9.0');
    next.host.route('dists/acme/lib/1.9.0.zip', await archiveOf('acme/lib', '1.9.0', true));
    next.versions.get('acme/lib')[0].dist.shasum = '';
    next.put('p2/acme/lib.json', JSON.stringify({ packages: { 'acme/lib': next.versions.get('acme/lib') } }));
    project = await Project.installed(registry, { require: { 'acme/meta': '*' }, repositories: [next.entry()] });
  });
  after(() => Promise.all([registry.host.close(), next.host.close()]));

  test('update installs the signed packages, and records them as Composer does without tufguard', async () => {
    assert.equal(project.installed('acme/lib'), 'acme/lib@1.0.0');
    const plain = Project.create({ require: { 'acme/meta': '*' }, repositories: [registry.entry()] });
    succeeded(await plain.composer(['update']));
    for (const file of ['composer.lock', 'vendor/composer/installed.json']) {
      const { packages } = project.json(file);
      assert.deepEqual(
        packages.filter(({ name }) => name.startsWith('acme/')),
        plain.json(file).packages,
      );
    }
  });

  for (const flags of [[], ['--no-plugins'], ['--no-scripts']]) {
    test(`a fresh clone verifies with "${['install', ...flags].join(' ')}"`, async (t) => {
      const honest = project.clone();
      const { stderr } = succeeded(await honest.composer(['install', ...flags]));
      assert.equal(honest.installed('acme/lib'), 'acme/lib@1.0.0');
      assert.match(stderr, /\ntufguard: 3 packages verified\n$/);
      assert.doesNotMatch(stderr, /not up to date/);

      await swapArchive(t);
      await project.clone().refuses(['install', ...flags], /refused acme\/lib@1\.0\.0 \(ARCHIVE_MISMATCH\)/);
    });
  }

  test('a fresh clone with both --no-plugins and --no-scripts is not protected', async (t) => {
    await swapArchive(t);
    const clone = project.clone().editLocked('acme/lib', (entry) => (entry.dist.shasum = ''));
    succeeded(await clone.composer(['install', '--no-plugins', '--no-scripts']));
    assert.equal(clone.installed('acme/lib'), BAD);
  });

  test('what an edited lockfile left in vendor/ is replaced after the lockfile is restored', async () => {
    const clone = project
      .clone()
      .editLocked('acme/lib', (entry) => (entry.dist = next.versions.get('acme/lib')[0].dist));
    clone.editLocked('acme/app', (entry) => (entry.autoload = { files: ['id.txt'] }));
    succeeded(await clone.composer(['install', '--no-plugins', '--no-scripts']));
    clone.write({ 'composer.lock': project.text('composer.lock') });
    const { stderr } = succeeded(await clone.composer(['install']));
    assert.match(stderr, /to install afresh: acme\/app@1\.0\.0 and 1 other did not pass \(STALE_INSTALL\)/);
    assert.match(stderr, /2 installs, 0 updates[^]*\ntufguard: 3 packages verified\n$/);
    assert.deepEqual(clone.badFiles(), []);
    assert.doesNotMatch(clone.text('vendor/composer/installed.json'), /id\.txt/);
  });

  test('require verifies the new package, in one Node process', async () => {
    const clone = project.clone();
    succeeded(await clone.composer(['install']));
    registry.host.requests.length = 0;
    const { stderr } = succeeded(await clone.composer(['require', 'acme/extra']));
    assert.equal(clone.installed('acme/extra'), 'acme/extra@v2.1-p1');
    assert.match(stderr, /tufguard: 4 packages verified/);
    assert.equal(registry.host.requests.filter(({ path }) => path === 'metadata/timestamp.json').length, 1);
  });

  test('a refused archive does not stay in the cache, and one swapped in the cache is refused', async () => {
    const first = project.clone();
    const undo = registry.host.route(LIB, await archiveOf('acme/lib', '1.0.0', true));
    await first.refuses(['install', '--download-only'], /ARCHIVE_MISMATCH/).finally(undo);
    succeeded(await first.composer(['install']));

    const cache = join(first.home, 'composer/cache/files/acme/lib');
    for (const file of readdirSync(cache)) writeFileSync(join(cache, file), await archiveOf('acme/lib', '1.0.0', true));
    registry.host.requests.length = 0;
    await project.clone(first.home).refuses(['install'], /ARCHIVE_MISMATCH/);
    assert.ok(!registry.host.requests.some(({ path }) => path === LIB));
  });

  test('an endless archive is cut off at its signed length', async (t) => {
    t.after(registry.host.fault(LIB, 'endless'));
    // Also when an unverified download is under way first.
    await next.add('aaa/first', '1.0.0');
    const args = ['require', 'aaa/first:*'];
    const { stdout } = await project
      .clone()
      .refuses(args, /Downloading aaa[^]*Downloading acme\/lib[^]*\ntufguard: refused[^]*more bytes than that/);
    assert.equal(stdout, '');
  });

  test('an edited index is refused', async (t) => {
    const index = JSON.stringify({ packages: { 'acme/lib': next.versions.get('acme/lib') } });
    t.after(registry.host.route('p2/acme/lib.json', index));
    const clone = project.clone();
    await clone.refuses(['update'], /p2\/acme\/lib\.json \(INDEX_MISMATCH\)/);
    assert.equal(clone.text('composer.lock'), project.text('composer.lock'));
  });

  test('a 304 or 403 does not bring back an index that Composer cached', async (t) => {
    // Before protection, Composer caches an index that offers a bad version.
    const plain = Project.create({ require: { 'acme/lib': '*' }, repositories: [registry.entry()] });
    const stale = JSON.stringify({ packages: { 'acme/lib': next.versions.get('acme/lib') } });
    const undo = registry.host.route('p2/acme/lib.json', (request, response) =>
      response.writeHead(200, { 'last-modified': new Date().toUTCString() }).end(stale),
    );
    succeeded(await plain.composer(['update', '--no-install']).finally(undo));

    for (const [status, reason] of [
      [304, /HTTP_STATUS/],
      [403, /NOT_FOUND/],
    ]) {
      t.after(registry.host.route('p2/acme/lib.json', answering(status)));
      const clone = project.clone(plain.home);
      await clone.refuses(['update'], reason);
      assert.equal(clone.text('composer.lock'), project.text('composer.lock'));
    }
  });

  test('a 404 for a signed index does not fall through to the next repository', async (t) => {
    t.after(registry.host.route('p2/acme/lib.json', answering(404)));
    const clone = project.clone();
    await clone.refuses(['update'], /p2\/acme\/lib\.json \(NOT_FOUND\)/);
    assert.equal(clone.text('composer.lock'), project.text('composer.lock'));
  });

  test('an index that is served but not signed is not used', async (t) => {
    const versions = [{ ...next.versions.get('acme/lib')[0], name: 'acme/unsigned' }];
    t.after(registry.host.route('p2/acme/unsigned.json', JSON.stringify({ packages: { 'acme/unsigned': versions } })));
    await project.clone().refuses(['require', 'acme/unsigned:*'], /could not be found in any version/);
  });

  test('a repository ahead of the protected one cannot supply its names', async () => {
    const clone = project.clone().edit('composer.json', ({ repositories }) => repositories.unshift(next.entry()));
    await clone.refuses(['update'], /refused acme\/lib@1\.9\.0 \(UNSIGNED\)/);
    await clone.refuses(['update', '--no-install'], /UNSIGNED/);
  });

  test('a missing archive does not fall back to git', async (t) => {
    t.after(registry.host.route(LIB, answering(404)));
    const { output } = await project.clone().refuses(['install'], /could not be downloaded/);
    assert.doesNotMatch(output, /trying to download from source/);
  });

  test('--prefer-source installs the archive, and reinstall from git is refused', async () => {
    const clone = project.clone();
    assert.match(succeeded(await clone.composer(['install', '--prefer-source'])).stderr, /come from their archives/);
    assert.equal(clone.installed('acme/lib'), 'acme/lib@1.0.0');
    assert.match(succeeded(await clone.composer(['install'])).stderr, /Nothing to install/);
    await clone.refuses(['reinstall', '--prefer-source', 'acme/lib'], /SOURCE_INSTALL/);
  });

  test('a git checkout in vendor/ is not taken for verified, and an update does not replace the work in it', async () => {
    await registry.add('acme/work', '1.0.0', { source: await badSource('acme/work') });
    const clone = project.clone().configure({ policy: [{ pattern: 'acme/work', action: 'allow' }] });
    succeeded(await clone.composer(['require', '--prefer-source', 'acme/work:^1.0']));
    clone.configure({}).write({ 'vendor/acme/work/id.txt': 'mine' });
    await clone.refuses(['install'], /refused acme\/work@1\.0\.0 \(STALE_INSTALL\)/);
    await registry.add('acme/work', '1.1.0', { source: await badSource('acme/work') });
    const { code, output } = await clone.composer(['update']);
    assert.notEqual(code, 0);
    assert.match(output, /refused acme\/work@1\.0\.0 \(STALE_INSTALL\)/);
    assert.equal(clone.installed('acme/work'), 'mine');
  });

  test('a lockfile with a changed URL is refused before anything is fetched from there', async () => {
    const dist = next.versions.get('acme/lib')[0].dist;
    const clone = project.clone().editLocked('acme/lib', (entry) => (entry.dist = dist));
    next.host.requests.length = 0;
    await clone.refuses(['install'], /refused acme\/lib@1\.0\.0 \(LOCK_SOURCE\)/);
    await clone.refuses(['install', '--no-scripts'], /LOCK_SOURCE/);
    assert.ok(!next.host.requests.some(({ path }) => path.endsWith('.zip')));
  });

  test('a revoked version is refused in the lockfile, also when installed, and left out of the index', async (t) => {
    await registry.add('acme/tool', '1.0.0');
    await registry.add('acme/tool', '1.1.0');
    const clone = project.clone();
    succeeded(await clone.composer(['require', 'acme/tool:^1.0']));
    assert.equal(clone.installed('acme/tool'), 'acme/tool@1.1.0');

    t.after(await registry.revoke('acme/tool', '1.1.0'));
    await clone.refuses(['install'], /refused acme\/tool@1\.1\.0 \(UNSIGNED\)/);
    succeeded(await clone.composer(['update', 'acme/tool']));
    assert.equal(clone.installed('acme/tool'), 'acme/tool@1.0.0');
    await clone.refuses(['require', 'acme/tool:1.1.0'], /not shown these .*acme\/tool@1\.1\.0 \(UNSIGNED\)/);
  });

  test('expired metadata is refused, with everything cached', async (t) => {
    const warm = project.clone();
    succeeded(await warm.composer(['install']));
    registry.tuf.spoil('timestamp', 'expired');
    t.after(() => registry.tuf.publish());
    const clone = project.clone(warm.home);
    await clone.refuses(['install'], /\(EXPIRED\)/);
    assert.equal(clone.installed('acme/lib'), undefined);
  });

  test('with the network disabled, a warm cache installs and a cold one is refused', async () => {
    const offline = { COMPOSER_DISABLE_NETWORK: '1' };
    registry.host.requests.length = 0;
    assert.match(
      succeeded(await project.clone(project.home).composer(['install'], offline)).stderr,
      /3 packages verified/,
    );
    await project.clone().refuses(['install'], /OFFLINE/, offline);
    assert.deepEqual(registry.host.requests, []);
  });

  test('without Node it fails and says so, but commands that fetch nothing work', async () => {
    const PATH = tempDir('bin');
    for (const program of ['php', 'unzip', 'sh', 'stty'].filter(which))
      symlinkSync(which(program), join(PATH, program));
    const clone = project.clone();
    // A package's own "node" does not count.
    mkdirSync(join(clone.dir, 'vendor/bin'), { recursive: true });
    clone.write({ 'vendor/bin/node': '#!/bin/sh\n' });
    chmodSync(join(clone.dir, 'vendor/bin/node'), 0o755);
    await clone.refuses(['install'], /NODE_MISSING.*needs Node\.js 20\.19/, { PATH });
    assert.equal(clone.installed('acme/lib'), undefined);
    succeeded(await project.composer(['dump-autoload'], { PATH }));
  });

  test('a guard that dies stops the install', async () => {
    const clone = project.clone().write({ '.pki/tufguard/guard.cjs': 'process.exit(0)' });
    await clone.refuses(['install'], /GUARD_LOST/);
    assert.equal(clone.installed('acme/lib'), undefined);
  });
});
