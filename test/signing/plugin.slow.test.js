import assert from 'node:assert/strict';
import { readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { Keyring } from '../../dist/signing/keyring.js';
import { parsePublicKey } from '../../dist/signing/public-key.js';
import { needs, succeeded, tempDir, which } from '../support/process.js';
import { assertSigns, certifiedKey, installPlugin, key } from './support.js';

function setUp(spec) {
  const dir = tempDir();
  const vault = installPlugin(dir);
  certifiedKey(vault, 'k', spec);
  const ring = () => new Keyring(join(dir, 'keys'), () => assert.fail('A plugin needs no passphrase.'));
  const add = (id = 'k', plugin = join(vault, 'notation-vault')) =>
    ring().addPlugin('root', { plugin, id, config: {} });
  return { dir, vault, ring, add, fault: (name) => writeFileSync(join(vault, 'fault'), name) };
}

describe('a Notation plugin', needs('openssl', which('openssl')), () => {
  for (const [spec, scheme] of [
    ['EC-256', 'ecdsa-sha2-nistp256'],
    ['EC-384', 'ecdsa-sha2-nistp384'],
    ['RSA-2048', 'rsassa-pss-sha256'],
    ['RSA-3072', 'rsassa-pss-sha384'],
  ]) {
    test(`signs with ${spec}, and its exported key keeps the scheme`, async () => {
      const { dir, ring, add } = setUp(spec);
      const added = await add();
      assert.equal(added.key.scheme, scheme);
      await assertSigns(ring().signer(added.keyid));
      const { text } = (await key(dir, ['export', 'root'])).json;
      assert.equal(parsePublicKey(Buffer.from(text), 'export').keyid, added.keyid);
    });
  }

  test("is found in Notation's folder, and gets its settings but none of our secrets", async () => {
    const { dir, vault } = setUp();
    const args = ['import', 'root', '--plugin', 'vault', '--id', 'k', '--plugin-config', 'region=a=b'];
    succeeded(await key(dir, args, { TUFGUARD_PASSPHRASE: 'secret', VAULT_TOKEN: 'its own' }));
    const { request, env } = JSON.parse(readFileSync(join(vault, 'seen.json'), 'utf8'));
    assert.deepEqual(request.pluginConfig, { region: 'a=b' });
    assert.deepEqual([env.TUFGUARD_PASSPHRASE, env.VAULT_TOKEN], [undefined, 'its own']);
  });

  test('may answer in DER or be throttled, but not change its key', async () => {
    const { vault, add, fault } = setUp();
    const signer = await add();
    for (const name of ['der', 'throttled-once']) {
      fault(name);
      await assertSigns(signer);
    }
    certifiedKey(vault, 'k');
    await assert.rejects(signer.sign(Buffer.from('x')), { code: 'KEY_MISMATCH' });
  });

  test('that fails is reported, and nothing is recorded', async () => {
    const { dir, vault, ring, add, fault } = setUp();
    await assert.rejects(add('none'), { code: 'PLUGIN_FAILED', message: /VALIDATION_ERROR: no such key/ });
    symlinkSync(join(vault, 'notation-vault'), join(dir, 'link'));
    await assert.rejects(add('k', join(dir, 'link')), { message: /must be a regular file/ });
    certifiedKey(vault, 'big', 'EC-521');
    await assert.rejects(add('big'), { code: 'KEY_UNSUPPORTED' });
    const faults = {
      envelope: /no raw/,
      contract: /lacks contract/,
      chatter: /in JSON/,
      'other-id': /another key/,
      denied: /ACCESS_DENIED/,
    };
    for (const [name, message] of Object.entries(faults)) {
      fault(name);
      await assert.rejects(add(), { code: 'PLUGIN_FAILED', message });
    }
    assert.deepEqual(ring().list(), []);
  });
});
