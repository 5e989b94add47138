import { existsSync, readdirSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { TufguardError } from '../base/errors.js';
import { digestOf } from '../tuf/hashes.js';
import { type ConfigSource, configSourcesIn, mergeConfig } from './config.js';
import { directoriesUpward, ROOTS_DIR } from './places.js';
import type { Config } from './schema.js';

export interface Project {
  /** The nearest directory with configuration, else the nearest with roots. */
  readonly dir: string;
  readonly config: Config;
  readonly sources: readonly ConfigSource[];
  /** Folders of roots, nearest first. */
  readonly rootDirs: readonly string[];
}

const isFolder = (path: string): boolean => existsSync(path) && statSync(path).isDirectory();

/** The protected project that a directory lies in, if any. */
export function findProject(cwd: string): Project | undefined {
  const directories = directoriesUpward(cwd);
  const foldersIn = (dir: string): string[] =>
    [ROOTS_DIR, ...(existsSync(join(dir, 'composer.json')) ? ['tuf'] : [])]
      .map((folder) => join(dir, folder))
      .filter(isFolder);
  const rootDirs = directories.flatMap(foldersIn);
  for (const dir of directories) {
    const sources = configSourcesIn(dir);
    if (sources.length > 0) return { dir, sources, config: mergeConfig(sources), rootDirs };
  }
  const dir = directories.find((candidate) => foldersIn(candidate).length > 0);
  return dir === undefined ? undefined : { dir, sources: [], config: {}, rootDirs };
}

export function requireProject(cwd: string): Project {
  const project = findProject(cwd);
  if (project) return project;
  throw new TufguardError('CONFIG_NO_PROJECT', `${resolve(cwd)} is not in a protected project.`, {
    hint: 'Run "tufguard protect <registry-url> --root <file>" in the project first.',
  });
}

/** The file names that a registry's root may have, best first. */
export function rootFileNames(registry: string): string[] {
  const url = new URL(registry);
  const host = url.hostname.replace(/[[\]]/g, '').replaceAll(':', '_');
  const port = url.port || (url.protocol === 'https:' ? '443' : '80');
  return [digestOf('sha256', registry.replace(/\/$/, '')), `${host}_${port}`, host].map((name) => `${name}.json`);
}

/**
 * Goes by the folder's listing and ignores case, so that neither a broken link nor a name that works only on macOS and
 * Windows leaves a registry unprotected.
 */
export function findRootFile(project: Pick<Project, 'rootDirs'>, registry: string): string | undefined {
  for (const dir of project.rootDirs.filter(isFolder)) {
    const files = readdirSync(dir).sort();
    for (const name of rootFileNames(registry)) {
      const file = files.findLast((other) => other.toLowerCase() === name);
      if (file !== undefined) return join(dir, file);
    }
  }
  return undefined;
}
