import assert from 'node:assert/strict';
import { after, before, describe, test } from 'node:test';
import { check } from '../../dist/tasks/check.js';
import { protect } from '../../dist/tasks/protect.js';
import { tempDir } from '../support/process.js';
import { Project, Registry } from './support.js';

process.env.TUFGUARD_CACHE_DIR = tempDir('cache');
process.env.COMPOSER_HOME = tempDir('composer');

describe('check reads composer.lock', () => {
  let registry, project;
  const source = { type: 'git', url: 'https://git.example.com/acme/lib.git', reference: 'a'.repeat(40) };
  const elsewhere = { type: 'zip', url: 'https://elsewhere.example.com/lib.zip' };
  const found = async (clone, deep) =>
    (await check({ cwd: clone.dir, deep })).problems.map(({ error }) => `${error.code} ${error.subject ?? ''}`.trim());
  const add = (entry) => project.clone().edit('composer.lock', ({ packages }) => packages.push(entry));

  before(async () => {
    registry = await Registry.start();
    await registry.add('acme/lib', '1.0.0', {
      source,
      autoload: { 'psr-4': { 'Acme\\': 'src/' } },
      bin: '/run',
      extra: { drupal: { datestamp: '2' }, empty: {}, list: { 0: 'a' } },
    });
    await registry.add('acme/app', 'v1.0.0', { require: { 'Acme/Lib': '^1.0' } });
    await registry.add('acme/spare', '1.0.0');
    await registry.add('acme/kit', '1.0.0', { type: 'metapackage', dist: undefined });
    const packages = ['acme/app', 'acme/lib'].map((name) => structuredClone(registry.versions.get(name)[0]));
    packages[0].require = { 'acme/lib': '^1.0' };
    // As Composer wrote it, before the repository changed a key that runs nothing.
    Object.assign(packages[1], { bin: ['run'], extra: { drupal: { datestamp: '1' }, empty: [], list: ['a'] } });
    project = Project.create({ require: { 'acme/app': '*' } }).write({
      'composer.lock': { packages, 'packages-dev': [] },
    });
    await protect(project.dir, registry.url, { root: registry.rootFile(), manager: 'composer' });
  });
  after(() => registry.host.close());

  test('an honest lockfile passes, also deep', async () => {
    const { ok, verified, warnings } = await check({ cwd: project.dir, deep: true });
    assert.deepEqual({ ok, verified, warnings }, { ok: true, verified: 2, warnings: [] });
  });

  test("a download calls no function but one that a repository's options name", async () => {
    const options = { timeout: 5, prevent_url_access_callable: 'var_dump' };
    const clone = project.clone().editLocked('acme/lib', (entry) => (entry['transport-options'] = options));
    assert.deepEqual(await found(clone), ['LOCK_MISMATCH acme/lib@1.0.0']);
    clone.edit(
      'composer.json',
      ({ repositories }) => (repositories.find(({ type }) => type === 'composer').options = options),
    );
    assert.deepEqual(await found(clone), []);
  });

  const edits = {
    'another URL': ['LOCK_SOURCE', (entry) => (entry.dist = elsewhere)],
    "another signed package's URL": [
      'LOCK_SOURCE',
      (entry) => (entry.dist.url = entry.dist.url.replace('lib', 'spare')),
    ],
    'a preferred mirror': ['LOCK_SOURCE', (entry) => (entry.dist.mirrors = [{ url: elsewhere.url, preferred: true }])],
    'another archive type': ['LOCK_SOURCE', (entry) => (entry.dist.type = 'file')],
    'only its git source': ['LOCK_SOURCE', (entry) => delete entry.dist],
    'a path that no repository declares': [
      'LOCK_SOURCE',
      (entry) => Object.assign(entry, { dist: { type: 'path', url: 'lib' }, source: undefined }),
    ],
    'its name in capitals and another URL': [
      'LOCK_SOURCE',
      (entry) => Object.assign(entry, { name: 'ACME/Lib', dist: elsewhere }),
    ],
    'a file to autoload': ['LOCK_MISMATCH', (entry) => (entry.autoload.files = ['../../other/x.php'])],
    'the type of a metapackage': ['LOCK_MISMATCH', (entry) => (entry.type = 'metapackage')],
    'a plugin class': ['LOCK_MISMATCH', (entry) => (entry.extra.class = 'X')],
    'a patch for a plugin to apply': ['LOCK_MISMATCH', (entry) => (entry.extra.patches = { 'acme/app': [elsewhere] })],
    'another git URL beside its archive': ['LOCK_SOURCE', (entry) => (entry.source.url = elsewhere.url)],
    'another commit': ['LOCK_SOURCE', (entry) => (entry.source.reference = 'b'.repeat(40))],
    'another reference for its archive': ['LOCK_SOURCE', (entry) => (entry.dist.reference = 'older')],
    'another program': ['LOCK_MISMATCH', (entry) => entry.bin.push('php')],
  };
  for (const [name, [code, change]] of Object.entries(edits)) {
    test(`an entry with ${name} is refused`, async () => {
      assert.deepEqual(await found(project.clone().editLocked('acme/lib', change)), [`${code} acme/lib@1.0.0`]);
    });
  }

  test('a problem has its line, and the policy sees the version that Composer would install', async () => {
    const clone = project.clone().configure({ policy: [{ pattern: 'acme/lib@1', action: 'deny' }] });
    clone.editLocked('acme/lib', (entry) => Object.assign(entry, { version: '2.0.0', version_normalized: '1.0.0.0' }));
    const [{ error, file, line }] = (await check({ cwd: clone.dir })).problems;
    assert.equal(error.code, 'DENIED');
    assert.match(clone.text(file).split('\n')[line - 1], /"name": "acme\/lib"/);
  });

  test('a version or name that is not signed is refused, in packages-dev too', async () => {
    const clone = project.clone().edit('composer.lock', (lock) => {
      lock['packages-dev'].push({ name: 'acme/spare', version: '2.0.0', dist: elsewhere });
      lock['packages-dev'].push({
        name: 'acme/gone',
        version: '1.0.0',
        dist: { type: 'zip', url: `${registry.url}gone.zip` },
      });
    });
    assert.deepEqual(await found(clone), ['UNSIGNED acme/spare@2.0.0', 'UNSIGNED acme/gone@1.0.0']);
  });

  test('the plugin must be the committed one', async () => {
    const clone = project.clone().editLocked('tufguard/composer-plugin', (entry) => (entry.dist = elsewhere));
    assert.deepEqual(await found(clone), ['LOCK_SOURCE tufguard/composer-plugin@1.1.0']);
  });

  test('the plugin cannot be switched off, delayed or left out', async () => {
    const name = 'tufguard/composer-plugin';
    for (const change of [
      (entry) => (entry.type = 'library'),
      (entry) => delete entry.extra['plugin-modifies-downloads'],
      (entry) => (entry.require['composer-plugin-api'] = '^9'),
    ])
      assert.deepEqual(await found(project.clone().editLocked(name, change)), [`LOCK_MISMATCH ${name}@1.1.0`]);
    for (const change of [(lock) => lock.packages.pop(), (lock) => lock['packages-dev'].push(lock.packages.pop())])
      assert.deepEqual(await found(project.clone().edit('composer.lock', change)), [`LOCK_DEPENDENCY ${name}`]);
  });

  test("an entry for the project's own files must agree with them", async () => {
    const own = { name: 'me/lib', autoload: { files: ['a.php'] } };
    const locked = (fields) =>
      add({ ...own, version: '1.0.0', dist: { type: 'path', url: 'libs/lib' }, ...fields })
        .write({ 'libs/lib/composer.json': own })
        .edit('composer.json', ({ repositories }) => repositories.push({ type: 'path', url: 'libs/*' }))
        .configure({ unprotected: 'deny' });
    assert.deepEqual(await found(locked()), []);
    const autoload = { files: ['../../../composer.lock'] };
    assert.deepEqual(await found(locked({ autoload })), ['LOCK_MISMATCH me/lib@1.0.0']);
    assert.deepEqual(await found(locked({ name: 'acme/spare' })), ['LOCK_SOURCE acme/spare@1.0.0']);
    assert.deepEqual(await found(locked({ dist: { type: 'path', url: 'libs/none' } })), ['UNPROTECTED me/lib@1.0.0']);
    const artifact = locked({ autoload, dist: { type: 'zip', url: 'zips/lib.zip' } });
    artifact.edit('composer.json', ({ repositories }) => repositories.push({ type: 'artifact', url: 'zips' }));
    assert.deepEqual(await found(artifact), ['UNPROTECTED me/lib@1.0.0']);
  });

  test('a Kelvin sign is not taken for a k, in a name or a type', async () => {
    const kit = registry.versions.get('acme/kit')[0];
    assert.deepEqual(await found(add({ ...kit, name: 'acme/Kit', type: 'MetapacKage' })), []);
    assert.deepEqual(await found(add({ ...kit, name: 'acme/\u212Ait' })), ['LOCKFILE_INVALID']);
    assert.deepEqual(await found(add({ ...kit, type: 'metapac\u212Aage' })), ['LOCK_MISMATCH acme/kit@1.0.0']);
    assert.deepEqual(await found(add({ ...kit, dist: elsewhere })), ['LOCK_SOURCE acme/kit@1.0.0']);
  });

  test('an unverified package cannot stand in for a signed one, unless the project requires it', async () => {
    const clone = project
      .clone()
      .editLocked('acme/lib', (entry) =>
        Object.assign(entry, { name: 'other/lib', dist: elsewhere, replace: { 'acme/lib': '*' } }),
      );
    assert.deepEqual(await found(clone), ['LOCK_SOURCE other/lib@1.0.0']);
    assert.deepEqual(await found(clone.edit('composer.json', ({ require }) => (require['other/lib'] = '*'))), []);
  });

  test('an entry cannot reach into the folder of another, or be there twice', async () => {
    assert.deepEqual(await found(add({ name: 'x/y', version: '1', 'target-dir': '../../acme/lib' })), [
      'LOCKFILE_INVALID',
    ]);
    for (const name of ['Acme/lib', 'acme', 'acme/lib.', 'acme./lib', 'x/../acme/lib'])
      assert.deepEqual(await found(add({ name, version: '1', dist: elsewhere })), ['LOCKFILE_INVALID'], name);
    assert.deepEqual(await found(add({ name: 'x/y.js', version: '1', dist: elsewhere, 'target-dir': 'X/Y' })), []);
  });

  test('a pinned repository keeps its names when composer.json points elsewhere, but gives up those it excludes', async () => {
    const tampered = () => project.clone().editLocked('acme/lib', (entry) => (entry.dist = elsewhere));
    const change = (fields) => (manifest) =>
      Object.assign(
        manifest.repositories.find(({ type }) => type === 'composer'),
        fields,
      );
    assert.deepEqual(await found(tampered().edit('composer.json', change({ url: 'https://elsewhere.example.com' }))), [
      'LOCK_SOURCE acme/lib@1.0.0',
    ]);
    assert.deepEqual(await found(tampered().edit('composer.json', change({ exclude: ['acme/l*'] }))), []);
  });

  const github = { type: 'zip', url: 'https://api.github.com/repos/me/lib/zipball/abc' };
  const fork = { ...source, url: 'https://github.com/me/lib.git' };
  const declared = {
    vcs: [
      { url: 'git@github.com:me/lib' },
      { source: fork, dist: github },
      'https://api.github.com/repos/me/lib/..%2f..%2fyou/lib/zipball/abc',
    ],
    path: [{ url: './{libs,apps}/*' }, { dist: { type: 'path', url: './libs/lib' } }, 'libs/../vendor/x'],
    artifact: [{ url: 'zips/' }, { dist: { type: 'zip', url: 'zips/lib.zip' } }, 'zips/../lib.zip'],
    package: [{ package: { name: 'acme/lib', version: '1.0.0', dist: elsewhere } }, { dist: elsewhere }, github.url],
  };
  for (const [type, [repository, location, strayUrl]] of Object.entries(declared)) {
    test(`a repository of type ${type} in composer.json may supply a signed name, from that place only`, async () => {
      const clone = project
        .clone()
        .edit('composer.json', ({ repositories }) => repositories.unshift({ type, ...repository }))
        .write({ 'libs/lib/composer.json': { name: 'acme/lib' } });
      clone.editLocked('acme/lib', (entry) =>
        Object.assign(
          entry,
          { source: undefined, autoload: undefined, bin: undefined, extra: undefined },
          structuredClone(location),
        ),
      );
      assert.deepEqual(await found(clone), []);
      assert.deepEqual(await found(clone.editLocked('acme/lib', (entry) => (entry.dist.url = strayUrl))), [
        'LOCK_SOURCE acme/lib@1.0.0',
      ]);
    });
  }

  test('a URL that only seems to be that of a declared fork is refused', async () => {
    const locked = (fields) =>
      project
        .clone()
        .edit('composer.json', ({ repositories }) => repositories.unshift({ type: 'vcs', url: fork.url }))
        .editLocked('acme/lib', (entry) => Object.assign(entry, { source: fork, dist: github }, fields));
    assert.deepEqual(await found(locked({ dist: { ...github, reference: 'abc' } })), []);
    for (const fields of [
      { dist: { ...github, reference: '../../../you/lib/zipball/abc' } },
      { dist: { ...github, url: 'https://api.github.com\\@elsewhere.example.com/../repos/me/lib/zipball/abc' } },
      { dist: { ...github, url: 'https://api.github.com/repos/me/lib/%prettyVersion%' } },
      { source: { ...fork, url: 'https://github.com\\@elsewhere.example.com/../me/lib.git' } },
      { source: { ...fork, url: 'github.com/me/lib' } },
    ])
      assert.deepEqual(await found(locked(fields)), ['LOCK_SOURCE acme/lib@1.0.0'], JSON.stringify(fields));
  });

  test('only --deep finds an injected edge, package or alias', async () => {
    const spare = registry.versions.get('acme/spare')[0];
    const alias = { package: 'acme/app', version: '1.0.0.0', alias: '9.0.0', alias_normalized: '9.0.0.0' };
    const aliased = project.clone().edit('composer.lock', (lock) => (lock.aliases = [alias]));
    const cases = [
      [add(spare).editLocked('acme/lib', (entry) => (entry.require = { 'acme/spare': '*' })), 'acme/lib'],
      [add(spare), 'acme/spare'],
      [aliased, 'acme/app'],
    ];
    for (const [clone, name] of cases)
      assert.deepEqual([await found(clone), await found(clone, true)], [[], [`LOCK_DEPENDENCY ${name}@1.0.0`]]);
    aliased.edit('composer.json', ({ require }) => (require['acme/app'] = '1.0.0 as 9.0'));
    assert.deepEqual(await found(aliased, true), []);
  });
});
