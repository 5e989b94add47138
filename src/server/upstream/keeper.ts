/** Signs what came from upstream, many packages to a commit. Every rule is applied again to the state that it commits on. */
import { rm } from 'node:fs/promises';
import { inBackground, memo } from '../../base/data.js';
import { asTufguardError, TufguardError } from '../../base/errors.js';
import type { Packument } from '../../base/npm/packument.js';
import type { Blob } from '../../publisher/asked/content.js';
import { Draft } from '../../publisher/draft/draft.js';
import type { Rules } from '../../publisher/mirror/followed-index.js';
import type { Published } from '../../publisher/signing/publish-proposal.js';
import { type Attempt, planOf, propose } from '../../publisher/signing/repository.js';
import type { Plan } from '../../publisher/storage/published-state.js';
import type { Write } from '../../publisher/storage/storage.js';
import { shared } from '../cache.js';
import { historyWrites } from '../history.js';
import { describeNote, Edits, type Note } from './edits.js';
import { type Names, ownName } from './names.js';
import { usageWrite } from './quota.js';

/** A commit is made when this much is waiting, which bounds the memory that a large tree takes. */
const BATCH = { packages: 500, bytes: 24 * 1024 * 1024 };
const ACTOR = { issuer: 'tufguard', subject: 'upstream', address: '' };

/** An index as text, which takes a fraction of the memory. The parsed one is used for as long as it lasts. */
class Packed {
  readonly bytes: Buffer;
  #parsed: WeakRef<Packument>;

  constructor(index: Packument) {
    this.bytes = Buffer.from(JSON.stringify(index));
    this.#parsed = new WeakRef(index);
  }

  get index(): Packument {
    const index = this.#parsed.deref() ?? (JSON.parse(this.bytes.toString()) as Packument);
    this.#parsed = new WeakRef(index);
    return index;
  }
}

/** What is to be signed of one package. With neither an offer nor archives, the advisories are applied. */
class Update {
  offer: Packed | undefined;
  readonly archives = new Map<string, Blob>();
  settle: (error?: TufguardError) => void = () => undefined;
  readonly signed = new Promise<void>((resolve, reject) => {
    this.settle = (error) => (error ? reject(error) : resolve());
  });
}

type Batch = readonly (readonly [name: string, Update])[];

interface Outcome {
  readonly failures: Map<string, TufguardError>;
  readonly notes: readonly Note[];
}

export interface KeeperContext {
  readonly names: Names;
  transact<T>(plan: (attempt: Attempt) => Promise<Plan<T>>): Promise<T>;
  /** The rules in force now. */
  rules(): Promise<(name: string) => Rules>;
  tell(notes: readonly Note[]): void;
}

export class Keeper {
  /** The bytes that wait to be committed. */
  held = 0;
  /** Counts the batches that are done, so that others can tell when to look at the storage again. */
  batches = 0;
  /** Commits all that was added before the call. It does not fail: each update hears of its own failure. */
  readonly flush = shared(() => this.#flush());
  readonly #context: KeeperContext;
  #waiting = new Map<string, Update>();
  #committing = new Map<string, Update>();

  constructor(context: KeeperContext) {
    this.#context = context;
  }

  /** Upstream's index, if one is on its way to being signed. */
  offer(name: string): Packument | undefined {
    return (this.#waiting.get(name)?.offer ?? this.#committing.get(name)?.offer)?.index;
  }

  /** Resolves when there is room for more. `signed` settles with the commit. */
  async add(name: string, what: { offer?: Packument; archive?: [string, Blob] } = {}): Promise<Pick<Update, 'signed'>> {
    const update = memo(this.#waiting, name, () => new Update());
    inBackground(update.signed);
    if (what.offer) this.held += (update.offer = new Packed(what.offer)).bytes.length;
    if (what.archive) update.archives.set(...what.archive);
    this.held += what.archive?.[1].length ?? 0;
    if (this.held > BATCH.bytes || this.#waiting.size >= BATCH.packages) await this.flush();
    return { signed: update.signed };
  }

  async #flush(): Promise<void> {
    const [batch, bytes] = [this.#waiting, this.held];
    if (batch.size === 0) return;
    [this.#committing, this.#waiting] = [batch, new Map<string, Update>()];
    await this.#commit([...batch]);
    this.#committing = new Map();
    this.held -= bytes;
    this.batches++;
    for (const { content } of [...batch.values()].flatMap(({ archives }) => [...archives.values()])) {
      if (content && 'file' in content) await rm(content.file, { force: true }).catch(() => undefined);
    }
  }

  async #commit(batch: Batch): Promise<void> {
    try {
      let outcome: Outcome | undefined;
      while (!outcome) outcome = await this.#context.transact((attempt) => this.#plan(attempt, batch));
      this.#context.tell(outcome.notes);
      for (const [name, update] of batch) update.settle(outcome.failures.get(name));
    } catch (cause) {
      const error = asTufguardError(cause);
      if (batch.length === 1 || error.code.endsWith('_FAILED'))
        return batch.forEach(([, update]) => update.settle(error));
      // The refusal of a whole commit may be one package's fault, which the others must not pay for.
      for (const half of [batch.slice(0, batch.length >> 1), batch.slice(batch.length >> 1)]) await this.#commit(half);
    }
  }

  /** Has no result if it only cleared the way, and must be planned again. */
  async #plan(attempt: Attempt, batch: Batch): Promise<Plan<Outcome | undefined>> {
    const { state, signers, now } = attempt;
    const { names } = this.#context;
    const edits = new Edits(new Draft(state, signers, now, true));
    const outcome: Outcome = { failures: new Map(), notes: edits.notes };
    const rules = await this.#context.rules();
    for (const [name, { offer, archives }] of batch) {
      try {
        // An advisory also reaches what came from upstream before its scope was declared.
        const isOurs =
          offer || archives.size > 0
            ? await names.isOurs(state, name)
            : (await names.source(state, name)) !== 'upstream';
        if (isOurs) throw ownName(name);
        await edits.follow(name, offer?.index, archives, rules(name));
      } catch (error) {
        if (!(error instanceof TufguardError) || /_(DAMAGED|FAILED)$/.test(error.code)) throw error;
        outcome.failures.set(name, error);
      }
    }
    if (edits.tombstones.length > 0) return { result: undefined, steps: [edits.tombstones] };
    if (!edits.isChanged) return { result: outcome };
    const proposal = await propose(edits.draft);
    const records = async ({ versions }: Published): Promise<Write[]> => {
      const stamp = { ...ACTOR, time: now.toISOString(), timestamp: versions.timestamp ?? 0 };
      const entries = edits.notes.map((note) => ({ ...stamp, change: describeNote(note) }));
      const metadata = JSON.stringify([state.parts.meta, ...proposal.roles.values()]).length;
      return [
        ...edits.writes,
        ...(entries.length > 0 ? await historyWrites(state.parts.storage, entries) : []),
        await usageWrite(state, now, edits.added, edits.replaced + metadata),
      ];
    };
    return { ...(await planOf(attempt, proposal, (published) => published, records)), result: outcome };
  }
}
