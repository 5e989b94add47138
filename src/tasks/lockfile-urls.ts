/** Moves the archive URLs in a lockfile to the registry that their names now belong to. No digest changes. */
import { join } from 'node:path';
import { archiveTarget, isName, isOnSomeRegistry, isVersion } from '../base/npm/names.js';
import { count } from '../base/terminal.js';
import type { Router } from '../guard/npm/routing.js';
import type { Lock, LockEntry } from '../lockfiles/lock.js';
import type { Edits } from '../project/edit.js';

/** A URL, and what stands before it where a lockfile gives it as a registry package's source. */
const URL_IN_LOCK =
  /((?:resolved|(?:, )?tarball)"?:? *["']?|@[^"\s]+", "|__archiveUrl=)?(https?(?::\/\/|%3A%2F%2F)[^\s"'#,}&]+)/g;

const withoutDigest = (url: string): string => url.replace(/#.*/, '');

function decoded(written: string): string {
  try {
    return /^https?%3A/.test(written) ? decodeURIComponent(written) : written;
  } catch {
    return written;
  }
}

function newUrl({ name, version, url = '' }: LockEntry, router: Router, previous?: Router): string | undefined {
  if (!/^https?:/.test(url) || !isName(name) || !isVersion(version)) return undefined;
  const { source, home, hosts } = router.route(name);
  if (!source || router.isUsualUrl(name, version, url) || hosts.some((host) => url.startsWith(host))) return undefined;
  const wasRouted = previous && url.startsWith(previous.route(name).registry);
  // Turning npm's signatures on changes no route, and a scope elsewhere may be a private one that lacks its route.
  const mayBePrivate = previous && !source.signsIndexes && name.startsWith('@');
  return wasRouted || (!mayBePrivate && isOnSomeRegistry(name, version, url))
    ? home + archiveTarget(name, version)
    : undefined;
}

export function moveLockfileUrls(edits: Edits, lock: Lock, router: Router, previous?: Router): void {
  const moves = new Map<string, string>();
  for (const entry of lock.entries) {
    const url = newUrl(entry, router, previous);
    if (url !== undefined) moves.set(withoutDigest(entry.url ?? ''), url);
  }
  if (moves.size === 0) return;
  if (lock.file.endsWith('.lockb')) {
    const convert = 'bun install --save-text-lockfile --frozen-lockfile --lockfile-only';
    edits.notes.push(
      `${lock.file} names another registry, and is binary. Run "${convert}", delete it, and run "tufguard protect --update".`,
    );
    return;
  }
  edits.text(join(lock.dir, lock.file), (text) => {
    // A URL that also stands as a specifier is what some manifest asks for.
    const found = [...text.matchAll(URL_IN_LOCK)];
    for (const [, field, url = ''] of found) if (!field) moves.delete(decoded(url));
    const moved = new Set<string>();
    const result = text.replace(URL_IN_LOCK, (whole, field: string, written: string) => {
      const url = moves.get(decoded(written));
      if (url === undefined) return whole;
      moved.add(url);
      // pnpm derives a usual URL, and holds one that is written out against the gateway's.
      if (field === ', tarball: ') return '';
      return field + (decoded(written) === written ? url : encodeURIComponent(url));
    });
    if (moved.size > 0)
      edits.notes.push(`Moved ${count(moved.size, 'URL')} in ${lock.file} to the protected registry.`);
    return result;
  });
}
