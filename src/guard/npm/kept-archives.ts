import type { Spool } from '../verified-file.js';

const MOST_BYTES = 512 * 1024 * 1024;

/** Verified archives that the lock gate had to read before the manager asked for them, so that none is fetched twice. */
export class KeptArchives {
  readonly #archives = new Map<string, Spool>();
  #bytes = 0;

  keep(path: string, archive: Spool): void {
    if (this.#bytes + archive.length > MOST_BYTES) return archive.discard();
    // Large ones are in temporary files.
    if (this.#bytes === 0) process.once('exit', () => this.#archives.forEach((kept) => kept.discard()));
    this.#bytes += archive.length;
    this.#archives.set(path, archive);
  }

  take(path: string): Spool | undefined {
    const archive = this.#archives.get(path);
    this.#archives.delete(path);
    return archive;
  }
}
