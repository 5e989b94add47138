/** Gets what readers want from upstream to the keeper, within the limits, and once however many want it. */
import { dict, memo, own } from '../../base/data.js';
import { asTufguardError, codeOf, TufguardError } from '../../base/errors.js';
import { archiveTarget, registrySpec } from '../../base/npm/names.js';
import { originOf, type Want, whyWithheld } from '../../base/npm/origin.js';
import { type Manifest, type Packument, pickVersion } from '../../base/npm/packument.js';
import { count } from '../../base/terminal.js';
import { tombstonePath, versionRevoked } from '../../publisher/asked/refusals.js';
import { emptyIndex, followedIndex, type Rules } from '../../publisher/mirror/followed-index.js';
import { signedIndex } from '../../publisher/mirror/holdings.js';
import { installedWith } from '../../publisher/mirror/installed-with.js';
import type { State } from '../../publisher/storage/published-state.js';
import type { StorageReader } from '../../publisher/storage/storage.js';
import { RateLimit } from '../limits.js';
import type { Keeper, KeeperContext } from './keeper.js';
import { ownName } from './names.js';
import { usedBytes } from './quota.js';
import type { UpstreamConfig } from './settings.js';
import type { Source } from './source.js';

/** Requests to upstream at once, for indexes and for archives each. */
const AT_ONCE = 32;
/** Ranges in one tree. The largest real ones have a few thousand. */
const MOST_VISITS = 20_000;

/** Lets a number of tasks run at a time. */
class Slots {
  #free = AT_ONCE;
  readonly #queue: (() => void)[] = [];

  async run<T>(task: () => Promise<T>): Promise<T> {
    if (this.#free > 0) this.#free--;
    else await new Promise<void>((resolve) => this.#queue.push(resolve));
    try {
      return await task();
    } finally {
      const next = this.#queue.shift();
      if (next) next();
      else this.#free++;
    }
  }
}

export interface FetcherContext extends Pick<KeeperContext, 'names' | 'rules'> {
  readonly config: UpstreamConfig;
  readonly reader: StorageReader;
  readonly source: Source;
  readonly keeper: Keeper;
  state(): Promise<State>;
  /** Hears of each index that is signed as upstream has it. */
  checked(name: string, etag: string | undefined): void;
}

/** Something that was handed to the keeper. */
interface Handed {
  readonly signed?: Promise<void>;
}

/** The repository as an errand goes by it. The keeper checks everything again, so it need not be the newest. */
interface View {
  readonly state: State;
  readonly rules: (name: string) => Rules;
  readonly used: number;
}

/** One request of a reader. */
interface Errand {
  seen?: { readonly batches: number; readonly view: Promise<View> };
  readonly client: string;
  readonly visits: Map<string, Promise<Handed[]>>;
  readonly indexes: Map<string, Promise<Handed>>;
  /** After this, asking upstream for the rest would only make the reader wait. */
  outage?: TufguardError;
}

/** What a range comes to. It holds no whole index, since thousands may wait for their turn to download. */
interface Choice {
  readonly version: string;
  readonly manifest: Manifest;
  readonly time: unknown;
  readonly isKept: boolean;
}

const absent = (what: string): TufguardError =>
  new TufguardError('NOT_FOUND', `Neither this registry nor its upstream has ${what}.`, {
    hint: 'Check the name and the version.',
  });

export class Fetcher {
  readonly rate: RateLimit;
  readonly #context: FetcherContext;
  readonly #slots = { views: new Slots(), indexes: new Slots(), archives: new Slots() };
  readonly #underWay = new Map<string, Promise<Handed>>();

  constructor(context: FetcherContext) {
    this.#context = context;
    this.rate = new RateLimit(context.config.fetchesPerMinute, 'upstream request');
  }

  /** Resolves when all that can be signed is, with the reason for each want that is not. */
  async supply(wants: readonly Want[], client: string): Promise<(TufguardError | undefined)[]> {
    const errand: Errand = { client, visits: new Map(), indexes: new Map() };
    const asked = wants.map((want) => this.#visit(errand, want));
    // The map grows while it is walked. A dependency that fails is reported when the client asks for it by name.
    for (const visit of errand.visits.values()) await visit.catch(() => undefined);
    await this.#context.keeper.flush();
    const signed = async (visit: Promise<Handed[]>): Promise<undefined> => {
      for (const handed of await visit) await handed.signed;
      return undefined;
    };
    return Promise.all(asked.map((visit) => signed(visit).catch(asTufguardError)));
  }

  #visit(errand: Errand, want: Want): Promise<Handed[]> {
    return memo(errand.visits, `${want.name} ${want.range} ${want.tree}`, () => {
      const visit = this.#resolve(errand, want);
      visit.catch(() => undefined);
      return visit;
    });
  }

  async #resolve(errand: Errand, { name, range, tree }: Want): Promise<Handed[]> {
    const handed: Handed[] = [];
    // Nor are its dependencies followed: they may be private packages of yet another registry.
    if (await this.#context.names.isOurs((await this.#view(errand)).state, name)) throw ownName(name);
    let picked = await this.#pick(errand, name, range);
    if (picked instanceof TufguardError) {
      handed.push(await memo(errand.indexes, name, () => this.#index(errand, name)));
      picked = await this.#pick(errand, name, range);
    }
    if (picked instanceof TufguardError) throw picked;
    if (!picked) return handed;
    for (const { name: dependency, spec } of tree && errand.visits.size < MOST_VISITS
      ? installedWith(picked.manifest)
      : []) {
      const wanted = registrySpec(dependency, spec);
      if (wanted) void this.#visit(errand, { ...wanted, tree });
    }
    if (picked.isKept) return handed;
    return [...handed, await this.#archive(errand, name, picked)];
  }

  /** Resolves a range in the index as it will be signed. Undefined if only the index is wanted, and it is there. */
  #pick(errand: Errand, name: string, range: string | undefined): Promise<Choice | TufguardError | undefined> {
    const { keeper } = this.#context;
    return this.#slots.views.run(async () => {
      // In this order, so that an offer which is committed meanwhile is not missed in both places.
      const offer = keeper.offer(name);
      const { state, rules } = await this.#view(errand);
      const signed = await signedIndex(state, name);
      const index: Packument | undefined = offer
        ? followedIndex(signed ?? emptyIndex(name), offer, rules(name))
        : signed;
      if (!index) return absent(name);
      if (range === undefined) return undefined;
      const version = pickVersion(index, range);
      if (version === undefined) return whyWithheld(index, range) ?? absent(`${name}@${range}`);
      const isKept = originOf(index)?.kept.includes(version) ?? true;
      return { version, manifest: index.versions[version] as Manifest, time: own(dict(index.time), version), isKept };
    });
  }

  #index(errand: Errand, name: string): Promise<Handed> {
    const { source, keeper } = this.#context;
    return this.#once(errand, name, this.#slots.indexes, async ({ rules }) => {
      const { offer, etag } = await source.offer(name);
      const isEmpty = Object.keys(offer?.versions ?? {}).length === 0;
      // Nothing is stored for a name that does not exist, unless an advisory tells what became of it.
      if (isEmpty && rules(name).malware.length === 0) return {};
      const { signed } = await keeper.add(name, { offer });
      signed.then(
        () => this.#context.checked(name, etag),
        () => undefined,
      );
      return { signed };
    });
  }

  #archive(errand: Errand, name: string, { version, manifest, time }: Choice): Promise<Handed> {
    const { source, keeper, config } = this.#context;
    const target = archiveTarget(name, version);
    return this.#once(errand, target, this.#slots.archives, async ({ state }, room) => {
      if (await state.find(target)) return {};
      if (await state.parts.storage.read(tombstonePath(target))) throw versionRevoked(`${name}@${version}`);
      const blob = await source
        .archive(name, version, manifest, time, Math.min(config.archiveBytes, room))
        .catch((error) => {
          throw codeOf(error) === 'TOO_LARGE' && room < config.archiveBytes ? this.#full() : error;
        });
      return keeper.add(name, { archive: [version, blob] });
    });
  }

  /** Readers share a fetch until what it brought is signed. */
  #once(
    errand: Errand,
    key: string,
    slots: Slots,
    fetch: (view: View, room: number) => Promise<Handed>,
  ): Promise<Handed> {
    return memo(this.#underWay, key, () => {
      this.rate.take(errand.client);
      const handed = slots.run(async () => {
        if (errand.outage) throw errand.outage;
        const view = await this.#view(errand);
        const room = this.#context.config.quotaBytes - this.#context.keeper.held - view.used;
        if (room <= 0) throw this.#full();
        return fetch(view, room);
      });
      void handed
        .then(({ signed }) => signed)
        .catch((error) => codeOf(error) === 'UPSTREAM_UNREACHABLE' && (errand.outage = asTufguardError(error)))
        .finally(() => this.#underWay.delete(key));
      return handed;
    });
  }

  /** Read once for each commit, and not for each of a tree's thousand steps. */
  #view(errand: Errand): Promise<View> {
    const context = this.#context;
    const { batches } = context.keeper;
    const read = async (): Promise<View> => {
      const [state, rules, used] = await Promise.all([context.state(), context.rules(), usedBytes(context.reader)]);
      return { state, rules, used };
    };
    if (errand.seen?.batches !== batches) errand.seen = { batches, view: read() };
    return errand.seen.view;
  }

  #full(): TufguardError {
    const message = `There is no room left in the ${count(this.#context.config.quotaBytes, 'byte')} that the registry may store from upstream.`;
    return new TufguardError('QUOTA_EXCEEDED', message, {
      hint: "Ask the registry's operator to raise upstream.quotaBytes.",
    });
  }
}
