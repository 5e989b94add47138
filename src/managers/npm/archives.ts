/** Hands npm verified archives through its cache, which is addressed by digest. */
import { memo } from '../../base/data.js';
import { archiveTarget, isName, isVersion, splitSpec } from '../../base/npm/names.js';
import type { FetchGate, PackageId } from '../../guard/npm/fetch-gate.js';
import type { LockEntry } from '../../lockfiles/lock.js';
import { strongestSri } from '../../tuf/hashes.js';
import type { Cacache } from './internals.js';

/** With both a URL and a digest, pacote reads its cache first. */
export interface Stored {
  readonly integrity: string;
  readonly resolved: string;
}

/** The release that npm is about to unpack. Some layouts and commands have no entry for it, and some entries no URL. */
export function releaseOf(
  gate: FetchGate,
  entry: LockEntry | undefined,
  spec: string,
  url: string | undefined,
): PackageId | undefined {
  if (entry && entry.url === undefined && isVersion(entry.version)) return entry;
  if (url !== undefined) return gate.identify(url);
  const [name, version = ''] = splitSpec(spec);
  return isName(name) && isVersion(version) ? { name, version } : undefined;
}

export class Archives {
  readonly #gate: FetchGate;
  readonly #cacache: Cacache;
  readonly #cache: string;
  readonly #stored = new Map<string, Promise<void>>();

  constructor(gate: FetchGate, cacache: Cacache, cache: string) {
    this.#gate = gate;
    this.#cacache = cacache;
    this.#cache = cache;
  }

  /** Undefined for a release that is not verified. */
  async store(id: PackageId | undefined, url: string | undefined): Promise<Stored | undefined> {
    const { guard, router } = this.#gate;
    if (!id || !router.route(id.name).repository) return undefined;
    const target = await guard.enforce(
      `${id.name}@${id.version}`,
      () => this.#gate.admit(id),
      () => undefined,
    );
    if (!target) return undefined;
    const integrity = strongestSri(target.hashes);
    await memo(this.#stored, integrity, () => this.#put(id, integrity));
    return { integrity, resolved: url ?? router.route(id.name).registry + archiveTarget(id.name, id.version) };
  }

  /**
   * pacote unpacks while it reads, and learns of a wrong digest only at the end. It then unpacks a download over the
   * same folder, where the false archive's other files stay. So what is cached is read and checked here first.
   */
  async #put(id: PackageId, integrity: string): Promise<void> {
    const { get, put, rm } = this.#cacache;
    if (await get.byDigest(this.#cache, integrity).catch(() => undefined)) return;
    await rm.content(this.#cache, integrity);
    const archive = await this.#gate.archive(id);
    const key = `tufguard:${id.name}@${id.version}`;
    await archive
      .stream()
      .pipe(put.stream(this.#cache, key, { algorithms: [integrity.split('-')[0]] }))
      .promise();
  }
}
