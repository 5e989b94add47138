import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { createPrivateKey, generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { chmodSync, existsSync, readFileSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { Keyring } from '../../dist/signing/keyring.js';
import { parsePublicKey, readPublicKey } from '../../dist/signing/public-key.js';
import { CLI, isolatedEnv, needs, tempDir, which } from '../support/process.js';
import { assertSigns, certifiedKey, key, openssl } from './support.js';

const withOpenssl = needs('openssl', which('openssl'));
const ring = (dir, passphrase = 'correct horse') => new Keyring(join(dir, 'keys'), () => passphrase);
const pem = (half, options) =>
  half.export({ type: half.type === 'public' ? 'spki' : 'pkcs8', format: 'pem', ...options });
const MANGLED = {
  'a byte order mark': (text) => Buffer.from(`\ufeff${text}`),
  CRLF: (text) => Buffer.from(text.replaceAll('\n', '\r\n')),
  CR: (text) => Buffer.from(text.replaceAll('\n', '\r')),
  'UTF-16LE with CRLF': (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le'),
  'UTF-16BE': (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
  indentation: (text) => Buffer.from(text.replace(/^/gm, '    ')),
};

for (const type of ['ed25519', 'ecdsa', 'rsa']) {
  test(`${type}: a generated key is private, signs, and opens in OpenSSL`, withOpenssl, async () => {
    const dir = tempDir();
    const { json } = await key(dir, ['generate', 'targets', '--type', type]);
    assert.equal(json.key.keytype, type);
    assert.equal(statSync(json.file).mode & 0o777, 0o600);
    assert.equal(statSync(join(dir, 'keys')).mode & 0o777, 0o700);
    await assertSigns(ring(dir).signer(json.keyid));
    assert.match(openssl('asn1parse', '-in', json.file), /PBKDF2[^]*INTEGER +:0927C0[^]*hmacWithSHA256[^]*aes-256-cbc/);
    const exported = (await key(dir, ['export', 'targets'], {})).json.text;
    assert.equal(exported, openssl('pkey', '-in', json.file, '-passin', 'pass:correct horse', '-pubout'));
    assert.equal(parsePublicKey(Buffer.from(exported), 'export').keyid, json.keyid);
  });
}

test('a key is unlocked when it first signs, and once', async () => {
  const dir = tempDir();
  const { keyid } = await ring(dir).generate('snapshot');
  const asked = [];
  const keyring = new Keyring(join(dir, 'keys'), (...question) => (asked.push(question), 'correct horse'));
  assert.equal(keyring.list()[0].role, 'snapshot');
  const signers = [keyring.signer(keyid), keyring.signer(keyid)];
  assert.deepEqual(asked, []);
  await Promise.all(signers.map(assertSigns));
  assert.deepEqual(asked, [['snapshot', 'unlock']]);
});

test('a key is found under any id that metadata gives it, while its file is here', async () => {
  const dir = tempDir();
  const made = await ring(dir).generate('../odd/role');
  assert.equal(ring(dir).signer('label', made.key).keyid, 'label');
  assert.equal(ring(dir).signer('label'), undefined);
  assert.match(made.base, /keys.___odd_role-\w{16}$/);
  renameSync(`${made.base}.pem`, join(dir, 'safe.pem'));
  assert.equal(ring(dir).signer(made.keyid), undefined);
  assert.equal(ring(dir).list()[0].present, false);
});

test('a key file that was swapped for another signs nothing', async () => {
  const dir = tempDir();
  const { base, keyid } = await ring(dir).generate('root');
  writeFileSync(`${base}.pem`, pem(generateKeyPairSync('ed25519').privateKey));
  await assert.rejects(ring(dir).signer(keyid).sign(Buffer.from('x')), { code: 'KEY_MISMATCH' });
});

test('a damaged or newer record is named', async () => {
  const dir = tempDir();
  const { base } = await ring(dir).generate('root');
  for (const [text, code] of [
    ['{', 'KEY_INVALID'],
    ['{}', 'KEY_INVALID'],
    ['{"version":2}', 'FORMAT_UNSUPPORTED'],
  ]) {
    writeFileSync(`${base}.json`, text);
    assert.throws(() => ring(dir).list(), { code, message: /root-\w+\.json/ });
  }
});

test('passwd changes the passphrase, and a wrong one changes nothing', async () => {
  const dir = tempDir();
  const { base, keyid } = await ring(dir).generate('root');
  const before = readFileSync(`${base}.pem`);
  const env = { TUFGUARD_PASSPHRASE: 'wrong', TUFGUARD_NEW_PASSPHRASE: 'pässword 🔑' };
  assert.equal((await key(dir, ['passwd', 'root'], env)).json.error.code, 'PASSPHRASE_WRONG');
  assert.deepEqual(readFileSync(`${base}.pem`), before);
  const changed = await key(dir, ['passwd', keyid.slice(0, 8)], { ...env, TUFGUARD_ROOT_PASSPHRASE: 'correct horse' });
  assert.equal(changed.code, 0);
  await assertSigns(ring(dir, 'pässword 🔑').signer(keyid));
  await assert.rejects(ring(dir).signer(keyid).unlock(), { code: 'PASSPHRASE_WRONG' });
});

test('no key is written without a passphrase that can open it again', async () => {
  const dir = tempDir();
  const result = await key(dir, ['generate', 'my-team'], {});
  assert.equal(result.code, 2);
  assert.match(result.stderr, /TUFGUARD_MY_TEAM_PASSPHRASE or TUFGUARD_PASSPHRASE/);
  for (const bad of ['', 'x'.repeat(1024)]) await assert.rejects(ring(dir, bad).generate('root'), { code: 'USAGE' });
  assert.ok(!existsSync(join(dir, 'keys')));
  const { keyid } = await ring(dir, 'x'.repeat(1023)).generate('root');
  await assertSigns(ring(dir, 'x'.repeat(1023)).signer(keyid));
});

test('a key is backed up, removed only with --yes, and imported again', async () => {
  const dir = tempDir();
  const { keyid, base } = await ring(dir).generate('root');
  writeFileSync(join(dir, 'backup.pem'), (await key(dir, ['export', 'root', '--private'], {})).json.text);
  const env = { TUFGUARD_IMPORT_PASSPHRASE: 'correct horse', TUFGUARD_PASSPHRASE: 'second' };
  const restore = () => key(dir, ['import', 'root', join(dir, 'backup.pem')], env);
  assert.equal((await restore()).json.error.code, 'KEY_EXISTS');
  chmodSync(`${base}.pem`, 0o644);
  assert.match((await key(dir, ['list'], {})).stderr, /others can read the root key/);
  assert.equal((await key(dir, ['remove', 'root'])).code, 2);
  assert.ok(existsSync(`${base}.pem`));
  assert.equal((await key(dir, ['remove', 'root', '--yes'])).code, 0);
  assert.deepEqual(ring(dir).list(), []);
  assert.equal((await restore()).json.keyid, keyid);
  await assertSigns(ring(dir, 'second').signer(keyid));
});

test('a role with two keys needs an id', async () => {
  const dir = tempDir();
  await Promise.all([ring(dir).generate('root'), ring(dir).generate('root')]);
  assert.match((await key(dir, ['remove', 'root', '--yes'])).stderr, /stands for 2 keys/);
  assert.equal((await key(dir, ['export', 'targets'])).json.error.code, 'KEY_MISSING');
});

for (const [name, mangle] of Object.entries(MANGLED)) {
  test(`PEM files with ${name} are read`, async () => {
    const dir = tempDir();
    const { privateKey, publicKey } = generateKeyPairSync('ec', { namedCurve: 'P-384' });
    writeFileSync(join(dir, 'key.pem'), mangle(pem(privateKey, { type: 'sec1' })));
    const imported = await ring(dir).importFile('targets', join(dir, 'key.pem'));
    assert.equal(parsePublicKey(mangle(pem(publicKey)), 'key.pub').keyid, imported.keyid);
    writeFileSync(`${imported.base}.pem`, mangle(readFileSync(`${imported.base}.pem`, 'utf8')));
    await assertSigns(ring(dir).signer(imported.keyid));
  });
}

test('a certificate gives its key, as PEM or DER', withOpenssl, async () => {
  const dir = tempDir();
  certifiedKey(dir, 'alice');
  openssl('x509', '-in', join(dir, 'alice.crt'), '-outform', 'DER', '-out', join(dir, 'alice.der'));
  const { keyid } = await ring(dir).importFile('alice', join(dir, 'alice.key'));
  for (const file of ['alice.crt', 'alice.der']) assert.equal(readPublicKey(join(dir, file)).keyid, keyid);
});

test('what is no usable key is refused by name', async () => {
  const dir = tempDir();
  const { privateKey, publicKey } = generateKeyPairSync('ed25519');
  const refused = (text, code) => assert.throws(() => parsePublicKey(Buffer.from(text), 'f'), { code, message: /^f / });
  for (const text of ['', 'hello', '{', pem(publicKey).slice(0, 60), pem(privateKey)]) refused(text, 'KEY_INVALID');
  for (const kind of [['rsa', { modulusLength: 1024 }], ['ec', { namedCurve: 'secp256k1' }], ['x25519']]) {
    refused(pem(generateKeyPairSync(...kind).publicKey), 'KEY_UNSUPPORTED');
  }
  writeFileSync(join(dir, 'public.pem'), pem(publicKey));
  await assert.rejects(ring(dir).importFile('root', join(dir, 'public.pem')), { code: 'KEY_INVALID' });
});

test(
  'the prompt asks twice and echoes nothing',
  needs('bsdutils', process.platform === 'linux' && which('script')),
  async () => {
    const dir = tempDir();
    const typing = async (...answers) => {
      const command = '"$NODE" "$CLI" key generate root --repo . --json';
      const env = isolatedEnv(dir, { NODE: process.execPath, CLI });
      const terminal = spawn('script', ['-qec', command, '/dev/null'], { cwd: dir, env });
      let shown = '';
      terminal.stdout.on('data', (chunk) => {
        if (/(key|Repeat it): $/.test((shown += chunk))) terminal.stdin.write(answers.shift());
      });
      await once(terminal, 'close');
      return shown;
    };
    assert.match(await typing('sesame\r', 'sesam\r'), /passphrases differ/);
    assert.match(await typing('\x03'), /CANCELLED/);
    assert.doesNotMatch(await typing('sesame\r', 'sesamx\x7fe\r'), /sesam/);
    const [entry, ...others] = ring(dir).list();
    assert.deepEqual(others, []);
    assert.equal(createPrivateKey({ key: readFileSync(`${entry.base}.pem`), passphrase: 'sesame' }).type, 'private');
  },
);
