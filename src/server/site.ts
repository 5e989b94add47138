import { join } from 'node:path';
import { asTufguardError } from '../base/errors.js';
import type { Ecosystem } from '../publisher/ecosystems/contract.js';
import { SigningRepository } from '../publisher/signing/repository.js';
import type { State } from '../publisher/storage/published-state.js';
import type { StorageReader } from '../publisher/storage/storage.js';
import { Keyring } from '../signing/keyring.js';
import type { PassphraseSource } from '../signing/signer.js';
import { Access } from './access.js';
import { type Cache, cachedReader, shared } from './cache.js';
import type { SiteConfig } from './config.js';
import { log, logFailure } from './log.js';
import type { Metrics } from './metrics.js';
import { OnlineKeys } from './online-keys.js';
import type { OpenStorage } from './storage.js';
import { Uplink } from './upstream/uplink.js';
import { Writer } from './writer.js';

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;
/** A signature from a key service costs money, and anyone may ask for the health. */
const SIGNER_CHECK_MS = 10_000;

export interface Services {
  readonly cache: Cache;
  readonly metrics: Metrics;
}

/** `ok`, or the code of the failure. */
export type Health = Record<'storage' | 'signer', string>;

/** One repository on a server, with its own storage, keys and tokens. */
export class Site {
  readonly config: SiteConfig;
  readonly storage: OpenStorage;
  readonly reader: StorageReader;
  readonly cache: Cache;
  readonly access: Access;
  readonly writer: Writer;
  /** Set if the repository has an upstream. */
  readonly uplink: Uplink | undefined;
  /** The state with every commit that was made before the call. */
  readonly state: () => Promise<State>;
  readonly ecosystem: Ecosystem;
  readonly #repository: SigningRepository;
  readonly #keys: OnlineKeys;
  #signerCheck: { at: number; result: Promise<void> } | undefined;
  #timer: NodeJS.Timeout | undefined;
  #upkeep = Promise.resolve();
  #tidied = 0;
  #closed = false;

  constructor(config: SiteConfig, storage: OpenStorage, passphrase: PassphraseSource, services: Services) {
    const { name, dir, issuers } = config;
    this.config = config;
    this.storage = storage;
    this.ecosystem = storage.ecosystem;
    this.cache = services.cache;
    this.reader = cachedReader(storage, services.cache, `${name} stored `);
    this.access = new Access(this.reader, issuers);
    this.#keys = new OnlineKeys(new Keyring(join(dir, 'keys'), passphrase), name);
    this.#repository = new SigningRepository(storage, this.#keys);
    this.state = shared(() => this.#repository.state());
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

  /** Unlocks the keys and renews what is due, so that the first request meets valid metadata. */
  async start(): Promise<void> {
    const state = await this.#loadKeys();
    const { name: repository, issuers } = this.config;
    // A malformed glob is found now, and not by the first publish.
    for (const glob of issuers.flatMap(({ rules }) => rules.flatMap(({ packages }) => packages))) {
      state.ecosystem.patterns(glob);
    }
    await this.#keys.check(state);
    log('info', 'keys-loaded', { repository, roles: this.#keys.roles() });
    if (this.#keys.hasRootKeyNearby(state)) {
      log('warn', 'root-key-on-server', { repository, hint: 'It is not loaded. Move its .pem file off this machine.' });
    }
    await this.#keepUp();
    await this.uplink?.start();
  }

  async health(): Promise<Health> {
    const verdict = (check: Promise<unknown>): Promise<string> =>
      check.then(
        () => 'ok',
        (error: unknown) => asTufguardError(error).code,
      );
    const state = this.state();
    const storage = await verdict(state);
    if (storage !== 'ok') return { storage, signer: 'unknown' };
    if (!this.#signerCheck || Date.now() - this.#signerCheck.at > SIGNER_CHECK_MS) {
      this.#signerCheck = { at: Date.now(), result: this.#loadKeys().then((now) => this.#keys.check(now)) };
    }
    return { storage, signer: await verdict(this.#signerCheck.result) };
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
      if (versions.timestamp) log('info', 'renewed', { repository, files: Object.keys(versions).length });
      if (Date.now() - this.#tidied > HOUR) {
        this.#tidied = Date.now();
        for (const message of warnings) log('warn', 'not-renewed', { repository, message });
        // It can take long, so it does not hold up the start.
        this.#upkeep = this.#prune();
      }
    } catch (error) {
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
