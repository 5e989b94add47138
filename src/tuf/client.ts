import { inBackground, memo, own } from '../base/data.js';
import { TufguardError, undefinedIfMissing } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { count } from '../base/terminal.js';
import { type PathMatching, rolesFor } from './delegations.js';
import { matches } from './hashes.js';
import type { Envelope, MetaFile, Root, Signed, Snapshot, TargetFile, Targets, Timestamp } from './metadata.js';
import { parseMetadata } from './parse.js';
import * as trust from './trust.js';
import type { Authority, Trusted } from './trust.js';

export interface MetadataSource {
  /** The metadata URL, for messages. */
  readonly url: string;
  /** Fetches a file, whose name is URL-encoded already. Rejects with code NOT_FOUND if there is none. */
  fetch(file: string, maxBytes: number): Promise<Uint8Array>;
}

/** Metadata from earlier runs. It is verified again on every read, so a store may lose or corrupt anything. */
export interface MetadataStore {
  /** Stored files of the role, newest first; for a root, just that version. */
  read(role: string, rootVersion?: number): Iterable<Uint8Array>;
  write(role: string, version: number, bytes: Uint8Array): void;
  forget(role: 'timestamp' | 'snapshot'): void;
}

export interface ClientOptions {
  /** The root that trust starts from. */
  readonly root: Uint8Array;
  readonly source: MetadataSource;
  readonly store?: MetadataStore;
  /** The time of this update; the default is when the client is made. */
  readonly now?: Date;
  /** Use the stored root and timestamp, until they expire, and do not ask for newer ones. */
  readonly offline?: boolean;
  /** Ask for the timestamp alongside the next root, which saves a round trip. */
  readonly overlap?: boolean;
  readonly pathMatching?: PathMatching;
  /** If given, expired metadata is reported here and then used. */
  readonly onExpired?: (error: TufguardError) => void;
}

export interface TrustedRole {
  readonly authority: Authority;
  readonly signed: Trusted<Targets>;
  /** The ids of the keys that signed it. */
  signers(): string[];
}

export interface TrustedState {
  readonly root: Trusted<Root>;
  readonly rootBytes: Uint8Array;
  readonly timestamp: Trusted<Timestamp>;
  readonly snapshot: Trusted<Snapshot>;
  readonly targets: TrustedRole;
}

export interface Target extends TargetFile {
  readonly path: string;
  /** The role that signed the target. */
  readonly role: string;
  /** The delegations from `targets` down to that role. */
  readonly chain: readonly TrustedRole[];
}

interface RoleFile {
  readonly envelope: Envelope<Targets>;
  /** Stores a downloaded file once it is trusted. */
  keep?: () => void;
}

/** The first stored file that passes. One that does not is damaged or outdated, and is fetched again. */
function firstValid<T>(files: Iterable<Uint8Array> | undefined, accept: (bytes: Uint8Array) => T): T | undefined {
  for (const bytes of files ?? []) {
    const accepted = attempt(() => accept(bytes));
    if (accepted) return accepted;
  }
  return undefined;
}

function attempt<T>(check: () => T): T | undefined {
  try {
    return check();
  } catch (error) {
    if (error instanceof TufguardError) return undefined;
    throw error;
  }
}

/** One update of one repository: the order of the client workflow. What to trust is decided in trust.ts. */
export class TufClient {
  readonly #options: ClientOptions;
  readonly #now: Date;
  #state: Promise<TrustedState> | undefined;
  readonly #stored = new Map<string, RoleFile | undefined>();
  readonly #downloaded = new Map<string, Promise<RoleFile>>();
  readonly #delegated = new Map<TrustedRole, Map<string, Promise<TrustedRole>>>();

  constructor(options: ClientOptions) {
    this.#options = options;
    this.#now = options.now ?? new Date();
  }

  /** Updates the top-level roles, once. Make a new client to see a later state. */
  refresh(): Promise<TrustedState> {
    return (this.#state ??= this.#update());
  }

  /**
   * 5.6.7: the target as the role of highest priority signed it, or undefined if no role did.
   * `onRole` is told of each role that the answer depends on.
   */
  async find(path: string, onRole?: (role: TrustedRole) => void): Promise<Target | undefined> {
    for await (const target of this.#search(path, false, onRole)) return target;
    return undefined;
  }

  /** The target as each role that is delegated its path signed it, for policies that want several signers. */
  async findAll(path: string): Promise<Target[]> {
    const found: Target[] = [];
    for await (const target of this.#search(path, true)) found.push(target);
    return found;
  }

  /** A role that `parent` delegates to. Its file is fetched and parsed once, and verified once per delegator. */
  async delegate(parent: TrustedRole, role: Omit<Authority, 'keys'>): Promise<TrustedRole> {
    const { root, snapshot } = await this.refresh();
    const roles = memo(this.#delegated, parent, () => new Map<string, Promise<TrustedRole>>());
    return memo(roles, role.name, () => {
      const { name, keyids, threshold } = role;
      return this.#loadRole(root, snapshot, { name, keyids, threshold, keys: parent.signed.delegations?.keys ?? {} });
    });
  }

  async *#search(path: string, everyRole: boolean, onRole?: (role: TrustedRole) => void): AsyncGenerator<Target> {
    const { targets } = await this.refresh();
    const visited = new Set<string>();
    let visits = 0;
    const pending: { above: TrustedRole[]; load: () => Promise<TrustedRole>; name: string }[] = [
      { above: [], name: 'targets', load: () => Promise.resolve(targets) },
    ];
    for (let next = pending.pop(); next; next = pending.pop()) {
      const { above, name } = next;
      // Listing every signer follows each delegation to a role, so that a second delegator cannot vouch for an impostor.
      if (everyRole ? above.some((role) => role.authority.name === name) : visited.has(name)) continue;
      visited.add(name);
      if (++visits > LIMITS.rolesPerLookup) {
        const message = `Looking up ${path} takes more than ${LIMITS.rolesPerLookup} roles.`;
        throw new TufguardError('LIMIT_EXCEEDED', message, {
          hint: "Ask the repository's owner for fewer delegations.",
        });
      }
      const role = await next.load();
      onRole?.(role);
      const chain = [...above, role];
      const file = own(role.signed.targets, path);
      if (file) {
        const { length, hashes, custom, 'x-files': files } = file;
        yield { path, length, hashes, custom, ...(files !== undefined && { 'x-files': files }), role: name, chain };
      }

      const { delegations } = role.signed;
      const children = delegations ? rolesFor(delegations, path, this.#options.pathMatching) : [];
      const terminating = everyRole ? -1 : children.findIndex((child) => child.terminating);
      if (terminating >= 0) {
        children.length = terminating + 1;
        pending.length = 0;
      }
      for (const child of children.reverse()) {
        pending.push({ above: chain, name: child.name, load: () => this.delegate(role, child) });
      }
    }
  }

  async #update(): Promise<TrustedState> {
    const { source, store, offline, overlap } = this.#options;
    const fetchTimestamp = (): Promise<Uint8Array> => source.fetch('timestamp.json', LIMITS.timestampBytes);
    // Read before any request, or the newer files of a parallel install would make an honest answer look like a rollback.
    const before = { timestamp: [...(store?.read('timestamp') ?? [])], snapshot: [...(store?.read('snapshot') ?? [])] };
    const early = overlap && !offline ? fetchTimestamp() : undefined;
    inBackground(early);
    const { root, rootBytes, rotated, reset } = await this.#updateRoot();
    this.#checkFresh('root', root);
    const stored = reset ? { timestamp: [], snapshot: [] } : before;
    // A timestamp fetched before a rotation was seen may predate it.
    const fetch = early && !rotated ? () => early : fetchTimestamp;
    const timestamp = await this.#updateTimestamp(root, stored.timestamp, fetch);
    const snapshot = await this.#updateSnapshot(root, timestamp, stored.snapshot);
    const targets = await this.#loadRole(root, snapshot, trust.authorityOf(root, 'targets'));
    return { root, rootBytes, timestamp, snapshot, targets };
  }

  async #updateRoot(): Promise<{ root: Trusted<Root>; rootBytes: Uint8Array; rotated: boolean; reset: boolean }> {
    const { source, store, offline } = this.#options;
    let rootBytes = this.#options.root;
    let root = trust.trustFirstRoot(parseMetadata('root', rootBytes, 'The trusted root'));
    let reset = false;
    let downloads = 0;
    for (;;) {
      const version = root.version + 1;
      const file = `${version}.root.json`;
      const follow = (bytes: Uint8Array): [Trusted<Root>, Uint8Array] => [
        trust.trustNextRoot(root, parseMetadata('root', bytes, source.url + file)),
        bytes,
      ];
      let next = firstValid(store?.read('root', version), follow);
      if (!next) {
        const bytes = offline ? undefined : await source.fetch(file, LIMITS.rootBytes).catch(undefinedIfMissing);
        if (!bytes) return { root, rootBytes, rotated: downloads > 0, reset };
        if (++downloads > LIMITS.rootRotations) {
          const message = `${source.url} has more than ${LIMITS.rootRotations} new roots.`;
          throw new TufguardError('LIMIT_EXCEEDED', message, { hint: 'Protect the project with a recent root.' });
        }
        next = follow(bytes);
        if (trust.resetsRollbackChecks(root, next[0])) {
          // Before the root is stored, so that a crash in between repeats the reset.
          store?.forget('timestamp');
          store?.forget('snapshot');
          reset = true;
        }
        store?.write('root', version, bytes);
      }
      [root, rootBytes] = next;
    }
  }

  async #updateTimestamp(
    root: Trusted<Root>,
    stored: Uint8Array[],
    fetch: () => Promise<Uint8Array>,
  ): Promise<Trusted<Timestamp>> {
    const { source, store, offline } = this.#options;
    const accept = (bytes: Uint8Array, previous?: Trusted<Timestamp>): Trusted<Timestamp> =>
      trust.trustTimestamp(root, previous, parseMetadata('timestamp', bytes, `${source.url}timestamp.json`));
    const previous = firstValid(stored, (bytes) => accept(bytes));
    if (offline && previous) {
      this.#checkFresh('timestamp', previous);
      return previous;
    }
    const bytes = await fetch();
    const timestamp = accept(bytes, previous);
    this.#checkFresh('timestamp', timestamp);
    if (timestamp !== previous) store?.write('timestamp', timestamp.version, bytes);
    return timestamp;
  }

  async #updateSnapshot(
    root: Trusted<Root>,
    timestamp: Trusted<Timestamp>,
    stored: Uint8Array[],
  ): Promise<Trusted<Snapshot>> {
    const { source, store } = this.#options;
    const listed = timestamp.meta['snapshot.json'];
    const file = fileName(root, 'snapshot', listed);
    const parse = (bytes: Uint8Array): Envelope<Snapshot> => parseMetadata('snapshot', bytes, source.url + file);
    const previous = firstValid(stored, (bytes) => ({
      signed: trust.checkSignatures(parse(bytes), trust.authorityOf(root, 'snapshot')),
      current: matches(bytes, listed),
    }));
    if (previous?.current && previous.signed.version === listed.version) {
      this.#checkFresh('snapshot', previous.signed);
      return previous.signed;
    }
    const bytes = await this.#fetchListed('snapshot', file, listed);
    const snapshot = trust.trustSnapshot(root, timestamp, previous?.signed, parse(bytes));
    this.#checkFresh('snapshot', snapshot);
    store?.write('snapshot', snapshot.version, bytes);
    return snapshot;
  }

  async #loadRole(root: Trusted<Root>, snapshot: Trusted<Snapshot>, authority: Authority): Promise<TrustedRole> {
    const { source, store } = this.#options;
    const { name } = authority;
    const listed = trust.listingOf(snapshot, name);
    const file = fileName(root, name, listed);
    const parse = (bytes: Uint8Array): Envelope<Targets> => {
      const envelope = parseMetadata('targets', bytes, source.url + file);
      trust.checkVersion(name, envelope.signed, listed.version);
      return envelope;
    };
    const accept = (roleFile: RoleFile): TrustedRole => {
      const signed = trust.checkSignatures(roleFile.envelope, authority);
      this.#checkFresh(name, signed);
      roleFile.keep?.();
      roleFile.keep = undefined;
      return { authority, signed, signers: () => trust.validSigners(roleFile.envelope, authority) };
    };

    const stored = memo(this.#stored, name, () =>
      firstValid(store?.read(name), (bytes) => {
        trust.checkListedBytes(name, bytes, listed);
        return { envelope: parse(bytes) };
      }),
    );
    if (stored && this.#options.offline) return accept(stored);
    const download = async (): Promise<RoleFile> => {
      const bytes = await this.#fetchListed(name, file, listed);
      return { envelope: parse(bytes), keep: () => store?.write(name, listed.version, bytes) };
    };
    return (stored && attempt(() => accept(stored))) ?? accept(await memo(this.#downloaded, name, download));
  }

  async #fetchListed(role: string, file: string, listed: MetaFile): Promise<Uint8Array> {
    const { length = LIMITS.metadataBytes } = listed;
    if (length > LIMITS.metadataBytes) {
      const message = `Role "${role}" has ${count(length, 'byte')}; the limit is ${count(LIMITS.metadataBytes, 'byte')}.`;
      throw new TufguardError('TOO_LARGE', message, { hint: "Ask the repository's owner to split it into bins." });
    }
    const bytes = await this.#options.source.fetch(file, length);
    trust.checkListedBytes(role, bytes, listed);
    return bytes;
  }

  #checkFresh(role: string, signed: Signed): void {
    try {
      trust.checkFresh(role, signed, this.#now);
    } catch (error) {
      if (!this.#options.onExpired || !(error instanceof TufguardError)) throw error;
      this.#options.onExpired(error);
    }
  }
}

function fileName(root: Root, role: string, listed: MetaFile): string {
  return `${root.consistent_snapshot ? `${listed.version}.` : ''}${encodeURIComponent(role)}.json`;
}
