import { createPrivateKey, createPublicKey, generateKeyPairSync, type KeyObject, sign } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { TufguardError } from '../base/errors.js';
import { writeAtomic } from '../base/files.js';
import { canonicalJson } from '../tuf/canonical.js';
import { digestOf } from '../tuf/hashes.js';
import type { Signer } from './signer.js';

export type { Signer };

function signerOf(privateKey: KeyObject): Signer {
  const point = Buffer.from(createPublicKey(privateKey).export({ format: 'jwk' }).x ?? '', 'base64url');
  const key = { keytype: 'ed25519', scheme: 'ed25519', keyval: { public: point.toString('hex') } };
  const keyid = digestOf('sha256', canonicalJson(key));
  return { keyid, key, sign: (message) => Promise.resolve(sign(null, message, privateKey).toString('hex')) };
}

export function createKeyFile(file: string, passphrase: string): Signer {
  const { privateKey } = generateKeyPairSync('ed25519');
  writeAtomic(file, privateKey.export({ type: 'pkcs8', format: 'pem', cipher: 'aes-256-cbc', passphrase }), 0o600);
  return signerOf(privateKey);
}

export function openKeyFile(file: string, passphrase: string): Signer {
  const key = readFileSync(file);
  try {
    return signerOf(createPrivateKey({ key, passphrase }));
  } catch (cause) {
    throw new TufguardError('PASSPHRASE_WRONG', `${file} cannot be unlocked.`, {
      hint: 'Check the passphrase.',
      cause,
    });
  }
}
