import { TufguardError } from '../../base/errors.js';
import { digestOf } from '../../tuf/hashes.js';
import type { TargetFile } from '../../tuf/metadata.js';

// Refusals that a change meets early, and that a role signed elsewhere meets when it is reviewed.

export const REVOKED = 'revoked/';

/** The record of a revoked archive. It is kept for good, outside public/. */
export const tombstonePath = (target: string): string => `${REVOKED}${digestOf('sha256', target)}.json`;

export function sameBytes(a: TargetFile, b: TargetFile): boolean {
  const agree = Object.entries(a.hashes).every(([algorithm, hex]) => (b.hashes[algorithm] ?? hex) === hex);
  return a.length === b.length && a.hashes.sha256 === b.hashes.sha256 && agree;
}

export function versionExists(subject: string, signed: TargetFile, offered: TargetFile): TufguardError {
  return new TufguardError('VERSION_EXISTS', 'This version is signed already, with other bytes.', {
    subject,
    details: [`signed  sha256:${signed.hashes.sha256}`, `offered sha256:${offered.hashes.sha256}`],
    hint: 'A version never changes. Publish a new one; if you expected the same bytes, find out who changed them.',
  });
}

export function filesChanged(subject: string): TufguardError {
  return new TufguardError('VERSION_EXISTS', 'This version is signed already, without that digest of its files.', {
    subject,
    hint: 'A version never changes. Keep its "x-files" as it was signed, or leave that out.',
  });
}

export function versionRevoked(subject: string): TufguardError {
  return new TufguardError('VERSION_REVOKED', 'This version was revoked, and is never signed again.', {
    subject,
    hint: 'Publish or use another version.',
  });
}

export function notDelegated(role: string, path: string): TufguardError {
  return new TufguardError('PATH_NOT_DELEGATED', `Clients would not ask role "${role}" for ${path}.`, {
    hint: 'Check its paths, and those of terminating roles before it, with "tufguard repo delegate list".',
  });
}

export function awaitingRole(role: string, path: string): TufguardError {
  return new TufguardError('ROLE_UNSIGNED', `Clients could not find ${path} until role "${role}" has been signed.`, {
    hint: `Have its keys' holder run "tufguard repo renew ${role}" first, or sign both together.`,
  });
}

export function unknownRole(role: string): TufguardError {
  return new TufguardError('ROLE_UNKNOWN', `The repository has no role "${role}".`, {
    hint: 'See "tufguard repo status" for its roles.',
  });
}

export function unknownTarget(what: string): TufguardError {
  return new TufguardError('TARGET_UNKNOWN', `${what} is not in the repository.`, {
    hint: 'See "tufguard repo list" for what is.',
  });
}

export function badDelegation(message: string, hint: string): TufguardError {
  return new TufguardError('DELEGATION_INVALID', message, { hint });
}
