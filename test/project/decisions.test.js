// What the two gates decide for a project's configuration, without a package manager.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { FetchGate } from '../../dist/guard/npm/fetch-gate.js';
import { findLockProblems } from '../../dist/guard/npm/lock-gate.js';
import { Install } from '../../dist/install/install.js';
import { Policy } from '../../dist/guard/policy.js';
import { digestOf } from '../../dist/tuf/hashes.js';
import { tempDir, writeFiles } from '../support/process.js';
import { archivePath, Registry } from '../support/registry.js';
import { integrityOf } from '../support/tarball.js';
import { hosted, install } from '../testing/support.js';

const A = { name: '@s/a', version: '1.0.0' };
const PATH = archivePath(A.name, A.version);

/** A protected registry for the scope @s, and an unprotected one for other names. */
async function setUp(t) {
  const [registry, open] = [await Registry.start(t), await hosted(t)];
  const integrity = integrityOf(registry.add(A));
  const gate = (config, { effective, manifest } = {}) => {
    const tufguard = { repositories: { [registry.url]: { covers: ['@s'] } }, ...config };
    const root = `.pki/tuf/127.0.0.1_${new URL(registry.url).port}.json`;
    const dir = writeFiles(tempDir(), {
      '.git': '',
      'package.json': { ...manifest, tufguard },
      [root]: registry.repo.root(),
    });
    const { guard } = install(dir, registry.url);
    t.after(() => guard.close());
    const committed = { default: open.url, '@s': registry.url };
    return new FetchGate(guard, { committed, effective: { ...committed, ...effective } });
  };
  /** The code that refuses a lockfile entry, or 'passed'. */
  const lock = (entry, config, options) => {
    const made = gate(config, options);
    const file = { file: 'lock', dir: made.dir, entries: [{ ...A, integrity, ...entry }] };
    return findLockProblems(made, file, options)
      .then((problems) =>
        new Install(made.guard).enforce(
          problems.map(({ error }) => error),
          options?.updating,
        ),
      )
      .then(
        () => 'passed',
        (error) => error.code,
      );
  };
  return { registry, repo: registry.repo, open, integrity, gate, lock };
}

const rule = (fields) => ({ policy: [{ pattern: '@s/*', ...fields }] });

test('a locked entry needs a signed version and only signed digests', async (t) => {
  const { lock, integrity } = await setUp(t);
  assert.equal(await lock({}), 'passed');
  assert.equal(await lock({ version: '2.0.0' }), 'UNSIGNED');
  for (const locked of [undefined, integrityOf('other'), `${integrity} ${integrityOf('other')}`]) {
    assert.equal(await lock({ integrity: locked }), 'LOCK_MISMATCH');
  }
});

test('a protected name comes from another source only if a manifest says so', async (t) => {
  const { lock, open, registry } = await setUp(t);
  const url = `${open.url}a.tgz`;
  const declaring = (spec) => ({ manifest: { dependencies: { [A.name]: spec } } });
  assert.equal(await lock({ url: registry.url + PATH }), 'passed');
  assert.equal(await lock({ url }), 'LOCK_SOURCE');
  assert.equal(await lock({ url }, {}, declaring(`${open.url}b.tgz`)), 'LOCK_SOURCE');
  assert.equal(await lock({ url }, {}, declaring(url)), 'passed');
  const alias = { name: 'other', aliases: [A.name] };
  assert.equal(await lock(alias), 'LOCK_SOURCE');
  assert.equal(await lock(alias, {}, declaring('npm:other@1')), 'passed');
});

test('a deep check refuses a dependency that the signed index does not have', async (t) => {
  const { lock } = await setUp(t);
  assert.equal(await lock({}, {}, { deep: true }), 'passed');
  assert.equal(
    await lock({ edges: new Map([['b', { name: 'b', version: '1.0.0' }]]) }, {}, { deep: true }),
    'LOCK_DEPENDENCY',
  );
});

test('a host that a user setting sends names to is held to the same metadata', async (t) => {
  const { gate, open, registry } = await setUp(t);
  const fetch = () => gate({}, { effective: { '@s': open.url } }).archive(A);
  open.route(PATH, registry.repo.published.targets.get(PATH));
  await fetch();
  open.route(PATH, 'other');
  await assert.rejects(fetch(), { code: 'ARCHIVE_MISMATCH' });
});

test('an index is the signed one, without revoked or denied versions', async (t) => {
  const { gate, registry, repo } = await setUp(t);
  for (const version of ['2.0.0', '3.0.0']) registry.add({ ...A, version });
  const versions = async (config) => Object.keys((await gate(config).index(A.name)).versions);
  assert.deepEqual(await versions(), ['1.0.0', '2.0.0', '3.0.0']);
  repo.removeTarget(archivePath(A.name, '3.0.0')).publish();
  assert.deepEqual(await versions({ policy: [{ pattern: '@s/a@1', action: 'deny' }] }), ['2.0.0']);
  registry.host.fault(/\.index\.json$/, 'corrupt');
  await assert.rejects(versions(), { code: 'INDEX_MISMATCH' });
});

test('policy denies names, binds them to a registry and refuses unprotected sources', async (t) => {
  const { lock, open, registry } = await setUp(t);
  assert.equal(await lock({}, rule({ action: 'deny' })), 'DENIED');
  assert.equal(
    await lock(
      {},
      {
        policy: [
          { pattern: '@s/a', action: 'allow' },
          { pattern: '@s/a', action: 'deny' },
        ],
      },
    ),
    'DENIED',
  );
  assert.equal(await lock({}, rule({ repository: registry.url })), 'passed');
  assert.equal(await lock({}, rule({ repository: open.url })), 'WRONG_REPOSITORY');
  assert.equal(await lock({ name: 'b' }), 'passed');
  assert.equal(await lock({ name: 'b' }, { unprotected: 'deny' }), 'UNPROTECTED');
  assert.equal(await lock({ name: 'b' }, { policy: [{ pattern: 'b' }] }), 'UNPROTECTED');
});

test('only a level below strict lets expired metadata pass', async (t) => {
  const { lock, repo } = await setUp(t);
  repo.spoil('timestamp', 'expired');
  assert.equal(await lock({}), 'EXPIRED');
  assert.equal(await lock({}, { level: 'permissive' }), 'passed');
});

test('signedBy needs that very role to sign the same bytes', async (t) => {
  const { lock, repo } = await setUp(t);
  const [paths, bytes] = [['*/*/*/*'], repo.published.targets.get(PATH)];
  const outcome = () => (repo.publish(), lock({}, rule({ signedBy: ['qa'] })));
  repo.delegate('qa', { paths: ['elsewhere'] }).delegate('team', { paths });
  assert.equal(await outcome(), 'SIGNER_MISSING');
  repo.delegate('qa', { from: 'team', paths }).addTarget(PATH, bytes, { role: 'qa' });
  assert.equal(await outcome(), 'SIGNER_MISSING', 'a delegate cannot stand in for a role that is defined above it');
  repo.delegate('qa', { paths });
  assert.equal(await outcome(), 'passed');
  repo.addTarget(PATH, Buffer.from(bytes).fill(0), { role: 'qa' });
  assert.equal(await outcome(), 'SIGNER_MISSING');
});

test('signedBy needs the second role to sign each digest that a lockfile could match', async (t) => {
  const { lock, repo } = await setUp(t);
  const bytes = repo.published.targets.get(PATH);
  const qa = rule({ signedBy: ['qa'] });
  repo.delegate('qa', { paths: ['*/*/*/*'] }).addTarget(PATH, bytes, { role: 'qa', algorithms: ['sha256'] });
  const beforeSigning = ({ targets }) => (targets[PATH].hashes.sha512 = digestOf('sha512', 'other'));
  repo.spoil('targets', { beforeSigning });
  assert.equal(await lock({ integrity: integrityOf('other') }, qa), 'SIGNER_MISSING');
  repo.addTarget(PATH, bytes, { role: 'qa' }).spoil('qa', {
    beforeSigning: ({ targets }) => (targets[PATH].hashes.sha512 = digestOf('sha512', bytes).toUpperCase()),
  });
  assert.equal(await lock({}, qa), 'passed');
});

test('a range holds for versions with four parts or leading zeros, and for no branch', () => {
  const policy = new Policy([{ pattern: 'a/b@<2024.2.1', action: 'deny' }]);
  for (const [version, action] of [
    ['2024.01.05', 'deny'],
    ['2024.02.01-beta1', 'deny'],
    ['2024.1.15.1', 'deny'],
    ['2024.02.01', 'verify'],
    ['2024.2.10.1', 'verify'],
    ['dev-1', 'verify'],
  ]) {
    assert.equal(policy.ruling('a/b', version).action, action, version);
  }
});

test('conditions are held against custom metadata and verified attestations', async (t) => {
  const { lock, registry, repo } = await setUp(t);
  const document = '{"ok":true}';
  const sha256 = digestOf('sha256', document);
  const custom = { ok: true, attestations: { scan: { length: document.length, hashes: { sha256 } } } };
  repo.addTarget(PATH, repo.published.targets.get(PATH), { custom }).publish();
  registry.host.route(/attestation$/, document);
  for (const [equals, outcome] of [
    [true, 'passed'],
    [false, 'CONDITION_FAILED'],
  ]) {
    const conditions = [{ path: 'ok', equals }];
    assert.equal(await lock({}, rule({ custom: conditions })), outcome);
    assert.equal(await lock({}, rule({ attestations: [{ type: 'scan', conditions }] })), outcome);
  }
  assert.equal(await lock({}, rule({ attestations: [{ type: 'other' }] })), 'ATTESTATION_MISSING');
  registry.host.fault(/attestation$/, 'corrupt');
  assert.equal(await lock({}, rule({ attestations: [{ type: 'scan' }] })), 'ATTESTATION_MISMATCH');
});
