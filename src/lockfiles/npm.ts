import { join, posix } from 'node:path';
import satisfies from 'semver/functions/satisfies.js';
import { type Dict, dict, isDict, optionalString, own } from '../base/data.js';
import { isVersion, NPM_REGISTRY, parseArchiveTarget, plainUrl, registrySpec } from '../base/npm/names.js';
import { dependenciesOf, DEPENDENCY_FIELDS } from '../base/npm/packument.js';
import { type Lock, type LockEdge, type LockEntry, unreadableLock } from './lock.js';
import { flatten } from './npm-v1.js';
import { readJsonLock } from './strict-json.js';

const MODULES = 'node_modules/';
const folderName = (location: string): string => location.slice(location.lastIndexOf(MODULES) + MODULES.length);
const isInstalled = (location: string): boolean => `/${location}`.includes(`/${MODULES}`);

/** URLs, git and paths. npm would take anything else in `resolved` for a version, a range or another package's name. */
const SOURCE =
  /^((https?|file|ssh|git(\+(ssh|https?|file))?|github|gitlab|bitbucket|gist|sourcehut):|[\w.-]+@[\w.-]+:|[.~/]|[^:@]+\.t(ar\.)?gz$)/i;
/**
 * npm takes an entry for the package's manifest, so it obeys these too, though it never writes them. They choose the
 * scripts, the variables that scripts see, the files that are linked, or a source that `resolved` does not show.
 */
const FOREIGN_FIELDS = ['scripts', 'gypfile', 'config', 'man', '_resolved', '_integrity', '_requested'];
/** A dot-folder or a bare scope. The tree gate reads no package there, but npm would keep an old one and build it. */
const NO_PACKAGE = /(^|\/)node_modules\/((@[^/]*\/)?\.|@)[^/]*\/?$/;

/** The installed package whose own files a location lies among. None if it is where the tree gate does not look. */
export function packageAround(location: string): string | undefined {
  const steps = /^(?:(?!node_modules\/)[^./][^/]*\/)*(?:node_modules\/(?:@[^/]+\/)?[^.@/][^/]*\/)+/;
  const path = posix.normalize(location);
  const [folder = path] = steps.exec(path) ?? [];
  return /^$|node_modules/.test(path.slice(folder.length)) ? undefined : folder.slice(0, -1);
}

/**
 * Where versions need each other in a ring, npm would nest them without end. It links back to the same name further up
 * instead. Such a link stands for the package there, and is judged as that, provided that npm installs that package:
 * it runs the scripts of whatever a link leads to.
 */
export const linksBack = (location: string, target: string): boolean =>
  isInstalled(target) &&
  posix.normalize(location.replaceAll('\\', '/')).startsWith(`${target}/`) &&
  folderName(location) === folderName(target);

/** Where npm gets an entry's bytes. */
export function sourceOf(
  { name, version, resolved, integrity }: { name: string; version: string; resolved?: string; integrity?: string },
  location: string,
  file: string,
): Pick<LockEntry, 'url' | 'integrity' | 'unpinned'> {
  // npm fetches `${folder}@${resolved}`, in which such a folder would be the source.
  if (isInstalled(location) && /:|.@/.test(folderName(location)))
    throw unreadableLock(file, `"${location}" is not a location that npm writes`);
  if (!resolved) {
    if (isVersion(version.replace(/^v/, '')))
      return { url: undefined, integrity, ...(!integrity && { unpinned: true }) };
    throw unreadableLock(file, `"${location}" has no version`);
  }
  if (!SOURCE.test(resolved)) throw unreadableLock(file, `"${location}" has a source of an unknown kind`);
  // npm reads its default registry in a lockfile as "the configured registry".
  const id = resolved.startsWith(NPM_REGISTRY)
    ? parseArchiveTarget(plainUrl(resolved).slice(NPM_REGISTRY.length))
    : undefined;
  return { url: id?.name === name && id.version === version ? undefined : resolved, integrity };
}

export function bundleClaim({ bundleDependencies }: Dict): string[] {
  return Array.isArray(bundleDependencies) ? bundleDependencies.filter((name) => typeof name === 'string') : [];
}

/** Where Node would find a dependency of the package at `from`. */
function locate(packages: Dict, from: string, name: string): string | undefined {
  for (let dir = from; ; dir = dir.slice(0, Math.max(dir.lastIndexOf('/'), 0))) {
    const location = `${dir && `${dir}/`}${MODULES}${name}`;
    if (own(packages, location)) return location;
    if (dir === '') return undefined;
  }
}

/**
 * Version 1 leaves out the link that ends a ring. A dependency that is not met then leads to the package further up
 * that meets it, and npm makes the link again.
 */
function acrossRing(packages: Dict, from: string, found: string, spec: string): string {
  const name = folderName(found);
  const range = registrySpec(name, spec)?.range;
  const meets = (location: string): boolean =>
    range !== undefined && satisfies(String(dict(own(packages, location)).version), range);
  if (meets(found)) return found;
  const above = [...`${from}/${MODULES}`.matchAll(/\/node_modules\//g)].map(({ index }) => from.slice(0, index));
  return above.findLast((location) => folderName(location) === name && meets(location)) ?? found;
}

/** Whether npm installs at a location: it hangs, through packages, from the project or from a folder that is linked. */
function isPlaced(packages: Dict, linked: ReadonlySet<unknown>, location: string): boolean {
  const holder = /^(?:(.*)\/)?node_modules\/(?:@[^/]+\/)?[^/]+$/.exec(location);
  if (!holder || !own(packages, location) || dict(packages[location]).link) return false;
  return holder[1] === undefined || linked.has(holder[1]) || isPlaced(packages, linked, holder[1]);
}

/** The entries that npm takes from an archive, each with its parent. Worked out as npm does it: it ignores `inBundle`. */
function bundledLocations(packages: Dict): Map<string, string> {
  const bundled = new Map<string, string>();
  for (const [parent, entry] of Object.entries(packages)) {
    if (!isInstalled(parent)) continue;
    const inside = new Set(
      bundleClaim(dict(entry))
        .map((name) => `${parent}/${MODULES}${name}`)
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

/** The folders inside packages that links lead to. They have entries, but nothing is fetched for them. */
function innerFolders(packages: Dict): Set<string> {
  const targets = Object.values(packages).flatMap((entry) => (dict(entry).link ? String(dict(entry).resolved) : []));
  return new Set(targets.filter((target) => packageAround(target) && !dict(own(packages, target)).resolved));
}

/** The project's own folders and links, and all that their dependencies lead to. */
function wantedLocations(packages: Dict): Set<string> {
  const isOwn = (location: string): boolean =>
    !isInstalled(location) || location.startsWith('../') || Boolean(dict(packages[location]).link);
  const wanted = new Set([...Object.keys(packages).filter(isOwn), ...innerFolders(packages)]);
  for (const location of wanted) {
    // What a link depends on is listed at its target.
    if (dict(packages[location]).link) continue;
    const fields = isInstalled(location) ? DEPENDENCY_FIELDS : [...DEPENDENCY_FIELDS, 'devDependencies'];
    for (const { name } of dependenciesOf(dict(packages[location]), fields))
      wanted.add(locate(packages, location, name) ?? location);
  }
  return wanted;
}

export function refuseForeignEntries(packages: Dict, file: string): void {
  for (const [location, entry] of Object.entries(packages)) {
    if (NO_PACKAGE.test(posix.normalize(location.replaceAll('\\', '/'))))
      throw unreadableLock(file, `"${location}" is not a location that npm writes`);
    const field = FOREIGN_FIELDS.find((name) => dict(entry)[name] !== undefined);
    if (field !== undefined) throw unreadableLock(file, `"${location}" has ${field}, which npm does not write there`);
  }
}

export function parseNpmLock(data: unknown, file: string, dir: string): Lock {
  const { lockfileVersion, packages: listed, dependencies } = dict(data);
  if (![1, 2, 3, 4].includes(lockfileVersion as number))
    throw unreadableLock(file, 'its lockfileVersion is not 1 to 4');
  if (listed === undefined ? lockfileVersion !== 1 && dependencies === undefined : !isDict(listed)) {
    throw unreadableLock(file, 'it has no "packages"');
  }
  const packages = isDict(listed) ? listed : flatten(dependencies, file, dir);
  refuseForeignEntries(packages, file);
  // On Windows npm would install into such a location.
  const disguised = Object.keys(packages).find((location) => /node_modules\\|\\node_modules/.test(location));
  if (disguised !== undefined) throw unreadableLock(file, `"${disguised}" is not a location that npm writes`);

  const bundled = bundledLocations(packages);
  const linked = new Set(
    Object.keys(packages).flatMap((location) =>
      isInstalled(location) && dict(packages[location]).link ? [dict(packages[location]).resolved] : [],
    ),
  );
  const holderAt = (location: string | undefined): Pick<LockEntry, 'linksInto'> => {
    if (location === undefined || !own(packages, location) || dict(packages[location]).link) return {};
    const { name, version } = entryAt(location);
    return { linksInto: { name, version, dir: join(dir, location) } };
  };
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
    const id = { name, version, aliases: [alias], key: `"${location}"` };
    if (entry.link && resolved && linksBack(location, resolved) && isPlaced(packages, linked, resolved))
      return { ...entryAt(resolved), key: id.key };
    if (entry.link) return { ...id, url: `link:${resolved}`, ...holderAt(packageAround(resolved ?? '')) };
    if (!resolved && bundled.has(location)) return { ...id, integrity: optionalString(entry.integrity) };
    return { ...id, ...sourceOf({ ...id, resolved, integrity: optionalString(entry.integrity) }, location, file) };
  };
  const edgesAt = (location: string, fields: readonly string[]): [string, LockEdge][] =>
    dependenciesOf(dict(packages[location]), fields).map(({ name, spec }) => {
      const found = locate(packages, location, name);
      const target =
        found === undefined ? undefined : entryAt(isDict(listed) ? found : acrossRing(packages, location, found, spec));
      return [
        name,
        target && /^(https?:|$)/.test(target.url ?? '') && (!target.url || target.url.includes(target.version))
          ? target
          : undefined,
      ];
    });

  const inner = innerFolders(packages);
  const locations = Object.keys(packages).filter((location) => !inner.has(location));
  // Version 1 does not list the project's own dependencies.
  const wanted = isDict(listed) ? wantedLocations(packages) : undefined;
  const strayAt = (location: string): Pick<LockEntry, 'strayIn'> => {
    if (!wanted || wanted.has(location)) return {};
    const around = [...location.matchAll(/\/node_modules\//g)].map(({ index }) => location.slice(0, index));
    const holders = around.filter((other) => isInstalled(other) && wanted.has(other) && !dict(packages[other]).link);
    return { strayIn: holders.map((other) => ({ ...entryAt(other), path: location.slice(other.length + 1) })) };
  };
  return {
    file,
    dir,
    entries: locations.filter(isInstalled).map((location) => {
      const parent = bundled.get(location);
      const edges = new Map(edgesAt(location, DEPENDENCY_FIELDS));
      if (parent === undefined) return { ...entryAt(location), edges, ...strayAt(location) };
      // Version 1 does not tell a bundled dependency from the dependencies that it brings along.
      const bundles = isDict(listed) ? bundleClaim(dict(packages[parent])) : [];
      return { ...entryAt(location), edges, bundledIn: { ...entryAt(parent), bundles } };
    }),
    roots: locations
      .filter((location) => !isInstalled(location))
      .flatMap((location) => edgesAt(location, [...DEPENDENCY_FIELDS, 'devDependencies'])),
  };
}

/** npm 10 and 11 prefer a shrinkwrap and npm 12 ignores it, so both files are read. */
export function readNpmLocks(dir: string): Lock[] {
  return ['npm-shrinkwrap.json', 'package-lock.json'].flatMap((file) => {
    const data = readJsonLock(join(dir, file));
    return data === undefined ? [] : [parseNpmLock(data, file, dir)];
  });
}
