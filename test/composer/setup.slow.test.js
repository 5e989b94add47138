import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { globSync } from 'tinyglobby';
import { composer } from '../../dist/managers/composer/manager.js';
import { contentHash } from '../../dist/managers/composer/content-hash.js';
import { planHook, protect, unprotect, updateProtection } from '../../dist/tasks/protect.js';
import { Edits } from '../../dist/project/edit.js';
import { requireProject } from '../../dist/project/project.js';
import { succeeded, tempDir, TOP } from '../support/process.js';
import { archiveOf, BAD, Project, Registry, withComposer, zip } from './support.js';

process.env.TUFGUARD_CACHE_DIR = tempDir('cache');
process.env.COMPOSER_HOME = tempDir('composer');

const isFresh = (project) =>
  project.json('composer.lock')['content-hash'] === contentHash(project.text('composer.json'));

describe('protecting a Composer project', () => {
  let registry;
  const protectIn = (project, other = registry) =>
    protect(project.dir, other.url, { root: other.rootFile(), manager: 'composer' });
  const withLock = (text) =>
    new Project().write({
      'composer.json': text,
      'composer.lock': { 'content-hash': contentHash(text.replace(/^\ufeff/, '')), packages: [] },
    });

  before(async () => {
    registry = await Registry.start();
    await registry.add('acme/lib', '1.0.0');
    await registry.add('acme/lib', '1.10.0');
    await registry.add('acme/lib', '2.0.0-beta1');
    await registry.add('zeta/lib', '1.0.0');
  });
  after(() => registry.host.close());

  test('the hook lists every file of the plugin', () => {
    const files = globSync('composer/**', { cwd: join(TOP, 'dist/hook') });
    assert.deepEqual([...composer.hookFiles('.')].sort(), [...files, 'guard.cjs'].sort());
  });

  test('an installed project keeps an up-to-date lockfile through protect and unprotect', withComposer, async () => {
    const project = Project.create({ require: { 'acme/lib': '*', 'zeta/lib': '*' }, repositories: [registry.entry()] });
    succeeded(await project.composer(['update']));
    const original = project.text('composer.lock');
    await project.protect(registry);

    const clone = project.clone();
    succeeded(await clone.composer(['update']));
    assert.equal(project.text('composer.lock'), clone.text('composer.lock'));
    succeeded(await clone.composer(['status']));
    succeeded(await clone.composer(['validate', '--no-check-publish']));

    succeeded(await clone.tufguard(['unprotect', registry.url]));
    assert.equal(clone.text('composer.lock'), original);
    assert.equal(existsSync(join(clone.dir, '.pki')), false);
    assert.doesNotMatch(succeeded(await clone.composer(['install'])).output, /not up to date|verified/);
  });

  const manifest = {
    name: 'my/site',
    repositories: { a: { type: 'composer', url: 'https://a.example.com' } },
    scripts: { 'pre-install-cmd': ['echo é'] },
  };
  const layouts = {
    'four spaces': `${JSON.stringify(manifest, null, 4)}\n`,
    'tabs, CRLF and a BOM': `\ufeff${JSON.stringify(manifest, null, '\t')}\n`.replaceAll('\n', '\r\n'),
    'one line': JSON.stringify(manifest),
  };
  for (const [name, text] of Object.entries(layouts)) {
    test(`composer.json keeps its layout: ${name}`, async () => {
      const project = withLock(text);
      await protectIn(project);
      const edited = project.text('composer.json');
      const data = JSON.parse(edited.replace(/^\ufeff/, ''));
      assert.deepEqual(Object.keys(data.repositories), ['tufguard', new URL(registry.url).host, 'a']);
      assert.deepEqual(data.scripts['pre-install-cmd'], ['Tufguard\\Composer\\Hook::run', 'echo é']);
      assert.equal(project.json('composer.lock')['content-hash'], contentHash(JSON.stringify(data)));
      if (name === 'one line') assert.doesNotMatch(edited, /\n/);
      else if (name === 'four spaces') assert.equal(edited, `${JSON.stringify(data, null, 4)}\n`);
      else assert.equal(edited, `\ufeff${JSON.stringify(data, null, '\t')}\n`.replaceAll('\n', '\r\n'));

      const edits = new Edits();
      planHook(edits, project.dir, 'composer');
      assert.deepEqual(edits.pending(project.dir), []);
    });
  }

  test('single scripts, empty lists for objects and a ban on plugins are kept in meaning', async () => {
    const project = withLock(
      JSON.stringify({
        require: [],
        autoload: [],
        scripts: { 'pre-update-cmd': 'x' },
        config: { 'allow-plugins': false },
      }),
    );
    await protectIn(project);
    const { require, scripts, config } = project.json('composer.json');
    assert.deepEqual(require, { 'tufguard/composer-plugin': '^1.0' });
    assert.equal(scripts['pre-update-cmd'][1], 'x');
    assert.deepEqual(Object.entries(config['allow-plugins']), [
      ['tufguard/composer-plugin', true],
      ['*', false],
    ]);
  });

  test('plugins that the user allows everywhere stay allowed', async (t) => {
    const settings = new Project(process.env.COMPOSER_HOME);
    const allowed = async () => {
      const packages = [{ name: 'acme/plugin', version: '1.0.0', type: 'composer-plugin' }];
      const project = withLock('{}').write({ 'composer.lock': { packages } });
      await protectIn(project);
      return project.json('composer.json').config['allow-plugins']['acme/plugin'];
    };
    assert.equal(await allowed(), undefined);
    settings.write({ 'config.json': { config: { 'allow-plugins': true } } });
    t.after(() => settings.write({ 'config.json': {} }));
    assert.equal(await allowed(), true);
  });

  test("a package that php-tuf's plugin shared with a merged file stays locked", async () => {
    const require = { 'php-tuf/composer-integration': '*' };
    const packages = [
      { name: 'acme/lib', version: '1.0.0' },
      { name: 'php-tuf/composer-integration', version: '1.0.0', require: { 'acme/lib': '*', 'zeta/lib': '*' } },
      { name: 'zeta/lib', version: '1.0.0' },
    ];
    const project = new Project().write({
      'composer.json': { require, extra: { 'merge-plugin': { include: ['more.json'] } } },
      'more.json': { require: { 'acme/lib': '*' } },
      'composer.lock': { packages },
    });
    await protectIn(project);
    const names = project.json('composer.lock').packages.map(({ name }) => name);
    assert.deepEqual(names, ['acme/lib', 'tufguard/composer-plugin']);
  });

  test('neither the content-hash nor an old autoloader writes code into the autoloader', withComposer, async () => {
    const project = await Project.installed(registry, { require: { 'acme/lib': '*' } });
    const [clone, code] = [project.clone(), `X;'${BAD}';X`];
    clone.edit('composer.lock', (lock) => (lock['content-hash'] = code));
    project.write({ 'vendor/autoload.php': `<?php return ComposerAutoloaderInit${code}::getLoader();` });
    for (const checkout of [clone, project]) {
      succeeded(await checkout.composer(['install', '--no-scripts']));
      assert.deepEqual(checkout.badFiles(), []);
      assert.match(checkout.text('vendor/autoload.php'), /ComposerAutoloaderInit\w+::/);
    }
  });

  test('a lockfile that was out of date still says so', async () => {
    const project = withLock('{}').write({ 'composer.json': { require: { 'acme/lib': '*' } } });
    await protectIn(project);
    assert.equal(isFresh(project), false);
  });

  test('--update and unprotecting one of two repositories keep the lockfile up to date', async (t) => {
    const second = await Registry.start();
    t.after(() => second.host.close());
    const project = withLock('{}');
    await protectIn(project);
    await protectIn(project, second);
    second.tuf.rotate('root').publish();
    project.write({ '.pki/tufguard/composer/Pipe.php': 'old' });
    const { files } = await updateProtection(project.dir, undefined, {});
    assert.ok(
      ['.pki/tufguard/composer/Pipe.php', 'composer.json'].every((file) => files.includes(file)),
      files.join(),
    );
    assert.ok(isFresh(project));
    unprotect(project.dir, second.url);
    assert.ok(isFresh(project));
    assert.match(project.text('composer.lock'), /tufguard\/composer-plugin/);
  });

  test('inspect finds the newest release, a named version or a range', async (t) => {
    const project = withLock('{}');
    await protectIn(project);
    const view = composer.view(requireProject(project.dir), {});
    t.after(() => view.guard.close());
    const seen = async (version) => {
      const { target, refusal } = await view.inspect('acme/lib', version);
      return target?.path ?? refusal.code;
    };
    assert.deepEqual(await Promise.all([undefined, 'v2.0-b1', '<1.5', '3.0.0'].map(seen)), [
      'acme/lib/1.10.0.0',
      'acme/lib/2.0.0.0-beta1',
      'acme/lib/1.0.0.0',
      'UNSIGNED',
    ]);
  });
});

describe("a project with php-tuf's plugin, and a repository laid out like Drupal's", withComposer, () => {
  let registry, project, url;
  const ARCHIVE = 'files/projects/token-1.9.zip';

  before(async () => {
    // No consistent snapshots, hash-prefix bins, a `*` that crosses `/`, indexes outside the repository's path.
    registry = await Registry.start({ consistentSnapshot: false });
    const { tuf, host } = registry;
    url = `${host.url}8`;
    tuf.delegate('bins', { paths: ['*'] });
    for (const digit of '0123456789abcdef') tuf.delegate(`bin_${digit}`, { from: 'bins', hashPrefixes: [digit] });
    const sign = (path, content) =>
      tuf.addTarget(path, content, { role: `bin_${createHash('sha256').update(path).digest('hex')[0]}` });
    const root = JSON.stringify({
      packages: [],
      'metadata-url': '/files/8/p2/%package%.json',
      'available-package-patterns': ['drupal/*'],
      search: '/8/search.json?s=%query%',
    });
    const bytes = await archiveOf('drupal/token', '1.9.0');
    const token = {
      name: 'drupal/token',
      version: '1.10.0',
      version_normalized: '1.10.0.0',
      dist: { type: 'zip', url: `${host.url}revoked.zip` },
      bin: ['x'],
    };
    const older = {
      version: '1.9.0',
      version_normalized: '1.9.0.0',
      dist: { type: 'zip', url: host.url + ARCHIVE },
      bin: '__unset',
    };
    tuf.removeTarget('packages.json');
    sign('packages.json', root);
    sign(
      'files/8/p2/drupal/token.json',
      JSON.stringify({ packages: { 'drupal/token': [token, older] }, minified: 'composer/2.0' }),
    );
    sign('drupal/token/1.9.0.0', bytes);
    tuf.publish();
    host.route('8/packages.json', root);
    host.route(ARCHIVE, bytes);

    // Stand-ins for that plugin and what it needs, of which the project also uses one.
    const inline = [];
    for (const [name, require] of [
      ['php-tuf/composer-integration', { 'php-tuf/php-tuf': '*', 'psr/log': '*' }],
      ['php-tuf/php-tuf'],
      ['psr/log'],
    ]) {
      inline.push({
        name,
        version: '0.1.0',
        require,
        dist: { type: 'zip', url: `https://example.com/${name}.zip` },
        type: 'metapackage',
      });
    }
    const plugin = await zip({ 'P.php': '<?php' });
    host.route('plugin.zip', plugin);
    Object.assign(inline[0], {
      type: 'composer-plugin',
      dist: { type: 'zip', url: `${host.url}plugin.zip` },
      extra: { class: 'Gone' },
    });
    inline[0].require['composer-plugin-api'] = '^2.0';
    project = Project.create({
      require: { 'drupal/token': '1.9.0', 'php-tuf/composer-integration': '*', 'psr/log': '*' },
      repositories: [
        { type: 'composer', url, tuf: { 'metadata-url': host.metadataUrl, 'max-bytes': 500000 } },
        { type: 'package', package: inline },
      ],
      config: { 'allow-plugins': { 'php-tuf/composer-integration': true } },
    }).write({ 'tuf/127.0.0.1.json': tuf.root() });
    succeeded(await project.composer(['update', '--no-plugins']));
    project.editLocked(
      'drupal/token',
      (entry) => (entry['transport-options'] = { tuf: { repository: url, target: 'drupal/token/1.9.0.0' } }),
    );
    succeeded(await project.tufguard(['protect', url, '--manager', 'composer']));
  });
  after(() => registry.host.close());

  test('one command moves it over, for a fresh clone and for the old vendor folder', async () => {
    assert.deepEqual(
      project.json('composer.lock').packages.map(({ name }) => name),
      ['drupal/token', 'psr/log', 'tufguard/composer-plugin'],
    );
    for (const checkout of [project.clone(), project]) {
      const { stderr } = succeeded(await checkout.composer(['install']));
      assert.match(stderr, /tufguard: 1 package verified, 1 from unprotected sources/);
      assert.doesNotMatch(stderr, /not up to date/);
      assert.equal(existsSync(join(checkout.dir, 'vendor/php-tuf')), false);
    }
  });

  test('update reads a minified index, less its revoked version', async () => {
    const clone = project.clone().edit('composer.json', ({ require }) => (require['drupal/token'] = '^1.0'));
    succeeded(await clone.composer(['update']));
    assert.equal(clone.installed('drupal/token'), 'drupal/token@1.9.0');
    assert.equal(clone.json('composer.lock').packages[0].bin, undefined);
  });

  test('a lockfile without its tuf options is verified all the same', async (t) => {
    const stripped = () => project.clone().editLocked('drupal/token', (entry) => delete entry['transport-options']);
    assert.match(succeeded(await stripped().composer(['install'])).stderr, /1 package verified/);
    t.after(registry.host.route(ARCHIVE, await archiveOf('drupal/token', '1.9.0', true)));
    await stripped().refuses(['install'], /ARCHIVE_MISMATCH/);
  });

  test('a "tuf" key without a root is an error', async () => {
    const clone = project
      .clone()
      .edit('composer.json', ({ repositories }) =>
        repositories.push({ type: 'composer', url: 'https://b.example.com', tuf: true }),
      );
    await clone.refuses(['install'], /b\.example\.com\/ has the "tuf" key, but no root/);
  });
});
