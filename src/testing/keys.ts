import { constants, generateKeyPairSync, type KeyPairKeyObjectResult, sign } from 'node:crypto';
import { canonicalJson } from '../tuf/canonical.js';
import { digestOf } from '../tuf/hashes.js';
import type { Key, RoleKeys, Signature } from '../tuf/metadata.js';

const rsa = (): KeyPairKeyObjectResult => generateKeyPairSync('rsa', { modulusLength: 2048 });
const ec = (namedCurve: string) => (): KeyPairKeyObjectResult => generateKeyPairSync('ec', { namedCurve });

const KEY_TYPES = {
  ed25519: { keytype: 'ed25519', digest: null, generate: (): KeyPairKeyObjectResult => generateKeyPairSync('ed25519') },
  'ecdsa-sha2-nistp256': { keytype: 'ecdsa', digest: 'sha256', generate: ec('P-256') },
  'ecdsa-sha2-nistp384': { keytype: 'ecdsa', digest: 'sha384', generate: ec('P-384') },
  'rsassa-pss-sha256': { keytype: 'rsa', digest: 'sha256', generate: rsa },
  'rsassa-pss-sha384': { keytype: 'rsa', digest: 'sha384', generate: rsa },
  'rsassa-pss-sha512': { keytype: 'rsa', digest: 'sha512', generate: rsa },
  'rsa-pkcs1v15-sha256': { keytype: 'rsa', digest: 'sha256', generate: rsa },
} as const;

/** A TUF signature scheme. */
export type KeyType = keyof typeof KEY_TYPES;

export interface KeyOptions {
  /** ed25519 by default. */
  readonly keyType?: KeyType;
  /** The role gets this many keys and needs them all; 1 by default. */
  readonly threshold?: number;
}

export interface Signer {
  readonly keyid: string;
  readonly key: Key;
  sign(message: Uint8Array): string;
}

function newSigner(scheme: KeyType): Signer {
  const { keytype, digest, generate } = KEY_TYPES[scheme];
  const { publicKey, privateKey } = generate();
  const text =
    keytype === 'ed25519'
      ? publicKey.export({ type: 'spki', format: 'der' }).subarray(-32).toString('hex')
      : publicKey.export({ type: 'spki', format: 'pem' });
  const key = { keytype, scheme, keyval: { public: text } };
  const pss = { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: constants.RSA_PSS_SALTLEN_DIGEST };
  const options = { key: privateKey, ...(scheme.startsWith('rsassa-pss') && pss) };
  return {
    keyid: digestOf('sha256', canonicalJson(key)),
    key,
    sign: (message) => sign(digest, message, options).toString('hex'),
  };
}

export function newSigners({ keyType = 'ed25519', threshold = 1 }: KeyOptions): Signer[] {
  return Array.from({ length: threshold }, () => newSigner(keyType));
}

export function roleKeys(signers: readonly Signer[]): RoleKeys {
  return { keyids: signers.map(({ keyid }) => keyid), threshold: signers.length };
}

export function publicKeys(signers: readonly Signer[]): Record<string, Key> {
  return Object.fromEntries(signers.map(({ keyid, key }) => [keyid, key]));
}

export function signaturesOf(signed: unknown, signers: readonly Signer[]): Signature[] {
  const message = canonicalJson(signed);
  return [...new Set(signers)].map((signer) => ({ keyid: signer.keyid, sig: signer.sign(message) }));
}
