import assert from 'node:assert/strict';
import { constants, generateKeyPairSync, sign } from 'node:crypto';
import { test } from 'node:test';
import { ed25519, ED25519_TORSION_SUBGROUP } from '@noble/curves/ed25519.js';
import { p256 } from '@noble/curves/nist.js';
import { TestRepository } from 'tufguard/testing';
import { canonicalJson } from '../../dist/tuf/canonical.js';
import { decodeKey } from '../../dist/tuf/keys.js';
import { validSigners } from '../../dist/tuf/trust.js';
import { newClient } from '../testing/support.js';

const THRESHOLD = { code: 'SIGNATURE_THRESHOLD' };
const signed = { _type: 'targets', version: 1 };
const message = canonicalJson(signed);
const pem = (pair) => pair.publicKey.export({ type: 'spki', format: 'pem' });
const hex = (bytes) => Buffer.from(bytes).toString('hex');
const key = (keytype, scheme, text) => ({ keytype, scheme, keyval: { public: text } });
const edKey = (text) => key('ed25519', 'ed25519', text);
const ecKey = (text) => key('ecdsa', 'ecdsa-sha2-nistp256', text);

/** How many keys count, of `[key, signature]` pairs that are all authorised under ids of their own. */
function counted(...pairs) {
  const keys = Object.fromEntries(pairs.map(([listed], i) => [`id${i}`, listed]));
  const signatures = pairs.map(([, sig], i) => ({ keyid: `id${i}`, sig: hex(sig) }));
  return validSigners({ signed, signatures }, { name: 'targets', keys, keyids: Object.keys(keys) }).length;
}

const ed = generateKeyPairSync('ed25519');
const edHex = hex(ed.publicKey.export({ type: 'spki', format: 'der' }).subarray(-32));
const edSig = sign(null, message, ed.privateKey);
const ec = generateKeyPairSync('ec', { namedCurve: 'P-256' });
const ecPoint = p256.Point.fromBytes(ec.publicKey.export({ type: 'spki', format: 'der' }).subarray(-65));
const ecSig = sign('sha256', message, ec.privateKey);
const rsa = generateKeyPairSync('rsa', { modulusLength: 2048 });
const pss = (digest, pair = rsa) =>
  sign(digest, message, { key: pair.privateKey, padding: constants.RSA_PKCS1_PSS_PADDING });

for (const keyType of [
  'ed25519',
  'ecdsa-sha2-nistp256',
  'ecdsa-sha2-nistp384',
  'rsassa-pss-sha256',
  'rsassa-pss-sha384',
  'rsassa-pss-sha512',
  'rsa-pkcs1v15-sha256',
]) {
  test(`${keyType} verifies what it signed and nothing else`, async () => {
    const repo = new TestRepository().rotate('targets', { keyType }).addTarget('a', 'one').publish();
    const { chain } = await newClient(repo).find('a');
    assert.equal(chain[0].authority.keys[chain[0].signers()[0]].scheme, keyType);
    await assert.rejects(newClient(repo.spoil('targets', 'wrong-signatures')).find('a'), THRESHOLD);
  });
}

test('a repeated signature does not meet a threshold', async () => {
  const repo = new TestRepository({ threshold: 2 });
  await newClient(repo).refresh();
  repo.spoil('targets', { afterSigning: ({ signatures }) => (signatures[1] = signatures[0]) });
  await assert.rejects(newClient(repo).refresh(), { code: 'METADATA_INVALID', message: /same key id/ });
});

test('one key counts once, under two ids or in two encodings', () => {
  assert.equal(counted([edKey(edHex), edSig], [ecKey(pem(ec)), ecSig]), 2);
  const pkcs1 = rsa.publicKey.export({ type: 'pkcs1', format: 'pem' });
  for (const forms of [
    [edHex, edHex, edHex.toUpperCase(), pem(ed)].map((text) => [edKey(text), edSig]),
    [pem(ec), pem(ec).replaceAll('\n', '\r\n'), ecPoint.toHex(true), ecPoint.toHex(false)].map((text) => [
      ecKey(text),
      ecSig,
    ]),
    [
      [key('rsa', 'rsassa-pss-sha256', pem(rsa)), pss('sha256')],
      [key('rsa', 'rsassa-pss-sha512', pkcs1), pss('sha512')],
      [key('rsa', 'rsa-pkcs1v15-sha256', pem(rsa)), sign('sha256', message, rsa.privateKey)],
    ],
  ]) {
    for (const form of forms) assert.equal(counted(form), 1);
    assert.equal(counted(...forms), 1);
  }
});

test('points that one private key can sign for have one identity', () => {
  const identity = (listed) => decodeKey(listed).identity;
  const shifted = ed25519.Point.fromHex(edHex).add(ed25519.Point.fromHex(ED25519_TORSION_SUBGROUP[1]));
  assert.equal(identity(edKey(shifted.toHex())), identity(edKey(edHex)));
  assert.equal(identity(ecKey(ecPoint.negate().toHex())), identity(ecKey(pem(ec))));
});

test('a weak or misplaced key counts for nothing', () => {
  const neutral = `01${'00'.repeat(31)}`;
  const short = generateKeyPairSync('rsa', { modulusLength: 1024 });
  const p384 = generateKeyPairSync('ec', { namedCurve: 'P-384' });
  for (const [what, pair] of Object.entries({
    'small order': [edKey(neutral), Buffer.from(neutral + '00'.repeat(32), 'hex')],
    'RSA 1024': [key('rsa', 'rsassa-pss-sha256', pem(short)), pss('sha256', short)],
    'another curve': [ecKey(pem(p384)), sign('sha256', message, p384.privateKey)],
    'a private key': [ecKey(ec.privateKey.export({ type: 'pkcs8', format: 'pem' })), ecSig],
    'a keytype of another scheme': [key('rsa', 'ed25519', edHex), edSig],
    'an unknown scheme': [key('ed25519', 'constructor', edHex), edSig],
  })) {
    assert.equal(counted(pair), 0, what);
  }
});

test('the scheme and its digest come from the trusted key', () => {
  const listed = key('rsa', 'rsassa-pss-sha256', pem(rsa));
  assert.equal(counted([listed, pss('sha256')]), 1);
  assert.equal(counted([listed, pss('sha512')]), 0);
  assert.equal(counted([listed, sign('sha256', message, rsa.privateKey)]), 0);
  assert.equal(counted([ecKey(pem(ec)), sign('sha384', message, ec.privateKey)]), 0);
});

test('both the high-S and the low-S form of a signature verify', () => {
  const { r, s } = p256.Signature.fromBytes(ecSig, 'der');
  for (const form of [s, p256.Point.Fn.ORDER - s]) {
    assert.equal(counted([ecKey(pem(ec)), new p256.Signature(r, form).toBytes('der')]), 1);
  }
});

test('empty, malformed and foreign signatures beside good ones are ignored', async () => {
  const repo = new TestRepository();
  const keyids = JSON.parse(repo.root()).signed.roles.root.keyids;
  const extra = [
    { keyid: keyids[0], sig: '' },
    { keyid: '__proto__', sig: 'zz' },
    { keyid: 'other', sig: hex(edSig) },
  ];
  repo.spoil('targets', { afterSigning: ({ signatures }) => signatures.unshift(...extra) });
  assert.equal((await newClient(repo).refresh()).targets.signers().length, 1);
  assert.equal(counted([edKey(edHex), ''], [ecKey(pem(ec)), ecSig]), 1);
});

test('a key that the delegator knows but gave to another role does not count', () => {
  const envelope = { signed, signatures: [{ keyid: 'timestamp', sig: hex(edSig) }] };
  const keys = { timestamp: edKey(edHex), targets: ecKey(pem(ec)) };
  assert.deepEqual(validSigners(envelope, { keys, keyids: ['timestamp'] }), ['timestamp']);
  assert.deepEqual(validSigners(envelope, { keys, keyids: ['targets'] }), []);
});

test('a threshold below 1 is invalid, in a root and in a delegation', async () => {
  for (const threshold of [0, -1, '1', null]) {
    const repo = new TestRepository().delegate('a', { paths: ['*'] });
    repo.spoil('root', { beforeSigning: ({ roles }) => (roles.timestamp.threshold = threshold) });
    await assert.rejects(newClient(repo).refresh(), { code: 'METADATA_INVALID', message: /threshold/ });
    repo.spoil('targets', { beforeSigning: ({ delegations }) => (delegations.roles[0].threshold = threshold) });
    await assert.rejects(newClient(repo).refresh(), { code: 'METADATA_INVALID', message: /threshold/ });
  }
});

test('canonical JSON sorts keys by code point and escapes only quotes and backslashes', () => {
  for (const [json, expected] of [
    ['{"😀":1,"～":2}', '{"～":2,"😀":1}'],
    ['{"b":[],"9":null,"10":true}', '{"10":true,"9":null,"b":[]}'],
    ['{"a":"x\\ny\\"\\\\\\u00e9"}', '{"a":"x\ny\\"\\\\é"}'],
    ['{ "z": 1, "__proto__": { "b": 1, "a": 2 } }', '{"__proto__":{"a":2,"b":1},"z":1}'],
  ]) {
    assert.equal(String(canonicalJson(JSON.parse(json))), expected);
  }
  for (const json of ['[1.5]', '[9007199254740993]', '["\\ud800"]', '{"\\udc00":1}']) {
    assert.throws(() => canonicalJson(JSON.parse(json)), { code: 'METADATA_INVALID' }, json);
  }
});

test('unknown fields are signed too', async () => {
  const repo = new TestRepository().spoil('targets', { beforeSigning: (content) => (content.extra = { n: 1 }) });
  assert.deepEqual((await newClient(repo).refresh()).targets.signed.extra, { n: 1 });
  repo.spoil('targets', { afterSigning: (file) => (file.signed.extra = { n: 1 }) });
  await assert.rejects(newClient(repo).refresh(), THRESHOLD);
});
