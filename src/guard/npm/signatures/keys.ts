/** npm's registry keys, and the check of a version's signature against them. */
import { createPublicKey, type KeyObject, verify } from 'node:crypto';
import { dict, optionalString } from '../../../base/data.js';
import { TufguardError } from '../../../base/errors.js';
import { NPM_REGISTRY } from '../../../base/npm/names.js';
import type { Hashes } from '../../../tuf/metadata.js';
import type { Repository } from '../../repository.js';

export const SIGSTORE_URL = 'https://tuf-repo-cdn.sigstore.dev/';
/** The root of Sigstore's repository that trust starts from. Later roots are reached from it. */
export const SIGSTORE_ROOT = {
  version: 15,
  length: 4912,
  hashes: { sha256: 'c65fd9a35afde444a72c50f974915788674f7e128eb1aff8c59f808b0877266c' },
};
export const KEYS_TARGET = `${new URL(NPM_REGISTRY).host}/keys.json`;
const MOST_SIGNATURES = 16;
const DIGEST = /^(sha512)-([A-Za-z0-9+/]{86}==)$/;

export interface NpmKey {
  readonly id: string;
  readonly key: KeyObject;
  /** It vouches only for versions published before this time, in milliseconds. Infinity if it has no end. */
  readonly end: number;
}

/** What a registry says of a version. None of it is believed. */
export interface Claim {
  readonly name: string;
  readonly version: string;
  /** The version's `dist`, with `integrity` and `signatures`. */
  readonly dist: unknown;
  /** When it was published, or any later time. Only a retired key needs it. */
  readonly time?: unknown;
}

/** The keys of a keys.json that sign versions. A key that cannot be read vouches for nothing. */
export function parseNpmKeys(bytes: Buffer): NpmKey[] {
  const attempt = <T>(read: () => T): T | undefined => {
    try {
      return read();
    } catch {
      return undefined;
    }
  };
  const listed = attempt(() => dict(JSON.parse(bytes.toString())).keys);
  const keys = (Array.isArray(listed) ? listed : []).map(dict).flatMap(({ keyId, keyUsage, publicKey }) => {
    const { rawBytes, validFor } = dict(publicKey);
    const der = Buffer.from(optionalString(rawBytes) ?? '', 'base64');
    const key = attempt(() => createPublicKey({ key: der, format: 'der', type: 'spki' }));
    // As in npm's own client, the start is ignored: npm signs old versions again with new keys.
    const written = dict(validFor).end ?? undefined;
    const end = written === undefined ? Infinity : Date.parse(optionalString(written) ?? '');
    const isUsable = keyUsage === 'npm:signatures' && key?.asymmetricKeyDetails?.namedCurve === 'prime256v1';
    return isUsable && typeof keyId === 'string' && !Number.isNaN(end) ? [{ id: keyId, key, end }] : [];
  });
  if (keys.length > 0) return keys;
  throw new TufguardError('KEYS_INVALID', `${KEYS_TARGET} lists no signing key that this tufguard can use.`, {
    hint: 'Check --metadata-url, or run "tufguard protect --update" with a newer tufguard.',
  });
}

/** npm's keys, through TUF. `repository` is Sigstore's, or a stand-in for it. */
export async function npmKeysFrom(repository: Repository): Promise<NpmKey[]> {
  return parseNpmKeys(await repository.readTarget(KEYS_TARGET));
}

/**
 * Returns the digest that a listed key signed for this name and version. Throws UNSIGNED if there is no signature,
 * and SIGNATURE_KEY, SIGNATURE_INVALID or SIGNATURE_RETIRED if there is none that counts.
 */
export function verifyNpmSignature(
  keys: readonly NpmKey[],
  { name, version, dist, time }: Claim,
  now = Date.now(),
): { hashes: Hashes; key: NpmKey } {
  const id = `${name}@${version}`;
  const { integrity, signatures } = dict(dist);
  const offered = (Array.isArray(signatures) ? signatures : []).slice(0, MOST_SIGNATURES).map(dict);
  if (offered.length === 0) {
    throw new TufguardError('UNSIGNED', `The registry has no npm signature for ${id}.`, {
      hint: 'If it is private, route its scope in the project or add an "allow" rule. If a mirror strips signatures, run "tufguard protect --signatures-url <registry>".',
    });
  }
  const hint = "It was not used. Tell the registry's owner; a mirror or proxy may have changed the entry.";
  const listed = offered.flatMap(({ keyid, sig }) =>
    keys.filter((key) => key.id === keyid).map((key) => ({ key, sig })),
  );
  if (listed.length === 0) {
    const details = offered.map(({ keyid }) => `key ${optionalString(keyid)?.slice(0, 100)}`);
    throw new TufguardError('SIGNATURE_KEY', `${id} is signed by no key that TUF lists for npm.`, { details, hint });
  }
  const [, algorithm, digest] = DIGEST.exec(optionalString(integrity) ?? '') ?? [];
  const message = Buffer.from(`${id}:${algorithm}-${digest}`);
  const [key] = listed
    .filter(({ key, sig }) => verify('sha256', message, key.key, Buffer.from(optionalString(sig) ?? '', 'base64')))
    .map(({ key }) => key)
    .sort((a, b) => (a.end > b.end ? -1 : 1));
  if (!key || algorithm === undefined || digest === undefined) {
    const details = [`listed ${optionalString(integrity)?.slice(0, 200) ?? 'no digest'}`];
    const problem = `npm did not sign the SHA-512 digest that the registry lists for ${id}.`;
    throw new TufguardError('SIGNATURE_INVALID', problem, { details, hint });
  }
  const published = Date.parse(optionalString(time) ?? '');
  if (key.end <= now && !(published < key.end)) {
    const when = Number.isNaN(published) ? 'gives no time for it' : `dates it ${new Date(published).toISOString()}`;
    const problem = `${id} is signed by a key that was retired at ${new Date(key.end).toISOString()}, and the registry ${when}.`;
    throw new TufguardError('SIGNATURE_RETIRED', problem, {
      details: [`key ${key.id}`],
      hint: 'If a mirror gives dates of its own, run "tufguard protect --signatures-url <registry>". Otherwise use another version, or tell the registry\'s owner.',
    });
  }
  return { hashes: { [algorithm]: Buffer.from(digest, 'base64').toString('hex') }, key };
}
