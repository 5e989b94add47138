import { createPublicKey, type KeyObject, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { dict } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { pemText } from '../base/text.js';
import { canonicalJson } from '../tuf/canonical.js';
import { digestOf } from '../tuf/hashes.js';
import { decodeKey } from '../tuf/keys.js';
import type { Key } from '../tuf/metadata.js';

export interface IdentifiedKey {
  readonly keyid: string;
  readonly key: Key;
}

const CURVES: Record<string, string> = { prime256v1: 'ecdsa-sha2-nistp256', secp384r1: 'ecdsa-sha2-nistp384' };

export function identify(key: Key): IdentifiedKey {
  return { keyid: digestOf('sha256', canonicalJson(key)), key };
}

function usable(key: Key, source: string): IdentifiedKey {
  if (decodeKey(key)) return identify(key);
  throw new TufguardError('KEY_UNSUPPORTED', `${source} is not a key that clients accept.`, {
    hint: 'Use Ed25519, ECDSA on P-256 or P-384, or RSA of at least 2,048 bits.',
  });
}

/** The TUF form of a key's public half. `source` names it in errors. */
export function tufKeyOf(half: KeyObject, source: string, rsaDigest = 'sha256'): IdentifiedKey {
  const key = half.type === 'private' ? createPublicKey(half) : half;
  if (key.asymmetricKeyType === 'ed25519') {
    const point = Buffer.from(key.export({ format: 'jwk' }).x ?? '', 'base64url').toString('hex');
    return usable({ keytype: 'ed25519', scheme: 'ed25519', keyval: { public: point } }, source);
  }
  const keyval = { public: key.export({ type: 'spki', format: 'pem' }).toString() };
  const curve = CURVES[key.asymmetricKeyDetails?.namedCurve ?? ''];
  const kind = curve ? { keytype: 'ecdsa', scheme: curve } : { keytype: 'rsa', scheme: `rsassa-pss-${rsaDigest}` };
  return usable({ ...kind, keyval }, source);
}

/** The hash that a key's scheme signs with. Ed25519 has none of its own choosing. */
export function digestFor({ scheme }: Key): string | null {
  return scheme === 'ed25519' ? null : `sha${scheme.slice(-3)}`;
}

/** Whether a signature by one counts for the other, whatever their ids and encodings. */
export function sameKey(a: Key, b: Key): boolean {
  const identity = decodeKey(a)?.identity;
  return identity !== undefined && a.scheme === b.scheme && identity === decodeKey(b)?.identity;
}

/** Reads a PEM public key, a PEM or DER certificate, or a TUF key in JSON. A certificate only carries the key. */
export function parsePublicKey(bytes: Uint8Array, source: string): IdentifiedKey {
  const hint = 'Give a PEM public key or an X.509 certificate; "tufguard key export" prints a public key.';
  try {
    if (bytes[0] === 0x30 && bytes[1] === 0x82) return tufKeyOf(new X509Certificate(bytes).publicKey, source);
    const text = pemText(bytes);
    if (text.includes('PRIVATE KEY-----')) {
      throw new TufguardError('KEY_INVALID', `${source} holds a private key, which its owner should keep.`, { hint });
    }
    if (!text.trimStart().startsWith('{')) return tufKeyOf(createPublicKey(text), source);
    const { keytype, scheme, keyval } = dict(JSON.parse(text));
    const key = { keytype: String(keytype), scheme: String(scheme), keyval: { public: dict(keyval).public } };
    return usable(key, source);
  } catch (cause) {
    if (cause instanceof TufguardError) throw cause;
    throw new TufguardError('KEY_INVALID', `${source} holds no public key or certificate.`, { hint, cause });
  }
}

export function readPublicKey(file: string): IdentifiedKey {
  return parsePublicKey(readFileSync(file), file);
}

/** Text that `parsePublicKey` reads back as the same key: PEM, unless that would lose the key's scheme. */
export function formatPublicKey(key: Key): string {
  const text = String(key.keyval.public);
  if (key.scheme === 'ed25519') {
    const x = Buffer.from(text, 'hex').toString('base64url');
    const half = createPublicKey({ format: 'jwk', key: { kty: 'OKP', crv: 'Ed25519', x } });
    return half.export({ type: 'spki', format: 'pem' }).toString();
  }
  return key.keytype === 'rsa' && key.scheme !== 'rsassa-pss-sha256' ? `${JSON.stringify(key, null, 2)}\n` : text;
}
