import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { asTufguardError, codeOf } from '../base/errors.js';
import type { Ecosystem } from '../publisher/ecosystems/contract.js';
import { SigningRepository } from '../publisher/signing/repository.js';
import type { State } from '../publisher/storage/published-state.js';
import type { StorageReader } from '../publisher/storage/storage.js';
import { Keyring } from '../signing/keyring.js';
import type { PassphraseSource } from '../signing/signer.js';
import { Access } from './access.js';
import { type Cache, cachedReader, shared } from './cache.js';
import type { SiteConfig } from './config.js';
import { Checks } from './health.js';
import { log, logFailure } from './log.js';
import type { Metrics } from './metrics.js';
import { isWrongSecret, OnlineKeys } from './online-keys.js';
import type { OpenStorage } from './storage.js';
import { Uplink } from './upstream/uplink.js';
import { Writer } from './writer.js';

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;
/** A key service that hangs must not keep the server from serving. */
const START_MS = 10_000;

export interface Services {
  readonly cache: Cache;
  readonly metrics: Metrics;
}

/** One repository on a server, with its own storage, keys and tokens. */
export class Site {
  config: SiteConfig;
  readonly storage: OpenStorage;
  readonly reader: StorageReader;
  readonly cache: Cache;
  /** Starts its keys in the cache. After a reload, its name may be that of another repository. */
  readonly id = randomUUID();
  access: Access;
  readonly checks: Checks;
  readonly writer: Writer;
  /** Set if the repository has an upstream. */
  readonly uplink: Uplink | undefined;
  /** The state with every commit that was made before the call. */
  readonly state: () => Promise<State>;
  readonly ecosystem: Ecosystem;
  readonly #repository: SigningRepository;
  readonly #keys: OnlineKeys;
  #renewalFailure: unknown;
  #timer: NodeJS.Timeout | undefined;
  #upkeep = Promise.resolve();
  #tidied = 0;
  #closed = false;

  constructor(config: SiteConfig, storage: OpenStorage, passphrase: PassphraseSource, services: Services) {
    const { name, dir } = config;
    this.config = config;
    this.storage = storage;
    this.ecosystem = storage.ecosystem;
    this.cache = services.cache;
    this.reader = cachedReader(storage, services.cache, `${this.id} stored `);
    this.access = new Access(this.reader, []);
    this.#keys = new OnlineKeys(new Keyring(join(dir, 'keys'), passphrase), name);
    this.#repository = new SigningRepository(storage, this.#keys);
    this.state = shared(() => this.#repository.state());
    this.checks = new Checks({
      repository: name,
      storage,
      state: this.state,
      checkSigner: async () => {
        this.#keys.retryFailed();
        await this.#keys.check(await this.#loadKeys());
      },
      renewalFailure: () => this.#renewalFailure,
    });
    this.writer = new Writer(
      this.#repository,
      name,
      this.ecosystem,
      () => this.#loadKeys(),
      (entries) => services.metrics.committed(name, entries),
    );
    const { ecosystem, reader, state, writer } = this;
    this.uplink = config.upstream && new Uplink(config.upstream, { name, dir, ecosystem, reader, state, writer });
  }

  /** Checks who may read and write under these settings. The result puts them in force, and cannot fail. */
  accessFor(config: SiteConfig): () => void {
    const access = new Access(this.reader, config.issuers);
    // A malformed glob is found now, and not by the first publish.
    for (const glob of config.issuers.flatMap(({ rules }) => rules.flatMap(({ packages }) => packages))) {
      this.ecosystem.patterns(glob);
    }
    return () => {
      [this.config, this.access] = [config, access];
      this.#keys.retryFailed(true);
    };
  }

  /** Unlocks the keys and renews what is due, so that the first request meets valid metadata. */
  async start(): Promise<void> {
    const state = await this.#loadKeys();
    const repository = this.config.name;
    const inTime = (task: Promise<void>): Promise<void> =>
      Promise.race([task, sleep(START_MS, undefined, { ref: false })]);
    await inTime(this.#keys.check(state)).catch((error: unknown) => {
      if (isWrongSecret(error)) throw error;
      log('warn', 'serving-without-signer', { repository, error: asTufguardError(error) });
    });
    // A bucket that is down may come back. A login that is missing will not.
    await inTime(this.storage.probe('read')).catch((error: unknown) => {
      if (codeOf(error)?.startsWith('CONFIG_')) throw error;
    });
    log('info', 'keys-loaded', { repository, roles: this.#keys.roles() });
    if (this.#keys.hasRootKeyNearby(state)) {
      log('warn', 'root-key-on-server', { repository, hint: 'It is not loaded. Move its .pem file off this machine.' });
    }
    await inTime((this.#upkeep = this.#keepUp()));
    await this.uplink?.start();
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#timer);
    await Promise.all([this.#upkeep, this.writer.idle(), this.uplink?.close()]);
    await this.storage.close();
  }

  async #loadKeys(): Promise<State> {
    const state = await this.state();
    await this.#keys.load(state);
    return state;
  }

  /** Every replica does this. The first to find a role due renews it, and the rest find nothing to do. */
  async #keepUp(): Promise<void> {
    const repository = this.config.name;
    let wait = MINUTE / 6;
    try {
      this.#keys.retryFailed();
      const { settings } = await this.#loadKeys();
      // Several tries fit between the half of a role's time and its end.
      wait = Math.min(MINUTE, (Math.min(...Object.values(settings.expiry)) * 1000) / 8);
      const { versions, warnings } = await this.#repository.renew({ ifDue: true });
      this.#renewalFailure = undefined;
      if (versions.timestamp) log('info', 'renewed', { repository, files: Object.keys(versions).length, warnings });
      if (Date.now() - this.#tidied > HOUR) {
        this.#tidied = Date.now();
        for (const message of warnings) log('warn', 'not-renewed', { repository, message });
        // It can take long, so it does not hold up the start.
        this.#upkeep = this.#prune();
      }
    } catch (error) {
      this.#renewalFailure = error;
      wait = Math.min(wait, MINUTE / 6);
      logFailure('renewal-failed', error, { repository });
    }
    if (this.#closed) return;
    const next = (): void => void (this.#upkeep = this.#upkeep.then(() => this.#keepUp()));
    this.#timer = setTimeout(next, wait);
  }

  async #prune(): Promise<void> {
    const repository = this.config.name;
    try {
      const files = await this.#repository.prune();
      if (files > 0) log('info', 'pruned', { repository, files });
    } catch (error) {
      logFailure('pruning-failed', error, { repository });
    }
  }
}
