import assert from 'node:assert/strict';
import { existsSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { fileDigest } from '../../dist/guard/tree/contents.js';
import { compare } from '../../dist/guard/tree/files.js';
import { succeeded } from '../support/process.js';
import { BAD, Project, Registry, withComposer, zip } from './support.js';

/** Puts modules inside their host, as SimpleSAMLphp's installer does, and applies the project's patches. */
const PLUGIN = `<?php
class Modules extends Composer\\Installer\\LibraryInstaller {
    public function getInstallPath(Composer\\Package\\PackageInterface $package) {
        return 'vendor/acme/host/modules/' . basename($package->getName());
    }
}
class SitePlugin implements Composer\\Plugin\\PluginInterface {
    public function activate($composer, $io) {
        $composer->getInstallationManager()->addInstaller(new Modules($io, $composer, 'host-module'));
        $composer->getEventDispatcher()->addListener('pre-autoload-dump', function () {
            exec('patch -sN --no-backup-if-mismatch -r - -p1 -d vendor/acme/lib < vendor/acme/kit/lib.patch');
            exec('patch -sN --no-backup-if-mismatch -r - -p1 -d vendor/acme/kit < vendor/acme/kit/own.patch');
        });
    }
    public function deactivate($composer, $io) {}
    public function uninstall($composer, $io) {}
}`;
const patchTo = (line) => `--- a/id.txt\n+++ b/id.txt\n@@ -1 +1 @@\n-good\n+${line}\n`;
const INSTALLED = 'vendor/composer/installed.json';

describe('what an old vendor/ says of other packages', withComposer, () => {
  let registry, project;

  const found = (site) => site.found({ installed: true });
  const change = (site, file, name, fields) =>
    site.edit(file, ({ packages }) =>
      Object.assign(
        packages.find((entry) => entry.name === name),
        fields,
      ),
    );

  before(async () => {
    registry = await Registry.start();
    const add = async (name, files, fields) => registry.add(name, '1.0.0', fields, { bytes: await zip(files) });
    await add(
      'cweagans/composer-patches',
      { 'Site.php': PLUGIN },
      {
        type: 'composer-plugin',
        require: { 'composer-plugin-api': '^2' },
        autoload: { classmap: ['Site.php'] },
        extra: { class: 'SitePlugin', 'plugin-modifies-install-path': true },
      },
    );
    await add('acme/kit', {
      'id.txt': 'good\n',
      'own.patch': patchTo('mended'),
      'lib.patch': patchTo('patched'),
      'libraries.json': '{}',
    });
    await add('acme/lib', { 'id.txt': 'good\n', 'Guard.php': 'guard' });
    await add('acme/host', { 'id.txt': 'host' });
    await add('acme/module', { 'id.txt': 'module' }, { type: 'host-module', require: { 'acme/host': '*' } });
    const names = ['cweagans/composer-patches', 'acme/kit', 'acme/lib', 'acme/module', 'me/own'];
    project = Project.create({
      require: Object.fromEntries(names.map((name) => [name, '*'])),
      repositories: [{ type: 'path', url: 'own', options: { symlink: false } }],
      config: { 'allow-plugins': { 'cweagans/composer-patches': true } },
      extra: {
        patches: { 'acme/lib': { Fix: 'vendor/acme/kit/lib.patch' }, 'acme/kit': { Own: 'vendor/acme/kit/own.patch' } },
        'merge-plugin': { include: ['vendor/*/*/libraries.json'] },
      },
    }).write({ 'own/composer.json': { name: 'me/own', version: '1.0.0' } });
    await project.protect(registry);
    project.configure({ unprotected: 'deny' });
    succeeded(await project.composer(['update']));
  });
  after(() => registry.host.close());

  test('a patch that a package ships, also for itself, and a package inside another, pass', async () => {
    assert.deepEqual(
      ['acme/lib', 'acme/kit', 'acme/host/modules/module'].map((name) => project.installed(name)),
      ['patched', 'mended', 'module'],
    );
    assert.deepEqual(await found(project.copy()), []);
    assert.match(
      succeeded(await project.copy().composer(['install'])).stderr,
      /Nothing to install[^]*5 packages verified\n$/,
    );
  });

  test('a changed patch excuses nothing', async () => {
    const site = project
      .copy()
      .write({ 'vendor/acme/kit/lib.patch': patchTo(BAD), 'vendor/acme/lib/id.txt': `${BAD}\n` });
    site.write({ 'vendor/acme/kit/own.patch': patchTo(BAD), 'vendor/acme/kit/id.txt': `${BAD}\n` });
    const { stderr } = succeeded(await site.composer(['install']));
    assert.deepEqual([site.badFiles(), site.installed('acme/lib')], [[], 'patched'], stderr);
    assert.match(stderr, /5 packages verified\n$/);
  });

  for (const [holder, folder] of Object.entries({ 'changed package': 'acme/kit', stray: 'acme/stray' })) {
    test(`a merged file in a ${holder} declares no source`, async () => {
      const site = project.copy().write({
        [`vendor/${folder}/libraries.json`]: { repositories: [{ type: 'path', url: '../../../fake' }] },
        'fake/composer.json': { name: 'acme/lib' },
        'fake/id.txt': BAD,
      });
      change(site, 'composer.lock', 'acme/lib', { dist: { type: 'path', url: 'fake', reference: 'a' } });
      await site.refuses(['install'], /acme\/lib@1\.0\.0 \(LOCK_SOURCE\)/);
    });
  }

  test('a package inside another is compared, and excuses no other file there', async () => {
    const site = project.copy().write({ 'vendor/acme/host/modules/module/id.txt': BAD, 'vendor/acme/host/x.php': BAD });
    assert.deepEqual(await found(site), ['TREE_MISMATCH acme/host@1.0.0', 'TREE_MISMATCH acme/module@1.0.0']);
  });

  test("the lockfile cannot move one of the project's own packages into a signed one", async () => {
    for (const [fields, paths] of [
      [{ type: 'host-module' }, {}],
      [{ extra: { 'installer-name': '../vendor/acme/lib/more' } }, { 'web/{$name}': ['me/own'] }],
    ]) {
      const site = project.copy().write({ 'vendor/acme/lib/more/x.php': BAD });
      rmSync(join(site.dir, 'vendor/me'), { recursive: true });
      site.edit('composer.json', ({ extra }) => (extra['installer-paths'] = paths));
      change(site, 'composer.lock', 'me/own', fields);
      change(site, INSTALLED, 'me/own', { ...fields, 'install-path': '../acme/lib/more' });
      assert.deepEqual(await found(site), ['TREE_MISMATCH acme/lib@1.0.0']);
    }
  });

  test('a file in another case is the signed one only where the file system takes it for that', async () => {
    const site = project.copy();
    const [signed, renamed] = ['Guard', 'guard'].map((name) => join(site.dir, `vendor/acme/lib/${name}.php`));
    renameSync(signed, renamed);
    assert.deepEqual(await found(site), existsSync(signed) ? [] : ['TREE_MISMATCH acme/lib@1.0.0']);
    const [files, caseless] = [new Map([['guard.php', () => Buffer.from('a')]]), () => true];
    assert.deepEqual(compare(files, { 'Guard.php': fileDigest('a') }, caseless), []);
  });
});
