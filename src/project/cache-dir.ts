import { accessSync, constants, lstatSync, mkdirSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import envPaths from 'env-paths';
import { TufguardError } from '../base/errors.js';
import { markUsed } from './cache-pruning.js';

/** The cache's layout has a version in its path, so a later layout starts beside it. */
export function cacheDir(): string {
  return join(resolve(process.env.TUFGUARD_CACHE_DIR || envPaths('tufguard', { suffix: '' }).cache), 'v1');
}

/** A folder that only this user can write to: in the cache, or with a read-only home in the temporary directory. */
export function privateDir(...parts: string[]): string {
  try {
    const dir = join(cacheDir(), ...parts);
    mkdirSync(dir, { recursive: true, mode: 0o700 });
    accessSync(dir, constants.W_OK);
    markUsed(dir);
    return dir;
  } catch {
    const uid = process.getuid?.();
    const base = join(tmpdir(), `tufguard-${uid ?? 'user'}`);
    mkdirSync(base, { recursive: true, mode: 0o700 });
    const stat = lstatSync(base);
    if (uid !== undefined && (stat.uid !== uid || stat.mode & 0o077)) {
      const hint = 'Set TUFGUARD_CACHE_DIR to a folder that you can write to.';
      throw new TufguardError('IO_FAILED', `The cache is not writable, and other users can reach ${base}.`, { hint });
    }
    mkdirSync(join(base, ...parts), { recursive: true });
    return join(base, ...parts);
  }
}
