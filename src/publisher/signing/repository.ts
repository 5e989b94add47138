import { setTimeout as sleep } from 'node:timers/promises';
import { TufguardError, usage } from '../../base/errors.js';
import { digestOf } from '../../tuf/hashes.js';
import { type Envelope, type Key, type RoleType, TOP_LEVEL_ROLES } from '../../tuf/metadata.js';
import type { Change } from '../asked/changes.js';
import { openSubmission, type Submission } from '../ceremony/submission.js';
import { Draft } from '../draft/draft.js';
import { ecosystemNamed } from '../ecosystems/by-name.js';
import { type Authorities, rootOf, withKeys } from '../roles/authority.js';
import { metadataPath, type Plan, State } from '../storage/published-state.js';
import {
  DEFAULTS,
  expiryFrom,
  isDue,
  outlives,
  type Settings,
  SETTINGS_FILE,
  type SettingsOptions,
  withOptions,
} from '../storage/settings.js';
import type { Storage, Write } from '../storage/storage.js';
import { storedJson } from '../storage/stored-json.js';
import { everyRole } from '../upkeep/describe.js';
import { prunable, reconfigured } from '../upkeep/maintenance.js';
import { type Proposal, type Published, seal } from './publish-proposal.js';
import { type KeySource, Signers, type Unsigned } from './signers.js';

const ATTEMPTS = 200;

export interface CreateOptions extends SettingsOptions {
  /** `npm` by default. */
  readonly ecosystem?: string;
  /** How many of a role's keys must sign; 1 by default. */
  readonly thresholds?: Partial<Record<RoleType, number>>;
}

/** `changed` is false if the repository was that way already, as when a version is added twice with the same bytes. */
export type Outcome =
  { readonly ok: true; readonly changed: boolean } | { readonly ok: false; readonly error: TufguardError };

export interface Committed extends Published {
  /** One for each change, in order. */
  readonly outcomes: Outcome[];
}

/** Called just before the commit, and again if that is retried. It may throw to refuse, or add private files. */
export type BeforeCommit<T> = (result: T) => readonly Write[] | Promise<readonly Write[]>;

export interface Attempt {
  readonly state: State;
  readonly signers: Signers;
  readonly now: Date;
}

export const NOTHING: Published = { versions: {}, targets: [], warnings: [] };

export function repositoryExists(): TufguardError {
  return usage('There is a repository here already.', 'Choose another folder.');
}

export function firstSettings(options: CreateOptions): Settings {
  const { name, bins, needsUrl } = ecosystemNamed(options.ecosystem ?? 'npm');
  if (needsUrl && options.url === undefined) {
    throw usage(`A ${name} repository must know where it will be hosted.`, 'Give the URL of its public/ with --url.');
  }
  const unknown = Object.keys({ ...options.expiry, ...options.thresholds }).find(
    (role) => !TOP_LEVEL_ROLES.some((name) => name === role),
  );
  if (unknown !== undefined) throw usage(`"${unknown}" is not a top-level role.`, `Use ${TOP_LEVEL_ROLES.join(', ')}.`);
  return withOptions({ ...DEFAULTS, ecosystem: name, root: '' }, { ...options, bins: bins ?? options.bins });
}

export async function signAll(files: readonly Unsigned[], signers: Signers): Promise<Map<string, Envelope>> {
  // Every missing key is reported before any passphrase is asked for.
  for (const { authorities } of files) for (const authority of authorities) signers.require(authority);
  const roles = new Map<string, Envelope>();
  for (const file of files) roles.set(file.name, await signers.sign(file));
  return roles;
}

export async function propose(draft: Draft): Promise<Proposal> {
  const roles = await signAll(await draft.unsigned(), draft.signers);
  return { roles, contents: draft.newContents(), archivesElsewhere: true };
}

export async function planOf<T>(
  { state, signers, now }: Attempt,
  proposal: Proposal,
  finish: (published: Published) => T,
  beforeCommit?: BeforeCommit<T>,
): Promise<Plan<T>> {
  const sealed = await seal(state, proposal, signers, now);
  const result = finish(sealed.published);
  return {
    result,
    steps: [...sealed.steps, (await beforeCommit?.(result)) ?? []],
    committed: () => sealed.committed(),
  };
}

/** A repository in some storage, with the keys at hand. It keeps roles in memory, so make one and keep it. */
export class SigningRepository {
  readonly storage: Storage;
  readonly #keys: KeySource;
  readonly #clock: () => Date;
  #state: State | undefined;
  #queue: Promise<unknown> = Promise.resolve();

  constructor(storage: Storage, keys: KeySource, clock: () => Date = () => new Date()) {
    this.storage = storage;
    this.#keys = keys;
    this.#clock = clock;
  }

  /** Writes the first version of each role. */
  async create(keys: Readonly<Record<RoleType, readonly Key[]>>, options: CreateOptions = {}): Promise<void> {
    const { storage } = this;
    const [signers, now, defaults] = [new Signers(this.#keys), this.#clock(), firstSettings(options)];
    const ecosystem = ecosystemNamed(defaults.ecosystem);
    const revision = await storage.revision();
    const path = metadataPath(ecosystem, 'root', 1);
    if ((await storage.read(SETTINGS_FILE)) ?? (await storage.read(path))) throw repositoryExists();
    const authorities = Object.fromEntries(
      TOP_LEVEL_ROLES.map((name) => {
        const change = { addKeys: keys[name], threshold: options.thresholds?.[name] };
        return [name, withKeys({ name, keyids: [], keys: {}, threshold: 1 }, change, ecosystem)];
      }),
    ) as unknown as Authorities;
    const root = rootOf(authorities, 1, expiryFrom(now, defaults, 'root'));
    const bytes = Buffer.from(
      JSON.stringify(await signers.sign({ name: 'root', signed: root, authorities: [authorities.root] })),
    );
    const settings = { ...defaults, root: digestOf('sha256', bytes) };
    const reader = {
      revision: () => storage.revision(),
      read: async (file: string) => (file === path ? bytes : storage.read(file)),
    };
    const state = await State.of({ storage: reader, revision, settings, root, meta: {}, cache: new Map() });
    const draft = new Draft(state, signers, now, true);
    draft.top.resign = true;
    const { steps } = await seal(state, await propose(draft), signers, now);
    const last = [
      { path, content: bytes },
      { path: SETTINGS_FILE, content: storedJson({ ...settings }) },
    ];
    if (!(await storage.commit(revision, [...steps, last]))) throw repositoryExists();
  }

  /** The newest state. It needs no keys, and costs one look at the storage's revision if nothing changed. */
  state(): Promise<State> {
    return this.reading((state) => state);
  }

  /** Runs a task on the newest state, and again if it fails while someone else commits. */
  async reading<T>(task: (state: State) => T | Promise<T>): Promise<T> {
    for (let attempt = 1; ; attempt++) {
      const known = this.#state;
      const revision = await this.storage.revision();
      try {
        const state = known?.parts.revision === revision ? known : await State.load(this.storage, revision, known);
        if (this.#state === known) this.#state = state;
        return await task(state);
      } catch (error) {
        if (attempt === ATTEMPTS || (await this.storage.revision()) === revision) throw error;
      }
    }
  }

  /** Plans a commit on the newest state, and plans it again for as long as another publisher is quicker. */
  transact<T>(plan: (attempt: Attempt) => Promise<Plan<T>>): Promise<T> {
    const run = async (): Promise<T> => {
      for (let attempt = 1; attempt <= ATTEMPTS; attempt++) {
        const started = performance.now();
        const { result, steps, committed, revision } = await this.reading(async (state) => ({
          ...(await plan({ state, signers: new Signers(this.#keys), now: this.#clock() })),
          revision: state.parts.revision,
        }));
        if (!steps) return result;
        if (await this.storage.commit(revision, steps)) {
          if (committed) this.#state = await committed();
          return result;
        }
        await sleep(Math.random() * Math.min(performance.now() - started, 250) * Math.min(attempt, 4));
      }
      const hint = 'Nothing was lost. Try again.';
      throw new TufguardError('CONFLICT', `Other publishers were quicker ${ATTEMPTS} times in a row.`, { hint });
    };
    const result = this.#queue.then(() => (this.storage.exclusive ? this.storage.exclusive(run) : run()));
    this.#queue = result.catch(() => undefined);
    return result;
  }

  /** Publishes the changes that can be made, in one commit. One that is refused does not stop the others. */
  commit(changes: readonly Change[], beforeCommit?: BeforeCommit<Committed>): Promise<Committed> {
    return this.transact(async (attempt) => {
      const draft = new Draft(attempt.state, attempt.signers, attempt.now, true);
      const outcomes: Outcome[] = [];
      for (const change of changes) {
        try {
          outcomes.push({ ok: true, changed: await draft.apply(change) });
        } catch (error) {
          // A file that seems damaged may be one that another publisher is replacing.
          if (!(error instanceof TufguardError) || (await this.#isStale(attempt.state, error))) throw error;
          outcomes.push({ ok: false, error });
        }
      }
      if (!outcomes.some((outcome) => outcome.ok && outcome.changed)) return { result: { ...NOTHING, outcomes } };
      return planOf(attempt, await propose(draft), (published) => ({ ...published, outcomes }), beforeCommit);
    });
  }

  /** Publishes roles that were signed elsewhere, all or none, under a snapshot and timestamp signed here. */
  accept(submission: Submission, beforeCommit?: BeforeCommit<Published>): Promise<Published> {
    return this.transact(async (attempt) => {
      const roles = openSubmission(attempt.state, submission, attempt.now);
      return planOf(attempt, { roles, contents: submission.contents }, (published) => published, beforeCommit);
    });
  }

  /**
   * Signs a new timestamp, and every other role but the root that is past half its time. A role whose keys are not
   * here or cannot be unlocked only gets a warning. With `ifDue`, the timestamp too waits for half its time.
   */
  renew({ ifDue = false } = {}): Promise<Published> {
    return this.transact(async (attempt) => {
      const { state, signers, now } = attempt;
      const due = (name: string, signed?: { expires: string }): boolean =>
        signed !== undefined && isDue(now, state.settings, name, signed.expires);
      const roles = new Map<string, Envelope>();
      const warnings: string[] = [];
      const warn = (name: string, expires: string | undefined, why: string): number =>
        warnings.push(`Role "${name}" is valid until ${expires} and was not renewed. ${why}`);
      const { root, snapshot, timestamp } = state.parts;
      for (const { name, expires } of everyRole(state)) {
        if (expires === undefined || !outlives(now, state.settings, name, expires)) continue;
        warnings.push(`Role "${name}" was signed until ${expires}, beyond its lifetime. Check the signers' clocks.`);
      }
      if (due('root', root)) warn('root', root.expires, 'Run "tufguard repo renew root" with its keys.');
      for (const { grant, signed } of state.roles().filter((role) => due(role.grant.name, role.signed))) {
        const draft = new Draft(state, signers, now, true);
        draft.role(grant.name).resign = true;
        try {
          signers.require(grant);
          for (const [name, envelope] of (await propose(draft)).roles) roles.set(name, envelope);
        } catch (error) {
          if (!(error instanceof TufguardError)) throw error;
          warn(grant.name, signed?.expires, error.message);
        }
      }
      if (ifDue && roles.size === 0 && !due('snapshot', snapshot) && !due('timestamp', timestamp)) {
        return { result: { ...NOTHING, warnings } };
      }
      const proposal = { roles, contents: new Map<string, never>(), keepSnapshot: true };
      return planOf(attempt, proposal, (published) => ({
        ...published,
        warnings: [...warnings, ...published.warnings],
      }));
    });
  }

  /** Deletes snapshots, roles and indexes that were replaced longer ago than the grace period. Needs no keys. */
  async prune(): Promise<number> {
    for (let deleted = 0; ;) {
      const round = await this.transact(({ state, now }) => prunable(state, this.storage, now));
      if (round === undefined) return deleted;
      deleted += round;
    }
  }

  /** Changes settings. They apply to what is signed from now on. */
  configure(options: SettingsOptions): Promise<Settings> {
    return this.transact(({ state }) => reconfigured(state, options));
  }

  async #isStale(state: State, error: TufguardError): Promise<boolean> {
    return error.code === 'REPOSITORY_DAMAGED' && (await this.storage.revision()) !== state.parts.revision;
  }
}
