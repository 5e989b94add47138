/**
 * Every decision to trust metadata. Numbers are steps of the client workflow in the TUF specification, 1.0.
 *
 * - A `Trusted` value is made only by `checkSignatures`, and says that a threshold of the delegator's keys signed it.
 * - Nothing here does I/O, reads the clock or changes its arguments.
 * - Expiry is a separate check, because expired metadata is still what rollbacks are measured against.
 */
import { type Dict, own } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { canonicalJson } from './canonical.js';
import { matches } from './hashes.js';
import { decodeKey } from './keys.js';
import type { Envelope, Key, MetaFile, RoleKeys, Root, RoleType, Signed, Snapshot, Timestamp } from './metadata.js';

declare const trusted: unique symbol;
export type Trusted<T extends Signed> = T & { readonly [trusted]: true };

/** Who may sign a role, as its delegator says. */
export interface Authority extends RoleKeys {
  readonly name: string;
  readonly keys: Dict<Key>;
}

const TELL_OWNER = "Tell the repository's owner; a mirror or proxy may be serving old or changed files.";

export function authorityOf(root: Root, name: RoleType): Authority {
  return { name, keys: root.keys, keyids: root.roles[name].keyids, threshold: root.roles[name].threshold };
}

/** The ids of the distinct authorised keys that signed. Bad and foreign signatures are ignored, not errors. */
export function validSigners(envelope: Envelope, authority: Authority): string[] {
  const message = canonicalJson(envelope.signed);
  const signers = new Map<string, string>();
  for (const { keyid, sig } of envelope.signatures) {
    // Key ids are labels: real roots have ids that are not their key's hash.
    const listed = authority.keyids.includes(keyid) ? own(authority.keys, keyid) : undefined;
    const key = listed && decodeKey(listed);
    if (key?.verify(message, sig)) signers.set(key.identity, keyid);
  }
  return [...signers.values()];
}

/** 5.3.4, 5.4.2, 5.5.3, 5.6.3 */
export function checkSignatures<T extends Signed>(envelope: Envelope<T>, authority: Authority): Trusted<T> {
  const signers = validSigners(envelope, authority).length;
  if (signers < authority.threshold) {
    throw new TufguardError(
      'SIGNATURE_THRESHOLD',
      `Version ${envelope.signed.version} of role "${authority.name}" is signed by ${signers} of the trusted keys, and needs ${authority.threshold}.`,
      { hint: "Tell the repository's owner; its keys or files may have been replaced." },
    );
  }
  return envelope.signed as Trusted<T>;
}

/** 5.2. Its expiry does not count: a newer root may follow. */
export function trustFirstRoot(envelope: Envelope<Root>): Trusted<Root> {
  return checkSignatures(envelope, authorityOf(envelope.signed, 'root'));
}

/** 5.3.4, 5.3.5 */
export function trustNextRoot(current: Trusted<Root>, envelope: Envelope<Root>): Trusted<Root> {
  checkSignatures(envelope, authorityOf(current, 'root'));
  checkVersion('root', envelope.signed, current.version + 1);
  return trustFirstRoot(envelope);
}

/** 5.3.11: whether stored versions must be forgotten, which is how a repository recovers from a fast-forward attack. */
export function resetsRollbackChecks(previous: Trusted<Root>, next: Trusted<Root>): boolean {
  const keysOf = (root: Root, role: RoleType): string[] =>
    root.roles[role].keyids.flatMap((keyid) => {
      const key = own(root.keys, keyid);
      return (key && decodeKey(key)?.identity) ?? [];
    });
  const roles = ['timestamp', 'snapshot'] as const;
  return roles.some((role) => keysOf(previous, role).sort().join() !== keysOf(next, role).sort().join());
}

function checkNoRollback(role: string, seen: number, offered: number | undefined): void {
  if (offered !== undefined && offered >= seen) return;
  const offer = offered === undefined ? 'is no longer listed' : `is offered at version ${offered}`;
  const message = `Role "${role}" ${offer}, but this machine has seen version ${seen}.`;
  throw new TufguardError('ROLLBACK', message, { hint: TELL_OWNER });
}

/** 5.4.2, 5.4.3. Returns `previous` itself if the version is the same. */
export function trustTimestamp(
  root: Trusted<Root>,
  previous: Trusted<Timestamp> | undefined,
  envelope: Envelope<Timestamp>,
): Trusted<Timestamp> {
  const next = checkSignatures(envelope, authorityOf(root, 'timestamp'));
  if (!previous) return next;
  checkNoRollback('timestamp', previous.version, next.version);
  if (next.version === previous.version) return previous;
  checkNoRollback('snapshot', previous.meta['snapshot.json'].version, next.meta['snapshot.json'].version);
  return next;
}

/** 5.5.2, 5.6.2. Comes before parsing. */
export function checkListedBytes(role: string, bytes: Uint8Array, listed: MetaFile): void {
  if (matches(bytes, listed)) return;
  const message = `The file of role "${role}" does not have the length and hashes that were signed for it.`;
  throw new TufguardError('METADATA_MISMATCH', message, { hint: TELL_OWNER });
}

/** 5.3.5, 5.5.4, 5.6.4 */
export function checkVersion(role: string, signed: Signed, expected: number): void {
  if (signed.version === expected) return;
  const message = `Role "${role}" has version ${signed.version} where ${expected} was expected.`;
  throw new TufguardError('VERSION_MISMATCH', message, { hint: TELL_OWNER });
}

/** 5.5.3 to 5.5.5 */
export function trustSnapshot(
  root: Trusted<Root>,
  timestamp: Trusted<Timestamp>,
  previous: Trusted<Snapshot> | undefined,
  envelope: Envelope<Snapshot>,
): Trusted<Snapshot> {
  const next = checkSignatures(envelope, authorityOf(root, 'snapshot'));
  checkVersion('snapshot', next, timestamp.meta['snapshot.json'].version);
  for (const [file, { version }] of Object.entries(previous?.meta ?? {})) {
    // Early snapshots listed the root, which has a rollback check of its own.
    if (file !== 'root.json') checkNoRollback(file.replace(/\.json$/, ''), version, own(next.meta, file)?.version);
  }
  return next;
}

export function listingOf(snapshot: Trusted<Snapshot>, role: string): MetaFile {
  const listed = own(snapshot.meta, `${role}.json`);
  if (listed) return listed;
  throw new TufguardError('ROLE_UNLISTED', `The snapshot does not list role "${role}".`, { hint: TELL_OWNER });
}

/** 5.3.10, 5.4.4, 5.5.6, 5.6.5 */
export function checkFresh(role: string, signed: Signed, now: Date): void {
  if (now.getTime() < Date.parse(signed.expires)) return;
  throw new TufguardError('EXPIRED', `Role "${role}" has expired.`, {
    details: [`expired    ${signed.expires}`, `your clock ${now.toISOString().replace(/\.\d+/, '')}`],
    hint: "If your clock is wrong, set it. If it is right, the repository's owner must renew the role.",
  });
}
