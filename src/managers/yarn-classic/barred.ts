/**
 * Whether Yarn makes a request depends on the path by which it comes there, also through packages that are not locked
 * yet. So a request that the lock gate would refuse, but that Yarn may never make, is barred inside Yarn instead.
 */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { TufguardError } from '../../base/errors.js';
import { readIfPresent } from '../../base/files.js';
import { registrySpec, splitSpec } from '../../base/npm/names.js';
import type { FetchGate } from '../../guard/npm/fetch-gate.js';
import { isLeftOver } from '../../guard/npm/left-over.js';
import { findLockProblems } from '../../guard/npm/lock-gate.js';
import type { Launch } from '../../install/launch.js';
import type { Lock, LockEntry } from '../../lockfiles/lock.js';
import { asRead, asRequested, idleRequests, withoutRequests } from '../../lockfiles/yarn-requests.js';
import { BARRED, madeIn } from './watch-requests.js';

/** Keys of one block are one object to Yarn, which installs it under the name of the first that it looks up. */
function mayShareBlock(entry: LockEntry, { entries }: Lock): boolean {
  const blockOf = ({ version, url }: LockEntry): string => `${version} ${url?.split('#')[0]}`;
  return entries.some((other) => other.aliases?.[0] !== entry.aliases?.[0] && blockOf(other) === blockOf(entry));
}

export class BarredRequests {
  readonly #cwd: string;
  readonly #refusals = new Map<string, TufguardError>();
  #hasRun = false;

  constructor(cwd: string) {
    this.#cwd = cwd;
  }

  /** Judges each idle request as if Yarn made it. `adding` are the packages that the command names. */
  async find(gate: FetchGate, lock: Lock, adding: readonly string[]): Promise<void> {
    const cwd = this.#cwd;
    const added = adding.map(splitSpec).map(([name, spec = '']) => ({ name, spec, dir: cwd }));
    const errorOf = async (entry: LockEntry, claimsOnly: boolean): Promise<TufguardError | undefined> => {
      const judged = asRequested(entry, lock.dir, cwd);
      const options = { only: (other: LockEntry) => other === judged, isPart: true, claimsOnly, adding: added };
      return (await findLockProblems(gate, { ...lock, entries: [...lock.entries, judged] }, options))[0]?.error;
    };
    const judge = async (request: string): Promise<void> => {
      const [name, spec = ''] = splitSpec(request);
      if (registrySpec(name, asRead({ name, spec }, cwd))?.name === name) return;
      const own = lock.entries.find((entry) => entry.key === request && !isLeftOver(entry, lock, gate.declarations()));
      const claim = { name, version: '', specs: [{ name, spec }] };
      const error = (await errorOf(claim, true)) ?? (own && (await errorOf({ ...own, specs: [] }, false)));
      if (error) this.#refusals.set(request, error);
    };
    await Promise.all([...idleRequests(lock, true)].map(judge));
  }

  get isEmpty(): boolean {
    return this.#refusals.size === 0;
  }

  /** What is left for the lock gate. */
  rest(lock: Lock): Lock {
    const barred = new Set(this.#refusals.keys());
    const entries = lock.entries.filter((entry) => !barred.has(entry.key ?? '') || mayShareBlock(entry, lock));
    // Yarn has written an entry for each request that it made, and those are judged.
    const idle = this.#hasRun ? new Set([...barred, ...idleRequests(lock)]) : barred;
    return withoutRequests({ ...lock, entries }, idle, this.#cwd);
  }

  /** The variable that tells Yarn, which is about to run. */
  environment({ folder, gate }: Launch): NodeJS.ProcessEnv {
    this.#hasRun = true;
    if (this.isEmpty) return { [BARRED]: undefined };
    writeFileSync(
      join(folder, 'barred'),
      JSON.stringify({ requests: [...this.#refusals.keys()], stops: gate.guard.level !== 'audit' }),
    );
    return { [BARRED]: join(folder, 'barred') };
  }

  /** Set if Yarn came to a barred request. */
  refusal({ folder }: Launch): TufguardError | undefined {
    return this.#refusals.get(readIfPresent(madeIn(join(folder, 'barred')))?.toString() ?? '');
  }
}
