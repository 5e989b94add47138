import { constants, createPublicKey, type KeyObject, verify } from 'node:crypto';
import { ed25519 } from '@noble/curves/ed25519.js';
import { p256, p384 } from '@noble/curves/nist.js';
import { memo, own } from '../base/data.js';
import type { Key } from './metadata.js';

/** A usable public key. `identity` is the same for every encoding of it, which is what thresholds count. */
export interface PublicKey {
  readonly identity: string;
  verify(message: Uint8Array, signatureHex: string): boolean;
}

interface Scheme {
  readonly keytypes: readonly string[];
  readonly digest: string | null;
  readonly padding?: number;
  /** Throws unless the text is a sound key for this scheme. */
  decode(text: string): { key: KeyObject; identity: string };
}

const HEX = /^(?:[0-9a-f]{2})+$/i;
const base64url = (bytes: Uint8Array): string => Buffer.from(bytes).toString('base64url');

function fromPem(text: string, type: string): KeyObject {
  // createPublicKey would also take a private key or a certificate.
  const key = /^\s*-----BEGIN (RSA )?PUBLIC KEY-----/.test(text) ? createPublicKey(text) : undefined;
  if (key?.asymmetricKeyType !== type) throw new RangeError(`not a public ${type} key`);
  return key;
}

const ED25519: Scheme = {
  keytypes: ['ed25519'],
  digest: null,
  decode(text) {
    const bytes = HEX.test(text)
      ? Buffer.from(text, 'hex')
      : Buffer.from(fromPem(text, 'ed25519').export({ format: 'jwk' }).x ?? '', 'base64url');
    const point = ed25519.Point.fromBytes(bytes);
    if (point.isSmallOrder()) throw new RangeError('anyone can sign for a small-order point');
    const key = createPublicKey({ format: 'jwk', key: { kty: 'OKP', crv: 'Ed25519', x: base64url(bytes) } });
    // Points that differ by a small-order component belong to one private key.
    return { key, identity: point.clearCofactor().toHex() };
  },
};

function ecdsa(name: string, crv: string, curve: typeof p256, digest: string): Scheme {
  const fromPoint = (hex: string): KeyObject => {
    const xy = curve.Point.fromHex(hex).toBytes(false).subarray(1);
    const [x, y] = [xy.subarray(0, xy.length / 2), xy.subarray(xy.length / 2)].map(base64url);
    return createPublicKey({ format: 'jwk', key: { kty: 'EC', crv, x, y } });
  };
  return {
    keytypes: ['ecdsa', name],
    digest,
    decode(text) {
      const key = HEX.test(text) ? fromPoint(text) : fromPem(text, 'ec');
      const jwk = key.export({ format: 'jwk' });
      if (jwk.crv !== crv) throw new RangeError(`not on ${crv}`);
      // Without y: a point and its negation belong to one private key.
      return { key, identity: `${crv}:${jwk.x}` };
    },
  };
}

function rsa(digest: string, padding: number): Scheme {
  return {
    keytypes: ['rsa'],
    digest,
    padding,
    decode(text) {
      const key = fromPem(text, 'rsa');
      const { modulusLength = 0, publicExponent = 0n } = key.asymmetricKeyDetails ?? {};
      if (modulusLength < 2048 || publicExponent < 3n) throw new RangeError('weak RSA key');
      return { key, identity: `RSA:${key.export({ format: 'jwk' }).n}` };
    },
  };
}

const SCHEMES: Record<string, Scheme> = {
  ed25519: ED25519,
  'ecdsa-sha2-nistp256': ecdsa('ecdsa-sha2-nistp256', 'P-256', p256, 'sha256'),
  'ecdsa-sha2-nistp384': ecdsa('ecdsa-sha2-nistp384', 'P-384', p384, 'sha384'),
  'rsassa-pss-sha256': rsa('sha256', constants.RSA_PKCS1_PSS_PADDING),
  'rsassa-pss-sha384': rsa('sha384', constants.RSA_PKCS1_PSS_PADDING),
  'rsassa-pss-sha512': rsa('sha512', constants.RSA_PKCS1_PSS_PADDING),
  'rsa-pkcs1v15-sha256': rsa('sha256', constants.RSA_PKCS1_PADDING),
};

function load(scheme: Scheme, text: string): PublicKey | undefined {
  try {
    const { key, identity } = scheme.decode(text);
    const options = { key, padding: scheme.padding, saltLength: constants.RSA_PSS_SALTLEN_AUTO };
    return {
      identity,
      verify: (message, hex) => HEX.test(hex) && verify(scheme.digest, message, options, Buffer.from(hex, 'hex')),
    };
  } catch {
    return undefined;
  }
}

// Hundreds of bins share one key, and decoding it costs more than checking a signature.
const decoded = new Map<string, PublicKey | undefined>();

/** Undefined for an unknown, malformed or weak key. That is no error: the key just counts towards no threshold. */
export function decodeKey(key: Key): PublicKey | undefined {
  const scheme = own(SCHEMES, key.scheme);
  const text = key.keyval.public;
  if (!scheme?.keytypes.includes(key.keytype) || typeof text !== 'string') return undefined;
  if (decoded.size > 4096) decoded.clear();
  return memo(decoded, `${key.scheme} ${text}`, () => load(scheme, text));
}
