import { join, posix, resolve } from 'node:path';
import { type Dict, dict, isDict, memo, optionalString, own, stringEntries } from '../base/data.js';
import { archiveTarget, isName, isVersion, NPM_REGISTRY, splitSpec } from '../base/npm/names.js';
import { readData } from '../base/text.js';
import { parseYaml } from '../project/yaml.js';
import { type Lock, type LockEdge, type LockEntry, unreadableLock } from './lock.js';
import { parsedOnce } from './parsed.js';
import { withNewKeys } from './pnpm-v6.js';

export const PNPM_LOCK = 'pnpm-lock.yaml';
const FIELDS = ['dependencies', 'devDependencies', 'optionalDependencies'];

/** A package's key without the peers and patch that follow it, and without the leading slash of version 6. */
const baseKey = (key: string): string => key.replace(/^\//, '').replace(/\(.*$/s, '');

/** The key that a dependency's reference stands for. A reference that holds a name is an alias. */
function keyOf(name: string, reference: string): string {
  const base = baseKey(reference);
  return /^[^:]*@/.test(base) ? base : `${name}@${base}`;
}

/** An importer's or package's dependencies. On disk an importer's have `{specifier, version}`; in memory, strings. */
function referencesOf(owner: unknown, file: string): [name: string, reference: string][] {
  return FIELDS.flatMap((field) =>
    Object.entries(dict(dict(owner)[field])).map(([name, value]): [string, string] => {
      const reference = isDict(value) ? value.version : value;
      if (typeof reference !== 'string') throw unreadableLock(file, `the dependency "${name}" has no version`);
      return [name, reference];
    }),
  );
}

function specifiersIn(importer: unknown): Map<string, string> {
  const inline = FIELDS.flatMap((field) =>
    Object.entries(dict(dict(importer)[field])).map(([name, value]) => [name, dict(value).specifier] as const),
  ).filter(([, spec]) => spec !== undefined);
  return new Map(stringEntries({ ...dict(dict(importer).specifiers), ...Object.fromEntries(inline) }));
}

/** The keys that have no user, and then those whose users are all among them. */
function unusedKeys(users: ReadonlyMap<string, ReadonlySet<string>>): Set<string> {
  const unused = new Set([...users].flatMap(([key, others]) => (others.size === 0 ? key : [])));
  for (let size = 0; size < unused.size;) {
    size = unused.size;
    for (const [key, others] of users) if ([...others].every((user) => unused.has(user))) unused.add(key);
  }
  return unused;
}

/** The fields of each kind of resolution. Any other might choose other bytes, as `revision` does. */
const RESOLUTION_FIELDS: Dict<readonly string[]> = {
  archive: ['integrity', 'tarball'],
  hosted: ['integrity', 'tarball', 'gitHosted', 'path'],
  directory: ['type', 'directory'],
  git: ['type', 'repo', 'commit', 'path', 'integrity'],
};
const GIT_HOST = /^https:\/\/(codeload\.github\.com|bitbucket\.org|gitlab\.com)\//;
export const BUILT_IN_PREFIXES = { gh: 'https://npm.pkg.github.com/', npmjs: NPM_REGISTRY };

function sourceOf(resolution: Dict, key: string, file: string): string | undefined {
  const { type, tarball, directory, repo, commit } = resolution;
  const reference = splitSpec(key)[1] ?? '';
  // A Node, Bun or Deno runtime that pnpm downloads from its maker.
  if ((type === 'variations' || type === 'binary') && /^(node|bun|deno)@runtime:/.test(key)) return reference;
  const isHosted = !isVersion(reference) && GIT_HOST.test(optionalString(tarball) ?? '');
  const fields = own(RESOLUTION_FIELDS, optionalString(type) ?? (isHosted ? 'hosted' : 'archive'));
  const odd = Object.keys(resolution).find((field) => resolution[field] !== undefined && !fields?.includes(field));
  if (fields && odd !== undefined) throw unreadableLock(file, `"${key}" has a resolution with the field "${odd}"`);
  if (type === 'directory' && typeof directory === 'string') return `file:${directory}`;
  if (type === 'git' && typeof repo === 'string' && typeof commit === 'string')
    return `git+${repo.replace(/^git\+/, '')}#${commit}`;
  // pnpm takes a local archive's path from the key, and any other path as one on the registry.
  if (type === undefined && reference.startsWith('file:') && (tarball ?? reference) === reference) return reference;
  if (type === undefined && tarball === undefined) return undefined;
  if (type === undefined && typeof tarball === 'string' && /^(https?|file):/.test(tarball))
    if (tarball.startsWith('file:') || !reference.startsWith('file:')) return tarball;
  throw unreadableLock(file, `"${key}" has a resolution of an unknown kind`);
}

/** Tools that prune a lockfile leave out the resolution of a folder, which pnpm then takes from the key. */
function folderIn(key: string): Dict | undefined {
  const directory = /^file:(.*)$/.exec(splitSpec(baseKey(key))[1] ?? '')?.[1];
  const isFolder = directory !== undefined && !/\.(tgz|tar(\.gz|\.bz2)?|tbz2?)$/i.test(directory);
  return isFolder ? { type: 'directory', directory } : undefined;
}

/** `work:1.0.0` is a version from the registry that the settings call `work`. */
function qualified(reference: string): { prefix?: string; version: string } {
  const [, prefix, version = ''] = /^([a-z][\w.-]*):(.*)$/i.exec(reference) ?? [];
  const isReserved = ['file', 'link', 'runtime'].includes(prefix ?? '');
  return isVersion(version) && !isReserved ? { prefix, version } : { version: reference };
}

export interface PnpmLock extends Lock {
  readonly pnpmfileChecksum: unknown;
  /** The folders that it has dependencies for, from its own. They need not be projects. */
  readonly importers: readonly string[];
  /** The names that each key is installed under, even if it has no entry here. */
  readonly aliases: ReadonlyMap<string, ReadonlySet<string>>;
}

export interface PnpmLockOptions {
  /** What messages call the file. */
  readonly label?: string;
  /** The URLs of named registries. */
  readonly prefixes?: Dict<string>;
  /** Whether no manifest asks for this any more. An install then resolves again, so its source is left out. */
  readonly isDropped?: (name: string, specifier: string) => boolean;
}

/** Reads a lockfile as it is on disk, or as pnpm hands it to a hook, with `snapshots` merged into `packages`. */
export function parsePnpmLock(data: unknown, dir: string, options: PnpmLockOptions = {}): PnpmLock {
  const { label: file = PNPM_LOCK, prefixes, isDropped } = options;
  const named = { ...BUILT_IN_PREFIXES, ...prefixes };
  const lock = dict(data);
  if (!/^"?[69](\.\d+)?"?$/.test(JSON.stringify(lock.lockfileVersion)))
    throw unreadableLock(file, 'its lockfileVersion is not 6 or 9');
  if ([lock.packages, lock.snapshots, lock.importers].some((section) => section !== undefined && !isDict(section))) {
    throw unreadableLock(file, 'a section is not a map');
  }
  const packages = dict(lock.packages);
  const importers = Object.entries(isDict(lock.importers) ? lock.importers : { '.': lock });
  const aliases = new Map<string, Set<string>>();
  const links: LockEntry[] = [];
  /** The keys of the packages that need each key; '' stands for a manifest. */
  const users = new Map<string, Set<string>>();
  const edgesOf = (owner: unknown, from: string, user = ''): [string, LockEdge][] => {
    const specifiers = user === '' ? specifiersIn(owner) : undefined;
    return referencesOf(owner, file).map(([name, reference]) => {
      // `pnpm link` writes an override, which also links the name for other packages.
      const override = reference.startsWith('link:') ? optionalString(own(dict(lock.overrides), name)) : undefined;
      const specifier = specifiers?.get(name) ?? override;
      const isLive = specifier === undefined || !isDropped?.(name, specifier);
      if (reference.startsWith('link:')) {
        if (!isLive) return [name, undefined];
        // `<root>` is the dependant's own folder, for what its manifest asks for as `file:`.
        const path = reference.replace(/^link:(<root>\/)?/, '');
        links.push({
          name,
          version: '',
          aliases: [name],
          url: `link:${posix.isAbsolute(path) ? path : posix.join(from, path)}`,
          key: reference,
        });
        return [name, undefined];
      }
      const key = keyOf(name, reference);
      const known = memo(users, key, () => new Set<string>());
      if (isLive) known.add(user);
      aliases.set(key, (aliases.get(key) ?? new Set<string>()).add(name));
      const [real, target = ''] = splitSpec(key);
      // pnpm 12 reuses the entry of a version for any range that it fits, whatever specifier the lockfile has.
      if (isVersion(target)) known.add('');
      // A named registry that is also the name's own leaves no mark in the key.
      const { version, prefix = Object.keys(named).find((other) => specifier?.startsWith(`${other}:`)) } =
        qualified(target);
      return [name, isVersion(version) ? { name: real, version, prefix } : undefined];
    });
  };

  const roots = importers.flatMap(([path, importer]) => edgesOf(importer, path));
  // A snapshot's fields are merged with its package's, so each must be read as the other would be.
  const snapshots = Object.entries(dict(lock.snapshots)).map(([key, snapshot]) => {
    const entry = dict(own(packages, baseKey(key)));
    // pnpm 12 would follow the snapshot's, and earlier versions these.
    if (FIELDS.some((field) => field in entry))
      throw unreadableLock(file, `"${key}" has dependencies outside its snapshot`);
    // pnpm takes this one if it cuts the key short elsewhere than we do.
    if ('resolution' in dict(snapshot)) throw unreadableLock(file, `"${key}" has a resolution in its snapshot`);
    return [key, { resolution: folderIn(key), ...dict(snapshot), ...entry }] as const;
  });
  const described = new Set(snapshots.map(([key]) => baseKey(key)));
  const all = [...snapshots, ...Object.entries(packages).filter(([key]) => !described.has(key))];
  const edges = all.map(([key, entry]) => new Map(edgesOf(entry, '.', baseKey(key) || '?')));
  const entries = all.map(([fullKey, entry], i): LockEntry => {
    const key = baseKey(fullKey);
    const { resolution, id, name: ownName, version: ownVersion } = dict(entry);
    if (!isDict(resolution)) throw unreadableLock(file, `"${key}" has no resolution`);
    const [name, target = ''] = splitSpec(key);
    const { prefix, version: reference } = qualified(target);
    const url = sourceOf(resolution, key, file);
    const version = isVersion(reference) ? reference : (optionalString(ownVersion) ?? '');
    if (
      url === undefined &&
      (!isVersion(reference) || (ownVersion ?? version) !== version || (ownName ?? name) !== name)
    ) {
      throw unreadableLock(file, `"${key}" does not name one registry version`);
    }
    // With an id, pnpm would find the package in its store by something other than its digest.
    if (isVersion(reference) && (id ?? key) !== key)
      throw unreadableLock(file, `"${key}" has a field that no registry version has`);
    const registry = prefix === undefined ? undefined : own(named, prefix);
    if (prefix !== undefined && (registry === undefined || !isName(name)))
      throw unreadableLock(file, `"${key}" is from a registry that the project does not name`);
    const installedAs = aliases.get(key);
    return {
      name,
      version,
      aliases: installedAs && [...installedAs],
      url: url ?? (registry && registry.replace(/\/?$/, '/') + archiveTarget(name, version)),
      prefix: url === undefined || url.startsWith(registry ?? ' ') ? prefix : undefined,
      integrity: optionalString(resolution.integrity),
      edges: edges[i],
      key,
    };
  });
  const unused = unusedKeys(users);
  const used = entries.filter(({ url, key = '' }) => url === undefined || !unused.has(key));
  const pinsTars = dict(lock.settings).integrityTarget === 'tar';
  const { pnpmfileChecksum } = lock;
  const folders = importers.map(([path]) => path);
  return { file, dir, entries: [...used, ...links], roots, pinsTars, pnpmfileChecksum, importers: folders, aliases };
}

/** pnpm merges the lockfiles of a folder by key, so one file's entry is installed under the names that another gives it. */
export function asMerged(locks: readonly PnpmLock[]): PnpmLock[] {
  return locks.map((lock) => {
    const merged = locks.filter(({ dir }) => dir === lock.dir);
    const entries = lock.entries.map((entry) => {
      const names = merged.flatMap(({ aliases }) => [...(aliases.get(entry.key ?? '') ?? [])]);
      return names.length > 0 ? { ...entry, aliases: [...new Set(names)] } : entry;
    });
    return { ...lock, entries };
  });
}

/** What each importer's manifest asks for, as a lockfile that was just resolved records it. */
export function specifiersOf(data: unknown, dir: string): { name: string; spec: string; dir: string }[] {
  return Object.entries(dict(dict(data).importers)).flatMap(([path, importer]) =>
    [...specifiersIn(importer)].map(([name, spec]) => ({ name, spec, dir: join(dir, path) })),
  );
}

/** One lock per YAML document: pnpm 11 and 12 put configuration dependencies in a document of their own, first. */
export function readPnpmLocks(dir: string, options: PnpmLockOptions & { name?: string } = {}): PnpmLock[] {
  const documents = (text: string): unknown[] =>
    text
      // Under the flag `m`, a line would also start after U+2028, where YAML sees none.
      .split(/(?<=^|\n)---\r?\n/)
      .filter((part) => part.trim())
      .map((part) => parsedOnce('yaml', part, parseYaml));
  const data = readData(resolve(dir, options.name ?? PNPM_LOCK), documents, 'LOCKFILE_INVALID') as
    unknown[] | undefined;
  return (data ?? []).map((document) => parsePnpmLock(withNewKeys(document, options.label ?? PNPM_LOCK), dir, options));
}
