import assert from 'node:assert/strict';
import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { succeeded } from '../support/process.js';
import { tarball } from '../support/tarball.js';
import { BAD, Project, Registry, withComposer, zip } from './support.js';

/** Does for one type what composer/installers does, and applies patches as version 1 of composer-patches does. */
const PLUGIN = `<?php
class Site extends Composer\\Installer\\LibraryInstaller {
    public function getInstallPath(Composer\\Package\\PackageInterface $package) {
        return 'web/modules/contrib/' . basename($package->getName());
    }
}
class SitePlugin implements Composer\\Plugin\\PluginInterface {
    public function activate($composer, $io) {
        $composer->getInstallationManager()->addInstaller(new Site($io, $composer, 'drupal-module'));
        $composer->getEventDispatcher()->addListener('post-package-install', function ($event) use ($composer) {
            $package = $event->getOperation()->getPackage();
            $folder = $composer->getInstallationManager()->getInstallPath($package);
            foreach ($composer->getPackage()->getExtra()['patches'][$package->getName()] ?? [] as $url) {
                $patch = popen('patch -s -p1 -d ' . escapeshellarg($folder), 'w');
                fwrite($patch, file_get_contents($url));
                pclose($patch);
                file_put_contents("$folder/PATCHES.txt", $url);
            }
        });
    }
    public function deactivate($composer, $io) {}
    public function uninstall($composer, $io) {}
}`;
const patchOf = (file) => `--- a/${file}\n+++ b/${file}\n@@ -1,2 +1,2 @@\n-one\n+patched\n two\n`;
const TOKEN = 'web/modules/contrib/token';

describe('the tree gate for Composer', withComposer, () => {
  let registry, project;

  before(async () => {
    registry = await Registry.start();
    const autoload = { classmap: ['Site.php'] };
    const extra = { class: 'SitePlugin', 'plugin-modifies-install-path': true };
    const plugin = { type: 'composer-plugin', require: { 'composer-plugin-api': '^2' }, autoload, extra };
    await registry.add('cweagans/composer-patches', '1.0.0', plugin, { bytes: await zip({ 'Site.php': PLUGIN }) });
    const files = { 'token/a.php': 'one\ntwo\n', 'token/b.php': 'one\ntwo\n', 'token/src/c.php': 'c' };
    await registry.add('drupal/token', '1.0.0', { type: 'drupal-module' }, { bytes: await zip(files) });
    await registry.add('acme/lib', '1.0.0');
    await registry.add('acme/meta', '1.0.0', { type: 'metapackage', dist: undefined });
    const bytes = tarball({ name: 'tar' }, { 'id.txt': 'tar' });
    await registry.add('acme/tar', '1.0.0', { dist: { type: 'tar', url: `${registry.url}dists/x.tar.gz` } }, { bytes });
    registry.host.route('dists/x.tar.gz', bytes);
    registry.host.route('remote.patch', patchOf('b.php'));
    const names = ['cweagans/composer-patches', 'drupal/token', 'acme/lib', 'acme/meta', 'acme/tar'];
    project = Project.create({
      require: Object.fromEntries(names.map((name) => [name, '*'])),
      config: { 'allow-plugins': { 'cweagans/composer-patches': true } },
      extra: {
        'installer-paths': {
          'web/modules/contrib/{$name}': ['type:drupal-module'],
          'web/modules/custom/{$name}': ['type:drupal-custom-module'],
        },
        patches: { 'drupal/token': { Local: 'local.patch', Remote: `${registry.url}remote.patch` } },
      },
    }).write({ 'local.patch': patchOf('a.php'), 'web/modules/custom/mine/mine.php': 'mine' });
    await project.protect(registry);
    assert.match(succeeded(await project.composer(['update'])).stderr, /\ntufguard: 5 packages verified\n$/);
  });
  after(() => registry.host.close());

  test('a patched site passes, each archive is fetched once, and nothing is installed twice', async () => {
    assert.deepEqual([project.text(`${TOKEN}/a.php`), project.text(`${TOKEN}/b.php`)], Array(2).fill('patched\ntwo\n'));
    assert.equal(registry.host.requests.filter(({ path }) => path.startsWith('dists/')).length, 4);
    const { stderr } = succeeded(await project.copy().composer(['install']));
    assert.match(stderr, /Nothing to install[^]*\ntufguard: 5 packages verified\n$/);
    const stranger = new Project(project.copy().dir);
    const { found, verified, changed } = await stranger.check(['--installed']);
    assert.deepEqual({ found, verified, changed }, { found: [], verified: 5, changed: [] });
  });

  test('check --installed finds changed, added and missing files, and strays, wherever packages lie', async () => {
    const site = project.copy().write({
      [`${TOKEN}/a.php`]: `patched\ntwo\n${BAD}`,
      'vendor/acme/lib/extra.php': BAD,
      'vendor/acme/stray/x.php': BAD,
      'vendor/cweagans/composer-patches/more.php': BAD,
      'web/modules/contrib/stray/stray.info.yml': BAD,
      'vendor/tufguard/composer-plugin/Plugin.php': '<?php',
    });
    rmSync(join(site.dir, 'vendor/acme/tar/id.txt'));
    assert.deepEqual(await site.found(), []);
    assert.deepEqual(await site.found({ installed: true }), [
      'STRAY_PACKAGE vendor/acme/stray',
      'STRAY_PACKAGE web/modules/contrib/stray',
      'TREE_MISMATCH acme/lib@1.0.0',
      'TREE_MISMATCH acme/tar@1.0.0',
      'TREE_MISMATCH cweagans/composer-patches@1.0.0',
      'TREE_MISMATCH drupal/token@1.0.0',
      'TREE_MISMATCH tufguard/composer-plugin@1.1.0',
    ]);
    const { problems } = await site.check(['--installed']);
    assert.deepEqual(problems.flatMap(({ details }) => details).sort(), [
      'added   extra.php',
      'added   more.php',
      'changed Plugin.php',
      'changed a.php',
      'missing id.txt',
    ]);
  });

  test('only a file passes as the report of patches', async () => {
    const site = project.copy();
    rmSync(join(site.dir, TOKEN, 'PATCHES.txt'));
    site.write({ [`${TOKEN}/PATCHES.txt/x.php`]: BAD });
    assert.deepEqual(await site.found({ installed: true }), ['TREE_MISMATCH drupal/token@1.0.0']);
  });

  test('an install replaces the packages that differ and no others, and names a stray', async () => {
    const site = project.copy().write({
      [`${TOKEN}/src/c.php`]: BAD,
      'vendor/acme/lib/extra.php': BAD,
      'vendor/cweagans/composer-patches/extra.php': BAD,
      'web/modules/contrib/stray/stray.info.yml': 'mine',
    });
    const { stderr } = succeeded(await site.composer(['install', '--no-scripts']));
    assert.match(stderr, /acme\/lib@1\.0\.0 and 2 others did not pass \(TREE_MISMATCH\)[^]*3 installs, 0 updates/);
    assert.match(
      stderr,
      /warning: web\/modules\/contrib\/stray belongs to no installed package.*\ntufguard: 5 packages verified\n$/,
    );
    assert.deepEqual([site.badFiles(), site.text(`${TOKEN}/src/c.php`)], [[], 'c']);
  });

  test('what a script changes is not called verified, and is not installed again for that', async () => {
    const site = project
      .copy()
      .edit('composer.json', ({ scripts }) => (scripts['post-install-cmd'] = 'echo x > vendor/acme/lib/id.txt'));
    const line = /\ntufguard: 4 packages verified, 1 changed after unpacking \(acme\/lib@1\.0\.0\)\n$/;
    assert.match(succeeded(await site.composer(['install'])).stderr, line);
    assert.match(succeeded(await site.composer(['install'])).stderr, /Nothing to install/);
  });

  test('a revoked version leaves the disk, but a folder with a checkout in it stays', async (t) => {
    const [site, working] = [project.copy(), project.copy().write({ 'vendor/acme/lib/.git/HEAD': 'mine' })];
    await working.refuses(['install'], /acme\/lib@1\.0\.0 \(TREE_MISMATCH\)[^]*may hold work of yours/);
    assert.equal(working.text('vendor/acme/lib/.git/HEAD'), 'mine');
    t.after(await registry.revoke('acme/lib', '1.0.0'));
    await site.refuses(['install'], /refused acme\/lib@1\.0\.0 \(UNSIGNED\)/);
    assert.deepEqual([site.installed('acme/lib'), site.installed('acme/tar')], [undefined, 'tar']);
  });

  test("going back from a path repository's checkout to the release removes the link, and nothing behind it", async () => {
    const site = project
      .copy()
      .write({ 'lib/composer.json': { name: 'acme/lib', version: '1.0.0' }, 'lib/.git/mine': 'mine' });
    site.edit('composer.json', ({ repositories }) =>
      repositories.unshift({ type: 'path', url: 'lib', options: { reference: 'config' } }),
    );
    succeeded(await site.composer(['update', 'acme/lib']));
    assert.equal(site.text('vendor/acme/lib/.git/mine'), 'mine');
    site.write({ 'composer.json': project.text('composer.json'), 'composer.lock': project.text('composer.lock') });
    assert.match(succeeded(await site.composer(['install'])).stderr, /5 packages verified\n$/);
    assert.deepEqual([site.installed('acme/lib'), site.text('lib/.git/mine')], ['acme/lib@1.0.0', 'mine']);
  });

  test('a vendor/ from before protect is compared, also where the plugin comes too late to start afresh', async () => {
    const old = Project.create({ require: { 'acme/lib': '*' }, repositories: [registry.entry()] });
    succeeded(await old.composer(['update']));
    await old.write({ 'vendor/acme/lib/id.txt': BAD }).protect(registry);
    await old.refuses(['install', '--no-scripts'], /refused acme\/lib@1\.0\.0 \(TREE_MISMATCH\)/);
    assert.match(
      succeeded(await old.composer(['install', '--no-scripts'])).stderr,
      /\ntufguard: 1 package verified\n$/,
    );
  });

  test('a run that writes no tree does not say verified, and check reads a lockfile in a folder below', async () => {
    const site = project.copy().write({ 'vendor/acme/lib/id.txt': 'edited' });
    assert.match(
      succeeded(await site.composer(['update', '--no-install'])).stderr,
      /5 packages passed the lock gate\n$/,
    );
    assert.ok(existsSync(join(site.dir, 'vendor/acme/lib')));
    site.write({
      'tools/composer.json': { repositories: [registry.entry()] },
      'tools/composer.lock': { packages: [{ ...registry.versions.get('acme/lib')[0], version: '9.0.0' }] },
    });
    assert.deepEqual(await site.found(), ['UNSIGNED acme/lib@9.0.0']);
  });
});
