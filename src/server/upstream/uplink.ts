/** A repository's link to its upstream: what `serve --upstream` adds to a site. */
import { setTimeout as sleep } from 'node:timers/promises';
import { inBackground } from '../../base/data.js';
import { asTufguardError, TufguardError, usage } from '../../base/errors.js';
import { originOf } from '../../base/npm/origin.js';
import { sameJson } from '../../base/sorted-json.js';
import type { PackageChange } from '../../publisher/asked/changes.js';
import type { Ecosystem } from '../../publisher/ecosystems/contract.js';
import type { Rules } from '../../publisher/mirror/followed-index.js';
import { allNames, signedIndex } from '../../publisher/mirror/holdings.js';
import type { State } from '../../publisher/storage/published-state.js';
import type { StorageReader } from '../../publisher/storage/storage.js';
import { log, logFailure } from '../log.js';
import type { Writer } from '../writer.js';
import { Advisories } from './advisories.js';
import { readDecisions } from './decisions.js';
import { describeNote, type Note } from './edits.js';
import { Fetcher } from './fetcher.js';
import { Keeper } from './keeper.js';
import { Names } from './names.js';
import { OsvFeed } from './osv.js';
import { usedBytes } from './quota.js';
import { Refresher } from './refresher.js';
import { isUrl, type UpstreamConfig } from './settings.js';
import { Source } from './source.js';

const ROUND_MS = 1000;
/** The least time between two readings of the feed. A large one is read less often, to keep that to 1% of the time. */
const FEED_MS = { local: 5000, remote: 60_000 };

/** What the link needs of its site. */
export interface Host {
  readonly writer: Writer;
  readonly name: string;
  readonly dir: string;
  readonly ecosystem: Ecosystem;
  readonly reader: StorageReader;
  readonly state: () => Promise<State>;
}

export interface UplinkStatus {
  /** `ok`, or the code of the last failure. */
  readonly upstream: string;
  /** Likewise, of reading the feed and revoking what it lists. Undefined without a feed. */
  readonly malware: string | undefined;
  /** When that last succeeded, in milliseconds. */
  readonly malwareReadAt: number | undefined;
  readonly advisories: number;
  readonly refreshes: number;
  /** Since this process started. */
  readonly events: Readonly<Record<Note['kind'], number>>;
}

export class Uplink {
  readonly config: UpstreamConfig;
  readonly names: Names;
  readonly source: Source;
  readonly fetcher: Fetcher;
  readonly #keeper: Keeper;
  readonly #host: Host;
  readonly #refresher: Refresher;
  readonly #advisories = new Advisories();
  readonly #feed: OsvFeed | undefined;
  readonly #events = { fetched: 0, revoked: 0, restored: 0, changed: 0, removed: 0 };
  readonly #closed = new AbortController();
  readonly #loops: Promise<void>[] = [];
  /** The snapshot and the advisories that were last found to agree. */
  #applied: string | undefined;
  #malware = 'ok';
  #malwareReadAt: number | undefined;

  constructor(config: UpstreamConfig, host: Host) {
    if (host.ecosystem.name !== 'npm')
      throw usage('Only an npm repository can have an upstream.', 'Use "tufguard repo mirror".');
    this.config = config;
    this.#host = host;
    const { reader, state } = host;
    const names = (this.names = new Names(
      config.own.flatMap((glob) => host.ecosystem.patterns(glob)),
      reader,
    ));
    const source = (this.source = new Source(config, host.name, host.dir));
    const rules = this.#rules.bind(this);
    this.#keeper = new Keeper({
      names,
      rules,
      transact: (plan) => host.writer.transact(plan),
      tell: (notes) => this.#tell(notes),
    });
    const context = { config, reader, state, names, source, rules, keeper: this.#keeper };
    this.#refresher = new Refresher(context, host.name);
    this.fetcher = new Fetcher({ ...context, checked: (name, etag) => this.#refresher.checked(name, etag) });
    host.writer.check = (changes) => this.#check(changes);
    this.#feed = config.malware === undefined ? undefined : new OsvFeed(config.malware, source.http);
  }

  /** Resolves once the feed has been tried, so that no request is answered without it. */
  async start(): Promise<void> {
    if (this.#feed) this.#repeat(await this.#readFeed(this.#feed), this.#readFeed.bind(this, this.#feed));
    this.#repeat(ROUND_MS, async () => ((await this.#refresher.round()) ? 0 : ROUND_MS));
  }

  get status(): UplinkStatus {
    return {
      upstream: this.source.status,
      malware: this.#feed && this.#malware,
      malwareReadAt: this.#malwareReadAt,
      advisories: this.#advisories.size,
      refreshes: this.#refresher.checks,
      events: this.#events,
    };
  }

  usedBytes(): Promise<number> {
    return usedBytes(this.#host.reader);
  }

  /** A token may revoke a version that came from upstream. Any other change to its package is upstream's to make. */
  async #check(changes: readonly PackageChange[]): Promise<void> {
    const state = await this.#host.state();
    for (const { name } of changes.filter(({ type }) => type !== 'revoke')) {
      if ((await this.names.source(state, name)) !== 'upstream') continue;
      if ((await readDecisions(this.#host.reader)).claimed.includes(name)) continue;
      throw new TufguardError('FORBIDDEN', `${name} came from upstream, and projects here may rely on that.`, {
        hint: `Choose another name, or ask the registry's operator to run "tufguard upstream claim ${name}".`,
      });
    }
  }

  async close(): Promise<void> {
    this.#closed.abort();
    await this.source.close();
    await Promise.all(this.#loops);
    await this.#keeper.flush();
    this.source.removeFiles();
  }

  async #rules(): Promise<(name: string) => Rules> {
    const { reader } = this.#host;
    const [{ allowed }] = await Promise.all([readDecisions(reader), this.#advisories.load(reader)]);
    const common = { now: new Date(), minimumAge: this.config.minimumAge, allowed };
    return (name) => ({ ...common, malware: this.#advisories.on(name) });
  }

  /** `task` resolves to the wait before its next run. */
  #repeat(firstMs: number, task: () => Promise<number>): void {
    const { signal } = this.#closed;
    const failed = (error: unknown): number => {
      if (!signal.aborted) logFailure('refresh-failed', error, { repository: this.#host.name });
      return 10 * ROUND_MS;
    };
    const loop = async (): Promise<void> => {
      for (let ms = firstMs; await sleep(ms, true, { signal }).catch(() => false);) ms = await task().catch(failed);
    };
    this.#loops.push(loop());
  }

  async #readFeed(feed: OsvFeed): Promise<number> {
    const { name: repository, reader } = this.#host;
    const started = Date.now();
    const failures: unknown[] = [];
    await feed
      .read(async (reports) => {
        if (reports.length > 0) await this.#host.writer.transact(() => this.#advisories.plan(reader, reports));
      })
      .catch((error) => failures.push(error));
    const took = Date.now() - started;
    // Also after a failure, to finish what an earlier run, or another replica, began.
    await this.#applyAdvisories().catch((error) => failures.push(error));
    const status = failures.length === 0 ? 'ok' : asTufguardError(failures[0]).code;
    if (status === 'ok' && (this.#malware !== 'ok' || this.#malwareReadAt === undefined)) {
      log('info', 'malware-feed-read', { repository, advisories: this.#advisories.size });
    } else if (status !== this.#malware && !this.#closed.signal.aborted) {
      logFailure('malware-feed-failed', failures[0], { repository });
    }
    this.#malware = status;
    if (status === 'ok') this.#malwareReadAt = Date.now();
    const least = isUrl(this.config.malware ?? '') ? FEED_MS.remote : FEED_MS.local;
    return Math.min(Math.max(least, 100 * took), 1000 * this.config.refresh);
  }

  /** Needs nothing from upstream, so a revocation never waits for that. */
  async #applyAdvisories(): Promise<void> {
    const [state, rules] = await Promise.all([this.#host.state(), this.#rules()]);
    const stamp = `${state.parts.snapshot?.version} ${this.#advisories.digest}`;
    if (stamp === this.#applied) return;
    const signing: Promise<void>[] = [];
    for (const name of (await allNames(state)).filter((known) => this.#advisories.mentions(known))) {
      if ((await this.names.source(state, name)) !== 'upstream') continue;
      if (sameJson(originOf(await signedIndex(state, name))?.malware, rules(name).malware)) continue;
      // Versions that an advisory kept out are known only to upstream.
      signing.push((await this.#keeper.add(name)).signed.then(() => this.#refresher.hurry(name)));
      inBackground(signing.at(-1));
    }
    if (signing.length > 0) await this.#keeper.flush();
    await Promise.all(signing);
    this.#applied = stamp;
  }

  #tell(notes: readonly Note[]): void {
    const repository = this.#host.name;
    for (const note of notes) {
      this.#events[note.kind]++;
      if (note.kind !== 'fetched')
        log('warn', `upstream-${note.kind}`, { repository, change: describeNote(note), ...note });
    }
    const versions = notes.filter(({ kind }) => kind === 'fetched').length;
    if (versions > 0) log('info', 'upstream-fetched', { repository, versions });
  }
}
