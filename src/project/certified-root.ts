/** Trust that starts from a certificate authority. It only chooses the root to pin, and no install looks at it. */
import type { X509Certificate } from 'node:crypto';
import { dict, optionalString, own } from '../base/data.js';
import { messageOf, TufguardError, undefinedIfMissing } from '../base/errors.js';
import { readIfPresent } from '../base/files.js';
import { LIMITS } from '../base/limits.js';
import { pemText } from '../base/text.js';
import { decodeKey } from '../tuf/keys.js';
import type { Key, Root } from '../tuf/metadata.js';
import { authorityOf, checkFresh, validSigners } from '../tuf/trust.js';
import { certificatesIn, chainProblem } from './certificates.js';
import type { RootFile } from './pins.js';

/** A field of the root: PEM chains by key id. Beside the keys, so that a new certificate changes no key's id. */
export const CERTIFICATES = 'x-tufguard-certificates';

export function chainOf(root: Root, keyid: string): string | undefined {
  return optionalString(own(dict(dict(root)[CERTIFICATES]), keyid));
}

export function certifies({ publicKey }: X509Certificate, key: Key): boolean {
  const certified = decodeKey({ ...key, keyval: { public: publicKey.export({ type: 'spki', format: 'pem' }) } });
  return certified !== undefined && certified.identity === decodeKey(key)?.identity;
}

export function readCertificates(file: string): X509Certificate[] {
  const bytes = readIfPresent(file);
  try {
    const found = bytes ? certificatesIn(pemText(bytes)) : [];
    if (found.length > 0) return found;
  } catch {
    // Reported below.
  }
  const hint = 'Give a file with "BEGIN CERTIFICATE"; "openssl x509 -inform der" converts one in DER.';
  throw new TufguardError('USAGE', `${file} is missing, or holds no certificate in PEM.`, { hint });
}

/** The last root that the host serves. Earlier ones may have no certificates, or ones that have expired. */
export async function newestRoot(fetch: (version: number) => Promise<RootFile>): Promise<RootFile> {
  let root = await fetch(1);
  for (let version = 2; version <= LIMITS.rootRotations; version++) {
    const next = await fetch(version).catch(undefinedIfMissing);
    if (!next) break;
    root = next;
  }
  return root;
}

/** Throws unless the root is in date, and signed by its threshold of keys that the CA certifies for the registry's host. */
export function checkCertified(
  { envelope, label }: RootFile,
  authorities: readonly X509Certificate[],
  registry: string,
  now = new Date(),
): void {
  const host = new URL(registry).hostname.replace(/^\[|\]$/g, '');
  const role = authorityOf(envelope.signed, 'root');
  const problemOf = (keyid: string): string | undefined => {
    try {
      const [chain, key] = [certificatesIn(chainOf(envelope.signed, keyid) ?? ''), own(role.keys, keyid)];
      if (chain[0] && !(key && certifies(chain[0], key))) return 'its certificate is for another key';
      return chainProblem(chain, authorities, host, now);
    } catch (error) {
      return `its certificate cannot be read (${messageOf(error)})`;
    }
  };
  // Certificates are public, so listing certified keys proves nothing: they must have signed.
  const problems = new Map(validSigners(envelope, role).map((keyid) => [keyid, problemOf(keyid)]));
  const certified = [...problems.values()].filter((problem) => problem === undefined).length;
  if (certified >= role.threshold) return checkFresh('root', envelope.signed, now);
  const message = `${label} needs signatures by ${role.threshold} of the keys that this CA certifies for ${host}, and has ${certified}.`;
  throw new TufguardError('ROOT_NOT_CERTIFIED', message, {
    details: [...problems].flatMap(([keyid, problem]) => (problem ? `key ${keyid.slice(0, 16)}: ${problem}` : [])),
    hint: 'Nothing was changed. Check the CA and the URL. The registry\'s owner adds certificates with "tufguard repo certify".',
  });
}
