import { join } from 'node:path';
import { type Dict, dict, isDict, optionalString, own } from '../base/data.js';
import { NPM_REGISTRY, parseArchiveTarget, plainUrl, splitSpec } from '../base/npm/names.js';
import { dependenciesOf, DEPENDENCY_FIELDS } from '../base/npm/packument.js';
import { type Lock, type LockEdge, type LockEntry, unreadableLock } from './lock.js';
import { readJsonLock } from './strict-json.js';

const MODULES = 'node_modules/';
const folderName = (location: string): string => location.slice(location.lastIndexOf(MODULES) + MODULES.length);
const isInstalled = (location: string): boolean => `/${location}`.includes(`/${MODULES}`);

/** npm reads its default registry in a lockfile as "the configured registry". */
export function lockedUrl(resolved: string | undefined, name: string, version: string): string | undefined {
  const id = resolved?.startsWith(NPM_REGISTRY)
    ? parseArchiveTarget(plainUrl(resolved).slice(NPM_REGISTRY.length))
    : undefined;
  return id?.name === name && id.version === version ? undefined : resolved;
}

/** Lockfile version 1 nests its entries, and keeps aliases and other sources in `version`. */
function flatten(
  dependencies: unknown,
  parent: string,
  into: Record<string, unknown>,
  file: string,
): Record<string, unknown> {
  if (parent.length > 4096) throw unreadableLock(file, 'it is nested too deeply');
  for (const [name, entry] of Object.entries(dict(dependencies))) {
    if (!isDict(entry) || typeof entry.version !== 'string') throw unreadableLock(file, `"${name}" has no version`);
    const [real, version] = entry.version.startsWith('npm:')
      ? splitSpec(entry.version.slice(4))
      : [name, entry.version];
    const resolved = /[:/]/.test(version ?? '') ? version : entry.resolved || undefined;
    const bundled = Object.entries(dict(entry.dependencies)).filter(([, child]) => dict(child).bundled);
    const location = `${parent}${MODULES}${name}`;
    const bundleDependencies = bundled.map(([child]) => child);
    into[location] = {
      name: real,
      version,
      resolved,
      integrity: entry.integrity,
      dependencies: entry.requires,
      bundleDependencies,
    };
    flatten(entry.dependencies, `${location}/`, into, file);
  }
  return into;
}

/** Where Node would find a dependency of the package at `from`. */
function locate(packages: Dict, from: string, name: string): string | undefined {
  for (let dir = from; ; dir = dir.slice(0, Math.max(dir.lastIndexOf('/'), 0))) {
    const location = `${dir && `${dir}/`}${MODULES}${name}`;
    if (own(packages, location)) return location;
    if (dir === '') return undefined;
  }
}

/** The entries that npm takes from an archive, each with its parent. Worked out as npm does it: it ignores `inBundle`. */
function bundledLocations(packages: Dict): Map<string, string> {
  const bundled = new Map<string, string>();
  for (const [parent, entry] of Object.entries(packages)) {
    const names = dict(entry).bundleDependencies;
    if (!isInstalled(parent) || !Array.isArray(names)) continue;
    const inside = new Set(
      names
        .flatMap((name) => (typeof name === 'string' ? `${parent}/${MODULES}${name}` : []))
        .filter((location) => own(packages, location)),
    );
    for (const location of inside) {
      if (!bundled.has(location)) bundled.set(location, bundled.get(parent) ?? parent);
      for (const { name } of dependenciesOf(dict(packages[location]))) {
        const found = locate(packages, location, name);
        if (found?.startsWith(`${parent}/`)) inside.add(found);
      }
    }
  }
  return bundled;
}

/** npm never writes `scripts` into a lockfile, but runs any that it finds there in place of the package's own. */
export function refuseScripts(packages: Dict, file: string): void {
  const location = Object.keys(packages).find((key) => dict(packages[key]).scripts !== undefined);
  if (location !== undefined) throw unreadableLock(file, `"${location}" has scripts, which npm does not write there`);
}

export function parseNpmLock(data: unknown, file: string, dir: string): Lock {
  const { lockfileVersion, packages: listed, dependencies } = dict(data);
  if (![1, 2, 3, 4].includes(lockfileVersion as number))
    throw unreadableLock(file, 'its lockfileVersion is not 1 to 4');
  if (listed === undefined ? lockfileVersion !== 1 && dependencies === undefined : !isDict(listed)) {
    throw unreadableLock(file, 'it has no "packages"');
  }
  const packages = isDict(listed) ? listed : flatten(dependencies, '', {}, file);
  refuseScripts(packages, file);

  const bundled = bundledLocations(packages);
  const entryAt = (location: string): LockEntry => {
    const entry = packages[location];
    if (
      !isDict(entry) ||
      [entry.name, entry.version, entry.resolved, entry.integrity].some(
        (field) => field !== undefined && typeof field !== 'string',
      )
    ) {
      throw unreadableLock(file, `"${location}" is not a package`);
    }
    const alias = folderName(location);
    const name = optionalString(entry.name) ?? alias;
    const version = optionalString(entry.version) ?? '';
    const resolved = optionalString(entry.resolved);
    const url = entry.link ? `link:${resolved}` : lockedUrl(resolved, name, version);
    if (url === undefined && version === '' && !bundled.has(location))
      throw unreadableLock(file, `"${location}" has no version`);
    return { name, version, aliases: [alias], url, integrity: optionalString(entry.integrity), key: `"${location}"` };
  };
  const edgesAt = (location: string, fields: readonly string[]): [string, LockEdge][] =>
    dependenciesOf(dict(packages[location]), fields).map(({ name }) => {
      const found = locate(packages, location, name);
      const target = found === undefined ? undefined : entryAt(found);
      return [
        name,
        target && /^(https?:|$)/.test(target.url ?? '') && (!target.url || target.url.includes(target.version))
          ? target
          : undefined,
      ];
    });

  const locations = Object.keys(packages);
  return {
    file,
    dir,
    entries: locations.filter(isInstalled).map((location) => {
      const parent = bundled.get(location);
      const edges = new Map(edgesAt(location, DEPENDENCY_FIELDS));
      return { ...entryAt(location), edges, bundledIn: parent === undefined ? undefined : entryAt(parent) };
    }),
    roots: locations
      .filter((location) => !isInstalled(location))
      .flatMap((location) => edgesAt(location, [...DEPENDENCY_FIELDS, 'devDependencies'])),
  };
}

/** npm 11 prefers a shrinkwrap and npm 12 ignores it, so both files are read. */
export function readNpmLocks(dir: string): Lock[] {
  return ['npm-shrinkwrap.json', 'package-lock.json'].flatMap((file) => {
    const data = readJsonLock(join(dir, file));
    return data === undefined ? [] : [parseNpmLock(data, file, dir)];
  });
}
