/** Finds what Composer has installed: in vendor/, and wherever an installer plugin puts packages. */
import { existsSync } from 'node:fs';
import { join, relative, resolve, sep } from 'node:path';
import { globSync } from 'tinyglobby';
import { typeOf } from '../../base/composer/index-file.js';
import { type Dict, dict, optionalString, own } from '../../base/data.js';
import { readData } from '../../base/text.js';
import { type Lock, type LockEntry, parseLock } from '../../lockfiles/composer.js';
import { expandPath } from './sources.js';

export interface Places {
  readonly dir: string;
  readonly vendor: string;
  readonly bin: string;
  /** Each package's folder, from a running Composer. Without one, installed.json says. */
  readonly paths?: Dict<string>;
}

export interface Installed {
  /** From installed.json, and believed no more than a lockfile. */
  readonly entry: LockEntry;
  readonly path: string;
}

export const isInside = (path: string, folder: string): boolean => path.startsWith(folder + sep);

/** `layers` are Composer's `config` sections, weakest first. */
export function configuredPlaces(dir: string, layers: readonly Dict[]): Places {
  const setting = (key: string, variable: string): string | undefined =>
    process.env[variable] || optionalString(layers.findLast((layer) => key in layer)?.[key]);
  const vendor = resolve(dir, expandPath(setting('vendor-dir', 'COMPOSER_VENDOR_DIR') ?? 'vendor'));
  const bin = (setting('bin-dir', 'COMPOSER_BIN_DIR') ?? '{$vendor-dir}/bin').replace('{$vendor-dir}', () => vendor);
  return { dir, vendor, bin: resolve(dir, expandPath(bin)) };
}

/** The entries of installed.json, and those of them that are on disk. A metapackage always is. */
export function findInstalled({ dir, vendor, paths }: Places): { lock: Lock; installed: Installed[] } {
  const file = join(vendor, 'composer/installed.json');
  const data = readData(file, JSON.parse, 'LOCKFILE_INVALID') ?? [];
  const lock = parseLock(Array.isArray(data) ? { packages: data } : data, relative(dir, file).replaceAll('\\', '/'));
  const installed = lock.entries.flatMap((entry) => {
    const recorded = optionalString(entry.manifest['install-path']) ?? `../${entry.name}`;
    const path = paths ? own(paths, entry.name) : resolve(vendor, 'composer', recorded);
    if (path === undefined) return [];
    if (typeOf(entry.manifest) === 'metapackage') return [{ entry, path: join(vendor, 'composer/-', entry.name) }];
    return path !== '' && existsSync(resolve(dir, path)) ? [{ entry, path: resolve(dir, path) }] : [];
  });
  return { lock, installed };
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
  const selectors = new Set(
    signed.flatMap(({ name, manifest }) => [name, `type:${typeOf(manifest)}`, `vendor:${name.split('/')[0]}`]),
  );
  const patterns = Object.entries(dict(dict(manifest.extra)['installer-paths']))
    .filter(([, takes]) => [takes].flat().some((selector) => selectors.has(String(selector))))
    .map(([pattern]) => pattern.replace(/\{\$\w+\}/g, '*').replace(/\/+$/, ''));
  const list = (globs: string[], cwd: string): string[] =>
    globSync(globs, { cwd, onlyDirectories: true, expandDirectories: false }).map((path) => resolve(cwd, path));
  // php-tuf's plugin leaves its metadata in vendor/composer/tuf.
  const known = [bin, join(vendor, 'composer/tuf'), ...installed.map(({ path }) => path)];
  const isKnown = (path: string): boolean =>
    known.some((other) => other === path || isInside(other, path) || isInside(path, other));
  return [...new Set([...list(['*/*'], vendor), ...list(patterns, dir)])].filter((path) => !isKnown(path)).sort();
}
