/**
 * Tells a signing proxy what an install lacks, many packages to a request. Its answer decides nothing: it says that
 * there is newer metadata, which is then verified as any is, and gives the words for a refusal.
 */
import { dict, optionalString } from '../../base/data.js';
import { asTufguardError, TufguardError } from '../../base/errors.js';
import { type Want, WANTS_PER_REQUEST } from '../../base/npm/origin.js';
import type { Repository } from '../repository.js';

/** How long a request waits for lookups under way, which may find more to ask for. */
const GATHER_MS = 250;
/** The server says "pending" every 20 seconds, so this is a quarter of an hour. */
const ROUNDS = 45;
const ANSWER_BYTES = 8 * 1024 * 1024;
/** After these, asking again in this install would only take time. */
const LASTING = ['UPSTREAM_UNREACHABLE', 'KEYS_UNREACHABLE', 'QUOTA_EXCEEDED', 'RATE_LIMITED'];
/** Only signed metadata may say these. */
const FOR_SIGNED_DATA = ['VERSION_REVOKED', 'MALWARE', 'TOO_YOUNG'];

interface Waiting {
  readonly want: Want;
  readonly resolve: (problem: TufguardError | undefined) => void;
  readonly reject: (error: unknown) => void;
}

function problemIn(told: unknown): TufguardError | undefined {
  const { code, message, details, hint } = dict(told);
  if (typeof code !== 'string' || !/^[A-Z_]{1,40}$/.test(code)) return undefined;
  if (FOR_SIGNED_DATA.includes(code)) return undefined;
  const text = (value: unknown): string => optionalString(value)?.slice(0, 500) ?? '';
  return new TufguardError(code === 'NOT_FOUND' ? 'UNSIGNED' : code, `The registry says: ${text(message)}`, {
    details: Array.isArray(details) ? details.slice(0, 4).map(text) : [],
    hint: text(hint) || undefined,
  });
}

export class Wants {
  static readonly #all = new WeakMap<Repository, Wants>();
  /** Set once the proxy has shown that it can fetch nothing now. */
  outage: TufguardError | undefined;
  readonly #repository: Repository;
  readonly #waiting: Waiting[] = [];
  #lookups = 0;
  #since = 0;
  #timer: NodeJS.Timeout | undefined;

  private constructor(repository: Repository) {
    this.#repository = repository;
  }

  static of(repository: Repository): Wants {
    const wants = Wants.#all.get(repository) ?? new Wants(repository);
    Wants.#all.set(repository, wants);
    return wants;
  }

  /** Asks unless `isMet`. Resolves, when the repository has caught up, to the server's reason for not signing. */
  async ask(want: Want, isMet: () => Promise<boolean>): Promise<TufguardError | undefined> {
    this.#lookups++;
    try {
      if (await isMet()) return undefined;
    } finally {
      this.#lookups--;
      this.#schedule();
    }
    if (this.outage) return this.outage;
    return new Promise((resolve, reject) => {
      if (this.#waiting.push({ want, resolve, reject }) === 1) this.#since = Date.now();
      this.#schedule();
    });
  }

  #schedule(): void {
    clearTimeout(this.#timer);
    if (this.#waiting.length === 0) return;
    this.#timer = setTimeout(
      () => {
        while (this.#waiting.length > 0) {
          const batch = this.#waiting.splice(0, WANTS_PER_REQUEST);
          this.#send(batch).catch((error) => batch.forEach(({ reject }) => reject(error)));
        }
      },
      this.#lookups === 0 ? 0 : Math.max(0, this.#since + GATHER_MS - Date.now()),
    );
  }

  async #send(batch: readonly Waiting[]): Promise<void> {
    let answer: unknown;
    try {
      answer = await this.#post(batch.map(({ want }) => want));
    } catch (cause) {
      const hint = 'Try again. If a CDN or firewall is in front of the registry, it must let POST requests through.';
      const details = [asTufguardError(cause).message];
      this.outage = new TufguardError('NOT_FETCHED', 'The registry cannot be asked to fetch packages.', {
        details,
        hint,
        cause,
      });
      return batch.forEach(({ resolve }) => resolve(this.outage));
    }
    const { timestamp, problems } = dict(answer);
    await this.#repository.catchUp(Number(timestamp));
    for (const [i, { resolve }] of batch.entries()) {
      const problem = problemIn(Array.isArray(problems) && problems[i]);
      if (problem && LASTING.includes(problem.code)) this.outage = problem;
      resolve(problem);
    }
  }

  async #post(wants: readonly Want[]): Promise<unknown> {
    const url = new URL('../tufguard/v1/wants', this.#repository.metadataUrl).href;
    for (let round = 0; round < ROUNDS; round++) {
      const bytes = await this.#repository.options.http.bytes(url, { maxBytes: ANSWER_BYTES, json: { wants } });
      const answer: unknown = JSON.parse(bytes.toString());
      if (dict(answer).pending !== true) return answer;
    }
    throw new Error('It is still fetching after a quarter of an hour.');
  }
}
