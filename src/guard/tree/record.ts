import { atExit } from '../../base/at-exit.js';
import { type Dict, dict, own } from '../../base/data.js';
import { isRunning } from '../../base/process.js';
import type { Cache } from '../../project/cache.js';
import { digestOf } from '../../tuf/hashes.js';
import { parseManifest } from './contents.js';

/** What a verified run found in one package's folder. */
export interface Seen {
  /** Stands for the archive that it came from, and the patches that the project declared. */
  readonly origin: string;
  /** The release that it was found to be. */
  readonly id?: string;
  readonly stamp: string;
  /** Stands for all that install scripts had changed, if anything. */
  readonly changes?: string;
  /** Whether those scripts left every signed file as it was. */
  readonly intact: boolean;
}

const RENEW_MS = 10_000;

/** A tree as the last verified run left it. It lies in the user's cache, where no archive or lockfile can write. */
export class TreeRecord {
  readonly #cache: Cache;
  readonly #name: string;
  #read: Dict<Seen> | undefined;
  /** The process of an install of this tree that is under way, such as the one whose script started us. */
  readonly outer: number | undefined;

  constructor(cache: Cache, dir: string) {
    this.#cache = cache;
    this.#name = `trees/${digestOf('sha256', dir).slice(0, 32)}`;
    const [pid = 0, time = 0] = (cache.read(`${this.#name}.pid`)?.toString() ?? '').split(' ').map(Number);
    // A mark that is not renewed is that of a killed install, whose number another process may have now.
    const isLive = pid > 0 && pid !== process.pid && Date.now() - time < 12 * RENEW_MS && isRunning(pid);
    this.outer = isLive ? pid : undefined;
  }

  get #packages(): Dict<Seen> {
    if (this.#read) return this.#read;
    const { format, packages } = parseManifest(this.#cache.read(this.#name));
    return (this.#read = format === 1 ? (dict(packages) as Dict<Seen>) : {});
  }

  get(path: string): Seen | undefined {
    return own(this.#packages, path);
  }

  /** Whether scripts made these very changes to this archive, at any path. Yarn copies a built package to a new one. */
  hasSeen({ origin, changes }: Seen): boolean {
    return Object.values(this.#packages).some((seen) => seen.origin === origin && seen.changes === changes);
  }

  /** Marks an install as under way, until it ends or the returned function is called. */
  begin(): () => void {
    if (this.outer !== undefined) return () => undefined;
    const mark = (): void => this.#cache.write(`${this.#name}.pid`, `${process.pid} ${Date.now()}`);
    mark();
    const timer = setInterval(mark, RENEW_MS).unref();
    return atExit(() => (clearInterval(timer), this.#cache.remove(`${this.#name}.pid`)));
  }

  save(packages: Dict<Seen>): void {
    const text = JSON.stringify(packages);
    if (text !== JSON.stringify(this.#packages)) this.#cache.write(this.#name, `{"format":1,"packages":${text}}`);
  }
}
