import { join, posix } from 'node:path';
import { type Dict, dict, isDict, optionalString, own } from '../base/data.js';
import { isVersion, splitSpec } from '../base/npm/names.js';
import { readData } from '../base/text.js';
import { parseYaml } from '../project/yaml.js';
import { type Lock, type LockEdge, type LockEntry, unreadableLock } from './lock.js';

export const PNPM_LOCK = 'pnpm-lock.yaml';
const FIELDS = ['dependencies', 'devDependencies', 'optionalDependencies'];

/** A package's key without the peers and patch that follow it, and without the leading slash of version 6. */
const baseKey = (key: string): string => key.replace(/^\//, '').replace(/\(.*$/s, '');

/** The key that a dependency's reference stands for. A reference that holds a name is an alias. */
function keyOf(name: string, reference: string): string {
  const base = baseKey(reference);
  return /^(@[^/@]+\/)?[^@:/]+@/.test(base) ? base : `${name}@${base}`;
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

function sourceOf(resolution: Dict, key: string, file: string): string | undefined {
  const { type, tarball, directory, repo, commit } = resolution;
  if (type === undefined && (tarball === undefined || typeof tarball === 'string')) return tarball;
  if (type === 'directory' && typeof directory === 'string') return `file:${directory}`;
  if (type === 'git' && typeof repo === 'string' && typeof commit === 'string')
    return `git+${repo.replace(/^git\+/, '')}#${commit}`;
  // A Node, Bun or Deno runtime that pnpm downloads from its maker.
  if ((type === 'variations' || type === 'binary') && /^(node|bun|deno)@runtime:/.test(key)) return splitSpec(key)[1];
  throw unreadableLock(file, `"${key}" has a resolution of an unknown kind`);
}

/** Reads a lockfile as it is on disk, or as pnpm hands it to a hook, with `snapshots` merged into `packages`. */
export function parsePnpmLock(data: unknown, dir: string, file = PNPM_LOCK): Lock {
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
  const edgesOf = (owner: unknown, from: string): [string, LockEdge][] =>
    referencesOf(owner, file).map(([name, reference]) => {
      if (reference.startsWith('link:')) {
        const path = reference.slice('link:'.length);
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
      aliases.set(key, (aliases.get(key) ?? new Set<string>()).add(name));
      const [real, version = ''] = splitSpec(key);
      return [name, isVersion(version) ? { name: real, version } : undefined];
    });

  const roots = importers.flatMap(([path, importer]) => edgesOf(importer, path));
  // A snapshot's fields are merged with its package's, so each must be read as the other would be.
  const snapshots = Object.entries(dict(lock.snapshots)).map(
    ([key, snapshot]) => [key, { ...dict(snapshot), ...dict(own(packages, baseKey(key))) }] as const,
  );
  const described = new Set(snapshots.map(([key]) => baseKey(key)));
  const all = [...snapshots, ...Object.entries(packages).filter(([key]) => !described.has(key))];
  const edges = all.map(([, entry]) => new Map(edgesOf(entry, '.')));
  const entries = all.map(([fullKey, entry], i): LockEntry => {
    const key = baseKey(fullKey);
    const { resolution, id, name: ownName, version: ownVersion } = dict(entry);
    if (!isDict(resolution)) throw unreadableLock(file, `"${key}" has no resolution`);
    const [name, reference = ''] = splitSpec(key);
    const url = sourceOf(resolution, key, file);
    const version = isVersion(reference) ? reference : (optionalString(ownVersion) ?? '');
    if (
      url === undefined &&
      (version !== reference || (ownVersion ?? version) !== version || (ownName ?? name) !== name)
    ) {
      throw unreadableLock(file, `"${key}" does not name one registry version`);
    }
    // With these, pnpm would find the package in its store by something other than its digest, or take a part of it.
    if (
      isVersion(reference) &&
      (resolution.gitHosted ?? resolution.path ?? (id === key ? undefined : id)) !== undefined
    ) {
      throw unreadableLock(file, `"${key}" has a field that no registry version has`);
    }
    const installedAs = aliases.get(key);
    return {
      name,
      version,
      aliases: installedAs && [...installedAs],
      url,
      integrity: optionalString(resolution.integrity),
      edges: edges[i],
      key,
    };
  });
  return { file, dir, entries: [...entries, ...links], roots };
}

/** What each importer's manifest asks for, as a lockfile that was just resolved records it. */
export function specifiersOf(data: unknown, dir: string): { name: string; spec: string; dir: string }[] {
  return Object.entries(dict(dict(data).importers)).flatMap(([path, importer]) => {
    const inline = FIELDS.flatMap((field) =>
      Object.entries(dict(dict(importer)[field])).map(([name, value]) => [name, dict(value).specifier] as const),
    );
    return [...Object.entries(dict(dict(importer).specifiers)), ...inline].flatMap(([name, spec]) =>
      typeof spec === 'string' ? [{ name, spec, dir: join(dir, path) }] : [],
    );
  });
}

/** One lock per YAML document: pnpm 11 and 12 put configuration dependencies in a document of their own, first. */
export function readPnpmLocks(dir: string): Lock[] {
  const documents = (text: string): unknown[] =>
    text
      .split(/^---\r?\n/m)
      .filter((part) => part.trim())
      .map(parseYaml);
  const data = readData(join(dir, PNPM_LOCK), documents, 'LOCKFILE_INVALID') as unknown[] | undefined;
  return (data ?? []).map((document) => parsePnpmLock(document, dir));
}
