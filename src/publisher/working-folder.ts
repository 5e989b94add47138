import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { TufguardError, usage } from '../base/errors.js';
import { readIfPresent } from '../base/files.js';
import { Keyring } from '../signing/keyring.js';
import type { KeyType, PassphraseSource } from '../signing/signer.js';
import { type Key, type RoleType, TOP_LEVEL_ROLES } from '../tuf/metadata.js';
import { type Change, describeChange } from './asked/changes.js';
import { type Batch, Staging } from './asked/staging-area.js';
import { checkFirstRoot, deliver, type Remote, remoteState, submit, usesRemote } from './ceremony/remote.js';
import { exportRequest, mergeRequests, type SigningRequest } from './ceremony/signing-request.js';
import { Draft } from './draft/draft.js';
import { ecosystemNamed } from './ecosystems/by-name.js';
import type { Ecosystem } from './ecosystems/contract.js';
import type { Published } from './signing/publish-proposal.js';
import {
  type CreateOptions,
  firstSettings,
  NOTHING,
  planOf,
  propose,
  repositoryExists,
  SigningRepository,
} from './signing/repository.js';
import { Signers } from './signing/signers.js';
import { DATABASE_FILE, FolderStorage } from './storage/on-disk.js';
import type { State } from './storage/published-state.js';
import { parseSettings, SETTINGS_FILE } from './storage/settings.js';
import type { Storage, Write } from './storage/storage.js';

export interface FolderOptions {
  /** Asked once for each key, and only when that key has to sign. */
  readonly passphrase: PassphraseSource;
  /** The clock, for tests. */
  readonly now?: () => Date;
  /** Where the repository is, if not in the folder. The folder then gives only keys and staged changes. */
  readonly storage?: Storage;
}

/** Tells which staged change stands in the way, since it was fine when it was staged. */
async function replay(draft: Draft, batches: readonly Batch[]): Promise<boolean> {
  let changed = false;
  for (const change of batches.flatMap(({ changes }) => changes)) {
    try {
      changed = (await draft.apply(change)) || changed;
    } catch (error) {
      if (!(error instanceof TufguardError)) throw error;
      const details = [...error.details, `Staged change: ${describeChange(change)}. "tufguard repo reset" drops all.`];
      throw new TufguardError(error.code, error.message, {
        subject: error.subject,
        details,
        hint: error.hint,
        cause: error,
      });
    }
  }
  return changed;
}

/** A folder with keys and staged changes, and unless it is a delegate's, the repository itself. */
export class RepositoryFolder {
  readonly dir: string;
  readonly keyring: Keyring;

  readonly staging: Staging;
  readonly now: () => Date;
  readonly #repository: SigningRepository;
  readonly #isElsewhere: boolean;
  #preview: { state: State; ids: string[]; draft: Draft } | undefined;
  #turn: Promise<unknown> = Promise.resolve();

  constructor(dir: string, options: FolderOptions) {
    const storage = new FolderStorage(dir);
    this.dir = storage.dir;
    this.now = options.now ?? (() => new Date());
    this.keyring = new Keyring(join(this.dir, 'keys'), options.passphrase);
    this.#repository = new SigningRepository(options.storage ?? storage, this.keyring, this.now);
    this.#isElsewhere = options.storage !== undefined;
    this.staging = new Staging(this.dir);
  }

  /** Refuses a copy that was left behind: signing on it would fork the repository. */
  get repository(): SigningRepository {
    if (!this.isCopy) return this.#repository;
    const hint = `Give --database, or use "tufguard repo publish --server <url>". If the database is lost, delete ${DATABASE_FILE} and remote.json.`;
    throw usage('This repository was moved to a database, and the copy in this folder may be out of date.', hint);
  }

  /** Whether the repository lives in a database, and this is what was imported or exported. */
  get isCopy(): boolean {
    return !this.#isElsewhere && existsSync(join(this.dir, DATABASE_FILE));
  }

  /** Looks at the repository, or at its copy, and signs nothing. */
  reading<T>(task: (state: State) => T | Promise<T>): Promise<T> {
    return this.#repository.reading(task);
  }

  /** False for a folder that has only keys, or that publishes through a server. */
  async holdsRepository(): Promise<boolean> {
    if (this.#isElsewhere) return this.reading((state) => (checkFirstRoot(this.dir, state, 'database'), true));
    await this.#repository.storage.revision();
    const onlyKeys = !existsSync(join(this.dir, SETTINGS_FILE)) && existsSync(this.keyring.dir);
    return !onlyKeys && !usesRemote(this.dir);
  }

  async ecosystem(): Promise<Ecosystem> {
    if (await this.holdsRepository()) return (await this.repository.state()).ecosystem;
    const settings = readIfPresent(join(this.dir, SETTINGS_FILE));
    return ecosystemNamed(settings ? parseSettings(settings).ecosystem : 'npm');
  }

  /** Uses the keys that the folder has for a role, and makes those that are lacking. */
  async init(options: CreateOptions & { readonly keyType?: KeyType }): Promise<void> {
    // Bad options are refused before any key is made.
    firstSettings(options);
    await this.#repository.storage.revision();
    if (existsSync(join(this.dir, SETTINGS_FILE))) throw repositoryExists();
    const known = this.keyring.list();
    const keysOf = async (role: RoleType): Promise<[RoleType, Key[]]> => {
      const keys = known.filter((entry) => entry.role === role).map(({ key }) => key);
      while (keys.length < (options.thresholds?.[role] ?? 1))
        keys.push((await this.keyring.generate(role, options.keyType)).key);
      return [role, keys];
    };
    const keys = Object.fromEntries(await Promise.all(TOP_LEVEL_ROLES.map(keysOf))) as Record<RoleType, Key[]>;
    await this.repository.create(keys, options);
  }

  /** The repository with the staged changes applied, if it is here. */
  async preview(): Promise<Draft | undefined> {
    if (!(await this.holdsRepository())) return undefined;
    return this.repository.reading(async (state) => this.#draft(state, await this.staging.batches()));
  }

  /** Stages all the changes or none. They are tried out first, so that a mistake shows now. */
  stage(changes: readonly Change[]): Promise<void> {
    const staged = this.#turn.then(async () => {
      if (!(await this.holdsRepository())) return void (await this.staging.add(changes));
      const preview = await this.repository.reading(async (state) => {
        const ids = await this.staging.ids();
        const known = this.#preview;
        this.#preview = undefined;
        const isCurrent = known?.state === state && known.ids.join() === ids.join();
        const draft = isCurrent ? known.draft : await this.#draft(state, await this.staging.batches(ids));
        for (const change of changes) await draft.apply(change);
        return { state, ids, draft };
      });
      this.#preview = { ...preview, ids: [...preview.ids, await this.staging.add(changes)] };
    });
    this.#turn = staged.catch(() => undefined);
    return staged;
  }

  /** Signs and writes what is staged, all or nothing. */
  async publish(): Promise<Published> {
    const { repository } = this;
    if (!this.#isElsewhere && usesRemote(this.dir)) {
      const hint = 'Add --server <url>. If the repository is in this folder again, delete its remote.json.';
      throw usage('This folder publishes through a server.', hint);
    }
    let batches: Batch[] = [];
    const published = await repository.transact(async (attempt) => {
      batches = await this.staging.batches();
      const draft = new Draft(attempt.state, attempt.signers, attempt.now, true);
      const unstage = this.#unstaging(batches);
      if (await replay(draft, batches))
        return planOf(
          attempt,
          await propose(draft),
          (published) => published,
          () => unstage,
        );
      return { result: NOTHING, steps: unstage.length > 0 ? [unstage] : undefined };
    });
    if (this.#isElsewhere) await this.staging.remove(batches);
    return published;
  }

  /** Signs and writes changes past the staged ones, all or nothing. */
  publishNow(changes: readonly Change[]): Promise<Published> {
    return this.repository.transact(async (attempt) => {
      const draft = new Draft(attempt.state, attempt.signers, attempt.now, true);
      for (const change of changes) await draft.apply(change);
      return planOf(attempt, await propose(draft), (published) => published);
    });
  }

  /** Signs what is staged against a server's state, and has the server publish it. */
  async publishTo(remote: Remote): Promise<Published> {
    const batches = await this.staging.batches();
    const published = await submit(this.dir, remote, (state) => this.#draft(state, batches));
    await this.staging.remove(batches);
    return published ?? NOTHING;
  }

  /** Writes the roles that the staged changes lead to, unsigned. The changes stay staged. */
  async exportRequest(file: string, remote?: Remote): Promise<SigningRequest> {
    const write = async (state: State): Promise<SigningRequest> => {
      const batches = await this.staging.batches();
      return exportRequest(
        file,
        await this.#draft(state, batches),
        batches.map(({ id }) => id),
      );
    };
    return remote ? write(await remoteState(this.dir, remote)) : this.repository.reading(write);
  }

  /** Publishes an exported request from its signed copies. */
  async publishSigned(files: readonly string[], remote?: Remote): Promise<Published> {
    const submission = mergeRequests(files);
    const batches = await this.staging.batches(submission.staged);
    const published = remote
      ? await deliver(this.dir, remote, await remoteState(this.dir, remote), submission)
      : await this.repository.accept(submission, () => this.#unstaging(batches));
    await this.staging.remove(batches);
    return published;
  }

  /** Only a commit to this folder can unstage them as it publishes them. */
  #unstaging(batches: readonly Batch[]): Write[] {
    return this.#isElsewhere ? [] : this.staging.removal(batches);
  }

  async #draft(state: State, batches: readonly Batch[]): Promise<Draft> {
    const draft = new Draft(state, new Signers(this.keyring), this.now(), false);
    await replay(draft, batches);
    return draft;
  }
}
