import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { after, before, describe, test } from 'node:test';
import { succeeded } from '../support/process.js';
import { archiveOf, BAD, badSource, Project, Registry, withComposer } from './support.js';

describe('policy with Composer', withComposer, () => {
  let registry, open, project;

  function attested(document, channel) {
    const bytes = Buffer.from(JSON.stringify(document));
    const sha256 = createHash('sha256').update(bytes).digest('hex');
    registry.host.route(new RegExp(`^metadata/targets/.*attestations/.*${sha256}`), bytes);
    return { channel, attestations: { sbom: { length: bytes.length, hashes: { sha256 } } } };
  }

  before(async () => {
    [registry, open] = await Promise.all([Registry.start(), Registry.start({ signed: false })]);
    registry.tuf.delegate('qa', { paths: ['acme/*'] });
    await registry.add('acme/good', '1.0.0');
    const custom = attested({ licenses: ['MIT'] }, 'stable');
    const bytes = await registry.add('acme/good', '1.1.0', {}, { custom });
    registry.tuf.addTarget('acme/good/1.1.0.0', bytes, { role: 'qa' });
    await registry.add('acme/poor', '1.0.0', {}, { custom: attested({ licenses: ['GPL-3.0'] }, 'nightly') });
    await open.add('other/lib', '1.0.0');
    await open.add('other/lib', '1.1.0');
    const require = { 'acme/good': '^1.0', 'acme/poor': '^1.0', 'other/lib': '^1.0' };
    project = await Project.installed(registry, { require, repositories: [open.entry()] });
  });
  after(() => Promise.all([registry.host.close(), open.host.close()]));

  /** Asserts that `check` and an install refuse the same packages, and no others. */
  async function refusedByBoth(settings, expected) {
    const clone = project.clone().configure(settings);
    const [checked, { stderr }] = await Promise.all([clone.check(), clone.refuses(['install'], /tufguard: refused/)]);
    assert.deepEqual([checked.code, checked.found], [1, expected]);
    const refused = [...stderr.matchAll(/^tufguard: refused (\S+) \((\w+)\)$/gm)].map(
      ([, id, code]) => `${code} ${id}`,
    );
    assert.deepEqual(refused.sort(), expected);
    assert.equal(clone.installed('acme/good'), undefined);
  }

  async function passesBoth(settings, env) {
    const clone = project.clone().configure(settings);
    const [checked, installed] = await Promise.all([clone.check([], env), clone.composer(['install'], env)]);
    assert.equal(checked.code, 0, checked.found.join());
    return { clone, checked, stderr: succeeded(installed).stderr };
  }

  const requirements = {
    signedBy: [{ signedBy: ['targets', 'qa'] }, 'SIGNER_MISSING'],
    attestations: [
      { attestations: [{ type: 'sbom', conditions: [{ path: 'licenses', notMatches: 'GPL*' }] }] },
      'CONDITION_FAILED',
    ],
    custom: [{ custom: [{ path: 'channel', equals: 'stable' }] }, 'CONDITION_FAILED'],
  };
  for (const [name, [rule, code]] of Object.entries(requirements)) {
    test(`${name} refuses the package that fails it, and not the one that meets it`, () =>
      refusedByBoth({ policy: [{ pattern: 'acme/*', ...rule }] }, [`${code} acme/poor@1.0.0`]));
  }

  test('repository refuses a name from anywhere else', () =>
    refusedByBoth({ policy: [{ pattern: '*', repository: registry.url }] }, ['WRONG_REPOSITORY other/lib@1.1.0']));

  test('a package that meets every requirement installs', async () => {
    const rule = Object.assign(
      { pattern: 'acme/good', repository: registry.url },
      ...Object.values(requirements).map(([fields]) => fields),
    );
    assert.equal((await passesBoth({ policy: [rule] })).clone.installed('acme/good'), 'acme/good@1.1.0');
  });

  test('deny refuses a locked version, and update picks another, in either kind of repository', async () => {
    const policy = ['acme/good@>=1.1', 'other/lib@1.1.0'].map((pattern) => ({ pattern, action: 'deny' }));
    await refusedByBoth({ policy }, ['DENIED acme/good@1.1.0', 'DENIED other/lib@1.1.0']);
    const clone = project.clone().configure({ policy });
    succeeded(await clone.composer(['update']));
    assert.deepEqual(
      [clone.installed('acme/good'), clone.installed('other/lib')],
      ['acme/good@1.0.0', 'other/lib@1.0.0'],
    );
  });

  test('allow lets an unsigned version through, and names it in the summary', async (t) => {
    t.after(await registry.revoke('acme/poor', '1.0.0'));
    const { checked, stderr } = await passesBoth({ policy: [{ pattern: 'acme/poor', action: 'allow' }] });
    assert.deepEqual(checked.allowed, ['acme/poor@1.0.0']);
    assert.match(
      stderr,
      /1 package verified, 1 from unprotected sources, 1 allowed unverified \(acme\/poor@1\.0\.0\)\n$/,
    );
  });

  test('an unsigned index gives only the versions that allow covers', async () => {
    const versions = ['2.0.0', '1.0.0'].map((version) => ({ name: 'acme/new', version, type: 'metapackage' }));
    registry.host.route('p2/acme/new.json', JSON.stringify({ packages: { 'acme/new': versions } }));
    const clone = project.clone().configure({ policy: [{ pattern: 'acme/new@1', action: 'allow' }] });
    assert.match(
      succeeded(await clone.composer(['require', 'acme/new:*'])).stderr,
      /allowed unverified \(acme\/new@1\.0\.0\)/,
    );
  });

  test('unprotected warns by default, is silent at allow, and refuses at deny', async () => {
    const warning = `packages from ${open.url} are not verified`;
    for (const unprotected of ['warn', 'allow']) {
      const { checked, stderr } = await passesBoth({ unprotected });
      assert.deepEqual(checked.unprotected, ['other/lib@1.1.0']);
      assert.deepEqual(
        [stderr, checked.warnings.join()].map((text) => text.includes(warning)),
        Array(2).fill(unprotected === 'warn'),
      );
      assert.match(stderr, /tufguard: 2 packages verified, 1 from unprotected sources\n$/);
    }
    await refusedByBoth({ unprotected: 'deny' }, ['UNPROTECTED other/lib@1.1.0']);
  });

  test('a branch that the signed index offers only as git, and a fork in composer.json, count as unprotected', async () => {
    const [source, fork] = await Promise.all([badSource('acme/branch'), badSource('acme/poor')]);
    await registry.add('acme/branch', 'dev-main', { dist: undefined, source });
    const clone = project.clone().edit('composer.json', (manifest) => {
      manifest.repositories.unshift({ type: 'vcs', url: fork.url });
      Object.assign(manifest.require, { 'acme/branch': 'dev-main', 'acme/poor': 'dev-main' });
    });
    assert.match(succeeded(await clone.composer(['update'])).stderr, /1 package verified, 3 from unprotected sources/);
    const { found } = await clone.configure({ unprotected: 'deny' }).check();
    assert.deepEqual(
      found,
      ['acme/branch@dev-main', 'acme/poor@dev-main', 'other/lib@1.1.0'].map((id) => `UNPROTECTED ${id}`),
    );
  });

  test('permissive accepts expired metadata and says so, where strict refuses it', async (t) => {
    registry.tuf.spoil('timestamp', 'expired');
    t.after(() => registry.tuf.publish());
    const { checked, stderr } = await passesBoth({}, { TUFGUARD_LEVEL: 'permissive' });
    for (const text of [stderr, checked.warnings.join()]) assert.match(text, /"permissive" \(TUFGUARD_LEVEL\)/);
    assert.match(stderr, /warning: .*\(EXPIRED\)/);
    assert.ok((await project.clone().check()).found.includes('EXPIRED acme/good@1.1.0'));
  });

  test('permissive still refuses a swapped archive, and audit reports everything and blocks nothing', async (t) => {
    t.after(registry.host.route('dists/acme/poor/1.0.0.zip', await archiveOf('acme/poor', '1.0.0', true)));
    await project
      .clone()
      .configure({ level: 'permissive' })
      .refuses(['install'], /ARCHIVE_MISMATCH/);

    const clone = project
      .clone()
      .configure({ level: 'audit', policy: [{ pattern: 'acme/good@1.1.0', action: 'deny' }] });
    clone.editLocked('acme/poor', (entry) => (entry.dist.shasum = ''));
    const [checked, installed] = await Promise.all([clone.check(), clone.composer(['install'])]);
    assert.deepEqual([checked.code, checked.found], [0, ['DENIED acme/good@1.1.0']]);
    assert.match(
      succeeded(installed).stderr,
      /level is "audit"[^]*\(DENIED\)[^]*\(ARCHIVE_MISMATCH\)[^]*2 problems not blocked\n$/,
    );
    assert.equal(clone.installed('acme/poor'), BAD);

    t.after(
      registry.host.route(
        'p2/acme/good.json',
        JSON.stringify({ packages: { 'acme/good': registry.versions.get('acme/good') } }, null, 1),
      ),
    );
    const updated = clone.clone();
    assert.match(
      succeeded(await updated.composer(['update', '--no-install'])).stderr,
      /would refuse .*\(INDEX_MISMATCH\)/,
    );
    assert.match(updated.text('composer.lock'), /dists\/acme\/good\/1\.1\.0\.zip/);
  });
});
