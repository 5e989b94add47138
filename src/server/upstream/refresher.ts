/** Keeps the signed indexes up with upstream's. A package that has not changed costs one conditional request. */
import { codeOf } from '../../base/errors.js';
import { splitSpec } from '../../base/npm/names.js';
import { originOf } from '../../base/npm/origin.js';
import { inParallel } from '../../base/parallel.js';
import { allNames, signedIndex } from '../../publisher/mirror/holdings.js';
import { logFailure } from '../log.js';
import { readDecisions } from './decisions.js';
import type { FetcherContext } from './fetcher.js';

const AT_ONCE = 8;
/** Between two rounds, the operator's word is looked for. */
const NAMES_PER_ROUND = 500;
const RETRY_MS = 60_000;
const PROBE_MS = 10_000;

interface Standing {
  /** When to look again. */
  due: number;
  etag?: string;
  /** The signed index was made from upstream's by this process. */
  isChecked?: boolean;
  /** When the first version that waits is old enough; undefined until the signed index has been read. */
  passes?: number;
}

export class Refresher {
  /** Packages that were looked at, for the metrics. */
  checks = 0;
  readonly #context: Omit<FetcherContext, 'checked'>;
  readonly #repository: string;
  readonly #periodMs: number;
  readonly #standings = new Map<string, Standing>();
  readonly #allowed = new Set<string>();
  #listed = 0;
  /** The package that upstream last answered for, and when it was last asked for to see if upstream is back. */
  readonly #probe: { name?: string; at: number } = { at: 0 };

  constructor(context: Omit<FetcherContext, 'checked'>, repository: string) {
    this.#context = context;
    this.#repository = repository;
    this.#periodMs = 1000 * context.config.refresh;
  }

  /** Notes that a package is signed as upstream has it now. */
  checked(name: string, etag: string | undefined): void {
    this.#standings.set(name, { due: Date.now() + this.#periodMs, etag, isChecked: true });
    this.#probe.name = name;
  }

  /** Has the package's whole index fetched in the next round, since the rules for it have changed. */
  hurry(name: string): void {
    this.#standings.set(name, { due: 0 });
  }

  /** Resolves to whether more is due. */
  async round(): Promise<boolean> {
    const { names, keeper, reader } = this.#context;
    const state = await this.#context.state();
    if (Date.now() - this.#listed > this.#periodMs) {
      // Other replicas, and "repo mirror", add packages too.
      for (const name of await allNames(state))
        if (!this.#standings.has(name)) this.#standings.set(name, { due: Date.now() });
      this.#listed = Date.now();
    }
    const probed = this.#context.source.status === 'ok' ? undefined : this.#standings.get(this.#probe.name ?? '');
    if (probed && Date.now() - this.#probe.at > PROBE_MS) [probed.due, this.#probe.at] = [0, Date.now()];
    for (const id of (await readDecisions(reader)).allowed) {
      if (!this.#allowed.has(id)) this.hurry(splitSpec(id)[0]);
      this.#allowed.add(id);
    }
    for (const [name, standing] of this.#standings) {
      if (standing.passes !== undefined || !standing.isChecked) continue;
      const waiting = Object.values(originOf(await signedIndex(await this.#context.state(), name))?.waiting ?? {});
      standing.passes = waiting.reduce((first, { until }) => Math.min(first, Date.parse(until)), Infinity);
    }
    const timeOf = ({ due, passes = Infinity }: Standing): number => Math.min(due, passes);
    const now = Date.now();
    const due = [...this.#standings]
      .filter(([, standing]) => timeOf(standing) <= now)
      .sort(([, a], [, b]) => timeOf(a) - timeOf(b));
    const signing: Promise<void>[] = [];
    // Upstream may fail on one package for good, which must not hold up the others in every round.
    let failuresInARow = 0;
    await inParallel(due.slice(0, NAMES_PER_ROUND), AT_ONCE, async ([name, standing]) => {
      const etag = (standing.passes ?? Infinity) <= now ? undefined : standing.etag;
      // Unless `hurry` has been called since, for a reason that this fetch did not know.
      const note = (next: Standing): void =>
        void (this.#standings.get(name) === standing && this.#standings.set(name, next));
      const retry = (error?: unknown): void => {
        const isOutage = error === undefined || codeOf(error) === 'UPSTREAM_UNREACHABLE';
        if (isOutage) failuresInARow++;
        else logFailure('refresh-failed', error, { repository: this.#repository, package: name });
        note({
          due: Date.now() + Math.min(this.#periodMs, isOutage ? RETRY_MS : Infinity),
          passes: Infinity,
          etag: standing.passes === Infinity ? etag : undefined,
        });
      };
      if (failuresInARow >= 2 * AT_ONCE) return retry();
      try {
        if ((await names.source(state, name)) !== 'upstream' || (await names.isOurs(state, name))) {
          return note({ due: Date.now() + this.#periodMs, passes: Infinity });
        }
        const answer = await this.#context.source.offer(name, etag);
        const next = { due: Date.now() + this.#periodMs, etag: answer.etag, isChecked: true };
        failuresInARow = 0;
        this.checks++;
        this.#probe.name = name;
        if (!answer.offer) return note({ ...next, passes: standing.passes });
        const { signed } = await keeper.add(name, { offer: answer.offer });
        signing.push(signed.then(() => note(next), retry));
      } catch (error) {
        retry(error);
      }
    });
    // Otherwise it would only split the batch of a reader's tree.
    if (signing.length > 0) await keeper.flush();
    await Promise.all(signing);
    return due.length > NAMES_PER_ROUND;
  }
}
