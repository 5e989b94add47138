/**
 * Merged manifests and patches speak for the project, but may lie inside a package, as Drupal's modules ship them.
 * Such a file counts only once its package has passed without it, so that none can vouch for itself.
 */
import { existsSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { memo } from '../../base/data.js';
import { stampOf } from '../tree/files.js';

export const real = (path: string): string => (existsSync(path) ? realpathSync(path) : path);

/** The folders above a path, also as they are called without the links that lead to them. */
function foldersAbove(path: string): string[] {
  const parent = dirname(path);
  return parent === path ? [] : [parent, join(real(dirname(parent)), basename(parent)), ...foldersAbove(parent)];
}

/** Folders that have not passed the tree gate. */
export class Doubts {
  readonly #folders: Set<string>;
  readonly #stamps = new Map<string, string>();
  /** Those of them in which a file was wanted. */
  readonly wanted = new Set<string>();

  constructor(folders: Iterable<string>) {
    this.#folders = new Set(folders);
  }

  readonly believes = (file: string): boolean => {
    const holders = foldersAbove(file).filter((folder) => this.#folders.has(folder));
    if (holders.length === 0 || !existsSync(file)) return true;
    const stamp = stampOf(statSync(file));
    // The install has since unpacked it afresh.
    if (memo(this.#stamps, file, () => stamp) !== stamp) return true;
    for (const folder of holders) this.wanted.add(folder);
    return false;
  };

  /** Returns whether there were any. */
  clear(passed: readonly string[]): boolean {
    for (const folder of passed) this.#folders.delete(folder);
    this.wanted.clear();
    return passed.length > 0;
  }
}
