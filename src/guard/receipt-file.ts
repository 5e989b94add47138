import { atExit } from '../base/at-exit.js';
import { BUILD } from '../base/build.js';
import type { Cache } from '../project/cache.js';
import { digestOf } from '../tuf/hashes.js';

const DIGITS = 64;

/** Receipts in the user's cache. The digest in front tells a damaged file, and one that another build wrote. */
export class ReceiptFile<Receipt> {
  readonly #cache: Cache;
  readonly #name: string;
  readonly #most: number;
  #all: Map<string, Receipt> | undefined;
  #isDue = false;

  /** Of more than `most` receipts, the newest stay. */
  constructor(cache: Cache, key: string, most: number) {
    this.#cache = cache;
    this.#name = `receipts/${digestOf('sha256', key).slice(0, 32)}`;
    this.#most = most;
  }

  get(key: string): Receipt | undefined {
    return this.#load().get(key);
  }

  /** It is written as the run ends. */
  set(key: string, receipt: Receipt): void {
    const all = this.#load();
    all.delete(key);
    all.set(key, receipt);
    if (this.#isDue) return;
    this.#isDue = true;
    const save = atExit(() => {
      this.#isDue = false;
      this.#cache.unsaved.delete(save);
      const text = JSON.stringify([...all].slice(-this.#most));
      this.#cache.write(this.#name, digestOf('sha256', BUILD + text) + text);
    });
    this.#cache.unsaved.add(save);
  }

  #load(): Map<string, Receipt> {
    if (this.#all) return this.#all;
    const stored = this.#cache.read(this.#name)?.toString() ?? '';
    const text = stored.slice(DIGITS);
    const isOurs = stored.slice(0, DIGITS) === digestOf('sha256', BUILD + text);
    return (this.#all = new Map(isOurs ? (JSON.parse(text) as [string, Receipt][]) : []));
  }
}
