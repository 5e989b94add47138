import type { Content } from '../asked/content.js';

/** Paths are relative to the repository, with `/`. What gets hosted is below this prefix. */
export const PUBLIC = 'public/';

export interface Write {
  readonly path: string;
  /** Undefined deletes the file, if it is there. */
  readonly content: Content | undefined;
}

export interface StorageReader {
  /** The number of commits so far. Reads that follow see at least that commit, whole. */
  revision(): Promise<number>;
  read(path: string): Promise<Buffer | undefined>;
}

export interface Storage extends StorageReader {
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
