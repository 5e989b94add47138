import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { parsePkcs11Uri } from '../../dist/signing/pkcs11-uri.js';
import { isolatedEnv, run, succeeded, tempDir } from '../support/process.js';
import { key, needsToken, softToken } from './support.js';

test('a URI is read as RFC 7512 has it, and may not carry a PIN', () => {
  const address = parsePkcs11Uri('pkcs11:token=a%20b;id=%00%ff;type=private?module-path=/lib/a.so');
  assert.deepEqual([address.token.label, [...address.id], address.module], ['a b', [0, 255], '/lib/a.so']);
  for (const uri of ['x', 'pkcs11:object=a', 'pkcs11:?module-path=/a', 'pkcs11:id=a?module-path=/a&pin-value=4711']) {
    assert.throws(
      () => parsePkcs11Uri(uri),
      (error) => error.code === 'USAGE' && !error.message.includes('4711'),
    );
  }
});

test('without pkcs11js, the error says to install it', async () => {
  const args = ['import', 'root', '--pkcs11', 'pkcs11:object=a?module-path=/none.so'];
  assert.equal((await key(tempDir(), args, { TUFGUARD_PIN: '1' })).json.error.code, 'PEER_MISSING');
});

describe('on SoftHSM', needsToken, () => {
  let token;
  before(() => void (token = softToken()));

  /** Signs several times at once in a new process, where NODE_PATH applies, and prints what failed. */
  async function signInNewProcess(dir, pin = '123456') {
    const script = `
      import { Keyring } from '${new URL('../../dist/signing/keyring.js', import.meta.url)}';
      import { assertSigns } from '${new URL('support.js', import.meta.url)}';
      let asked = 0;
      const ring = new Keyring('keys', () => (asked++, '${pin}'));
      const sign = () => assertSigns(ring.signer(ring.list()[0].keyid)).then(() => 'ok', (error) => error.code);
      const results = [await sign(), ...(await Promise.all([sign(), sign(), sign()]))];
      console.log(JSON.stringify({ asked, results: [...new Set(results)] }));`;
    const options = { cwd: dir, env: isolatedEnv(dir, token.env) };
    return JSON.parse(succeeded(await run(process.execPath, ['--input-type=module', '-e', script], options)).stdout);
  }

  for (const type of ['ed25519', 'ecdsa', 'rsa']) {
    test(`${type}: the token makes a key that never leaves it`, async () => {
      const dir = tempDir();
      const args = ['generate', 'root', '--type', type, '--pkcs11', token.uri(`object=${type}`)];
      assert.equal(succeeded(await key(dir, args, token.env)).json.key.keytype, type);
      assert.deepEqual(await signInNewProcess(dir), { asked: 1, results: ['ok'] });
      assert.match(readdirSync(join(dir, 'keys')).join(), /^root-\w+\.json$/);
      assert.match(token.tool('-O', '--type', 'privkey'), new RegExp(`label: +${type}\n.*\n.*\n.*never extractable`));
      assert.match((await key(dir, args, token.env)).stderr, /has such a key already/);
    });
  }

  for (const [id, ...flags] of [
    ['01', 'EC:secp384r1'],
    ['02', 'EC:edwards25519'],
    ['03', 'EC:prime256v1', '--always-auth'],
  ]) {
    test(`a key from pkcs11-tool is imported: ${flags.join(' ')}`, async () => {
      const dir = tempDir();
      token.tool('--keypairgen', '--id', id, '--key-type', ...flags);
      succeeded(await key(dir, ['import', 'targets', '--pkcs11', token.uri(`id=%${id}`)], token.env));
      assert.deepEqual(await signInNewProcess(dir), { asked: 1, results: ['ok'] });
    });
  }

  test('a wrong PIN is tried once, and a passphrase is never tried as one', async () => {
    const dir = tempDir();
    const args = ['generate', 'root', '--pkcs11', token.uri('object=pin')];
    const env = { ...token.env, TUFGUARD_PIN: '', TUFGUARD_PASSPHRASE: '123456' };
    assert.match((await key(dir, args, env)).stderr, /Set TUFGUARD_ROOT_PIN or TUFGUARD_PIN/);
    succeeded(await key(dir, args, token.env));
    assert.deepEqual(await signInNewProcess(dir, '000000'), { asked: 1, results: ['PIN_WRONG'] });
    assert.equal((await key(dir, ['export', 'root', '--private'])).json.error.code, 'KEY_MISSING');
  });

  test('a missing library, token or key is named', async () => {
    const stderr = async (uri) => (await key(tempDir(), ['import', 'root', '--pkcs11', uri], token.env)).stderr;
    assert.match(await stderr('pkcs11:object=a?module-path=/none.so'), /PKCS11_FAILED[^]*none\.so/);
    assert.match(await stderr(token.uri('object=a').replace('my%20', '')), /no token matches/);
    assert.match(await stderr(token.uri('object=none')), /no private key matches/);
  });
});
