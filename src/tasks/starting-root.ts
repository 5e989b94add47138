/** Where `protect` gets a registry's first root, and which file it is committed as. */
import { readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { own } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { readIfPresent } from '../base/files.js';
import { LIMITS } from '../base/limits.js';
import { normalizeRegistry } from '../base/urls.js';
import { SILENT } from '../guard/report.js';
import type { ManagerName } from '../install/manager.js';
import { newestRoot } from '../project/certified-root.js';
import { configSourcesIn, mergeConfig } from '../project/config.js';
import { checkPin, readRoot, type RootFile } from '../project/pins.js';
import { ROOTS_DIR } from '../project/places.js';
import { findProject, findRootFile, rootFileNames } from '../project/project.js';
import type { Pin, RepositoryConfig } from '../project/schema.js';
import { MANAGERS } from './managers.js';

export interface RootOptions {
  readonly root?: string;
  readonly pin?: string;
  readonly rootKey?: readonly string[];
  /** A file with the authorities that certify the root's keys. */
  readonly rootCa?: string;
  readonly rootVersion?: number;
  readonly tofu?: boolean;
  readonly metadataUrl?: string;
}

/**
 * The file that holds a registry's root, and the one that will. A host's name covers all of the host, so it is for a
 * registry that is the whole host and shares it with no other.
 */
export function rootFilesFor(
  dir: string,
  registry: string,
  others: readonly string[],
  root: RootFile,
): { from: string; to: string } {
  const [byHash = '', byPort = '', byHost = ''] = rootFileNames(registry);
  const { port, pathname } = new URL(registry);
  const isShared = (name: string): boolean => others.some((other) => rootFileNames(other).includes(name));
  const candidates = pathname !== '/' ? [] : port ? [byPort] : [byHost, byPort];
  const fresh = join(dir, ROOTS_DIR, candidates.find((name) => !isShared(name)) ?? byHash);
  const existing = findRootFile(
    { rootDirs: findProject(dir)?.rootDirs.filter((folder) => folder.startsWith(join(dir, '/'))) ?? [] },
    registry,
  );
  if (existing === undefined) return { from: fresh, to: fresh };
  if (isShared(basename(existing))) {
    const file = readFileSync(existing).equals(root.bytes) ? existing : fresh;
    return { from: file, to: file };
  }
  // Version 0.1 gave the host's name to a registry on a path too. A file that the user named stays.
  const wasWritten = own(mergeConfig(configSourcesIn(dir)).repositories, registry)?.covers;
  return { from: existing, to: pathname !== '/' && wasWritten ? fresh : existing };
}

export async function obtainRoot(
  dir: string,
  registry: string,
  manager: ManagerName,
  options: RootOptions,
  known: RepositoryConfig | undefined,
): Promise<RootFile> {
  if (options.root !== undefined) {
    const bytes = readIfPresent(options.root);
    if (bytes) return readRoot(bytes, options.root);
    throw new TufguardError('USAGE', `The root file ${options.root} does not exist.`, {
      hint: "Get it from the registry's owner.",
    });
  }
  if (!(options.pin ?? options.rootKey ?? options.rootCa ?? options.tofu)) {
    const project = findProject(dir);
    const committed = project && findRootFile(project, registry);
    if (committed !== undefined) return readRoot(readFileSync(committed), committed);
    throw new TufguardError('USAGE', 'protect needs one of --root, --pin, --root-key, --root-ca or --tofu.', {
      hint: "Get the root file or its pin from the registry's owner, by a channel other than the registry.",
    });
  }
  const { guard } = MANAGERS[manager].view({ dir, config: {}, sources: [], rootDirs: [] }, { output: SILENT });
  const base = normalizeRegistry(
    options.metadataUrl ?? known?.metadataUrl ?? registry + MANAGERS[manager].metadataPath,
  );
  const download = async (version: number): Promise<RootFile> => {
    const url = `${base}${version}.root.json`;
    return readRoot(await guard.http.bytes(url, { maxBytes: LIMITS.rootBytes }), url);
  };
  try {
    const isNewest = options.rootCa !== undefined && (options.rootVersion ?? options.pin) === undefined;
    return await (isNewest ? newestRoot(download) : download(options.rootVersion ?? 1));
  } finally {
    await guard.close();
  }
}

export function isSameRoot(bytes: Uint8Array, pin: Pin): boolean {
  try {
    checkPin(readRoot(bytes, ''), pin);
    return true;
  } catch {
    return false;
  }
}
