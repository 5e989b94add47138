/** What the project's manifests, and the lockfiles that have passed, say belongs under a name in a tree. */
import { memo } from '../../base/data.js';
import { isName, isVersion, registrySpec } from '../../base/npm/names.js';
import { localPath } from '../../base/npm/sources.js';
import type { Lock, LockEntry } from '../../lockfiles/lock.js';
import type { FetchGate, PackageId } from './fetch-gate.js';
import type { Declaration } from './manifests.js';

const REMOTE = /^(https?|git(\+\w+)?|ssh|github|gitlab|bitbucket|gist|runtime):|^git@|^[\w.-]+\/[\w.-]+(#|$)/;

export const isLocalUrl = (url: string | undefined): boolean => localPath(url ?? '', '.') !== undefined;

export class Claims {
  readonly #gate: FetchGate;
  readonly #dir: string;
  readonly #locked = new Map<string, LockEntry[]>();

  constructor(gate: FetchGate, dir: string, locks: readonly Lock[]) {
    this.#gate = gate;
    this.#dir = dir;
    for (const entry of locks.flatMap(({ entries }) => entries))
      for (const name of new Set([entry.name, ...(entry.aliases ?? [])]))
        memo(this.#locked, name, () => []).push(entry);
  }

  /** The entries that have the name, as their own or as an alias. Undefined if there is none. */
  locked(name: string): readonly LockEntry[] | undefined {
    return this.#locked.get(name);
  }

  /** The project's own requests for a name from outside a registry: for links, or else for copies. */
  declared(name: string, asLink = false): Declaration[] {
    const fits = (spec: string): boolean =>
      /^(link|workspace):/.test(spec)
        ? asLink
        : localPath(spec, this.#dir) !== undefined || (!asLink && REMOTE.test(spec));
    return this.#gate.declarations().filter((other) => other.name === name && fits(other.spec));
  }

  isAlias(alias: string, { name }: PackageId): boolean {
    return this.#gate
      .declarations()
      .some((other) => other.name === alias && registrySpec(alias, other.spec)?.name === name);
  }

  async isFromRegistry({ name, version, url }: LockEntry): Promise<boolean> {
    if (url === undefined || this.#gate.router.isUsualUrl(name, version, url)) return true;
    if (!/^https?:/i.test(url) || !isName(name) || !isVersion(version)) return false;
    await this.#gate.signedIndex(name);
    return this.#gate.identify(url)?.name === name;
  }
}
