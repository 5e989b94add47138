/** What a server can do at this moment, found by trying. Each part is `ok`, or the code of its failure. */
import { tmpdir } from 'node:os';
import { asTufguardError, TufguardError } from '../base/errors.js';
import { probeFolder } from '../publisher/storage/on-disk.js';
import type { State } from '../publisher/storage/published-state.js';
import type { Storage } from '../publisher/storage/storage.js';
import { everyRole } from '../publisher/upkeep/describe.js';
import { log } from './log.js';

/** A monitor gets its answer within this time, also from a part that hangs. */
const ANSWER_MS = 4000;
/** Anyone may ask, and a key service or a bucket charges for each use. */
const REMEMBERED_MS = 10_000;

/** The parts that each use of a server needs. `live` is for load balancers, and is the same for every use. */
export const NEEDS = {
  live: ['storage'],
  install: ['storage', 'objects', 'metadata'],
  publish: ['storage', 'objects', 'metadata', 'signer', 'writes', 'renewal'],
} as const;

export type Use = keyof typeof NEEDS;
export type Part = (typeof NEEDS.publish)[number];
export type Health = Readonly<Partial<Record<Part, string>>>;

export const allows = (health: Health, use: Use): boolean => NEEDS[use].every((part) => health[part] === 'ok');

/** Each part as it is in the repository where it is worst. */
export function worstOf(all: readonly Health[]): Health {
  const worst = (part: Part): string | undefined => (all.find((one) => one[part] !== 'ok') ?? all[0])?.[part];
  return Object.fromEntries(NEEDS.publish.map((part) => [part, worst(part)]));
}

interface Subject {
  readonly repository: string;
  readonly storage: Storage;
  state(): Promise<State>;
  checkSigner(): Promise<void>;
  /** Why the last renewal failed, if it did. */
  renewalFailure(): unknown;
}

function checkExpiry(state: State): void {
  const role = everyRole(state).find(({ expires }) => expires !== undefined && Date.parse(expires) <= Date.now());
  if (role) throw new TufguardError('EXPIRED', `Role "${role.name}" expired at ${role.expires}.`);
}

/** One repository's checks. The answer names nothing, so each change of a part is logged with its reason. */
export class Checks {
  readonly #subject: Subject;
  readonly #runs = new Map<Part, { verdict: Promise<string>; until: number }>();
  readonly #told = new Map<Part, string>();

  constructor(subject: Subject) {
    this.#subject = subject;
  }

  async run(use: Use): Promise<Health> {
    const subject = this.#subject;
    const state = subject.state();
    const storage = await this.#verdict('storage', state);
    if (use === 'live') return { storage };
    if (storage !== 'ok') return { ...Object.fromEntries(NEEDS.publish.map((part) => [part, 'unknown'])), storage };
    const failure = subject.renewalFailure();
    const renewal = failure === undefined ? 'ok' : asTufguardError(failure).code;
    const [metadata, objects, signer, writes] = await Promise.all([
      this.#verdict('metadata', state.then(checkExpiry)),
      this.#remembered('objects', () => subject.storage.probe('read')),
      this.#remembered('signer', () => subject.checkSigner()),
      // Large uploads pass through the temporary folder.
      this.#remembered('writes', () => Promise.all([subject.storage.probe('write'), probeFolder(tmpdir())])),
    ]);
    return { storage, objects, metadata, signer, writes, renewal };
  }

  /** A check that still hangs is not started again. */
  #remembered(part: Part, check: () => Promise<unknown>): Promise<string> {
    const last = this.#runs.get(part);
    if (last && performance.now() < last.until) return last.verdict;
    const checking = check();
    const run = { verdict: this.#verdict(part, checking), until: Infinity };
    const settle = (): void => {
      run.verdict = this.#verdict(part, checking);
      run.until = performance.now() + REMEMBERED_MS;
    };
    checking.then(settle, settle);
    this.#runs.set(part, run);
    return run.verdict;
  }

  async #verdict(part: Part, check: Promise<unknown>): Promise<string> {
    let timer: NodeJS.Timeout | undefined;
    const late = new Promise<TufguardError>((resolve) => {
      timer = setTimeout(() => resolve(new TufguardError('TIMEOUT', `No answer in ${ANSWER_MS} ms.`)), ANSWER_MS);
    });
    const error = await Promise.race([check.then(() => undefined, asTufguardError), late]);
    clearTimeout(timer);
    const verdict = error?.code ?? 'ok';
    if (verdict !== (this.#told.get(part) ?? 'ok')) {
      log(error ? 'error' : 'info', 'health', { repository: this.#subject.repository, part, error });
    }
    this.#told.set(part, verdict);
    return verdict;
  }
}
