import { randomBytes } from 'node:crypto';
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { codeOf, TufguardError } from './errors.js';

export function readIfPresent(file: string): Buffer | undefined {
  try {
    return readFileSync(file);
  } catch (error) {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return undefined;
    // Node's message for this one leaves out the path.
    if (codeOf(error) === 'EISDIR') {
      throw new TufguardError('IO_FAILED', `${file} is a folder, not a file.`, {
        hint: 'Check the path.',
        cause: error,
      });
    }
    throw error;
  }
}

/** Where a path leads, if anywhere. */
export const realIfPresent = (path: string): string | undefined =>
  existsSync(path) ? realpathSync.native(path) : undefined;

/** Readers see the old content or the new, and a symlink at `file` is replaced, not followed. */
export function writeAtomic(file: string, data: Uint8Array | string, mode?: number): void {
  mkdirSync(dirname(file), { recursive: true });
  const temporary = join(dirname(file), `.${randomBytes(8).toString('hex')}.tmp`);
  try {
    writeFileSync(temporary, data, { flag: 'wx', mode });
    // The umask has narrowed it.
    if (mode !== undefined) chmodSync(temporary, mode);
    renameSync(temporary, file);
  } catch (error) {
    rmSync(temporary, { force: true });
    throw error;
  }
}
