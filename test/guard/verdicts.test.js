// A receipt spares an install all judging. Each of its inputs is changed in turn, and the next install must notice.
import assert from 'node:assert/strict';
import { appendFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { gunzipSync } from 'node:zlib';
import { ProvenanceReader } from '../../dist/guard/npm/provenance/provenance.js';
import { ContentsStore } from '../../dist/guard/tree/contents.js';
import { Cache } from '../../dist/project/cache.js';
import { tempDir } from '../support/process.js';
import { filesDigest } from '../support/registry.js';
import { integrityOf } from '../support/tarball.js';
import { CLEAN, start } from './hand-laid.js';

const DAY = 86_400_000;

async function settled(t, manifest, before = () => {}) {
  const world = await start(t, manifest);
  const first = await world.install(() => before(world));
  assert.ok(world.last.judged > 0);
  // Folders' listings are kept only once the clock has moved on.
  await sleep(30);
  assert.deepEqual(await world.install(), first);
  assert.equal(world.last.judged, 0);
  return world;
}

test('a busy repository leaves a receipt standing, and a damaged one is not believed', async (t) => {
  const { add, install, last } = await settled(t);
  add('unrelated');
  assert.deepEqual(await install(), CLEAN);
  assert.equal(last.judged, 0);
  const folder = join(process.env.TUFGUARD_CACHE_DIR, 'v1/receipts');
  for (const name of readdirSync(folder)) appendFileSync(join(folder, name), ' ');
  assert.deepEqual(await install(), CLEAN);
  assert.ok(last.judged > 0);
});

const lock = (app, change) => app.editJson('package-lock.json', ({ packages }) => void change(packages));
const CHANGES = {
  'a revocation': [({ registry }) => registry.revoke('plain', '1.0.0'), /plain@1.0.0 UNSIGNED/],
  'an expired timestamp': [({ registry }) => registry.repo.spoil('timestamp', 'expired'), /EXPIRED/],
  'replaced keys': [({ registry }) => registry.repo.replaceKeys().publish(), /SIGNATURE_THRESHOLD/],
  'another root': [
    ({ app, registry }) => {
      const [file] = readdirSync(join(app.dir, '.pki/tuf'));
      writeFileSync(join(app.dir, '.pki/tuf', file), new registry.repo.constructor().root());
    },
    /PIN_MISMATCH/,
  ],
  'a rule': [({ app }) => app.configure({ policy: [{ pattern: 'plain', action: 'deny' }] }), /DENIED/],
  'a waiting period': [({ app }) => app.configure({ minimumAge: '36500d' }), /TOO_YOUNG/],
  'a locked digest': [
    ({ app }) => lock(app, (packages) => (packages['node_modules/plain'].integrity = integrityOf('evil'))),
    /LOCK_MISMATCH/,
  ],
  'a locked URL': [
    ({ app }) => lock(app, (packages) => (packages['node_modules/plain'].resolved = 'http://127.0.0.1:9/plain.tgz')),
    /LOCK_SOURCE/,
  ],
};
for (const [name, [change, refusal]] of Object.entries(CHANGES)) {
  test(`${name} ends a receipt`, async (t) => {
    const world = await settled(t);
    change(world);
    assert.match((await world.install()).refused, refusal);
  });
}

const EDITS = {
  'a file that is written in place': ({ app }) => appendFileSync(join(app.dir, 'node_modules/plain/lib/a.js'), '!'),
  'a file in a new place': ({ app }) => app.write({ 'node_modules/plain/lib/b.js': 'evil' }),
  'a new package': ({ unpack }) => unpack('evil'),
};
for (const [name, edit] of Object.entries(EDITS)) {
  test(`${name} ends a receipt, before an install and within one`, async (t) => {
    const world = await settled(t);
    edit(world);
    assert.deepEqual(await world.install(), { ...CLEAN, afresh: true });
    await sleep(30);
    // An install script may add a file, so that one is only judged again.
    const { refused = 'none' } = await world.install(() => edit(world));
    assert.match(refused, name.includes('new place') ? /none/ : /TREE_MISMATCH|UNSIGNED/);
    assert.ok(world.last.judged > 0);
  });
}

test('the expiry of a delegated role ends a receipt', async (t) => {
  const { install, registry, unpack, last } = await start(t);
  registry.repo.delegate('short', { paths: ['brief/-/*'] });
  registry.add({ name: 'brief', version: '1.0.0' }, { role: 'short' });
  const expires = new Date(Date.now() + DAY / 24).toISOString().replace(/\.\d+/, '');
  registry.repo.spoil('short', { beforeSigning: (signed) => void (signed.expires = expires) });
  await install(() => unpack('brief'));
  assert.equal((await install()).summary, '4 packages verified');
  assert.equal(last.judged, 0);
  t.mock.timers.enable({ apis: ['Date'], now: Date.now() + DAY / 12 });
  assert.match((await install()).refused, /brief@1.0.0 EXPIRED/);
});

test('a patch or a source that the project no longer declares ends a receipt', async (t) => {
  const patch = '--- a/lib/a.js\n+++ b/lib/a.js\n@@ -1,3 +1,3 @@\n one\n-two\n+2\n three\n';
  const patched = await settled(t, {}, ({ app }) =>
    app.write({ 'patches/plain+1.0.0.patch': patch, 'node_modules/plain/lib/a.js': 'one\n2\nthree\n' }),
  );
  patched.app.remove('patches');
  assert.deepEqual(await patched.install(), { ...CLEAN, afresh: true });

  const fork = ({ app }) => app.write({ 'node_modules/fork/package.json': { name: 'fork', version: '1.0.0' } });
  const forked = await settled(t, { devDependencies: { fork: 'file:fork.tgz' } }, fork);
  forked.app.editJson('package.json', (manifest) => void delete manifest.devDependencies);
  assert.equal((await forked.install()).refused, 'fork@1.0.0 UNSIGNED');
});

test('a route that changes ends a receipt, and a receipt repeats what was not verified', async (t) => {
  const npmrc = { '@other:registry': 'http://127.0.0.1:9/' };
  const { app, install, unpack, last } = await start(t);
  const summary = '3 packages verified, 1 from unprotected sources';
  app.edit('.npmrc', (text) => `${text}\n@other:registry=${npmrc['@other:registry']}\n`);
  assert.equal((await install(() => unpack('@other/a'), npmrc)).summary, summary);
  assert.equal((await install(undefined, npmrc)).summary, summary);
  assert.equal(last.judged, 0);
  assert.match(String(last.warnings), /127.0.0.1:9\/ are not verified/);
  app.edit('.npmrc', (text) => text.replace(/@other.*/, ''));
  assert.deepEqual(await install(), { ...CLEAN, afresh: true });
});

test('files that only the first look of an install read are not vouched for later', async (t) => {
  const { app, install } = await start(t);
  app.configure({ policy: [{ pattern: 'built', action: 'allow' }] });
  await install();
  app.configure({ policy: [] });
  assert.ok((await install(() => assert.fail('interrupted'))).refused);
  app.write({ 'node_modules/built/index.js': 'evil' });
  assert.deepEqual(await install(), { ...CLEAN, afresh: true });
});

test("a package that is newly used from a manager's cache is judged before the install", async (t) => {
  const { app, install, unpack } = await settled(t);
  const places = { packages: () => [join(app.dir, 'cache/plain')] };
  unpack('plain', 'cache/plain');
  app.write({ 'cache/plain/index.js': 'evil' });
  assert.deepEqual(await install(() => unpack('plain', 'cache/plain'), {}, { places }), { ...CLEAN, afresh: true });
});

test("a lockfile's kind of digest is part of its receipt", async (t) => {
  const { app, install, registry } = await start(t);
  const ofTar = integrityOf(gunzipSync(registry.bytes('plain', '1.0.0')));
  lock(app, (packages) => (packages['node_modules/plain'].integrity = ofTar));
  assert.deepEqual(await install(undefined, {}, { lock: { pinsTars: true } }), CLEAN);
  assert.match((await install()).refused, /LOCK_MISMATCH/);
});

test('files that a false signed digest vouched for are judged again once it no longer counts', async (t) => {
  const { app, install, registry } = await start(t);
  const manifest = { name: 'odd', version: '1.0.0' };
  const files = { 'package.json': JSON.stringify(manifest), 'index.js': 'evil' };
  const plant = () =>
    Object.entries(files).forEach(([file, text]) => app.write({ [`node_modules/odd/${file}`]: text }));
  registry.add(manifest, { listed: filesDigest(files) });
  assert.equal((await install(plant)).summary, '4 packages verified');
  registry.add(manifest);
  assert.deepEqual(await install(), { ...CLEAN, afresh: true });
});

test('provenance vouches for an archive, and not for a signed digest of its files', async (t) => {
  const { app, install, registry, unpack } = await start(t);
  t.mock.method(ProvenanceReader.prototype, 'of', async () => ({ repository: 'github.com/acme/odd' }));
  app.configure({ policy: [{ pattern: 'odd', provenance: { repository: 'github.com/acme/*' } }] });
  const manifest = { name: 'odd', version: '1.0.0' };
  registry.add(manifest, { listed: filesDigest({ 'package.json': JSON.stringify(manifest), 'index.js': 'evil' }) });
  const plant = () => (unpack('odd'), app.write({ 'node_modules/odd/index.js': 'evil' }));
  assert.equal((await install(plant)).refused, 'odd@1.0.0 TREE_MISMATCH');
  assert.equal((await install(() => unpack('odd'))).summary, '4 packages verified');
});

test("one target's digest of files does not stand for another target with the same bytes", async () => {
  const store = new ContentsStore(new Cache(tempDir('cache'), assert.fail));
  const [hashes, listed] = [{ sha256: '0'.repeat(64) }, filesDigest({ 'evil.js': 'evil' })];
  const filesOf = async (digest) =>
    Object.keys((await store.of(hashes, async () => ({ files: { 'honest.js': '' }, manifest: {} }), digest)).files);
  assert.ok(store.confirm(listed, new Map([['evil.js', () => Buffer.from('evil')]])));
  assert.deepEqual(await filesOf(listed), ['evil.js']);
  assert.deepEqual(await filesOf(undefined), ['honest.js']);
});
