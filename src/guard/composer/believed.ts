/**
 * Merged manifests and patches speak for the project, but may lie inside a package, as Drupal's modules ship them.
 * Such a file counts only if it is the signed one, or once its package has passed without it, so that none can vouch
 * for itself.
 */
import { existsSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join, posix } from 'node:path';
import { memo, own } from '../../base/data.js';
import { fileDigest } from '../tree/contents.js';
import { stampOf } from '../tree/files.js';
import type { Finding, InstalledPackage } from '../tree/tree-gate.js';

export const real = (path: string): string => (existsSync(path) ? realpathSync(path) : path);

/** The folders above a path, also as they are called without the links that lead to them, each with the way down. */
function foldersAbove(path: string, below = ''): [folder: string, rest: string][] {
  const [parent, rest] = [dirname(path), posix.join(basename(path), below)];
  if (parent === path) return [];
  return [[parent, rest], [join(real(dirname(parent)), basename(parent)), rest], ...foldersAbove(parent, rest)];
}

/** Whether a package's archive has this very file. If that cannot be told, the tree gate says why. */
async function isSigned(holder: InstalledPackage, rest: string): Promise<boolean> {
  try {
    const origin = await (await holder.origins())[0]?.();
    const signed = typeof origin === 'object' && own((await origin.contents()).files, rest);
    return signed === fileDigest(readFileSync(join(holder.path, rest)));
  } catch {
    return false;
  }
}

/** Folders that have not passed the tree gate. */
export class Doubts {
  readonly #folders: Set<string>;
  readonly #stamps = new Map<string, string>();
  /** The files that were asked for in each of them. */
  readonly #wanted = new Map<string, Set<string>>();
  readonly #signed = new Set<string>();

  constructor(folders: Iterable<string>) {
    this.#folders = new Set(folders);
  }

  readonly believes = (file: string): boolean => {
    const holders = foldersAbove(file).filter(
      ([folder, rest]) => this.#folders.has(folder) && !this.#signed.has(`${folder}\0${rest}`),
    );
    if (holders.length === 0 || !existsSync(file)) return true;
    const stamp = stampOf(statSync(file));
    // The install has since unpacked it afresh.
    if (memo(this.#stamps, file, () => stamp) !== stamp) return true;
    for (const [folder, rest] of holders) memo(this.#wanted, folder, () => new Set()).add(rest);
    return false;
  };

  /** Looks into the packages whose files were wanted. Returns whether any more are believed now. */
  async settle(
    packages: readonly InstalledPackage[],
    judge: (holders: InstalledPackage[]) => Promise<Finding[]>,
  ): Promise<boolean> {
    const wanted = new Map(this.#wanted);
    this.#wanted.clear();
    const holders = packages.filter(({ path }) => wanted.has(path));
    let isNews = false;
    for (const { installed, error } of holders.length > 0 ? await judge(holders) : []) {
      if (!error) isNews = this.#folders.delete(installed.path) || isNews;
      // A package that is patched by a file of its own cannot pass without that.
      for (const rest of error ? (wanted.get(installed.path) ?? []) : []) {
        if (!(await isSigned(installed, rest))) continue;
        this.#signed.add(`${installed.path}\0${rest}`);
        isNews = true;
      }
    }
    return isNews;
  }
}
