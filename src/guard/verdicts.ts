/**
 * Receipts of whole verdicts: that a lockfile passed, or a tree. A verdict depends on what its gate names as inputs, on
 * the project's configuration, on our code, on the time, and on what repositories answered. A receipt holds while all
 * of those are the same. Each run verifies a fresh timestamp first, so a revocation or an expiry ends it at once.
 */
import { randomUUID } from 'node:crypto';
import { serialize } from 'node:v8';
import type { Cache } from '../project/cache.js';
import { digestOf } from '../tuf/hashes.js';
import type { Guard } from './guard.js';
import { ReceiptFile } from './receipt-file.js';
import type { Repository } from './repository.js';

/** What one repository answered. */
interface Basis {
  readonly url: string;
  /** Stands for its root and snapshot, which fix every answer. */
  readonly state: string;
  readonly paths: readonly string[];
  /** Stands for the answers themselves. */
  readonly answers: string;
}

interface Receipt {
  readonly value: unknown;
  readonly until: number;
  readonly bases: readonly Basis[];
}

export interface Verdict<T> {
  /** Undefined unless a receipt holds. */
  readonly value?: T;
  /** Takes a verdict that was reached since the receipt was looked for. `inputs` are those that it turned out to have. */
  keep(value: T, inputs?: unknown): Promise<void>;
}

const MOST_VERDICTS = 8;
const EPOCH = 'receipts/epoch';

/** Ends this user's receipts in every project, on news that no repository's metadata shows. */
export function endVerdicts(cache: Cache): void {
  cache.write(EPOCH, randomUUID());
}

async function basisOf(repository: Repository, paths: readonly string[]): Promise<Basis> {
  const targets = await Promise.all(paths.map((path) => repository.find(path)));
  const answers = digestOf('sha256', JSON.stringify(targets));
  return { url: repository.url, state: await repository.state(), paths, answers };
}

export class Verdicts {
  readonly #guard: Guard;
  readonly #file: ReceiptFile<Receipt>;
  readonly #repositories: () => readonly Repository[];
  readonly #context: () => unknown;

  /** `context` is all else that every verdict in `dir` depends on. */
  constructor(guard: Guard, dir: string, repositories: () => readonly Repository[], context: () => unknown) {
    this.#guard = guard;
    this.#file = new ReceiptFile(guard.cache, `verdicts ${dir}`, MOST_VERDICTS);
    this.#repositories = repositories;
    this.#context = context;
  }

  async lookFor<T>(inputs: unknown): Promise<Verdict<T>> {
    const guard = this.#guard;
    // These two rules read more than a lookup: other roles, and Sigstore's repository.
    const asksMore = guard.project.config.policy?.some(({ signedBy, provenance }) => signedBy ?? provenance);
    if (guard.afresh || guard.level !== 'strict' || asksMore) return { keep: () => Promise.resolve() };

    const repositories = this.#repositories();
    const epoch = guard.cache.read(EPOCH)?.toString();
    const context = JSON.stringify([epoch, guard.project.config, repositories.map(({ url }) => url), this.#context()]);
    const keyOf = (named: unknown): string => digestOf('sha256', serialize([context, named]));
    const key = keyOf(inputs);
    const updates = (): string => repositories.map((repository) => repository.updates).join();
    const before = updates();
    const keep = async (value: T, actual?: unknown): Promise<void> => {
      const asked = repositories.filter((repository) => repository.answered.size > 0);
      const bases = await Promise.all(asked.map((repository) => basisOf(repository, [...repository.answered])));
      // A verdict that was reached across two states of a signing proxy stands for neither.
      if (updates() !== before) return;
      const until = Math.min(guard.changesAt, Number.MAX_SAFE_INTEGER);
      this.#file.set(actual === undefined ? key : keyOf(actual), { value, until, bases });
    };
    // Whatever fails here fails again, and is reported, in the gate's own work.
    const holds = await this.#holds(key, repositories).catch(() => false);
    return { value: holds ? (this.#file.get(key)?.value as T) : undefined, keep };
  }

  async #holds(key: string, repositories: readonly Repository[]): Promise<boolean> {
    const receipt = this.#file.get(key);
    if (!receipt || Date.now() >= receipt.until) return false;
    const bases: Basis[] = [];
    for (const basis of receipt.bases) {
      const repository = repositories.find(({ url }) => url === basis.url);
      if (!repository) return false;
      // On a busy repository the snapshot is always new. Lookups then read only the roles that changed.
      const now = (await repository.state()) === basis.state ? basis : await basisOf(repository, basis.paths);
      if (now.answers !== basis.answers) return false;
      bases.push(now);
    }
    if (bases.some((basis, i) => basis !== receipt.bases[i]))
      this.#file.set(key, { ...receipt, bases, until: Math.min(receipt.until, this.#guard.changesAt) });
    return true;
  }
}
