import {
  constants,
  createCipheriv,
  createPrivateKey,
  generateKeyPair,
  type KeyObject,
  pbkdf2,
  randomBytes,
  sign,
} from 'node:crypto';
import { promisify } from 'node:util';
import { TufguardError } from '../base/errors.js';
import type { Key } from '../tuf/metadata.js';
import { der, integer, octets, oid, sequence } from './der.js';
import { digestFor } from './public-key.js';
import { type KeyType, type RawSign, RSA_BITS } from './signer.js';

const ROUNDS = 600_000;
/** OpenSSL reads no longer passphrase, so a key under one could never be opened. */
const PASSPHRASE_BYTES = 1023;
const PBES2 = oid('2a864886f70d01050d');
const PBKDF2 = oid('2a864886f70d01050c');
const HMAC_SHA256 = oid('2a864886f70d0209');
const AES_256_CBC = oid('60864801650304012a');

export async function generatePrivateKey(type: KeyType): Promise<KeyObject> {
  const generate = promisify(generateKeyPair);
  if (type === 'rsa') return (await generate('rsa', { modulusLength: RSA_BITS })).privateKey;
  return (await (type === 'ecdsa' ? generate('ec', { namedCurve: 'P-256' }) : generate('ed25519'))).privateKey;
}

/** Encrypted PKCS#8 (RFC 8018), put together here because Node's own export is fixed at 2,048 rounds. */
export async function encryptPrivateKey(key: KeyObject, passphrase: string): Promise<string> {
  if (passphrase === '' || Buffer.byteLength(passphrase) > PASSPHRASE_BYTES) {
    const hint = 'Choose another.';
    throw new TufguardError('USAGE', `A passphrase must have from 1 to ${PASSPHRASE_BYTES} bytes.`, { hint });
  }
  const [salt, iv] = [randomBytes(16), randomBytes(16)];
  const cipher = createCipheriv('aes-256-cbc', await promisify(pbkdf2)(passphrase, salt, ROUNDS, 32, 'sha256'), iv);
  const sealed = Buffer.concat([cipher.update(key.export({ type: 'pkcs8', format: 'der' })), cipher.final()]);
  const kdf = sequence(PBKDF2, sequence(octets(salt), integer(ROUNDS), sequence(HMAC_SHA256, der(0x05))));
  const info = sequence(sequence(PBES2, sequence(kdf, sequence(AES_256_CBC, octets(iv)))), octets(sealed));
  const lines = info.toString('base64').replace(/.{1,64}/g, '$&\n');
  return `-----BEGIN ENCRYPTED PRIVATE KEY-----\n${lines}-----END ENCRYPTED PRIVATE KEY-----\n`;
}

/** Opens a PEM private key, and asks for a passphrase only if it has one. */
export async function decryptPrivateKey(
  pem: string,
  file: string,
  ask: () => string | Promise<string>,
): Promise<KeyObject> {
  const encrypted = /BEGIN ENCRYPTED PRIVATE KEY|Proc-Type: 4,ENCRYPTED/.test(pem) && /-END .*PRIVATE KEY-/.test(pem);
  const passphrase = encrypted ? await ask() : '';
  try {
    return createPrivateKey({ key: pem, passphrase });
  } catch (cause) {
    if (encrypted) {
      const hint = 'Check the passphrase. If it is right, restore the file from a backup.';
      throw new TufguardError('PASSPHRASE_WRONG', `${file} cannot be unlocked.`, { hint, cause });
    }
    const hint = 'Give a whole private key in PEM, such as "openssl genpkey" writes.';
    throw new TufguardError('KEY_INVALID', `${file} holds no private key.`, { hint, cause });
  }
}

export function signWith(privateKey: KeyObject, key: Key): RawSign {
  const pss = { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: constants.RSA_PSS_SALTLEN_DIGEST };
  const options = { key: privateKey, ...(key.keytype === 'rsa' && pss) };
  return (message) => Promise.resolve(sign(digestFor(key), message, options));
}
