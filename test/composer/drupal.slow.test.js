import assert from 'node:assert/strict';
import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { succeeded } from '../support/process.js';
import { archiveOf, Project, Registry, withComposer, zip } from './support.js';

describe("a Drupal site with two of php-tuf's repositories", withComposer, () => {
  let core, contrib, project, protecting;
  const TOKEN = 'p2/drupal/token.json';
  const rootName = (registry) => `127.0.0.1_${new URL(registry.url).port}.json`;

  /** The host lists a release of each name that the signed index does not have. */
  function runAhead(t, ...names) {
    for (const name of names) {
      const [signed] = contrib.versions.get(name);
      const index = JSON.stringify({ packages: { [name]: [{ ...signed, version: '1.1.0' }, signed] } });
      t.after(contrib.host.route(`p2/${name}.json`, index));
    }
  }

  before(async () => {
    [core, contrib] = await Promise.all([Registry.start({ now: new Date(2020, 0, 1) }), Registry.start()]);
    core.tuf.now = new Date();
    core.tuf.rotate('root');
    await core.add('drupal/core', '11.0.0');
    // As drupal.org packs a module: in a folder, and without a composer.json.
    const files = { 'token/token.info.yml': 'name: Token\ntype: module\n', 'token/id.txt': 'token' };
    const extra = { drupal: { version: '8.x-1.0' } };
    await contrib.add('drupal/token', '1.0.0', { type: 'drupal-module', extra }, { bytes: await zip(files) });
    const lib = { name: 'drupal/lib', autoload: { 'psr-4': { 'Lib\\': 'src/' } } };
    await contrib.add('drupal/lib', '1.0.0', lib, { bytes: await zip({ 'composer.json': JSON.stringify(lib) }) });
    await contrib.add('drupal/token_ui', '1.0.0', { type: 'metapackage', dist: undefined });
    project = Project.create({
      require: { 'drupal/core': '*', 'drupal/token': '*', 'drupal/lib': '*', 'drupal/token_ui': '*' },
      repositories: [core.entry({ tuf: true }), contrib.entry({ tuf: true })],
    }).write({
      [`tuf/${rootName(core)}`]: core.tuf.root(),
      [`tuf/${rootName(contrib)}`]: contrib.tuf.root(),
      'tuf/old.example.com.json': core.tuf.root(),
    });
    succeeded(await project.composer(['update', '--no-install']));
    protecting = succeeded(await project.tufguard(['protect', contrib.url, '--manager', 'composer'])).output;
  });
  after(() => Promise.all([core.host.close(), contrib.host.close()]));

  test('protect takes over every root, and says what has expired and what Package Manager needs', async () => {
    assert.deepEqual(Object.keys(project.json('composer.json').extra.tufguard.repositories), [contrib.url, core.url]);
    for (const registry of [core, contrib]) assert.ok(existsSync(join(project.dir, '.pki/tuf', rootName(registry))));
    assert.match(protecting, new RegExp(`Took over ${core.url} .*\\nThat root expired at 202`));
    assert.equal(protecting.match(/expired/g).length, 1);
    assert.match(protecting, /tuf\/old\.example\.com\.json was left as it is/);
    assert.match(protecting, /additional_trusted_composer_plugins.*package_manager_bypass_tuf/);
    succeeded(await project.tufguard(['status']));
  });

  test('with .pki/ alone copied, both repositories are verified', async (t) => {
    const copy = () => {
      const clone = project.clone().editLocked('drupal/core', (entry) => (entry.dist.shasum = ''));
      rmSync(join(clone.dir, 'tuf'), { recursive: true });
      return clone;
    };
    assert.match(succeeded(await copy().composer(['install'])).stderr, /\ntufguard: 4 packages verified\n$/);
    t.after(core.host.route('dists/drupal/core/11.0.0.zip', await archiveOf('drupal/core', '11.0.0', true)));
    await copy().refuses(['install'], /drupal\/core@11\.0\.0 \(ARCHIVE_MISMATCH\)/);
  });

  test('with indexes ahead of their signatures, a locked install completes and says so, and an update is refused', async (t) => {
    runAhead(t, 'drupal/token', 'drupal/lib', 'drupal/token_ui');
    const clone = project.clone();
    const { stderr } = succeeded(await clone.composer(['install', '--no-scripts']));
    assert.equal(clone.installed('drupal/token'), 'token');
    assert.match(stderr, /warning: .*\(INDEX_MISMATCH\) drupal\/token@1\.0\.0 is held against its signed archive/);
    assert.match(stderr, /\ntufguard: 3 packages verified, 1 from unprotected sources\n$/);
    assert.deepEqual(await clone.found(), []);
    assert.ok((await clone.found({ deep: true })).includes('INDEX_MISMATCH drupal/token@1.0.0'));
    await clone.refuses(['update'], /INDEX_MISMATCH/);
    await clone.refuses(['update', 'drupal/core'], /refused drupal\/lib@1\.0\.0 \(INDEX_MISMATCH\)[^]*2 more packages/);
  });

  test('without its index, nothing that the lockfile says of an entry is believed', async (t) => {
    runAhead(t, 'drupal/token', 'drupal/lib', 'drupal/token_ui');
    const bad = await archiveOf('drupal/token', '1.0.0', true);
    t.after(contrib.host.route('bad.zip', bad));
    const cases = [
      ['drupal/token', { autoload: { files: ['../../../composer.lock'] } }, 'LOCK_MISMATCH'],
      ['drupal/token', { type: 'drupal-core' }, 'LOCK_MISMATCH'],
      ['drupal/token', { type: 'metapackage' }, 'LOCK_MISMATCH'],
      ['drupal/token', { dist: { type: 'zip', url: `${contrib.url}bad.zip` } }, 'ARCHIVE_MISMATCH'],
      ['drupal/token', { dist: { type: 'path', url: '/tmp' } }, 'INDEX_MISMATCH'],
      ['drupal/token', { version: '1.1.0' }, 'INDEX_MISMATCH'],
      ['drupal/lib', { autoload: undefined }, 'LOCK_MISMATCH'],
      ['drupal/token_ui', { extra: { patches: { 'drupal/core': ['x.patch'] } } }, 'LOCK_MISMATCH'],
    ];
    for (const [name, fields, code] of cases) {
      const clone = project.clone().editLocked(name, (entry) => Object.assign(entry, fields));
      assert.deepEqual(await clone.found(), [`${code} ${name}@${fields.version ?? '1.0.0'}`]);
    }
    const strict = project.clone().configure({ unprotected: 'deny' });
    assert.deepEqual(await strict.found(), ['INDEX_MISMATCH drupal/token_ui@1.0.0']);
    const aged = project.clone().configure({ policy: [{ pattern: 'drupal/token', minimumAge: '1d' }] });
    assert.deepEqual(await aged.found(), ['AGE_UNKNOWN drupal/token@1.0.0']);
  });

  test('outdated --locked on a fresh clone reads only signed indexes', async (t) => {
    assert.doesNotMatch(succeeded(await project.clone().composer(['outdated', '--locked'])).stdout, /token/);
    runAhead(t, 'drupal/token');
    await project.clone().refuses(['outdated', '--locked'], new RegExp(`${TOKEN} \\(INDEX_MISMATCH\\)`));
  });
});
