import assert from 'node:assert/strict';
import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { succeeded } from '../support/process.js';
import { BAD, Project, Registry, withComposer, zip } from './support.js';

const INSTALLED = 'vendor/composer/installed.json';
const PLUGIN = 'tufguard/composer-plugin';

describe("Composer's own records of what is installed", withComposer, () => {
  let registry, project;

  const entryIn = ({ packages }, name) => packages.find((entry) => entry.name === name);
  const record = (site, name, fields) => site.edit(INSTALLED, (data) => Object.assign(entryIn(data, name), fields));
  const found = (site) => site.found({ installed: true });
  const duplicate = (site, from, to) => {
    cpSync(join(project.dir, from), join(site.dir, to), { recursive: true });
    return site;
  };

  const without = (site, folder) => (rmSync(join(site.dir, folder), { recursive: true }), site);

  before(async () => {
    registry = await Registry.start();
    await registry.add('acme/lib', '1.0.0', {}, { bytes: await zip({ 'id.txt': 'good\n', 'b.txt': 'b' }) });
    await registry.add('acme/old', '1.0.0', { 'target-dir': 'Acme/Old' });
    await registry.add('cweagans/composer-patches', '1.0.0');
    project = Project.create({
      require: { 'acme/lib': '*', 'acme/old': '*', 'me/own': '*' },
      repositories: [{ type: 'path', url: 'own', options: { symlink: false } }],
    }).write({ 'own/composer.json': { name: 'me/own', version: '1.0.0' } });
    await project.protect(registry);
    succeeded(await project.composer(['update']));
  });
  after(() => registry.host.close());

  test('an honest tree passes, and nothing is installed twice', async () => {
    assert.deepEqual(await found(project.copy()), []);
    assert.match(
      succeeded(await project.copy().composer(['install'])).stderr,
      /Nothing to install[^]*2 packages verified\n$/,
    );
  });

  test('install-path cannot have a clean copy compared in place of the package', async () => {
    const site = duplicate(project.copy(), 'vendor/acme/lib', 'vendor/acme/lib/clean').write({
      'vendor/acme/lib/id.txt': BAD,
    });
    record(site, 'acme/lib', { 'install-path': '../acme/lib/clean' });
    assert.deepEqual(await found(site), ['TREE_MISMATCH acme/lib@1.0.0']);
  });

  test('nor where installer-paths puts it', async () => {
    const site = without(duplicate(project.copy(), 'vendor/acme/lib', 'web/lib/clean'), 'vendor/acme/lib');
    site.edit('composer.json', ({ extra }) => (extra['installer-paths'] = { 'web/{$name}/': ['vendor:acme'] }));
    record(site, 'acme/lib', { 'install-path': '../../web/lib/clean' }).write({ 'web/lib/id.txt': BAD });
    assert.deepEqual(await found(site), ['TREE_MISMATCH acme/lib@1.0.0']);
  });

  test("another package's install-path hides neither added files nor strays", async () => {
    const added = without(project.copy(), 'vendor/me').write({ 'vendor/acme/lib/more/x.php': BAD });
    record(added, 'me/own', { 'install-path': '../acme/lib/more' });
    assert.deepEqual(await found(added), ['TREE_MISMATCH acme/lib@1.0.0']);
    const stray = record(without(project.copy(), 'vendor/me').write({ 'vendor/acme/stray/x.php': BAD }), 'me/own', {
      'install-path': '..',
    });
    assert.deepEqual(await found(stray), ['STRAY_PACKAGE vendor/acme/stray']);
  });

  test("nor does another package's installer-name", async () => {
    const site = without(project.copy(), 'vendor/me').write({ 'vendor/acme/lib/more/x.php': BAD });
    site.edit('composer.json', ({ extra }) => (extra['installer-paths'] = { 'web/{$name}': ['me/own'] }));
    record(site, 'me/own', { extra: { 'installer-name': '../vendor/acme/lib/more' } });
    assert.deepEqual(await found(site), ['TREE_MISMATCH acme/lib@1.0.0']);
  });

  test('a file beside a target-dir is a stray', async () => {
    const site = project.copy().write({ 'vendor/acme/old/Acme/More.php': BAD });
    assert.deepEqual(await found(site), ['STRAY_PACKAGE vendor/acme/old/Acme/More.php']);
  });

  test('a package that is locked as signed cannot pass as one from an unprotected source', async () => {
    const site = project.copy().write({ 'vendor/acme/lib/id.txt': BAD, 'zips/.keep': '' });
    site.edit('composer.json', ({ repositories }) => repositories.push({ type: 'artifact', url: 'zips' }));
    record(site, 'acme/lib', { dist: { type: 'zip', url: 'zips/lib.zip' } });
    const problems = await found(site);
    const { stderr } = succeeded(await site.composer(['install']));
    assert.deepEqual([problems, site.badFiles()], [['STALE_INSTALL acme/lib@1.0.0'], []], stderr);
  });

  test('a plugin that was switched off, in its entry or its file, is found and put back', async () => {
    const site = record(project.copy(), PLUGIN, { type: 'library' });
    assert.deepEqual(await found(site), [`STALE_INSTALL ${PLUGIN}@1.1.0`]);
    succeeded(await site.composer(['install']));
    assert.equal(entryIn(site.json(INSTALLED), PLUGIN).type, 'composer-plugin');
    succeeded(await site.write({ [`vendor/${PLUGIN}/Plugin.php`]: `<?php // ${BAD}` }).composer(['install']));
    assert.deepEqual([site.badFiles(), await found(site)], [[], []]);
  });

  test('a package that was installed in its own source folder is refused, but not deleted', async () => {
    const site = project.copy().configure({ unprotected: 'deny' });
    record(site, 'me/own', { dist: { type: 'path', url: 'vendor/me/own' } });
    site.editLocked('me/own', ({ dist }) => (dist.url = 'vendor/me/own')).write({ 'vendor/me/own/id.txt': 'mine' });
    await site.refuses(['install'], /me\/own@1\.0\.0 \(UNPROTECTED\)/);
    assert.equal(site.installed('me/own'), 'mine');
  });

  test('a lockfile entry that --no-dev keeps from the lock gate declares no patch', async () => {
    const site = project.copy().configure({ unprotected: 'deny' });
    site.write({
      'vendor/acme/lib/id.txt': `${BAD}\n`,
      'vendor/x.patch': `--- a/id.txt\n+++ b/id.txt\n@@ -1 +1 @@\n-good\n+${BAD}\n`,
    });
    const extra = { patches: { 'acme/lib': { Fix: 'vendor/x.patch' } } };
    site.edit('composer.lock', (lock) =>
      lock['packages-dev'].push({ ...registry.versions.get('cweagans/composer-patches')[0], extra }),
    );
    const { stderr } = succeeded(await site.composer(['install', '--no-dev']));
    assert.equal(site.installed('acme/lib'), 'good', stderr);
  });
});
