import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { stringEntries } from '../base/data.js';
import { readIfPresent, writeAtomic } from '../base/files.js';
import type { FetchGate } from '../guard/npm/fetch-gate.js';
import type { Lock } from '../lockfiles/lock.js';
import { privateDir } from '../project/cache-dir.js';
import { digestOf } from '../tuf/hashes.js';

/** Stands for everything that decides which bytes a name may have. Projects that agree on it can share a cache. */
export function trustKey({ guard, router }: FetchGate): string {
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

/**
 * A manager's cache that only verified bytes enter. Bun, Deno and Yarn 1 keep packages unpacked, by name and version,
 * and reuse them unchecked, so they cannot share a cache with unprotected projects.
 */
export class VerifiedCache {
  readonly dir: string;
  readonly #ledger: string;

  private constructor(dir: string) {
    this.dir = join(dir, 'cache');
    this.#ledger = join(dir, 'digests.json');
  }

  static shared(manager: string, key: string): VerifiedCache {
    return new VerifiedCache(privateDir(manager, key));
  }

  /** An empty one for this run, which makes every archive pass the fetch gate. */
  static throwaway(): VerifiedCache {
    const dir = mkdtempSync(join(tmpdir(), 'tufguard-'));
    process.once('exit', () => rmSync(dir, { recursive: true, force: true }));
    return new VerifiedCache(dir);
  }

  /** Notes the digests of a lockfile that passed. False, with the cache emptied, if a version was signed anew. */
  reconcile(locks: readonly Lock[]): boolean {
    const known = new Map(this.#digests());
    const locked = locks.flatMap(({ entries }) =>
      entries.flatMap(({ name, version, integrity }) =>
        integrity?.startsWith('sha512-') ? [[`${name}@${version}`, integrity] as const] : [],
      ),
    );
    const agrees = locked.every(([id, integrity]) => (known.get(id) ?? integrity) === integrity);
    if (!agrees) this.clear();
    if (!agrees || locked.some(([id]) => !known.has(id))) {
      writeAtomic(this.#ledger, JSON.stringify(Object.fromEntries([...(agrees ? known : []), ...locked])));
    }
    return agrees;
  }

  clear(): void {
    for (const path of [this.dir, this.#ledger]) rmSync(path, { recursive: true, force: true });
  }

  #digests(): [string, string][] {
    try {
      return stringEntries(JSON.parse(readIfPresent(this.#ledger)?.toString() ?? '{}'));
    } catch {
      this.clear();
      return [];
    }
  }
}
