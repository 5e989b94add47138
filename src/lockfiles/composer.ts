import { linkNames } from '../base/composer/index-file.js';
import { isName, lowerCase, releaseVersion, versionOf } from '../base/composer/names.js';
import { type Dict, dict, isDict, optionalString } from '../base/data.js';
import { readData } from '../base/text.js';
import { unreadableLock } from './lock.js';

/** A `dist` or a `source`. */
export interface Location {
  readonly type: string;
  readonly url: string;
  readonly reference: string | undefined;
  readonly mirrors: readonly string[];
}

/** One locked package. Nothing in it is believed. */
export interface LockEntry {
  /** In lower case. */
  readonly name: string;
  /** Normalised. */
  readonly version: string;
  /** For messages. */
  readonly id: string;
  readonly dist: Location | undefined;
  readonly source: Location | undefined;
  readonly manifest: Dict;
  /** Left out by `--no-dev`. */
  readonly isDev: boolean;
}

export interface Lock {
  readonly file: string;
  readonly entries: readonly LockEntry[];
  /** Versions that the lockfile lets stand in for others. */
  readonly aliases: readonly Dict[];
}

function readEntry(manifest: unknown, file: string, isDev: boolean): LockEntry {
  const name = lowerCase(optionalString(dict(manifest).name) ?? '');
  if (!isDict(manifest) || !isName(name))
    throw unreadableLock(file, `an entry has no valid name${name ? ` ("${name.slice(0, 100)}")` : ''}`);
  const version = versionOf(manifest);
  if (!version || version.length > 256) throw unreadableLock(file, `${name} has no valid version`);
  // It would put the package's files into the folder of another.
  const folder = manifest['target-dir'] ?? '';
  if (typeof folder !== 'string' || folder.split(/[\\/]/).includes('..'))
    throw unreadableLock(file, `the target-dir of ${name} leaves its folder`);

  const location = (key: 'dist' | 'source'): Location | undefined => {
    if ((manifest[key] ?? undefined) === undefined) return undefined;
    const { type, url, reference, mirrors = [] } = dict(manifest[key]);
    const urls = Array.isArray(mirrors) ? mirrors.map((mirror) => dict(mirror).url) : [undefined];
    if (typeof type !== 'string' || typeof url !== 'string' || !urls.every((item) => typeof item === 'string'))
      throw unreadableLock(file, `the ${key} of ${name} has no valid type, URL or mirrors`);
    return { type, url, reference: referenceOf(reference), mirrors: urls };
  };
  const id = `${name}@${releaseVersion(version)}`;
  return { name, version, id, dist: location('dist'), source: location('source'), manifest, isDev };
}

/** What the entry says of itself: good for a message or a guess, and for nothing else. */
export function isFromPackagist({ manifest }: LockEntry): boolean {
  return manifest['notification-url'] === 'https://packagist.org/downloads/';
}

export function referenceOf(value: unknown): string | undefined {
  return typeof value === 'number' ? String(value) : optionalString(value);
}

/** Reads composer.lock's content. An entry that is not understood is refused, never skipped. */
export function parseLock(data: unknown, file: string): Lock {
  const { packages, 'packages-dev': development, aliases } = dict(data);
  const lists = [packages, development ?? [], aliases ?? []];
  if (!lists.every(Array.isArray)) throw unreadableLock(file, 'its packages or aliases are not lists');
  const entries = lists
    .slice(0, 2)
    .flatMap((list: unknown[], i) => list.map((manifest) => readEntry(manifest, file, i === 1)));
  const names = new Set<string>();
  for (const { name } of entries) {
    if (names.has(name)) throw unreadableLock(file, `it has ${name} twice`);
    names.add(name);
  }
  return { file, entries, aliases: (lists[2] ?? []).map(dict) };
}

/** For a hint of what is locked: none if there is no lockfile yet, or one that Composer will complain of. */
export function readLockedEntries(file: string): readonly LockEntry[] {
  try {
    return parseLock(readData(file), file).entries;
  } catch {
    return [];
  }
}

/**
 * The names that a project requires, directly or through locked packages. Composer takes a package that replaces or
 * provides a name only if that package is itself required, so this covers all that it locks.
 */
export function requiredNames(project: Dict, entries: readonly LockEntry[]): Set<string> {
  const byName = new Map(entries.map((entry) => [entry.name, entry]));
  const names = new Set([...linkNames(project.require), ...linkNames(project['require-dev'])]);
  for (const name of names) for (const next of linkNames(byName.get(name)?.manifest.require)) names.add(next);
  return names;
}
