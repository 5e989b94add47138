import canonicalize from 'canonicalize';
import { own } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { decodeText } from '../base/text.js';
import { canonicalJson } from '../tuf/canonical.js';
import { digestOf, matches } from '../tuf/hashes.js';
import type { Envelope, Key, Root } from '../tuf/metadata.js';
import { parseMetadata } from '../tuf/parse.js';
import { authorityOf, trustFirstRoot, validSigners } from '../tuf/trust.js';
import type { Pin } from './schema.js';

/** A root that is signed by its own keys. That proves nothing about whose it is: a pin or a commit does. */
export interface RootFile {
  /** Its path or URL. */
  readonly label: string;
  /** As saved. */
  readonly bytes: Uint8Array;
  readonly utf8: Uint8Array;
  readonly envelope: Envelope<Root>;
}

export function readRoot(bytes: Uint8Array, label: string): RootFile {
  if (bytes.length > 2 * LIMITS.rootBytes) {
    throw new TufguardError('TOO_LARGE', `${label} is too large to be a root.`, { hint: 'Check the file.' });
  }
  const utf8 = Buffer.from(decodeText(bytes, label));
  const envelope = parseMetadata('root', utf8, label);
  try {
    trustFirstRoot(envelope);
  } catch (cause) {
    const hint = "Its content was changed. Restore it, or get it from the repository's owner again.";
    throw new TufguardError('ROOT_INVALID', `${label} is not signed by its own root keys.`, { hint, cause });
  }
  return { label, bytes, utf8, envelope };
}

function rfc8785({ envelope, label }: RootFile): Buffer {
  try {
    return Buffer.from(canonicalize(envelope) ?? '');
  } catch (cause) {
    throw new TufguardError('ROOT_INVALID', `${label} has no canonical form.`, { hint: 'Check the file.', cause });
  }
}

/** Pins the RFC 8785 form, which survives CRLF checkouts and formatters. */
export function pinOf(root: RootFile): Pin & { version: number; length: number; hashes: { sha256: string } } {
  const bytes = rfc8785(root);
  return { version: root.envelope.signed.version, length: bytes.length, hashes: { sha256: digestOf('sha256', bytes) } };
}

/** Lower-case hex from a digest written as hex, `sha256:<hex>` or SRI. */
export function parseDigest(algorithm: 'sha256' | 'sha512', written: string): string {
  const digits = algorithm === 'sha256' ? 64 : 128;
  const text = written.trim().replace(new RegExp(`^${algorithm}[:-]`, 'i'), '');
  if (text.length === digits && /^[0-9a-f]+$/i.test(text)) return text.toLowerCase();
  const hex = Buffer.from(text, 'base64').toString('hex');
  if (hex.length === digits && /^[\w+/-]+={0,2}$/.test(text)) return hex;
  const hint = `Write it as ${algorithm}:<${digits} hex digits> or ${algorithm}-<base64>.`;
  throw new TufguardError('CONFIG_PIN', `The pin "${written}" is not a ${algorithm} digest.`, { hint });
}

/** In metadata an id is just a label that anyone can copy, so in a pin it must be the hash of the key. */
function isHashOf(keyid: string, key: Key | undefined): boolean {
  if (!key) return false;
  const { keytype, scheme, keyval } = key;
  return [key, { keytype, scheme, keyval }].some((form) => digestOf('sha256', canonicalJson(form)) === keyid);
}

/** The root's key ids that can serve in a pin. */
export function pinnableKeyids({ envelope }: RootFile): string[] {
  const { keys, roles } = envelope.signed;
  return roles.root.keyids.filter((keyid) => isHashOf(keyid, own(keys, keyid)));
}

function signedByPinnedKeys(root: RootFile, pinned: readonly string[]): boolean {
  const wanted = new Set(pinned.map((keyid) => keyid.trim().toLowerCase()));
  const keyids = pinnableKeyids(root).filter((keyid) => wanted.has(keyid));
  const authority = { ...authorityOf(root.envelope.signed, 'root'), keyids };
  // The root's own threshold is not believed yet: one stolen key could have lowered it.
  return validSigners(root.envelope, authority).length === wanted.size;
}

export function checkPin(root: RootFile, pin: Pin): void {
  const hashes = Object.fromEntries(
    (['sha256', 'sha512'] as const).flatMap((algorithm) => {
      const written = pin.hashes?.[algorithm];
      return written === undefined ? [] : [[algorithm, parseDigest(algorithm, written)] as const];
    }),
  );
  const agrees =
    (pin.version ?? root.envelope.signed.version) === root.envelope.signed.version &&
    [root.bytes, root.utf8, rfc8785(root)].some((bytes) => matches(bytes, { length: pin.length, hashes })) &&
    (pin.keyids === undefined || signedByPinnedKeys(root, pin.keyids));
  if (agrees) return;
  throw new TufguardError('PIN_MISMATCH', `${root.label} is not the root that is pinned.`, {
    details: [`pinned ${JSON.stringify(pin)}`, `found  ${JSON.stringify(pinOf(root))}`],
    hint: "Find out which of the two was changed. Confirm a new root with the repository's owner before you pin it.",
  });
}
