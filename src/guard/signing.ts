import { optionalString } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { globMatches } from '../base/glob.js';
import type { Rule } from '../project/schema.js';
import type { Target } from '../tuf/client.js';
import type { Repository } from './repository.js';
import { checkRequirements } from './requirements.js';

/** The bytes that a version must have. npm's signatures give no length and no chain of roles. */
export type SignedArchive = Omit<Target, 'length'> & {
  readonly length?: number;
  /** The key of npm's that signed it. */
  readonly keyid?: string;
};

/** The signed digest of the files in an archive, if its repository gives one. */
export const listedIn = (archive: SignedArchive): string | undefined => optionalString(archive['x-files']);

/** Where an archive was built, by a Sigstore bundle that verified. */
export interface Provenance {
  /** Such as `github.com/acme/leaf`. */
  readonly repository: string;
  readonly workflow: string | undefined;
  readonly commit: string | undefined;
}

/** Holds what is known of a release's provenance against a rule that requires one. */
export function checkProvenance(id: string, found: Provenance | undefined, wanted: string, pattern: string): void {
  // Both hosts ignore case in a repository's name.
  if (found && globMatches(wanted.replace(/^https:\/\//, '').toLowerCase(), found.repository.toLowerCase())) return;
  const [code, message] = found
    ? ['PROVENANCE_SOURCE', `${id} was built from ${found.repository}.`]
    : ['PROVENANCE_MISSING', `${id} has no provenance.`];
  throw new TufguardError(code, message, {
    details: [`The policy rule "${pattern}" requires a build from ${wanted}.`],
    hint: "Use another version, ask the package's publisher, or change the rule.",
  });
}

/** What a source of trust answers about one release. */
export interface Signing<T extends SignedArchive = SignedArchive> {
  /** Which bytes it is. Throws if nothing vouches for any. */
  archive(): Promise<T>;
  /** Throws unless those bytes meet what a `verify` rule adds. */
  require(archive: T, rule: Rule): Promise<void>;
  /** When it was published. Any later time will do, if that is still before `cutoff`. */
  releasedAt(cutoff: number): Promise<unknown>;
}

export function unsigned(id: string, registry: string): TufguardError {
  return new TufguardError('UNSIGNED', `${registry} does not sign ${id}: it was revoked, or never signed.`, {
    hint: "Update to a signed version, or ask the registry's owner to sign this one.",
  });
}

/** A release that is a target of a TUF repository. */
export interface SignedTarget {
  readonly repository: Repository;
  readonly path: string;
  /** Its date in the signed index, or a promise of that. Asked only if a minimum age applies. */
  readonly time?: () => unknown;
}

export function signedIn({ repository, path, time }: SignedTarget, id: string): Signing<Target> {
  return {
    archive: async () => (await repository.find(path)) ?? Promise.reject(unsigned(id, repository.url)),
    require: (target, rule) => checkRequirements(repository, target, rule),
    releasedAt: () => Promise.resolve(time?.()),
  };
}
