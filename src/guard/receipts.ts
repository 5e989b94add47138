/**
 * Receipts of lookups, so that an install does not verify again what an earlier one did.
 *
 * A lookup's result depends on the root, on each role that it visited, on the time and on our code, and on nothing else.
 * The snapshot fixes every role. So a receipt holds while the snapshot, which each run verifies afresh, lists those
 * roles as it did, and none has expired. verdicts.ts builds on this.
 */
import { memo, own } from '../base/data.js';
import type { Cache } from '../project/cache.js';
import type { Target, TrustedRole, TrustedState, TufClient } from '../tuf/client.js';
import { digestOf } from '../tuf/hashes.js';
import { ReceiptFile } from './receipt-file.js';

interface Lookup {
  /** Absent if no role signed the path. */
  readonly target?: Target;
  /** The roles that were asked, and when the first of them expires. */
  readonly roles: readonly string[];
  readonly expires: number;
}

interface Receipt extends Lookup {
  /** Stands for the root, and what the snapshot said of those roles. */
  readonly state: string;
}

const MOST_RECEIPTS = 20_000;

export async function lookUp(client: TufClient, path: string): Promise<Lookup> {
  const visited: TrustedRole[] = [];
  const found = await client.find(path, (role) => visited.push(role));
  return {
    target: found && { ...found, chain: [] },
    roles: visited.map(({ authority }) => authority.name),
    expires: Math.min(...visited.map(({ signed }) => Date.parse(signed.expires))),
  };
}

export class Receipts {
  readonly #file: ReceiptFile<Receipt>;
  readonly #isAfresh: () => boolean;
  readonly #states = new Map<TrustedState, Map<string, string>>();

  /** `key` stands for the project and the repository. While `isAfresh` says so, no receipt is believed. */
  constructor(cache: Cache, key: string, isAfresh: () => boolean) {
    this.#isAfresh = isAfresh;
    this.#file = new ReceiptFile(cache, key, MOST_RECEIPTS);
  }

  async find(client: TufClient, path: string): Promise<Lookup> {
    const state = await client.refresh();
    const known = this.#isAfresh() ? undefined : this.#file.get(path);
    if (known && Date.now() < known.expires && known.state === this.#stateOf(state, known.roles)) return known;

    const found = await lookUp(client, path);
    const receipt = { ...found, state: this.#stateOf(state, found.roles) };
    this.#file.set(path, receipt);
    return receipt;
  }

  #stateOf(state: TrustedState, roles: readonly string[]): string {
    const known = memo(this.#states, state, () => new Map([['', digestOf('sha256', state.rootBytes)]]));
    return memo(known, JSON.stringify(roles), () => {
      const listed = roles.map((role) => own(state.snapshot.meta, `${role}.json`));
      return digestOf('sha256', JSON.stringify([known.get(''), listed])).slice(0, 32);
    });
  }
}
