import { TufguardError } from '../base/errors.js';
import type { Signature } from '../tuf/metadata.js';
import { newSigners, signaturesOf, type Signer } from './keys.js';

// Tests reach into any part of a file, and make it what no type allows.
// eslint-disable-next-line @typescript-eslint/no-explicit-any
export type Editable = Record<string, any>;

/** What is done to a role's file. docs/testing.md describes each. */
export type Spoiling =
  | 'invalid-json'
  | 'wrong-type'
  | 'wrong-signatures'
  | 'no-signatures'
  | 'foreign-key'
  | 'revoked-key'
  | 'below-threshold'
  | 'expired'
  | 'removed'
  | 'whitespace'
  | { readonly versionOffset: number }
  | {
      /** Changes the content, which the role's keys then sign. */
      readonly beforeSigning?: (signed: Editable) => void;
      /** Changes the signed file. */
      readonly afterSigning?: (file: { signed: Editable; signatures: Editable[] }) => void;
    };

export function fileOf(signed: unknown, signatures: readonly Signature[]): Buffer {
  return Buffer.from(JSON.stringify({ signatures, signed }));
}

export function expiryAfter(now: Date, days: number): string {
  return new Date(now.getTime() + days * 86_400_000).toISOString().replace(/\.\d+/, '');
}

/** The file to serve in place of an honest one, or undefined for none. May change `signed`. */
export function spoiledFile(signed: Editable, signers: Signer[], how: Spoiling, now: Date): Buffer | undefined {
  const signedBy = (keys: Signer[], changes = {}): Buffer => {
    const content = { ...signed, ...changes };
    return fileOf(content, signaturesOf(content, keys));
  };
  if (typeof how === 'object') {
    if ('versionOffset' in how) return signedBy(signers, { version: Number(signed.version) + how.versionOffset });
    how.beforeSigning?.(signed);
    const file = { signatures: signaturesOf(signed, signers), signed };
    how.afterSigning?.(file);
    return Buffer.from(JSON.stringify(file));
  }
  switch (how) {
    case 'invalid-json':
      return signedBy(signers).subarray(0, -1);
    case 'wrong-type':
      return signedBy(signers, { _type: signed._type === 'snapshot' ? 'timestamp' : 'snapshot' });
    case 'wrong-signatures':
      return fileOf(signed, signaturesOf({ ...signed, version: 0 }, signers));
    case 'no-signatures':
      return signedBy([]);
    case 'foreign-key':
      return signedBy(newSigners({ threshold: signers.length }));
    case 'revoked-key':
      // The repository passes the keys that it has just replaced.
      return signedBy(signers);
    case 'below-threshold':
      return signedBy(signers.slice(1));
    case 'expired':
      return signedBy(signers, { expires: expiryAfter(now, -1) });
    case 'removed':
      return undefined;
    case 'whitespace':
      return Buffer.concat([Buffer.from(' '), signedBy(signers), Buffer.from('\n')]);
    default:
      throw new TufguardError('USAGE', `"${String(how)}" is not a spoiling.`, { hint: 'See docs/testing.md.' });
  }
}
