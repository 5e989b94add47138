import { dict, own } from '../base/data.js';
import { asTufguardError, codeOf, messageOf, TufguardError } from '../base/errors.js';
import { parseArchiveTarget } from '../base/npm/names.js';
import { describeChange, type PackageChange } from '../publisher/asked/changes.js';
import type { Submission } from '../publisher/ceremony/submission.js';
import type { Ecosystem } from '../publisher/ecosystems/contract.js';
import type { Published } from '../publisher/signing/publish-proposal.js';
import type { Attempt, Outcome, SigningRepository } from '../publisher/signing/repository.js';
import type { Plan } from '../publisher/storage/published-state.js';
import type { Write } from '../publisher/storage/storage.js';
import { authorize, forbidden, type Identity } from './access.js';
import { type Entry, historyWrites, type Release, versionWrites } from './history.js';
import { log } from './log.js';

/** Keeps one commit, and so the wait of other replicas, short. */
const REQUESTS_PER_COMMIT = 256;

export interface Caller extends Identity {
  readonly address: string;
}

interface Waiting {
  readonly caller: Caller;
  readonly changes: readonly PackageChange[];
  resolve(outcomes: Outcome[]): void;
  reject(error: unknown): void;
}

function entryOf(
  { subject, issuer, token, address }: Caller,
  published: Published,
  change: string,
  release?: Release,
): Entry {
  const timestamp = published.versions.timestamp ?? 0;
  return { time: new Date().toISOString(), timestamp, change, release, subject, issuer, token, address };
}

function releaseOf(change: PackageChange): Release | undefined {
  return change.type === 'release'
    ? { name: change.name, version: change.version, sha256: change.blob.sha256, tags: change.tags }
    : undefined;
}

/** What a submission does to one target. */
function describeTarget(path: string, listed: ReadonlyMap<string, unknown>): [string, Release?] {
  const archive = parseArchiveTarget(path);
  const sha256 = own(dict(dict(listed.get(path)).hashes), 'sha256') as string | undefined;
  if (!archive) return [`${sha256 ? 'sign' : 'remove'} ${path}`];
  const id = `${archive.name}@${archive.version}`;
  return sha256 ? [`add ${id}`, { ...archive, sha256 }] : [`revoke ${id}`];
}

/** Every write to a repository: authorized, then committed with its history. */
export class Writer {
  /** May refuse a caller's changes before they are queued. */
  check: ((changes: readonly PackageChange[]) => Promise<void>) | undefined;
  readonly #repository: SigningRepository;
  readonly #name: string;
  readonly #ecosystem: Ecosystem;
  readonly #prepare: () => Promise<unknown>;
  readonly #committed: (entries: readonly Entry[]) => void;
  readonly #waiting: Waiting[] = [];
  #draining: Promise<void> | undefined;

  /** `prepare` gets the keys ready, and `committed` hears of each commit. */
  constructor(
    repository: SigningRepository,
    name: string,
    ecosystem: Ecosystem,
    prepare: () => Promise<unknown>,
    committed: (entries: readonly Entry[]) => void,
  ) {
    this.#repository = repository;
    this.#name = name;
    this.#ecosystem = ecosystem;
    this.#prepare = prepare;
    this.#committed = committed;
  }

  /** Resolves once the changes are signed and stored. Those that arrive during a commit share the next one. */
  async apply(caller: Caller, changes: readonly PackageChange[]): Promise<void> {
    authorize(
      caller,
      this.#ecosystem,
      changes.map(({ name }) => this.#ecosystem.indexTarget(name)),
    );
    await this.check?.(changes);
    const outcomes = await new Promise<Outcome[]>((resolve, reject) => {
      this.#waiting.push({ caller, changes, resolve, reject });
      this.#draining ??= this.#drain();
    });
    const error = outcomes.find((outcome) => !outcome.ok)?.error;
    if (error?.code === 'KEY_MISSING') {
      const hint = 'Its holder can publish with "tufguard repo publish --server".';
      throw new TufguardError(error.code, `This server does not sign that package. ${error.message}`, { hint });
    }
    if (error) throw error;
  }

  /** Publishes roles that were signed elsewhere. The token must cover every target that they change. */
  async accept(caller: Caller, submission: Submission): Promise<Published> {
    if (own(submission.roles, 'root') !== undefined && !caller.packages.includes('*'))
      throw forbidden(caller, 'the root');
    await this.#prepare();
    let entries: Entry[] = [];
    const accepting = this.#repository.accept(submission, (result) => {
      authorize(caller, this.#ecosystem, result.targets);
      const targetsIn = (text: string): [string, unknown][] =>
        Object.entries(dict(dict(dict(JSON.parse(text)).signed).targets));
      const listed = new Map(Object.values(submission.roles).flatMap(targetsIn));
      const roles = Object.keys(submission.roles).map((role) => `${role} ${result.versions[role]}`);
      entries = [
        entryOf(caller, result, `submit ${roles.join(', ')}`),
        ...result.targets.map((path) => entryOf(caller, result, ...describeTarget(path, listed))),
      ];
      return this.#history(entries);
    });
    const published = await accepting.catch((cause: unknown) => {
      if (codeOf(cause) !== 'KEY_MISSING') throw cause;
      const hint = "The changes are still staged. Copy the key's files into the server's keys/, and publish again.";
      throw new TufguardError('KEY_MISSING', `The server cannot sign. ${messageOf(cause)}`, { hint, cause });
    });
    this.#report(entries);
    return published;
  }

  /** A commit that the server makes by itself. The plan writes its own history. */
  async transact<T>(plan: (attempt: Attempt) => Promise<Plan<T>>): Promise<T> {
    await this.#prepare();
    return this.#repository.transact(plan);
  }

  async idle(): Promise<void> {
    await this.#draining;
  }

  async #drain(): Promise<void> {
    do {
      // Lets the requests that have arrived in full join in.
      await new Promise(setImmediate);
      await this.#commit(this.#waiting.splice(0, REQUESTS_PER_COMMIT));
    } while (this.#waiting.length > 0);
    this.#draining = undefined;
  }

  async #commit(batch: readonly Waiting[]): Promise<void> {
    const all = batch.flatMap(({ caller, changes }) => changes.map((change) => ({ caller, change })));
    let entries: Entry[] = [];
    try {
      await this.#prepare();
      const record = (result: Published & { outcomes: Outcome[] }): Promise<Write[]> => {
        entries = all
          .filter((_, i) => result.outcomes[i]?.ok && result.outcomes[i].changed)
          .map(({ caller, change }) => entryOf(caller, result, describeChange(change), releaseOf(change)));
        return this.#history(entries);
      };
      const { outcomes, versions } = await this.#repository.commit(
        all.map(({ change }) => change),
        record,
      );
      if (versions.timestamp !== undefined) this.#report(entries);
      for (const waiting of batch) waiting.resolve(outcomes.splice(0, waiting.changes.length));
    } catch (cause) {
      // A package's own role is asked for earlier, so this is the key of the snapshot or the timestamp.
      const lacksKey = codeOf(cause) === 'KEY_MISSING';
      const error = lacksKey ? new TufguardError('SIGNER_UNAVAILABLE', messageOf(cause), { cause }) : cause;
      // A refusal of the whole commit may be one request's fault, which the others must not pay for.
      const isTransient = lacksKey || /^(DATABASE|OBJECTS|IO|PLUGIN|PKCS11)_FAILED$/.test(asTufguardError(error).code);
      if (batch.length === 1 || isTransient) for (const waiting of batch) waiting.reject(error);
      else for (const waiting of batch) await this.#commit([waiting]);
    }
  }

  async #history(entries: readonly Entry[]): Promise<Write[]> {
    return [...(await historyWrites(this.#repository.storage, entries)), ...versionWrites(entries)];
  }

  #report(entries: readonly Entry[]): void {
    for (const entry of entries) log('info', 'change', { repository: this.#name, ...entry });
    this.#committed(entries);
  }
}
