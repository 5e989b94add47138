import type { Key } from '../tuf/metadata.js';

/** Signs for one key, wherever its private half is kept. */
export interface Signer {
  readonly keyid: string;
  readonly key: Key;
  /** The signature in hex. */
  sign(message: Uint8Array): Promise<string>;
}

/** `unlock` opens a key file, `new` protects one that is about to be written, and `pin` logs in to a token. */
export type PassphraseUse = 'unlock' | 'new' | 'pin';
export type PassphraseSource = (role: string, use: PassphraseUse) => string | Promise<string>;

/** An unlocked private key. ECDSA signatures may be DER or the bare pair of numbers. */
export type RawSign = (message: Uint8Array) => Promise<Uint8Array>;

export const KEY_TYPES = ['ed25519', 'ecdsa', 'rsa'] as const;
export type KeyType = (typeof KEY_TYPES)[number];
export const RSA_BITS = 3072;
