import { Readable } from 'node:stream';
import { TufguardError } from '../../base/errors.js';
import type { Content } from '../asked/content.js';

/** Paths are relative to the repository, with `/`. What gets hosted is below this prefix. */
export const PUBLIC = 'public/';

export interface Write {
  readonly path: string;
  /** Undefined deletes the file, if it is there. */
  readonly content: Content | undefined;
}

/** A file that is read in parts, so that memory stays flat with its size. */
export interface StoredFile {
  readonly length: number;
  /** Differs whenever its bytes do. */
  readonly tag: string;
  /** From `start` up to `end`; by default all. Ends in an error if the file was replaced since it was opened. */
  chunks(start?: number, end?: number): AsyncIterable<Uint8Array>;
}

export function inMemory(bytes: Buffer, tag = ''): StoredFile {
  return { length: bytes.length, tag, chunks: (start, end) => Readable.from([bytes.subarray(start, end)]) };
}

export function replacedMeanwhile(path: string): TufguardError {
  return new TufguardError('CONFLICT', `${path} changed while it was read.`, { hint: 'Try again.' });
}

export async function openFile(storage: StorageReader, path: string): Promise<StoredFile | undefined> {
  if (storage.open) return storage.open(path);
  const bytes = await storage.read(path);
  return bytes && inMemory(bytes);
}

export interface StorageReader {
  /** The number of commits so far. Reads that follow see at least that commit, whole. */
  revision(): Promise<number>;
  read(path: string): Promise<Buffer | undefined>;
  open?(path: string): Promise<StoredFile | undefined>;
}

export interface Storage extends StorageReader {
  open(path: string): Promise<StoredFile | undefined>;
  /** Throws unless archives can be read, or with `write` unless a commit could be stored. Makes none. */
  probe(use: 'read' | 'write'): Promise<void>;
  /** The paths of all files below a folder, which is given with its trailing slash, or as '' for everything. */
  list(folder: string): Promise<string[]>;
  /**
   * Compare and swap: makes all the writes, or none and resolves to false if the revision is no longer `expected`.
   * No path occurs twice. A storage whose readers can see part of a commit shows its steps in order.
   */
  commit(expected: number, steps: readonly (readonly Write[])[]): Promise<boolean>;
  /** Lets busy publishers take turns, where they would otherwise sign, lose the swap and sign again. */
  exclusive?<T>(task: () => Promise<T>): Promise<T>;
}
