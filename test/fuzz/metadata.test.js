import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { TestRepository } from 'tufguard/testing';
import { checkPin, pinOf, readRoot } from '../../dist/project/pins.js';
import { canonicalJson } from '../../dist/tuf/canonical.js';
import { decodeKey } from '../../dist/tuf/keys.js';
import { newClient, seeded, unlessRefused } from '../testing/support.js';
import { spliced, splices, treeEdits } from './mutate.js';

const ROLES = ['root', 'timestamp', 'snapshot', 'targets', 'team', 'bin-1'];

function repository(options) {
  const repo = new TestRepository(options)
    .delegate('team', { paths: ['*'] })
    .delegate('bin', { from: 'team', bitLength: 1 });
  return repo
    .addTarget('a', 'one', { role: 'team', custom: { note: 'é "x"\n' } })
    .rotate('root')
    .publish();
}

/** Everything that a lookup trusted. */
async function meaning(client) {
  const { root, timestamp, snapshot } = await client.refresh();
  const target = await client.find('a');
  return [root, timestamp, snapshot, ...(target?.chain ?? []).map(({ signed }) => signed)];
}

test('changed bytes are never accepted with a changed meaning', async () => {
  // Without listed hashes, the signatures alone must do it.
  const repo = repository({ listHashes: false });
  const honest = await meaning(newClient(repo));
  const { published } = repo;
  const files = repo.fetched.filter((file) => published.metadata.has(file));
  assert.equal(files.length, ROLES.length);
  let accepted = 0;
  const property = async (file, edits) => {
    const metadata = new Map(published.metadata).set(file, spliced(published.metadata.get(file), edits));
    repo.published = { ...published, metadata };
    const found = await unlessRefused(() => meaning(newClient(repo)));
    if (found) assert.deepEqual(found, honest, `change ${++accepted} that was accepted`);
  };
  await fc.assert(fc.asyncProperty(fc.constantFrom(...files), splices, property), seeded(600));
  assert.ok(accepted > 0, 'some changes, such as added spaces, mean nothing');
});

test('each flipped byte of a timestamp is refused or means nothing', async () => {
  const repo = repository();
  const honest = await meaning(newClient(repo));
  const bytes = repo.published.metadata.get('timestamp.json');
  for (let i = 0; i < bytes.length; i++) {
    bytes[i] ^= 1;
    assert.deepEqual((await unlessRefused(() => meaning(newClient(repo)))) ?? honest, honest, `byte ${i}`);
    bytes[i] ^= 1;
  }
});

test('any content that the right keys sign gives a typed error or a well-formed target', async () => {
  const outcomes = new Set();
  const property = async (role, edit, afterwards) => {
    const repo = repository({ listHashes: false });
    repo.spoil(role, afterwards ? { afterSigning: edit } : { beforeSigning: edit });
    const target = await unlessRefused(() => newClient(repo).find('a'));
    outcomes.add(Boolean(target));
    if (target) assert.ok(target.length >= 0 && Object.values(target.hashes).some((hex) => typeof hex === 'string'));
  };
  await fc.assert(fc.asyncProperty(fc.constantFrom(...ROLES), treeEdits, fc.boolean(), property), seeded(300));
  assert.equal(outcomes.size, 2);
});

test('a changed key or signature never crashes, and never verifies another message', () => {
  const samples = ['ed25519', 'ecdsa-sha2-nistp256', 'ecdsa-sha2-nistp384', 'rsassa-pss-sha256'].map((keyType) => {
    const { signed, signatures } = JSON.parse(new TestRepository().rotate('root', { keyType }).publish().root(2));
    const { keyid, sig } = signatures[1];
    assert.ok(decodeKey(signed.keys[keyid]).verify(canonicalJson(signed), sig));
    return { key: signed.keys[keyid], sig, message: canonicalJson(signed) };
  });
  const sample = fc.constantFrom(...samples);
  const property = ({ key, sig, message }, other, edits) => {
    const changed = decodeKey({ ...key, keyval: { public: String(spliced(key.keyval.public, edits)) } });
    if (changed?.verify(message, sig)) assert.equal(changed.identity, decodeKey(key).identity);
    assert.equal(decodeKey(key).verify(Buffer.from('other'), String(spliced(sig, edits))), false);
    assert.equal(decodeKey(key).verify(other.message, other.sig), other.key === key);
    assert.equal(decodeKey({ ...key, keyval: other.key.keyval }) !== undefined, other.key === key);
  };
  fc.assert(fc.property(sample, sample, splices, property), seeded(200));
});

test('a changed root file matches its pin only if it says the same', async () => {
  const bytes = new TestRepository().root();
  const pin = pinOf(readRoot(bytes, 'root'));
  const changed = fc.oneof(
    splices.map((edits) => spliced(bytes, edits)),
    treeEdits.map((edit) => Buffer.from(JSON.stringify(edit(JSON.parse(bytes))))),
  );
  const property = (file) =>
    unlessRefused(() => {
      const root = readRoot(file, 'root');
      checkPin(root, pin);
      assert.deepEqual(root.envelope, JSON.parse(bytes));
    });
  await fc.assert(fc.asyncProperty(changed, property), seeded(300));
});

test('the fast and the careful canonical encoder agree, whatever the order of keys', () => {
  const text = fc.oneof(
    fc.string({ unit: 'binary', maxLength: 3 }),
    fc.constantFrom('1', '10', '9', 'a', '"', '～', '😀'),
  );
  const { tree } = fc.letrec((tie) => ({
    tree: fc.oneof(
      { maxDepth: 3 },
      text,
      fc.integer(),
      fc.array(tie('tree'), { maxLength: 3 }),
      fc.dictionary(text, tie('tree'), { maxKeys: 4 }),
    ),
  }));
  // UTF-8 bytes sort as code points do.
  const reference = (value) => {
    if (typeof value === 'string') return `"${value.replaceAll('\\', '\\\\').replaceAll('"', '\\"')}"`;
    if (typeof value === 'number') return String(value);
    if (Array.isArray(value)) return `[${value.map(reference)}]`;
    const keys = Object.keys(value).sort((a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b)));
    return `{${keys.map((key) => `${reference(key)}:${reference(value[key])}`)}}`;
  };
  fc.assert(
    fc.property(tree, (value) => assert.equal(String(canonicalJson(value)), reference(value))),
    seeded(500),
  );
});
