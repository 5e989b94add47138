import { globMatches } from '../base/glob.js';
import { digestOf } from './hashes.js';
import type { DelegatedRole, Delegations, SuccinctRoles } from './metadata.js';

/** In the specification a wildcard stays within one path segment. In php-tuf it also matches `/`. */
export type PathMatching = 'specification' | 'php-tuf';

export function pathMatches(pattern: string, path: string, matching: PathMatching = 'specification'): boolean {
  if (matching === 'php-tuf') return globMatches(pattern, path);
  const globs = pattern.split('/');
  const segments = path.split('/');
  return globs.length === segments.length && globs.every((glob, i) => globMatches(glob, segments[i] ?? ''));
}

export function binName(bins: Pick<SuccinctRoles, 'bit_length' | 'name_prefix'>, bin: number): string {
  return `${bins.name_prefix}-${bin.toString(16).padStart(Math.ceil(bins.bit_length / 4), '0')}`;
}

/** The roles that a delegator trusts for a target path, in order of priority. */
export function rolesFor(delegations: Delegations, path: string, matching?: PathMatching): DelegatedRole[] {
  const hash = digestOf('sha256', path);
  const bins = delegations.succinct_roles;
  if (bins) {
    const name = binName(bins, parseInt(hash.slice(0, 8), 16) >>> (32 - bins.bit_length));
    return [{ name, keyids: bins.keyids, threshold: bins.threshold, terminating: true }];
  }
  return (delegations.roles ?? []).filter(
    (role) =>
      role.paths?.some((pattern) => pathMatches(pattern, path, matching)) ??
      role.path_hash_prefixes?.some((prefix) => hash.startsWith(prefix)),
  );
}
