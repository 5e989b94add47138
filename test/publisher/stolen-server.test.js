// What a thief with a server's snapshot and timestamp keys can get a delegate to sign.
import assert from 'node:assert/strict';
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { signRequest } from '../../dist/publisher/ceremony/signing-request.js';
import { RepositoryFolder } from '../../dist/publisher/working-folder.js';
import { fileFor } from '../../dist/publisher/roles/layout.js';
import { Signers } from '../../dist/publisher/signing/signers.js';
import { Keyring } from '../../dist/signing/keyring.js';
import { canonicalJson } from '../../dist/tuf/canonical.js';
import { tempDir } from '../support/process.js';
import { archiveOf, create, DAY, delegation, passphrase, release, releases, view } from './support.js';

const { dir, keys, top, open, repository, commit } = await create({ binSize: 6 });
const home = tempDir('delegate');
const { key } = await new Keyring(join(home, 'keys'), passphrase).generate('acme');
await commit(delegation('acme', key, { terminating: true }));
const folder = new RepositoryFolder(home, { passphrase });
const remoteFor = (server) => ({ read: (path) => server.storage.read(path), send: (roles) => server.accept(roles) });
const honest = remoteFor(repository);

async function publish(remote, ...changes) {
  await folder.stage(changes);
  return folder.publishTo(remote).finally(() => folder.staging.clear());
}

await publish(honest, ...(await releases(10, '@acme/p')));
await publish(honest, await release('@acme/bad'));
const [older, olderDir] = [await repository.state(), tempDir('older')];
cpSync(dir, olderDir, { recursive: true });
await publish(honest, { type: 'revoke', name: '@acme/bad', version: '1.0.0' });
const badBin = fileFor('acme', older.role('acme'), archiveOf('@acme/bad'));

/** The newest state, with the bin that still lists the revoked version in the place of another file. */
async function passingOffAs(name) {
  const { snapshot, timestamp, root } = (await repository.state()).parts;
  const signedAs = async (role, signed) => {
    const sig = await keys.signer('', top[role]).sign(canonicalJson(signed));
    return Buffer.from(JSON.stringify({ signed, signatures: [{ keyid: root.roles[role].keyids[0], sig }] }));
  };
  const version = older.versionOf(badBin);
  const meta = { ...snapshot.meta, [`${name}.json`]: { version } };
  const listed = { 'snapshot.json': { version: snapshot.version } };
  const forged = {
    'timestamp.json': await signedAs('timestamp', { ...timestamp, meta: listed }),
    [`${snapshot.version}.snapshot.json`]: await signedAs('snapshot', { ...snapshot, meta }),
    [`${version}.${name}.json`]: readFileSync(join(dir, `public/-/tuf/${version}.${badBin}.json`)),
  };
  return {
    read: async (path) => forged[path.slice('public/-/tuf/'.length)] ?? honest.read(path),
    send: () => assert.fail('The delegate signed.'),
  };
}

const resign = { type: 'resign', role: 'acme' };

test('a delegate does not sign on a state from before its own revocation', async () => {
  await assert.rejects(publish(remoteFor(open(keys, olderDir)), resign), { code: 'ROLLBACK' });
});

test('nor on an old bin in the place of its role, or of another bin', async () => {
  await assert.rejects(publish(await passingOffAs('acme'), resign), { code: 'ROLLBACK' });
  const state = await repository.state();
  const other = state.filesOf(state.role('acme')).findLast((name) => state.versionOf(name) <= older.versionOf(badBin));
  assert.notEqual(other, 'acme');
  await assert.rejects(publish(await passingOffAs(other), resign), { code: 'REPOSITORY_DAMAGED' });
});

test("the server's settings can shorten a role's time, and cannot lengthen it", async () => {
  const signedFor = async (days) => {
    await repository.configure({ expiry: { acme: (days * DAY) / 1000 } });
    await publish(honest, resign);
    return Math.round((Date.parse((await repository.state()).role('acme').signed.expires) - Date.now()) / DAY);
  };
  assert.deepEqual([await signedFor(3650), await signedFor(30), await signedFor(60)], [90, 30, 60]);
  assert.equal(await (await view(dir)).read(archiveOf('@acme/bad')), undefined);
});

test('what was published from a signing request is remembered too', async () => {
  const [request, copy] = [join(tempDir(), 'request.json'), tempDir('older')];
  cpSync(dir, copy, { recursive: true });
  await folder.stage([{ type: 'revoke', name: '@acme/p0', version: '1.0.0' }]);
  await signRequest(request, await folder.exportRequest(request, honest), new Signers(folder.keyring));
  await folder.publishSigned([request], honest);
  assert.equal(await (await view(dir)).read(archiveOf('@acme/p0')), undefined);
  await assert.rejects(publish(remoteFor(open(keys, copy)), resign), { code: 'ROLLBACK' });
});
