/** Whether a lockfile entry's `dist` and `source` are those of its signed index. */
import { hasArchive, typeOf } from '../../base/composer/index-file.js';
import { isDevVersion, lowerCase } from '../../base/composer/names.js';
import { type Dict, dict, isDict, optionalString, stringEntries } from '../../base/data.js';
import { type Location, type LockEntry, referenceOf } from '../../lockfiles/composer.js';
import type { Catalog } from './catalog.js';

/** A location of the entry that the index does not have, with the one that it has. */
export interface Stray {
  readonly kind: 'dist' | 'source';
  readonly locked: Location | undefined;
  readonly signed: Dict;
}

/** Where a mirror keeps the archive that it signed. The entry's own URL is then never asked. */
export function copyOf(signed: Dict): string | undefined {
  return optionalString(dict(signed.dist).copy);
}

/** A forge's archive URL for another commit, as Composer makes it. */
export function atCommit(url: string, commit: string): string {
  return url.replace(/(?<=\/|sha=)[a-f\d]{40}(?=\/|$)/gi, commit);
}

/** The commit of `dev-main#<commit>`, if one of these manifests asks for the entry's. */
export function requestedCommit(manifests: readonly Dict[], entry: LockEntry): string | undefined {
  const commits = manifests
    .flatMap((manifest) => [manifest.require, manifest['require-dev']].flatMap(stringEntries))
    .filter(([name]) => lowerCase(name) === entry.name)
    .map(([, constraint]) => /^[^,\s@]+?#([a-f\d]+)(?: +as .+)?$/.exec(constraint)?.[1]);
  const { reference } = entry.source ?? entry.dist ?? {};
  return isDevVersion(entry.version) && commits.includes(reference) ? reference : undefined;
}

/** A project that was renamed on its forge: Packagist then changes the URLs of every release, and lockfiles do not. */
function isRenamed(locked: string, signed: string): boolean {
  const origin = /^(https?:\/\/[^/@]+)(\/[\w.-]+)+$/.exec(locked)?.[1];
  return origin !== undefined && signed.startsWith(`${origin}/`);
}

const folderOf = (url: string): string => url.slice(0, url.lastIndexOf('/') + 1);

/**
 * The source counts too, although it is not installed from: Composer hands its URL and reference to git before we can
 * refuse. With `commit`, the entry may be that commit of the signed branch.
 */
export async function strayLocation(
  entry: LockEntry,
  signed: Dict,
  catalog: Catalog,
  commit?: string,
): Promise<Stray | undefined> {
  const { data } = await catalog.root();
  const needed = isDict(signed.dist) ? 'dist' : 'source';
  for (const kind of ['dist', 'source'] as const) {
    const [locked, expected] = [entry[kind], dict(signed[kind])];
    if (!locked && (kind !== needed || typeOf(signed) === 'metapackage')) continue;
    if (!locked || locked.type !== expected.type) return { kind, locked, signed: expected };
    const mirrors = [data.mirrors, expected.mirrors]
      .flat()
      .flatMap((mirror) => Object.values(dict(mirror)).map((url) => catalog.absolute(url)));
    const stranger = locked.mirrors.find((url) => !mirrors.includes(url));
    if (stranger !== undefined) return { kind, locked: { ...locked, url: stranger }, signed: expected };

    const url = String(expected.url);
    const isSameUrl = locked.url === url || (copyOf(signed) !== undefined && isRenamed(locked.url, url));
    let agrees = isSameUrl && locked.reference === referenceOf(expected.reference);
    if (commit !== undefined) {
      // Where the URL does not name the commit, the lockfile has the one that the branch had then.
      const isArchive = kind === 'dist' && folderOf(locked.url) === folderOf(atCommit(url, commit));
      agrees = (isSameUrl || isArchive) && (locked.reference ?? commit) === commit;
    } else if (!hasArchive(signed) && isDevVersion(entry.version)) {
      // A branch without an archive moves on, and a lockfile keeps the commit that it had.
      agrees = isSameUrl || kind === 'dist';
    }
    if (!agrees) return { kind, locked, signed: expected };
  }
  return undefined;
}
