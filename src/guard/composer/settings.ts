/** Composer's configuration files, read as Composer ranks them. */
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join, posix, resolve } from 'node:path';
import { globSync } from 'tinyglobby';
import { type Dict, dict, isDict, optionalString } from '../../base/data.js';
import { readData } from '../../base/text.js';
import { normalizeRegistry } from '../../base/urls.js';
import type { Configured } from '../../net/composer-network.js';
import type { Project } from '../../project/project.js';
import { locateRepository } from './routing.js';

export interface ComposerFiles {
  readonly manifestFile: string;
  readonly lockFile: string;
  /** Composer's home, with the user's config.json and auth.json. */
  readonly home: string;
}

export interface ComposerSettings extends Configured {
  readonly manifest: Dict;
  /** That, and the files that it merges. */
  readonly manifests: readonly Dict[];
  readonly lockFile: string;
  /** The repositories of those files. */
  readonly declared: readonly Dict[];
  /** Those and the user's, in order of priority. */
  readonly repositories: readonly Dict[];
  /** Reads them again, with only those merged files that are believed. */
  readonly reread: (believes: Believes) => ComposerSettings;
}

export type Believes = (file: string) => boolean;

function composerHome(): string {
  const { COMPOSER_HOME, APPDATA, XDG_CONFIG_HOME } = process.env;
  if (COMPOSER_HOME) return COMPOSER_HOME;
  if (process.platform === 'win32') return join(APPDATA ?? homedir(), 'Composer');
  const homes = [join(XDG_CONFIG_HOME || join(homedir(), '.config'), 'composer'), join(homedir(), '.composer')];
  return homes.find((home) => existsSync(home)) ?? join(homedir(), '.composer');
}

export function composerFiles(dir: string, manifest = process.env.COMPOSER?.trim(), home?: string): ComposerFiles {
  const manifestFile = resolve(dir, manifest || 'composer.json');
  return { manifestFile, lockFile: `${manifestFile.replace(/\.json$/, '')}.lock`, home: home ?? composerHome() };
}

/** The `repositories` of a file, which may be a list or an object, with the key of each. */
export function repositoriesIn(file: Dict): [key: string | number, entry: Dict][] {
  const { repositories } = file;
  const entries: [string | number, unknown][] = Array.isArray(repositories)
    ? [...repositories.entries()]
    : Object.entries(dict(repositories));
  return entries.filter((entry): entry is [string | number, Dict] => isDict(entry[1]));
}

/**
 * Registries that composer.json pins. They keep their names even if `repositories` points elsewhere, or else
 * changing one URL would quietly end the protection.
 */
function pinned(project: Pick<Project, 'sources'>, manifestFile: string): Dict[] {
  return project.sources
    .filter(({ file, path }) => path[0] === 'extra' && dirname(file) === dirname(manifestFile))
    .flatMap(({ config }) => Object.entries(config.repositories ?? {}))
    .flatMap(([url, { covers }]) => (covers ? [] : [{ type: 'composer', url: normalizeRegistry(url) }]));
}

/** The files that wikimedia/composer-merge-plugin adds to a manifest, by their paths from the project. */
export function mergedFiles(dir: string, manifest: Dict, believes: Believes = () => true): Map<string, Dict> {
  const files = new Map([['composer.json', manifest]]);
  const recurses = dict(dict(manifest.extra)['merge-plugin']).recurse !== false;
  for (const [path, { extra }] of files) {
    const { include, require } = dict(dict(extra)['merge-plugin']);
    const patterns = [include, require].flat().flatMap((pattern) => optionalString(pattern) ?? []);
    const below = patterns.map((pattern) => (path.includes('/') ? posix.join(posix.dirname(path), pattern) : pattern));
    for (const file of below.length > 0 ? globSync(below, { cwd: dir, expandDirectories: false }).sort() : [])
      if (!files.has(file) && files.size < 1000 && believes(resolve(dir, file)))
        files.set(file, dict(readData(join(dir, file))));
    if (!recurses) break;
  }
  return files;
}

/** `added` are repositories that Composer knows of and no file lists, as from another plugin. */
export function readSettings(
  project: Pick<Project, 'sources'>,
  files: ComposerFiles,
  added: readonly Dict[] = [],
  believes: Believes = () => true,
): ComposerSettings {
  const dir = dirname(files.manifestFile);
  const read = (...path: string[]): Dict => dict(readData(join(...path)));
  const [manifest, user] = [read(files.manifestFile), read(files.home, 'config.json')];
  const merged = [...mergedFiles(dir, manifest, believes)];
  // The plugin puts the repositories of each file ahead of those before it.
  const declared = merged
    .toReversed()
    .flatMap(([path, file]) =>
      repositoriesIn(file).map(([, entry]) =>
        entry.type === 'path' && path.includes('/')
          ? { ...entry, url: `${posix.dirname(path)}/${String(entry.url)}` }
          : entry,
      ),
    );
  const repositories = [...declared];
  const registryOf = (entry: Dict): unknown => entry.type === 'composer' && locateRepository(entry.url)?.registry;
  const others = [...repositoriesIn(user).map(([, entry]) => entry), ...added, ...pinned(project, files.manifestFile)];
  for (const entry of others)
    if (!repositories.some((known) => registryOf(known) === registryOf(entry))) repositories.push(entry);
  const layers = [dict(user.config), read(files.home, 'auth.json'), dict(manifest.config), read(dir, 'auth.json')];
  return {
    dir,
    manifest,
    manifests: merged.map(([, file]) => file),
    lockFile: files.lockFile,
    declared,
    repositories,
    layers,
    reread: (other) => readSettings(project, files, added, other),
  };
}
