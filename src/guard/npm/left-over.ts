import { isSameSource } from '../../base/npm/sources.js';
import { isHiddenFolder, type Lock, type LockEntry } from '../../lockfiles/lock.js';
import type { Declaration } from './manifests.js';

/** What no manager reads as a range. Bun skips what it cannot parse in one, and takes `^1.0.0 :` for `^1.0.0`. */
const SOURCE =
  /^((https?|git(\+\w+)?|ssh|github|gitlab|bitbucket|gist|file|link|workspace):|git@|\.{0,2}\/|[a-z][\w.-]*\/[\w.-]+(#|$))/i;

/**
 * Whether an entry answers only requests that nobody makes any more, as when a manifest has gone from a folder or a git
 * source to a version. The manager drops such an entry, so refusing it would block the very install that removes it.
 */
export function isLeftOver(
  { askedAs, aliases = [] }: LockEntry,
  lock: Lock,
  declared: readonly Declaration[],
): boolean {
  if (!askedAs?.length || !askedAs.every((spec) => SOURCE.test(spec))) return false;
  const asks = ({ name, spec, dir }: Declaration): boolean =>
    aliases.includes(name) && askedAs.some((url) => url === spec || isSameSource({ url, dir: lock.dir }, spec, dir));
  const isNeeded = ({ specs = [] }: LockEntry): boolean => specs.some(({ name }) => aliases.includes(name));
  return !declared.some(asks) && !lock.entries.some(isNeeded);
}

/**
 * Yarn uses an entry only for a request under its first name. If that is a hidden folder for which nobody asks any
 * more, the entry is judged without it, so that the install which drops the entry can run.
 */
export function withoutOldAlias(entry: LockEntry, lock: Lock, declared: readonly Declaration[]): LockEntry {
  const [alias = '', ...others] = entry.aliases ?? [];
  if (!isHiddenFolder(alias) || !entry.specs) return entry;
  const requests = [...declared, ...lock.entries.flatMap(({ specs = [] }) => specs)];
  return requests.some(({ name }) => name === alias) ? entry : { ...entry, aliases: others };
}
