import { appendFileSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { escapePath, globSync } from 'tinyglobby';
import { memo } from '../base/data.js';
import { asTufguardError } from '../base/errors.js';
import { readIfPresent } from '../base/files.js';
import { isWithdrawal } from '../guard/guard.js';
import type { FetchGate, PackageId } from '../guard/npm/fetch-gate.js';
import type { Lock } from '../lockfiles/lock.js';
import { privateDir } from '../project/cache-dir.js';
import { digestOf, strongestSri } from '../tuf/hashes.js';

/** Stands for everything that decides which bytes a name may have. Projects that agree on it can share a cache. */
function trustKey({ guard, router }: FetchGate): string {
  const routes = router
    .scopes()
    .sort()
    .map((scope) => {
      const { home, repository } = router.routeScope(scope);
      const { pin, rootFile } = repository?.options ?? {};
      return [scope, home, pin, rootFile === undefined ? undefined : readFileSync(rootFile, 'utf8')];
    });
  return digestOf('sha256', JSON.stringify([routes, guard.level, guard.project.config.policy])).slice(0, 32);
}

export const verifiedCacheDir = (manager: string, gate: FetchGate): string =>
  join(privateDir(manager, trustKey(gate)), 'packages');

/** Patterns for all that a manager's cache keeps of a version. The first two arguments are `id`, escaped. */
export type CacheLayout = (name: string, version: string, id: PackageId, cacheDir: string) => string[];

const EVICTED = '-';

/**
 * A manager's cache that only verified bytes enter. Bun, Deno and Yarn 1 keep packages unpacked, by name and version,
 * and reuse them unchecked, so they cannot share a cache with unprotected projects. A version that is no longer signed
 * is evicted before the manager can choose it, so it has to ask the fetch gate again.
 */
export class VerifiedCache {
  readonly dir: string;
  /** A line for each archive that entered or left. It is only appended to, so that installs can run side by side. */
  readonly #ledger: string;
  readonly #gate: FetchGate;
  readonly #layout: CacheLayout;
  /** Digests by name and version. */
  readonly #held = new Map<string, Map<string, string>>();

  constructor(manager: string, gate: FetchGate, layout: CacheLayout) {
    this.dir = verifiedCacheDir(manager, gate);
    this.#ledger = join(this.dir, '../ledger.v1');
    this.#gate = gate;
    this.#layout = layout;
    const lines = readIfPresent(this.#ledger)?.toString().split('\n');
    if (!lines) this.clear();
    for (const [name, version, digest] of (lines ?? []).map((line) => line.split(' ')))
      if (name && version && digest) this.#set({ name, version }, digest);
  }

  /** Before an archive is released to the manager. */
  async note(id: PackageId): Promise<void> {
    const target = await this.#gate.admit(id).catch(() => undefined);
    if (target) this.#write(id, strongestSri(target.hashes));
  }

  /** The digest that a version was signed with when it entered. */
  digestOf({ name, version }: PackageId): string | undefined {
    return this.#held.get(name)?.get(version);
  }

  /** Evicts what the fetch gate would no longer release: of the name whose index is about to be served, or of all. */
  async review(only?: string): Promise<void> {
    const names = only === undefined ? [...this.#held.keys()] : [only];
    const ids = names.flatMap((name) =>
      [...(this.#held.get(name)?.keys() ?? [])].map((version) => ({ name, version })),
    );
    const verdicts = await Promise.all(ids.map((id) => this.#isCurrent(id, only !== undefined)));
    for (const id of ids.filter((_, i) => !verdicts[i])) this.evict(id);
  }

  /** Evicts what a lockfile that passed has another digest for, and returns whether there was any. */
  evictReplaced(locks: readonly Lock[]): boolean {
    const replaced = locks
      .flatMap(({ entries }) => entries)
      .filter((entry) => entry.integrity?.includes('sha512-') && !entry.integrity.includes(this.digestOf(entry) ?? ''));
    for (const entry of replaced) this.evict(entry);
    return replaced.length > 0;
  }

  evict(id: PackageId): void {
    if (this.digestOf(id) === undefined) return;
    const patterns = this.#layout(escapePath(id.name), escapePath(id.version), id, this.dir);
    const paths = globSync(patterns, {
      cwd: this.dir,
      onlyFiles: false,
      expandDirectories: false,
      followSymbolicLinks: false,
    });
    // The manager may keep it where we do not look.
    if (paths.length === 0) return this.clear();
    for (const path of paths) rmSync(join(this.dir, path), { recursive: true, force: true });
    this.#write(id, EVICTED);
  }

  clear(): void {
    for (const path of [this.dir, this.#ledger]) rmSync(path, { recursive: true, force: true });
    this.#held.clear();
    appendFileSync(this.#ledger, '');
  }

  async #isCurrent(id: PackageId, withIndex: boolean): Promise<boolean> {
    try {
      const target = await this.#gate.admit(id);
      if (target && withIndex) await this.#gate.signedIndex(id.name).then(() => this.#gate.checkIndexEntry(id, target));
      return !target || strongestSri(target.hashes) === this.digestOf(id);
    } catch (cause) {
      // Offline, what another project cached may be beyond judging. The lock gate follows.
      return !withIndex && !isWithdrawal(asTufguardError(cause));
    }
  }

  #write(id: PackageId, digest: string): void {
    if (this.digestOf(id) !== digest) appendFileSync(this.#ledger, `${id.name} ${id.version} ${digest}\n`);
    this.#set(id, digest);
  }

  #set({ name, version }: PackageId, digest: string): void {
    const versions = memo(this.#held, name, () => new Map<string, string>());
    if (digest === EVICTED) versions.delete(version);
    else versions.set(version, digest);
  }
}
