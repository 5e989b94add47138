import { existsSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { parse } from 'jsonc-parser';
import { globSync } from 'tinyglobby';
import { type Dict, dict, isDict, optionalString, stringEntries } from '../base/data.js';
import { isName, isVersion, splitSpec } from '../base/npm/names.js';
import { readData } from '../base/text.js';
import { readAdoptedLocks } from './adopted.js';
import { type Lock, type LockEdge, type LockEntry, unreadableLock } from './lock.js';
import { readJsonLock } from './strict-json.js';

export interface DenoLink {
  readonly name: string;
  readonly version: string | undefined;
  readonly spec: string;
}

/** `name@version`, with any peers after an underscore. */
function idOf(key: string, file: string): { name: string; version: string } {
  const [name, rest = ''] = splitSpec(key);
  const [version = ''] = rest.split('_');
  if (!isName(name) || !isVersion(version)) throw unreadableLock(file, `"${key}" is not a name and a version`);
  return { name, version };
}

export function parseDenoLock(data: unknown, dir: string, file = 'deno.lock', links: readonly DenoLink[] = []): Lock {
  const lock = dict(data);
  if (!['2', '3', '4', '5'].includes(lock.version as string)) throw unreadableLock(file, 'its version is not 2 to 5');
  // Deno upgrades an old file step by step, and keeps what already stands where a later format has it.
  const later = { 2: ['packages', 'specifiers'], 3: ['npm', 'specifiers'] }[lock.version as string];
  const misplaced = later?.find((field) => field in lock);
  if (misplaced) throw unreadableLock(file, `"${misplaced}" does not belong in version ${lock.version as string}`);
  const section = lock.version === '2' ? dict(lock.npm) : lock.version === '3' ? dict(lock.packages) : lock;
  const packages = (lock.version === '2' ? section.packages : section.npm) ?? {};
  if (!isDict(packages)) throw unreadableLock(file, 'its npm section is not an object');
  const byName = new Map(Object.keys(packages).map((key) => [splitSpec(key)[0], key]));
  const aliases = new Map<string, Set<string>>();
  const link = (alias: string, key: string | undefined): [string, LockEdge] => {
    if (key === undefined) return [alias, undefined];
    const id = idOf(key, file);
    aliases.set(key, (aliases.get(key) ?? new Set<string>()).add(alias));
    return [alias, id];
  };
  /** `name`, `name@version` or `alias@npm:name@version`; before version 4, a map. */
  const edgesOf = (listed: unknown): [string, LockEdge][] =>
    Array.isArray(listed)
      ? listed.map((item) => {
          const [name, rest] = splitSpec(typeof item === 'string' ? item : '');
          return link(
            name,
            rest === undefined ? byName.get(name) : rest.startsWith('npm:') ? rest.slice(4) : `${name}@${rest}`,
          );
        })
      : stringEntries(listed).map(([name, key]) => link(name, key));

  // Specifiers also come from imports in source files, which no manifest lists, so they are not offered as roots.
  for (const [specifier, resolved] of stringEntries(section.specifiers)) {
    if (lock.version !== '2' && !specifier.startsWith('npm:')) continue;
    const [name] = splitSpec(specifier.replace(/^npm:/, ''));
    link(name, Number(lock.version) >= 4 ? `${name}@${resolved}` : resolved.replace(/^npm:/, ''));
  }
  const edges = Object.values(packages).map(
    (entry) =>
      new Map([dict(entry).dependencies, dict(entry).optionalDependencies, dict(entry).optionalPeers].flatMap(edgesOf)),
  );
  const entries = Object.entries(packages).map(([key, entry], i): LockEntry => {
    if (!isDict(entry) || (entry.tarball !== undefined && typeof entry.tarball !== 'string'))
      throw unreadableLock(file, `"${key}" is not a package`);
    if (entry.tarball !== undefined && !/^https?:\/\//.test(entry.tarball))
      throw unreadableLock(file, `"${key}" has an unknown protocol`);
    const id = idOf(key, file);
    const linked = links.find(({ name, version }) => name === id.name && version === id.version);
    return {
      ...id,
      // Whatever it is installed as, Deno caches it under its real name.
      aliases: [...new Set([...(aliases.get(key) ?? []), id.name])],
      url: entry.tarball ?? (entry.integrity === undefined ? linked?.spec : undefined),
      integrity: optionalString(entry.integrity),
      edges: edges[i],
      key: `"${key}": {`,
    };
  });
  return { file, dir, entries };
}

export const readDenoConfig = (dir: string): Dict =>
  dict(readData(join(dir, 'deno.json'), parse) ?? readData(join(dir, 'deno.jsonc'), parse));

/** The local folders that `links` in the configuration puts in the place of a registry's versions. */
export function readDenoLinks(dir: string): DenoLink[] {
  const { links, patch } = readDenoConfig(dir);
  const patterns = [links ?? patch]
    .flat()
    .flatMap((path) => (typeof path === 'string' ? `${path.replace(/\/$/, '')}/package.json` : []));
  return globSync(patterns, { cwd: dir, absolute: true }).flatMap((file) => {
    const { name, version } = dict(readData(file));
    return typeof name === 'string' ? { name, version: optionalString(version), spec: `file:${dirname(file)}` } : [];
  });
}

/** The lockfile that a configuration file in `dir` names, unless it turns that off. */
export function denoLockfile(dir: string, { lock }: Dict = readDenoConfig(dir)): string | undefined {
  if (lock === false) return undefined;
  return resolve(dir, optionalString(lock) ?? optionalString(dict(lock).path) ?? 'deno.lock');
}

export function readDenoLocks(dir: string, file = denoLockfile(dir)): Lock[] {
  if (file === undefined) return [];
  return existsSync(file)
    ? [parseDenoLock(readJsonLock(file), dir, relative(dir, file), readDenoLinks(dir))]
    : readAdoptedLocks(dir);
}
