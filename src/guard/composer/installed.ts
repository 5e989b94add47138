/** Finds what Composer has installed: in vendor/, and wherever an installer plugin puts packages. */
import { existsSync, readdirSync } from 'node:fs';
import { dirname, join, relative, resolve, sep } from 'node:path';
import { globSync } from 'tinyglobby';
import { typeOf } from '../../base/composer/index-file.js';
import { lowerCase, PLUGIN_NAME } from '../../base/composer/names.js';
import { type Dict, dict, optionalString, own } from '../../base/data.js';
import { readData } from '../../base/text.js';
import { type Lock, type LockEntry, parseLock } from '../../lockfiles/composer.js';
import { expandPath } from './sources.js';

export interface Places {
  readonly dir: string;
  readonly vendor: string;
  readonly bin: string;
  /** Each package's folder, from a running Composer. */
  readonly paths?: Dict<string>;
}

export interface Installed {
  /** From installed.json, and believed no more than a lockfile. */
  readonly entry: LockEntry;
  readonly path: string;
  /** Only installed.json puts it there, so it accounts for no part of another package, and for no stray in vendor/. */
  readonly isClaimed?: boolean;
  /** An installer plugin may have chosen that place, so the folder at least is not held against a package around it. */
  readonly mayNest?: boolean;
}

export const isInside = (path: string, folder: string): boolean => path.startsWith(folder + sep);

export const isPlugin = ({ name, manifest }: LockEntry): boolean =>
  name !== PLUGIN_NAME && /^composer-(plugin|installer)$/.test(typeOf(manifest));

/** `layers` are Composer's `config` sections, weakest first. */
export function configuredPlaces(dir: string, layers: readonly Dict[]): Places {
  const setting = (key: string, variable: string): string | undefined =>
    process.env[variable] || optionalString(layers.findLast((layer) => key in layer)?.[key]);
  const vendor = resolve(dir, expandPath(setting('vendor-dir', 'COMPOSER_VENDOR_DIR') ?? 'vendor'));
  const bin = (setting('bin-dir', 'COMPOSER_BIN_DIR') ?? '{$vendor-dir}/bin').replace('{$vendor-dir}', () => vendor);
  return { dir, vendor, bin: resolve(dir, expandPath(bin)) };
}

/** The patterns of composer/installers' `installer-paths` that take a package. The first one counts. */
function installerPaths(project: Dict, { name, manifest }: LockEntry): string[] {
  const selectors = [name, `type:${typeOf(manifest)}`, `vendor:${name.split('/')[0]}`];
  return Object.entries(dict(dict(project.extra)['installer-paths']))
    .filter(([, takes]) => [takes].flat().some((selector) => selectors.includes(lowerCase(String(selector)))))
    .map(([pattern]) => pattern);
}

/** Where Composer would put a package, and where composer/installers would. */
function usualFolders({ dir, vendor }: Places, project: Dict, entry: LockEntry): string[] {
  const { manifest } = entry;
  const [owner, name] = String(manifest.name).split('/');
  const values = { vendor: owner, name: dict(manifest.extra)['installer-name'] || name, type: typeOf(manifest) };
  const [pattern] = installerPaths(project, entry);
  const filled = pattern?.replace(/\{\$(\w+)\}/g, (_, key: string) => optionalString(own(values, key)) ?? '');
  const folder = resolve(join(vendor, String(manifest.name), optionalString(manifest['target-dir']) ?? ''));
  return filled === undefined ? [folder] : [folder, resolve(dir, filled)];
}

/** Composer never reads `install-path`, which may so name a clean copy while another is used. Each one is compared. */
function foldersOf(places: Places, project: Dict, entry: LockEntry, locked: readonly LockEntry[]): Installed[] {
  const known = locked.find(({ id }) => id === entry.id) ?? entry;
  const usual = usualFolders(places, project, known);
  const hasInstaller = typeOf(known.manifest) !== 'library' && locked.some(isPlugin);
  const mayNest = hasInstaller && usual.length === 1 && !usual.some(existsSync);
  const written = optionalString(entry.manifest['install-path']) ?? `../${entry.name}`;
  const all = new Set([...usual, ...usualFolders(places, project, entry), resolve(places.vendor, 'composer', written)]);
  return [...all].map((path) => ({ entry, path, isClaimed: !usual.includes(path), mayNest }));
}

/** The entries of installed.json, and those of them that are on disk. A metapackage always is. */
export function findInstalled(
  places: Places,
  project: Dict,
  locked: readonly LockEntry[],
): { lock: Lock; installed: Installed[] } {
  const { dir, vendor, paths } = places;
  const file = join(vendor, 'composer/installed.json');
  const data = readData(file, JSON.parse, 'LOCKFILE_INVALID') ?? [];
  const lock = parseLock(Array.isArray(data) ? { packages: data } : data, relative(dir, file).replaceAll('\\', '/'));
  const installed = lock.entries.flatMap((entry): Installed[] => {
    const path = paths && own(paths, entry.name);
    if (paths && path === undefined) return [];
    if (typeOf(entry.manifest) === 'metapackage') return [{ entry, path: join(vendor, 'composer/-', entry.name) }];
    const folders = paths
      ? path
        ? [{ entry, path: resolve(dir, path) }]
        : []
      : foldersOf(places, project, entry, locked);
    return folders.filter((folder) => existsSync(folder.path));
  });
  return { lock, installed };
}

/** Where an unverified install may have left files: in what is installed, in what will be, and in vendor/'s strays. */
export function packageFolders(
  places: Places,
  project: Dict,
  installed: readonly Installed[],
  locked: readonly LockEntry[],
): string[] {
  const coming = locked.flatMap((entry) => (entry.dist?.type === 'path' ? [] : usualFolders(places, project, entry)));
  // An installer may take one of the project's own folders for a path repository's package.
  const foreign = installed.filter(({ entry, path }) => entry.dist?.type !== 'path' || isInside(path, places.vendor));
  const all = [...foreign.map(({ path }) => path), ...coming, ...findStrays(places, project, installed, [])];
  return all.filter((folder) => !isInside(join(places.dir, 'composer.json'), folder));
}

/** With a `target-dir`, a package lies deep in a folder from all of which the autoloader may take classes. */
function besideTarget(base: string, path: string): string[] {
  if (!isInside(path, base)) return [];
  const parent = dirname(path);
  return [...readdirSync(parent).map((name) => join(parent, name)), ...besideTarget(base, parent)];
}

/**
 * Folders that lie where packages do, and belong to none. Of composer/installers' `installer-paths` only those count
 * that take one of the `signed` packages, since a site keeps its own modules and themes in the others.
 */
export function findStrays(
  { dir, vendor, bin }: Places,
  manifest: Dict,
  installed: readonly Installed[],
  signed: readonly LockEntry[],
): string[] {
  const patterns = [...new Set(signed.flatMap((entry) => installerPaths(manifest, entry)))].map((pattern) =>
    pattern.replace(/\{\$\w+\}/g, '*').replace(/\/+$/, ''),
  );
  const list = (globs: string[], cwd: string): string[] =>
    globSync(globs, { cwd, onlyDirectories: true, expandDirectories: false }).map((path) => resolve(cwd, path));
  // php-tuf's plugin leaves its metadata in vendor/composer/tuf.
  const known: Omit<Installed, 'entry'>[] = [{ path: bin }, { path: join(vendor, 'composer/tuf') }, ...installed];
  const isKnown = (path: string): boolean =>
    known.some(({ path: other, isClaimed }) =>
      isClaimed && isInside(path, vendor)
        ? other === path
        : other === path || isInside(other, path) || isInside(path, other),
    );
  const beside = installed.flatMap(({ entry: { manifest }, path }) =>
    manifest['target-dir'] ? besideTarget(join(vendor, String(manifest.name)), path) : [],
  );
  return [...new Set([...list(['*/*'], vendor), ...beside, ...list(patterns, dir)])]
    .filter((path) => !isKnown(path))
    .sort();
}
