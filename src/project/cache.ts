import {
  closeSync,
  constants,
  fstatSync,
  lstatSync,
  openSync,
  readdirSync,
  readFileSync,
  rmSync,
  unlinkSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { messageOf } from '../base/errors.js';
import { writeAtomic } from '../base/files.js';
import { LIMITS } from '../base/limits.js';
import type { MetadataStore } from '../tuf/client.js';
import { digestOf } from '../tuf/hashes.js';
import { markUsed, pruneAtExit } from './cache-pruning.js';

/** Files that are worth keeping and safe to lose. No read is believed, and no failure here stops an install. */
export class Cache {
  readonly #dir: string;
  readonly #warn: (message: string) => void;
  readonly #realFolders = new Set<string>();
  #writable = true;
  /** Writes that wait for the end of the run. */
  readonly unsaved = new Set<() => void>();

  constructor(dir: string, warn: (message: string) => void) {
    this.#dir = dir;
    this.#warn = warn;
  }

  read(name: string): Buffer | undefined {
    let fd: number | undefined;
    try {
      fd = openSync(this.#path(name), constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
      const stat = fstatSync(fd);
      if (!stat.isFile() || stat.size > LIMITS.indexBytes) return undefined;
      markUsed(join(this.#dir, name), stat.mtimeMs);
      return readFileSync(fd);
    } catch {
      return undefined;
    } finally {
      if (fd !== undefined) closeSync(fd);
    }
  }

  list(folder: string): string[] {
    try {
      return readdirSync(dirname(this.#path(`${folder}/file`)));
    } catch {
      return [];
    }
  }

  write(name: string, bytes: Uint8Array | string): void {
    this.#change(() => {
      const file = this.#path(name);
      // A rename replaces anything but a folder.
      if (lstatSync(file, { throwIfNoEntry: false })?.isDirectory()) rmSync(file, { force: true, recursive: true });
      writeAtomic(file, bytes);
      pruneAtExit(this.#dir);
    });
  }

  remove(name: string): void {
    this.#change(() => rmSync(this.#path(name), { force: true, recursive: true }));
  }

  /** Unlinks any symlink among the folders on the way, so that a restored cache cannot lead outside itself. */
  #path(name: string): string {
    let folder = this.#dir;
    for (const part of name.split('/').slice(0, -1)) {
      folder = join(folder, part);
      if (this.#realFolders.has(folder)) continue;
      if (lstatSync(folder, { throwIfNoEntry: false })?.isDirectory() === false) unlinkSync(folder);
      this.#realFolders.add(folder);
    }
    return join(this.#dir, name);
  }

  #change(action: () => void): void {
    try {
      if (this.#writable) action();
    } catch (error) {
      this.#writable = false;
      this.#warn(
        `the cache cannot be written (${messageOf(error)}), so this run works from memory and later runs cannot detect a rollback to before it. Set TUFGUARD_CACHE_DIR to a writable folder.`,
      );
    }
  }
}

/** One repository's metadata in the cache. `key` stands for its URL and starting root. */
export function metadataStore(cache: Cache, key: string): MetadataStore {
  const base = `metadata/${digestOf('sha256', key).slice(0, 32)}`;
  // Hashed, so that no role name can leave the folder, be illegal on Windows or collide with another by case.
  const roleFile = (role: string): string => `${base}/roles/${digestOf('sha256', role).slice(0, 32)}.json`;
  // A file per version: installs that run at once cannot overwrite a newer one with an older.
  const isVersioned = (role: string): boolean => role === 'timestamp' || role === 'snapshot';
  const versionFile = (role: string, version: number): string => `${base}/${role}/${version}.json`;
  const versions = (role: string): number[] =>
    cache
      .list(`${base}/${role}`)
      .flatMap((name) => (/^\d+\.json$/.test(name) ? [parseInt(name)] : []))
      .sort((a, b) => b - a);

  function readVersions(role: string): Buffer[] {
    for (let attempt = 0; ; attempt++) {
      const files = versions(role).map((version) => cache.read(versionFile(role, version)));
      // A parallel install may have replaced a file between the listing and the read.
      if (!files.includes(undefined) || attempt === 3) return files.filter((file) => file !== undefined);
    }
  }

  return {
    read(role, rootVersion) {
      if (isVersioned(role)) return readVersions(role);
      const bytes = cache.read(rootVersion === undefined ? roleFile(role) : versionFile(role, rootVersion));
      return bytes ? [bytes] : [];
    },
    write(role, version, bytes) {
      cache.write(isVersioned(role) || role === 'root' ? versionFile(role, version) : roleFile(role), bytes);
      if (!isVersioned(role)) return;
      for (const older of versions(role)) if (older < version) cache.remove(versionFile(role, older));
    },
    forget(role) {
      for (const version of versions(role)) cache.remove(versionFile(role, version));
    },
  };
}
