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

export interface Shape {
  /** What is in each place. */
  readonly places: Dict<string>;
  /** What a later shape may have in other places, without that being a departure. */
  readonly spare: Dict<string>;
  /** Whether a manager has left files about the tree, which it would believe. */
  readonly hasNotes: boolean;
}

interface Stored {
  readonly packages: Dict<Seen>;
  readonly places?: Dict<string>;
}

const RENEW_MS = 10_000;

/** A tree as the last verified run left it. It lies in the user's cache, where no archive or lockfile can write. */
export class TreeRecord {
  readonly #cache: Cache;
  readonly #name: string;
  #read: Stored | undefined;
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

  get #stored(): Stored {
    if (this.#read) return this.#read;
    const { format, packages, places } = parseManifest(this.#cache.read(this.#name));
    const stored = { packages: dict(packages) as Dict<Seen>, places: places as Stored['places'] };
    return (this.#read = format === 1 ? stored : { packages: {} });
  }

  get(path: string): Seen | undefined {
    return own(this.#stored.packages, path);
  }

  /** Whether scripts made these very changes to this archive, at any path. Yarn copies a built package to a new one. */
  hasSeen({ origin, changes }: Seen): boolean {
    return Object.values(this.#stored.packages).some((seen) => seen.origin === origin && seen.changes === changes);
  }

  /** Why a tree is not the one that a verified install made, or a part of it. Undefined if it is. */
  departure({ places, hasNotes }: Shape): string | undefined {
    const known = this.#stored.places;
    const [place] = Object.entries(places).find(([path, what]) => own(known, path) !== what) ?? [];
    if (known) return place && `${place.replace(/\/\.$/, '')} is not as the last verified install left it`;
    return place !== undefined || hasNotes ? 'no verified install on this machine made them' : undefined;
  }

  /** Marks an install as under way, until it ends or the returned function is called. */
  begin(): () => void {
    if (this.outer !== undefined) return () => undefined;
    const mark = (): void => this.#cache.write(`${this.#name}.pid`, `${process.pid} ${Date.now()}`);
    mark();
    const timer = setInterval(mark, RENEW_MS).unref();
    return atExit(() => (clearInterval(timer), this.#cache.remove(`${this.#name}.pid`)));
  }

  /** Without a `shape`, the last one stands. */
  save(packages: Dict<Seen>, shape?: Shape): void {
    const stored: Stored = { packages, places: shape ? { ...shape.spare, ...shape.places } : this.#stored.places };
    if (JSON.stringify(stored) !== JSON.stringify(this.#stored))
      this.#cache.write(this.#name, JSON.stringify({ format: 1, ...stored }));
  }
}
