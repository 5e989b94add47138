import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { Draft } from '../../dist/publisher/draft/draft.js';
import { RepositoryFolder } from '../../dist/publisher/working-folder.js';
import { Publisher } from '../../dist/publisher/index.js';
import { readRelease } from '../../dist/publisher/ecosystems/npm/tarball.js';
import { Signers } from '../../dist/publisher/signing/signers.js';
import { baseOf } from '../../dist/publisher/ceremony/submission.js';
import { Keyring } from '../../dist/signing/keyring.js';
import { canonicalJson } from '../../dist/tuf/canonical.js';
import { tempDir } from '../support/process.js';
import {
  archiveOf,
  contentsOf,
  create,
  delegation,
  pack,
  passphrase,
  release,
  releases,
  scope,
  view,
} from './support.js';

const { dir, keys, top, open, commit } = await create({ binSize: 6 });
const acme = keys.make();
await commit(
  delegation('acme', acme, { terminating: true }),
  await release('@acme/old'),
  await release('@acme/bad'),
  await release('mine'),
);
await commit({ type: 'revoke', name: '@acme/bad', version: '1.0.0' });
const server = open(keys.only(top.snapshot, top.timestamp));

/** What a delegate would send. `edit` changes each role before it is signed. */
async function submission(changes, { edit = () => {}, key = acme } = {}) {
  const state = await server.state();
  const draft = new Draft(state, new Signers(keys), new Date(), false);
  for (const change of changes) await draft.apply(change);
  const roles = {};
  for (const { name, signed: honest, authorities } of await draft.unsigned()) {
    const signed = structuredClone(honest);
    await edit(signed, name);
    const sig = await keys.signer('', key).sign(canonicalJson(signed));
    roles[name] = JSON.stringify({ signed, signatures: [{ keyid: authorities[0].keyids[0], sig }] });
  }
  return { roles, base: baseOf(state, Object.keys(roles)), contents: draft.newContents() };
}

const fresh = await release('@acme/new');
const target = { length: fresh.blob.length, hashes: { sha256: fresh.blob.sha256, sha512: fresh.blob.sha512 } };
const edited = (edit) => submission([fresh], { edit });
const listing = (path, file = target) => edited((signed) => void (signed.targets[path] = file));
const renamed = async (name) => {
  const honest = await submission([fresh]);
  return { ...honest, roles: { [name]: honest.roles.acme }, base: baseOf(await server.state(), [name]) };
};
const subrole = (fields) => (signed) => {
  signed.delegations = { keys: {}, roles: [{ keyids: [], threshold: 1, terminating: false, ...fields }] };
};

const REFUSED = {
  'a foreign key': ['SIGNATURE_THRESHOLD', () => submission([fresh], { key: keys.make() })],
  'the targets role': ['SIGNATURE_THRESHOLD', async () => submission([await release('theirs')])],
  'a new root': ['SIGNATURE_THRESHOLD', () => submission([{ type: 'rotate', role: 'root', addKeys: [acme] }])],
  'a role that nobody delegates to': ['ROLE_UNKNOWN', () => renamed('stranger')],
  'a bin that is not in use': ['ROLE_UNKNOWN', () => renamed('acme.bin-0')],
  'a role name with a path': ['ROLE_UNKNOWN', () => renamed('../../x')],
  'a snapshot': ['ROLE_UNKNOWN', () => renamed('snapshot')],
  'an old version': ['VERSION_MISMATCH', () => edited((signed) => void (signed.version = 1))],
  'a huge version': ['VERSION_MISMATCH', () => edited((signed) => void (signed.version = 2 ** 52))],
  'an expired role': ['EXPIRED', () => edited((signed) => void (signed.expires = '2020-01-01T00:00:00Z'))],
  'a path outside its scope': ['PATH_NOT_DELEGATED', () => listing(archiveOf('theirs'))],
  'a path that leaves the folder': ['NAME_INVALID', () => listing('@acme/../-/x')],
  'other bytes for a version': ['VERSION_EXISTS', () => listing(archiveOf('@acme/old'))],
  'another digest of files for a version': [
    'VERSION_EXISTS',
    () => edited((signed) => void (signed.targets[archiveOf('@acme/old')]['x-files'] = fresh.blob.files)),
  ],
  'a revoked version': ['VERSION_REVOKED', () => listing(archiveOf('@acme/bad'))],
  'a digest that is a path': [
    'METADATA_INVALID',
    () => listing('@acme/x/index.json', { length: 1, hashes: { sha256: '../x' } }),
  ],
  'an attestation that is a path': [
    'METADATA_INVALID',
    () =>
      listing(archiveOf('@acme/new'), {
        ...target,
        custom: { attestations: { x: { length: 1, hashes: { sha256: '../../x' } } } },
      }),
  ],
  'a missing archive': ['CONTENT_MISSING', async () => ({ ...(await submission([fresh])), contents: new Map() })],
  'a swapped archive': [
    'CONTENT_MISMATCH',
    async () => {
      const honest = await submission([fresh]);
      return { ...honest, contents: new Map([...honest.contents, [fresh.blob.sha256, pack('evil')]]) };
    },
  ],
  'a delegation to its own name': ['DELEGATION_INVALID', () => edited(subrole({ name: 'acme', paths: ['*'] }))],
  'a delegation to a name that bins use': [
    'DELEGATION_INVALID',
    () => edited(subrole({ name: 'targets.bin-f', paths: ['*'] })),
  ],
  'bins of another form': ['DELEGATION_INVALID', () => edited(subrole({ name: 'x', path_hash_prefixes: ['0'] }))],
};

for (const [name, [code, make]] of Object.entries(REFUSED)) {
  test(`a delegate cannot submit ${name}`, async () => {
    const before = contentsOf(dir);
    await assert.rejects(server.accept(await make()), { code });
    assert.deepEqual(contentsOf(dir), before);
  });
}

test('an honest submission is published once, and one built on an older version is not', async () => {
  const [first, second] = [await submission([fresh]), await submission([await release('@acme/second')])];
  const refuse = () => Promise.reject(new RangeError('not for this token'));
  await assert.rejects(server.accept(first, refuse), RangeError);
  assert.deepEqual((await server.accept(first)).targets.sort(), [archiveOf('@acme/new'), '@acme/new/index.json']);
  assert.deepEqual(await (await view(dir)).read(archiveOf('@acme/new')), pack('@acme/new'));
  for (const stale of [first, second]) await assert.rejects(server.accept(stale), { code: 'CONFLICT' });
});

test('a delegate can grow into bins and revoke, but not put a target in the wrong bin', async () => {
  await server.accept(await submission(await releases(10, '@acme/p')));
  const misplace = (signed, name) => void (name !== 'acme' && (signed.targets[archiveOf('@acme/new')] = target));
  await assert.rejects(server.accept(await submission([{ type: 'resign', role: 'acme' }], { edit: misplace })), {
    message: /wrong file/,
  });
  await server.accept(await submission([{ type: 'revoke', name: '@acme/p3', version: '1.0.0' }]));
  const client = await view(dir);
  assert.deepEqual(
    [await client.read(archiveOf('@acme/p3')), await client.read(archiveOf('@acme/p4'))],
    [undefined, pack('@acme/p4')],
  );
  await assert.rejects(commit(await release('@acme/p3')), { code: 'VERSION_REVOKED' });
});

test('a published bin cannot be submitted as its role, by someone without the key', async () => {
  await server.accept(await submission([await release('@acme/later')]));
  const state = await server.state();
  const bin = state.filesOf(state.role('acme')).find((name) => state.versionOf(name) > state.versionOf('acme'));
  const roles = { acme: readFileSync(join(dir, `public/-/tuf/${state.versionOf(bin)}.${bin}.json`), 'utf8') };
  await assert.rejects(server.accept({ roles, base: baseOf(state, ['acme']), contents: new Map() }), {
    message: /no newer than a published file/,
  });
  // Files under other keys do not make an honest one out of date.
  const honest = await submission([await release('@acme/slow')]);
  for (const name of ['quick', 'quicker']) await commit(await release(name));
  await server.accept(honest);
  assert.ok(await (await view(dir)).read(archiveOf('@acme/slow')));
});

test('removing a role frees its versions only for the same bytes', async () => {
  await commit(delegation('gone', keys.make()), await release('@gone/x'));
  await commit({ type: 'undelegate', name: 'gone' });
  const other = await readRelease(pack('@gone/x', '1.0.0', { main: 'other' }), 'other');
  await assert.rejects(commit(other), { code: 'VERSION_EXISTS' });
  await commit(await release('@gone/x'));
  assert.deepEqual(await (await view(dir)).read(archiveOf('@gone/x')), pack('@gone/x'));
});

test("a co-signer cannot revoke another role's release by hiding it", async () => {
  const [first, second] = [keys.make(), keys.make()];
  const addPaths = scope('@shared');
  await commit(delegation('first', first, { addPaths }), delegation('second', second, { addPaths }));
  for (const role of ['second', 'first']) await commit(await release('@shared/x', '1.0.0', { role }));
  const withdraw = (signed) => void (signed.targets = {});
  const resign = { type: 'resign', role: 'first' };
  const trap = delegation('trap', first, {
    from: 'first',
    addPaths: ['@shared/x/-/*'],
    terminating: true,
    adopt: false,
  });
  await assert.rejects(server.accept(await submission([trap], { edit: withdraw, key: first })), {
    message: /would hide/,
  });
  await server.accept(await submission([resign], { edit: withdraw, key: first }));
  assert.equal(await (await view(dir)).roleOf(archiveOf('@shared/x')), 'second');
});

test('a folder with only a key publishes through a remote, again after a conflict, and to no other repository', async () => {
  const home = tempDir('delegate');
  const { key } = await new Keyring(join(home, 'keys'), passphrase).generate('web');
  await commit(delegation('web', key));
  const publisher = await Publisher.open(home, { passphrase });
  await publisher.add(pack('@web/app'));
  const folder = new RepositoryFolder(home, { passphrase });
  let sent = 0;
  const remoteFor = (repository) => ({
    read: (path) => repository.storage.read(path),
    send: (roles) => repository.accept(sent++ === 0 ? { ...roles, base: { web: 99 } } : roles),
  });
  await folder.publishTo(remoteFor(server));
  assert.deepEqual(
    [sent, await (await view(dir)).roleOf(archiveOf('@web/app')), (await publisher.status()).staged],
    [2, 'web', []],
  );
  await publisher.add(pack('@web/app', '2.0.0'));
  await assert.rejects(folder.publishTo(remoteFor((await create()).repository)), { code: 'PIN_MISMATCH' });
});

test("the digest of a tarball's files outlasts new bins, new signatures and the same release again", async () => {
  const again = await release('@acme/old');
  await commit(again, ...(await releases(10, '@acme/q')), { type: 'resign', role: 'acme' });
  const { file } = await (await server.state()).find(archiveOf('@acme/old'));
  assert.match(file['x-files'], /^[\w-]{43}$/);
  assert.equal(file['x-files'], again.blob.files);
});

async function coSigners(name) {
  const [first, second] = [keys.make(), keys.make()];
  const addPaths = scope(`@${name}`);
  await commit(delegation(`${name}1`, first, { addPaths }), delegation(`${name}2`, second, { addPaths }));
  const path = archiveOf(`@${name}/x`);
  return {
    /** Role 1 or 2 signs the release, with `fields` over those that it would give its target. */
    async sign(n, fields) {
      const edit = (signed) => void Object.assign(signed.targets[path], fields);
      const change = await release(`@${name}/x`, '1.0.0', { role: name + n });
      return server.accept(await submission([change], { edit, key: [first, second][n - 1] }));
    },
    served: async () => (await (await server.state()).find(path)).file['x-files'],
    truth: (await release(`@${name}/x`)).blob.files,
  };
}

test('a co-signer cannot lay up a false digest of files for the day that it is the only signer', async () => {
  const { sign } = await coSigners('heir');
  await sign(1);
  await assert.rejects(sign(2, { 'x-files': fresh.blob.files }), { code: 'VERSION_EXISTS' });
  await sign(2);
});

test('a co-signer may give the true digest of files that an older tufguard left out', async () => {
  const { sign, served, truth } = await coSigners('newer');
  await sign(2, { 'x-files': undefined });
  await sign(1, { 'x-files': truth });
  assert.equal(await served(), truth);
});

test("a co-signer does not take over another role's false digest of files", async () => {
  const { sign, served } = await coSigners('misled');
  await sign(2, { 'x-files': fresh.blob.files });
  await sign(1);
  assert.equal(await served(), undefined);
});
