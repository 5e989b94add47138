import type { StorageReader } from '../publisher/storage/storage.js';

/** What an entry costs beyond its content, so that misses and tiny files are bounded too. */
const OVERHEAD = 1024;

interface Entry {
  readonly version: number;
  readonly value: Promise<unknown>;
  size: number;
}

/** Keeps what was used last, within a number of bytes. Concurrent callers share one load. */
export class Cache {
  readonly #most: number;
  readonly #entries = new Map<string, Entry>();
  #size = 0;

  constructor(bytes: number) {
    this.#most = bytes;
  }

  /** The key's value at this version. */
  get<T extends { length: number } | undefined>(key: string, version: number, load: () => Promise<T>): Promise<T> {
    const known = this.#entries.get(key);
    this.#drop(key);
    const entry = known?.version === version ? known : { version, value: load(), size: key.length + OVERHEAD };
    this.#entries.set(key, entry);
    this.#size += entry.size;
    const value = entry.value as Promise<T>;
    if (entry === known) return value;
    const isCurrent = (): boolean => this.#entries.get(key) === entry;
    value.then(
      (loaded) => isCurrent() && this.#grow(key, entry, loaded?.length ?? 0),
      () => isCurrent() && this.#drop(key),
    );
    return value;
  }

  /** The key's value at any version, if there is one. */
  peek<T>(key: string): Promise<T> | undefined {
    const entry = this.#entries.get(key);
    if (entry && this.#entries.delete(key)) this.#entries.set(key, entry);
    return entry?.value as Promise<T> | undefined;
  }

  #drop(key: string): void {
    this.#size -= this.#entries.get(key)?.size ?? 0;
    this.#entries.delete(key);
  }

  #grow(key: string, entry: Entry, bytes: number): void {
    // One large archive must not push out all the metadata.
    if (bytes > this.#most / 8) return this.#drop(key);
    entry.size += bytes;
    this.#size += bytes;
    for (const oldest of this.#entries.keys()) {
      if (this.#size <= this.#most) return;
      this.#drop(oldest);
    }
  }
}

/**
 * Callers share a run of the task, but never one that began before their call. That is how a replica shows what
 * another has acknowledged, without a query for each request.
 */
export function shared<T>(task: () => Promise<T>): () => Promise<T> {
  let running: Promise<unknown> = Promise.resolve();
  let next: Promise<T> | undefined;
  const start = (): Promise<T> => {
    next = undefined;
    return task();
  };
  return () => (next ??= running = running.then(start, start));
}

/** A storage whose reads come from memory until its next commit. */
export function cachedReader(storage: StorageReader, cache: Cache, prefix: string): StorageReader {
  const revision = shared(() => storage.revision());
  return { revision, read: async (path) => cache.get(prefix + path, await revision(), () => storage.read(path)) };
}
