import assert from 'node:assert/strict';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { Publisher } from '../../dist/publisher/index.js';
import { Keyring } from '../../dist/signing/keyring.js';
import { formatPublicKey } from '../../dist/signing/public-key.js';
import { succeeded, tempDir } from '../support/process.js';
import { archiveOf, Follower, init, moveKeys, pack, passphrase, repo, saved, view } from './support.js';

async function holder(role, type) {
  const dir = tempDir('holder');
  const { key, keyid } = await new Keyring(join(dir, 'keys'), passphrase).generate(role, type);
  return {
    dir,
    keyid,
    pem: saved('public.pem', formatPublicKey(key)),
    publisher: await Publisher.open(dir, { passphrase }),
  };
}

function copyOf(file) {
  const copy = join(tempDir(), 'request.json');
  copyFileSync(file, copy);
  return copy;
}

function edit(file, change) {
  const request = JSON.parse(readFileSync(file, 'utf8'));
  change(request);
  writeFileSync(file, JSON.stringify(request));
}

test('holders who are apart review and sign a new root, and their signatures are merged', async () => {
  const { dir, publisher } = await init();
  const owner = moveKeys(dir, 'root');
  const [alice, bob] = await Promise.all([holder('root'), holder('root', 'ecdsa')]);
  const follower = new Follower(dir);
  const [old] = (await (await follower.update()).client.refresh()).root.roles.root.keyids;
  succeeded(
    await repo(dir, ['rotate', 'root', '--key', alice.pem, '--key', bob.pem, '--remove-key', old, '--threshold', '2']),
  );
  await assert.rejects(publisher.publish(), { code: 'KEY_MISSING', hint: /--export/ });
  const file = join(tempDir(), 'request.json');
  const { fingerprint } = JSON.parse(succeeded(await repo(dir, ['publish', '--export', file, '--json'])).stdout);
  const copies = [file, file, file].map(copyOf);

  const review = await repo(owner, ['sign', copies[0]]);
  assert.equal(review.code, 2);
  for (const line of [
    `- role root: key ${old}`,
    `+ role root: key ${alice.keyid}`,
    '+ role root: threshold 2',
    '  role targets: threshold 1',
    fingerprint,
  ]) {
    assert.ok(review.stdout.includes(line), `${line} in ${review.stdout}`);
  }
  assert.deepEqual(readFileSync(copies[0]), readFileSync(file));
  assert.match(succeeded(await repo(owner, ['sign', copies[0], '--yes'])).stdout, /root \(present keys\): 1 of 1/);
  await alice.publisher.signRequest(copies[1], fingerprint);
  await bob.publisher.signRequest(copies[2], fingerprint);
  await assert.rejects(publisher.signRequest(file, fingerprint), { code: 'KEY_MISSING' });
  for (const tooFew of [copies.slice(1), copies.slice(0, 2), [copies[0], copies[1], copies[1]]]) {
    await assert.rejects(publisher.publishSigned(tooFew), { code: 'SIGNATURE_THRESHOLD' });
  }

  const altered = copyOf(file);
  edit(altered, ({ roles }) => (roles[0].signed.roles.root.threshold = 1));
  await assert.rejects(bob.publisher.signRequest(altered, fingerprint), { code: 'REQUEST_MISMATCH' });
  await assert.rejects(publisher.publishSigned([...copies, altered]), { code: 'USAGE' });

  // Everyday publishing goes on while the request is out.
  await publisher.renew();
  succeeded(await repo(dir, ['publish', '--signed', ...copies]));
  const { root } = await (await follower.update()).client.refresh();
  assert.deepEqual(root.roles.root, { keyids: [alice.keyid, bob.keyid].sort(), threshold: 2 });
  assert.deepEqual((await publisher.status()).staged, []);
  await assert.rejects(publisher.publishSigned(copies), { code: 'CONFLICT' });
});

test('a delegate signs a release with only their own key, and the owner publishes it', async () => {
  const { dir, publisher } = await init();
  const acme = await holder('acme');
  await publisher.add(pack('@acme/old'));
  await publisher.delegate('acme', { packages: ['@acme'], keys: [acme.pem], terminating: true });
  await publisher.publish();
  await publisher.delegate('acme', { adopt: true });
  await publisher.add(pack('@acme/new'));
  const file = join(tempDir(), 'request.json');
  const { fingerprint, changes } = await publisher.exportRequest(file);
  assert.equal(
    changes
      .filter((line) => line.includes(archiveOf('@acme/old')))
      .map((line) => line[2])
      .join(''),
    '-+',
  );

  const hidden = copyOf(file);
  const role = { name: 'x', keyids: [], threshold: 1, terminating: false, path_hash_prefixes: ['0'] };
  edit(hidden, ({ roles }) => (roles[1].signed.delegations = { keys: {}, roles: [role] }));
  await assert.rejects(acme.publisher.reviewRequest(hidden), { code: 'FILE_INVALID' });

  await acme.publisher.signRequest(file, fingerprint);
  await publisher.signRequest(file, fingerprint);
  await publisher.publishSigned([file]);
  const { roleOf, read } = await view(dir);
  assert.deepEqual(
    [await roleOf(archiveOf('@acme/old')), await read(archiveOf('@acme/new'))],
    ['acme', pack('@acme/new')],
  );
});
