import assert from 'node:assert/strict';
import { test } from 'node:test';
import { isWithdrawal } from '../../dist/guard/guard.js';
import { findLockProblems } from '../../dist/guard/npm/lock-gate.js';
import { hoursAgo, npmKey, NpmRegistry } from '../support/npm-registry.js';
import { writeFiles } from '../support/process.js';
import { archivePath, Registry } from '../support/registry.js';
import { integrityOf } from '../support/tarball.js';
import { project } from './support.js';

const A = { name: 'a', version: '1.0.0' };

async function withA(t, options) {
  const registry = await NpmRegistry.start(t);
  registry.add(A, options);
  return registry;
}

test('a signature counts only by a listed signing key, for this name, version and digest', async (t) => {
  const registry = await withA(t);
  const [retired, attesting] = [npmKey({ end: '2021-01-01T00:00:00Z' }), npmKey({ usage: 'npm:attestations' })];
  const { key } = registry;
  registry.listKeys(key, retired, attesting);
  const release = registry.release('a', '1.0.0');
  const { integrity } = release.entry.dist;
  const [other, sha1] = [integrityOf('other bytes'), integrityOf(release.bytes, 'sha1')];
  const good = key.sign('a@1.0.0', integrity);
  for (const [expected, dist, time = '2022-01-01T00:00:00Z'] of [
    ['passes', { signatures: [good] }],
    ['passes', { signatures: [null, { keyid: good.keyid, sig: 'AAAA' }, npmKey().sign('a@1.0.0', integrity), good] }],
    ['passes', { signatures: [retired.sign('a@1.0.0', integrity)] }, '2020-12-31T23:59:59Z'],
    ['passes', { signatures: [retired.sign('a@1.0.0', integrity), good] }],
    ['SIGNATURE_RETIRED', { signatures: [retired.sign('a@1.0.0', integrity)] }, '2021-01-01T00:00:00Z'],
    ['SIGNATURE_RETIRED', { signatures: [retired.sign('a@1.0.0', integrity)] }, null],
    ['SIGNATURE_KEY', { signatures: [attesting.sign('a@1.0.0', integrity)] }],
    ['SIGNATURE_KEY', { signatures: [npmKey().sign('a@1.0.0', integrity)] }],
    ['SIGNATURE_INVALID', { signatures: [{ ...npmKey().sign('a@1.0.0', integrity), keyid: good.keyid }] }],
    ['SIGNATURE_INVALID', { signatures: [key.sign('b@1.0.0', integrity)] }],
    ['SIGNATURE_INVALID', { signatures: [key.sign('a@1.0.1', integrity)] }],
    ['SIGNATURE_INVALID', { signatures: [good], integrity: other }],
    ['SIGNATURE_INVALID', { signatures: [good], integrity: `${integrity} ${other}` }],
    ['SIGNATURE_INVALID', { signatures: [key.sign('a@1.0.0', sha1)], integrity: sha1 }],
    ['UNSIGNED', { signatures: [] }],
    ['UNSIGNED', { signatures: 'yes' }],
  ]) {
    Object.assign(release, { time, entry: { ...A, dist: { integrity, ...dist } } });
    assert.equal(await project(t, registry).verdict('a', '1.0.0'), expected, JSON.stringify(dist));
  }
});

test('a rotation needs no change in the project, and a withdrawn key voids what was stored', async (t) => {
  const registry = await withA(t);
  const app = project(t, registry);
  assert.equal(await app.verdict('a', '1.0.0'), 'passes');
  const next = npmKey();
  registry.repo.rotate('root');
  registry.listKeys(next);
  assert.equal(await app.verdict('a', '1.0.0'), 'SIGNATURE_KEY');
  registry.add(A, { key: next });
  assert.equal(await app.verdict('a', '1.0.0'), 'passes');
});

test('a cold run takes the smallest document that will do, and a warm run none', async (t) => {
  const registry = await withA(t);
  const asks = async (config) => {
    const app = project(t, registry, config);
    assert.equal(await app.verdict('a', '1.0.0'), 'passes');
    const cold = registry.asked();
    assert.equal(await app.verdict('a', '1.0.0'), 'passes');
    assert.equal(await app.verdict('a', '1.0.0', { offline: true }), 'passes');
    assert.deepEqual(registry.asked(), []);
    return cold;
  };
  assert.deepEqual(await asks(), ['version a/1.0.0']);
  assert.deepEqual(await asks({ minimumAge: '3d' }), ['abbreviated a']);
  registry.add({ name: 'a', version: '1.0.1' }, { time: hoursAgo(1) });
  assert.deepEqual(await asks({ minimumAge: '3d' }), ['abbreviated a', 'full a']);
  registry.edit = (entry, kind) => kind === 'version' && delete entry.dist.signatures;
  assert.deepEqual(await asks(), ['abbreviated a', 'version a/1.0.0']);
  registry.host.route('a/1.0.0', (_, response) => response.writeHead(401).end());
  assert.deepEqual(await asks(), ['abbreviated a', 'version a/1.0.0']);
});

test('a version that was taken down passes from the cache until a check has seen that', async (t) => {
  const registry = await withA(t);
  const app = project(t, registry);
  assert.equal(await app.verdict('a', '1.0.0', { afresh: true }), 'passes');
  registry.takeDown('a', '1.0.0');
  assert.equal(await app.verdict('a', '1.0.0'), 'passes');
  await assert.rejects(app.open({ afresh: true }).admit(A), { code: 'UNSIGNED', message: /taken down/ });
  assert.equal(await app.verdict('a', '1.0.0'), 'UNSIGNED');
});

for (const [news, change, seen, refusal = seen] of [
  ['taken down', (registry) => registry.takeDown('a', '1.0.0'), 'UNSIGNED'],
  ['dated later', (registry) => (registry.release('a', '1.0.0').time = hoursAgo(1)), 'TOO_YOUNG'],
  ['signed with other bytes', (registry) => registry.add(A, { files: { new: '' } }), 'passes', 'LOCK_MISMATCH'],
]) {
  test(`a check that sees a version ${news} ends the receipts that rested on it`, async (t) => {
    const registry = await withA(t);
    const app = project(t, registry, { minimumAge: '1d' });
    const entries = [{ ...A, integrity: registry.release('a', '1.0.0').entry.dist.integrity }];
    const install = async () => {
      const gate = app.open();
      const problems = await findLockProblems(gate, { file: 'the lockfile', dir: app.dir, entries });
      await gate.guard.close();
      return problems.map(({ error }) => error.code);
    };
    assert.deepEqual(await install(), []);
    change(registry);
    assert.deepEqual(await install(), []);
    assert.equal(await app.verdict('a', '1.0.0', { afresh: true }), seen);
    assert.deepEqual(await install(), [refusal]);
  });
}

test('signaturesUrl serves a mirror that strips signatures, and hears of no private name', async (t) => {
  const [npm, mirror, company] = [await withA(t), await withA(t, { key: null }), await NpmRegistry.start(t)];
  mirror.listKeys(npm.key);
  mirror.add({ name: 'ours', version: '1.0.0' }, { key: null });
  assert.equal(await project(t, mirror).verdict('a', '1.0.0'), 'UNSIGNED');
  const app = project(t, mirror, {
    entry: { signaturesUrl: npm.url },
    policy: [{ pattern: 'ours', action: 'allow' }],
    routes: { '@corp': company.url, '@team': mirror.url },
  });
  assert.deepEqual(await (await app.open().archive(A)).bytes(), mirror.bytes('a', '1.0.0'));
  assert.equal(await app.verdict('ours', '1.0.0'), 'passes');
  assert.equal(await app.verdict('@corp/secret', '1.0.0'), 'UNSIGNED');
  assert.equal(await app.verdict('@team/secret', '1.0.0'), 'UNSIGNED');
  const fromGit = {
    name: 'secret',
    version: '1.0.0',
    url: 'git+https://git.invalid/secret.git',
    edges: new Map([['b', undefined]]),
  };
  await app.lockProblems([fromGit, { name: 'b', version: '', url: 'git+https://git.invalid/b.git' }]);
  assert.deepEqual(npm.asked(), ['version a/1.0.0']);
});

test('while Sigstore is out of reach, cached keys serve until they expire', async (t) => {
  const registry = await withA(t);
  const [warm, cold] = [project(t, registry), project(t, registry)];
  assert.equal(await warm.verdict('a', '1.0.0'), 'passes');
  const isFirewall = ({ code, message, hint }) =>
    code === 'KEYS_UNREACHABLE' &&
    message.includes(new URL(registry.sigstore.url).host) &&
    hint.includes('--metadata-url');
  for (const block of [(request) => request.socket.destroy(), (request, response) => response.writeHead(403).end()]) {
    const undo = registry.sigstore.route(/./, block);
    const gate = warm.open();
    assert.ok(await gate.admit(A));
    assert.match([...gate.guard.report.warnings].join(), /cannot be reached; its cached keys serve until/);
    await assert.rejects(cold.open().admit(A), isFirewall);
    undo();
  }
  const undo = registry.sigstore.route(/./, (request) => request.socket.destroy());
  t.mock.timers.enable({ apis: ['Date'], now: Date.now() + 31 * 86_400_000 });
  await assert.rejects(warm.open().admit(A), isFirewall);
  t.mock.timers.reset();
  undo();

  registry.repo.replaceKeys();
  registry.listKeys(registry.key);
  assert.equal(await warm.verdict('a', '1.0.0'), 'SIGNATURE_THRESHOLD', 'a forged answer is no outage');
});

test("an index cannot send a manager to another host or to another package's archive", async (t) => {
  const registry = await NpmRegistry.start(t);
  const usual = (version) => registry.url + archivePath('@acme/a', version);
  const urls = {
    '1.0.0': 'https://elsewhere.invalid/a.tgz',
    '1.0.1': registry.url + archivePath('b', '1.0.0'),
    '1.0.2': `${registry.url}@acme/a/-/@acme/a-1.0.2.tgz`,
  };
  for (const version in urls) registry.add({ name: '@acme/a', version });
  registry.edit = ({ dist, version }) => (dist.tarball = urls[version]);
  const gate = project(t, registry).open();
  const served = Object.values((await gate.index('@acme/a')).versions).map(({ dist }) => dist.tarball);
  assert.deepEqual(served, [usual('1.0.0'), usual('1.0.1'), urls['1.0.2']]);
  assert.deepEqual(gate.identify(urls['1.0.1']), { name: 'b', version: '1.0.0' });
  assert.deepEqual(gate.identify(urls['1.0.2']), { name: '@acme/a', version: '1.0.2' });
});

test('a rule that needs TUF roles is not met by a signature of npm', async (t) => {
  const app = project(t, await withA(t), { policy: [{ pattern: 'a', signedBy: ['qa'] }] });
  assert.equal(await app.verdict('a', '1.0.0'), 'SIGNER_MISSING');
});

test('minimumAge: young versions are left out, refused with the time, and let in by a rule that lifts nothing else', async (t) => {
  const registry = await withA(t);
  const published = hoursAgo(1);
  registry.add({ name: 'a', version: '3.0.0' }, { tag: 'next' });
  registry.add({ name: 'a', version: '1.1.0' }, { time: published });
  const passes = Date.parse(published) + 3 * 86_400_000;
  const gate = project(t, registry, { minimumAge: '3d' }).open();
  gate.want('a', '~1.1.0', true);
  const index = await gate.index('a');
  assert.deepEqual([Object.keys(index.versions), index['dist-tags'].latest], [['1.0.0', '3.0.0'], '1.0.0']);
  const refusal = await gate.admit({ name: 'a', version: '1.1.0' }).catch((error) => error);
  assert.deepEqual([refusal.code, refusal.details], ['TOO_YOUNG', [`It will pass at ${new Date(passes).toJSON()}.`]]);
  assert.deepEqual(
    gate.guard.report.problems.map(({ subject, code }) => [subject, code]),
    [['a@~1.1.0', 'TOO_YOUNG']],
  );
  assert.ok(isWithdrawal(refusal));
  assert.equal(gate.guard.changesAt, passes);

  const lift = { pattern: 'a@1.1.0', minimumAge: '0' };
  for (const [expected, ...policy] of [
    ['passes', lift],
    ['passes', { pattern: '*', minimumAge: '30m' }],
    ['passes', { pattern: 'a', action: 'allow' }],
    ['TOO_YOUNG', { ...lift, pattern: 'a@1.1.1' }],
    ['TOO_YOUNG', lift, { ...lift, minimumAge: '2h' }],
    ['DENIED', lift, { pattern: 'a', action: 'deny' }],
    ['PROVENANCE_MISSING', lift, { pattern: '*', provenance: { repository: 'github.com/acme/*' } }],
  ]) {
    assert.equal(
      await project(t, registry, { minimumAge: '3d', policy }).verdict('a', '1.1.0'),
      expected,
      JSON.stringify(policy),
    );
  }
  for (const release of ['1.0.0', '1.1.0', '3.0.0']) registry.release('a', release).time = null;
  assert.equal(await project(t, registry, { minimumAge: '3d' }).verdict('a', '1.0.0'), 'AGE_UNKNOWN');
  assert.throws(() => project(t, registry, { minimumAge: '3 days' }).open(), /minimumAge is not a duration/);
});

test("a signed registry works beside npm's signatures, and its times come from the signed index", async (t) => {
  const [registry, signed] = [await withA(t), await Registry.start(t)];
  signed.add({ name: '@corp/b', version: '1.0.0' });
  signed.add({ name: '@corp/b', version: '1.1.0' });
  const index = signed.index('@corp/b');
  index.time['1.1.0'] = hoursAgo(1);
  signed.repo.addTarget('@corp/b/index.json', JSON.stringify(index)).publish();
  const root = { hashes: { sha256: integrityOf(signed.repo.root(), 'sha256') } };
  const app = project(t, registry, {
    minimumAge: '1d',
    repositories: { [signed.url]: { root, covers: ['@corp'] } },
    routes: { '@corp': signed.url },
  });
  assert.equal(await app.verdict('a', '1.0.0'), 'passes');
  assert.equal(await app.verdict('@corp/b', '1.0.0'), 'passes');
  assert.equal(await app.verdict('@corp/b', '1.1.0'), 'TOO_YOUNG');
  assert.deepEqual(Object.keys((await app.open().index('@corp/b')).versions), ['1.0.0']);
});

test("a workspace's name is not sent to the registry ahead of the manager", async (t) => {
  const registry = await withA(t);
  const app = project(t, registry, { manifest: { workspaces: ['lib'], dependencies: { secret: '*', a: '*' } } });
  writeFiles(app.dir, { 'lib/package.json': { name: 'secret', version: '1.0.0' } });
  const gate = app.open();
  gate.warmUp(true);
  await gate.index('a');
  await gate.archive(A);
  assert.deepEqual(registry.asked(), [`archive ${archivePath('a', '1.0.0')}`, 'full a']);
});
