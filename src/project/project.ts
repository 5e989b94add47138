import { existsSync, lstatSync, readdirSync, statSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { TufguardError } from '../base/errors.js';
import { digestOf } from '../tuf/hashes.js';
import { composerManifestIn, type ConfigSource, configSourcesIn, mergeConfig } from './config.js';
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

function isBrokenLink(path: string): boolean {
  try {
    return !existsSync(path) && lstatSync(path).isSymbolicLink();
  } catch {
    // Absent, or inside a folder of another user's, such as the ~/.pki that browsers keep.
    return false;
  }
}

/** A directory's folders of roots. One that cannot be opened is an error, or its registries would pass as unprotected. */
function foldersIn(dir: string): string[] {
  const own = join(dir, ROOTS_DIR);
  const folders = [own, ...(existsSync(join(dir, composerManifestIn(dir))) ? [join(dir, 'tuf')] : [])];
  // Git checks a link out as a plain file where links are off.
  const broken = existsSync(own) && !isFolder(own) ? own : [dirname(own), ...folders].find(isBrokenLink);
  if (broken === undefined) return folders.filter(isFolder);
  throw new TufguardError('CONFIG_NO_ROOT', `${broken} is neither a folder nor a link to one.`, {
    hint: 'It holds the trusted roots. Restore it, or what it links to, from version control.',
  });
}

/** The protected project that a directory lies in, if any. */
export function findProject(cwd: string): Project | undefined {
  const directories = directoriesUpward(cwd);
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
