import { type Dict, own } from '../../base/data.js';
import { codeOf, TufguardError } from '../../base/errors.js';
import { inParallel } from '../../base/parallel.js';
import { digestOf, matches } from '../../tuf/hashes.js';
import type { Envelope, MetaFile, Root, Snapshot, TargetFile, Targets, Timestamp } from '../../tuf/metadata.js';
import { parseMetadata } from '../../tuf/parse.js';
import * as trust from '../../tuf/trust.js';
import { badDelegation } from '../asked/refusals.js';
import { ecosystemNamed } from '../ecosystems/by-name.js';
import { type Ecosystem, storedPath } from '../ecosystems/contract.js';
import { binNames, fileFor, flatten, type Grant, keysOf, type Layout, layoutOf, searchOrder } from '../roles/layout.js';
import { parseSettings, type Settings, SETTINGS_FILE } from './settings.js';
import { PUBLIC, type StorageReader, type Write } from './storage.js';
import { parseStored } from './stored-json.js';

/** The newest versions, kept outside public/, so that an older public/ is not built on. */
export const LATEST_FILE = 'latest.json';

/** `targets` or a named delegated role. Its bins are part of it. */
export interface Role extends Layout {
  readonly grant: Grant;
  /** Undefined until a new delegate has signed for the first time. */
  readonly signed: Targets | undefined;
  readonly children: readonly Role[];
}

export interface Found {
  readonly role: Role;
  readonly file: TargetFile;
}

interface Loaded {
  readonly envelope: Envelope<Targets>;
  /** The authority that it was last verified for. */
  verified?: string;
}

interface Parts {
  readonly storage: StorageReader;
  readonly revision: number;
  readonly settings: Settings;
  readonly root: Root;
  /** These two are undefined only while a repository is being created. */
  readonly timestamp?: Timestamp;
  readonly snapshot?: Snapshot;
  /** The version of every role but the top-level three. */
  readonly meta: Dict<MetaFile>;
  /** Role files by name. They outlast a state, since a version that was committed never changes. */
  readonly cache: Map<string, Loaded>;
  /** Role files that are proposed, and not yet in storage. */
  readonly proposed?: ReadonlyMap<string, Loaded>;
}

export function metadataPath(ecosystem: Ecosystem, role: string, version: number): string {
  return `${PUBLIC}${ecosystem.metadataPath}${role === 'timestamp' ? '' : `${version}.`}${role}.json`;
}

export function damaged(problem: string, cause?: unknown): TufguardError {
  return new TufguardError('REPOSITORY_DAMAGED', problem, {
    details: cause instanceof TufguardError ? [cause.message] : [],
    hint: 'Nothing was signed. Restore the file from a backup or from your host, and find out what changed it.',
    cause,
  });
}

async function readChecked<T>(storage: StorageReader, path: string, check: (bytes: Buffer) => T): Promise<T> {
  const bytes = await storage.read(path);
  if (!bytes) throw damaged(`${path} is missing.`);
  try {
    return check(bytes);
  } catch (cause) {
    throw codeOf(cause) ? damaged(`${path} is not what was published.`, cause) : cause;
  }
}

/**
 * A repository at one revision. Each file is verified from the first root when it is read, so that whoever can write
 * to the storage cannot get a change signed. Expiry is not checked: an owner must be able to renew.
 */
export class State {
  readonly parts: Parts;
  readonly settings: Settings;
  readonly ecosystem: Ecosystem;
  #top: Role | undefined;

  private constructor(parts: Parts) {
    this.parts = parts;
    this.settings = parts.settings;
    this.ecosystem = ecosystemNamed(parts.settings.ecosystem);
  }

  static async of(parts: Parts): Promise<State> {
    const state = new State(parts);
    const authority = trust.authorityOf(parts.root, 'targets');
    const keys = keysOf(authority.keyids, authority.keys);
    state.#top = await state.#loadRole({ ...authority, keys, terminating: true }, new Set());
    return state;
  }

  static async load(storage: StorageReader, revision: number, previous?: State): Promise<State> {
    const stored = await storage.read(SETTINGS_FILE);
    if (!stored) {
      throw new TufguardError('CONFIG_NO_REPOSITORY', `There is no repository here: ${SETTINGS_FILE} is missing.`, {
        hint: 'Check --repo, or create one with "tufguard repo init".',
      });
    }
    const settings = parseSettings(stored);
    const ecosystem = ecosystemNamed(settings.ecosystem);
    // Read first: it is written last.
    const record = await storage.read(LATEST_FILE);
    const latest = record && parseStored<{ root: number; timestamp: number }>(record.toString(), LATEST_FILE);
    const pathOf = (role: string, version: number): string => metadataPath(ecosystem, role, version);
    let root =
      (previous?.parts.root as trust.Trusted<Root> | undefined) ??
      (await readChecked(storage, pathOf('root', 1), (bytes) => {
        if (digestOf('sha256', bytes) !== settings.root) throw damaged(`${SETTINGS_FILE} names another first root.`);
        return trust.trustFirstRoot(parseMetadata('root', bytes, 'It'));
      }));
    while (await storage.read(pathOf('root', root.version + 1))) {
      const next = (bytes: Buffer): trust.Trusted<Root> =>
        trust.trustNextRoot(root, parseMetadata('root', bytes, 'It'));
      root = await readChecked(storage, pathOf('root', root.version + 1), next);
    }
    // Versions only go up here, across rotations too, so a storage that was rolled back under us is noticed.
    const seen = previous?.parts.timestamp as trust.Trusted<Timestamp> | undefined;
    const timestamp = await readChecked(storage, pathOf('timestamp', 0), (bytes) =>
      trust.trustTimestamp(root, seen, parseMetadata('timestamp', bytes, 'It')),
    );
    if (latest && (root.version < latest.root || timestamp.version < latest.timestamp)) {
      throw damaged(
        `${PUBLIC} is older than what was last published: root ${latest.root}, timestamp ${latest.timestamp}.`,
      );
    }
    const listed = timestamp.meta['snapshot.json'];
    const snapshot = await readChecked(storage, pathOf('snapshot', listed.version), (bytes) => {
      trust.checkListedBytes('snapshot', bytes, listed);
      return trust.trustSnapshot(root, timestamp, undefined, parseMetadata('snapshot', bytes, 'It'));
    });
    const cache = previous?.parts.cache ?? new Map<string, Loaded>();
    return State.of({ storage, revision, settings, root, timestamp, snapshot, meta: snapshot.meta, cache });
  }

  get top(): Role {
    return this.#top as Role;
  }

  roles(): Role[] {
    return flatten(this.top);
  }

  role(name: string): Role | undefined {
    return this.roles().find((role) => role.grant.name === name);
  }

  /** The version that the snapshot lists, also of a role that is no longer in use. */
  versionOf(file: string): number | undefined {
    return own(this.parts.meta, `${file}.json`)?.version;
  }

  /**
   * New files are numbered past this, whatever their own version was. The snapshot lists a bin by version alone, and
   * a file does not say which role it is, so a host could otherwise pass off an older file under the same keys as that
   * bin, and bring back a revoked target.
   */
  highestVersion(): number {
    return Object.values(this.parts.meta).reduce((highest, { version }) => Math.max(highest, version), 0);
  }

  /** The names of a role's files: its own, then its bins. */
  filesOf(role: Role): string[] {
    return role.signed ? [role.grant.name, ...binNames(role.grant.name, role.bins)] : [];
  }

  async file(role: Role, name: string): Promise<Targets | undefined> {
    if (name === role.grant.name || !role.bins) return role.signed;
    const signed = await this.#loadFile({ ...role.bins, name }, ({ targets }) => {
      // The snapshot lists a bin by version alone, so another could be passed off as this one.
      const isStray = (path: string): boolean =>
        fileFor(role.grant.name, role, path, this.ecosystem.pathMatching) !== name;
      if (!this.parts.proposed && Object.keys(targets).some(isStray)) throw damaged('It is another bin.');
    });
    if (!signed) throw damaged(`The snapshot does not list role "${name}".`);
    return signed;
  }

  /** The target as this role signs it. */
  async held(role: Role, path: string): Promise<TargetFile | undefined> {
    const name = fileFor(role.grant.name, role, path, this.ecosystem.pathMatching);
    return own((await this.file(role, name))?.targets, path);
  }

  /** The targets in some of a role's files; by default in all. */
  async targetsOf(role: Role, files = this.filesOf(role)): Promise<Map<string, TargetFile>> {
    const targets = new Map<string, TargetFile>();
    await inParallel(files, 8, async (name) => {
      for (const [path, file] of Object.entries((await this.file(role, name))?.targets ?? {})) targets.set(path, file);
    });
    return targets;
  }

  /** The target as a client finds it. */
  async find(path: string): Promise<Found | undefined> {
    for (const role of searchOrder(this.top, path, this.ecosystem.pathMatching)) {
      const file = await this.held(role, path);
      if (file) return { role, file };
    }
    return undefined;
  }

  readTarget(path: string, file: TargetFile): Promise<Buffer> {
    return readChecked(this.parts.storage, storedPath(this.ecosystem, path, file), (bytes) => {
      if (matches(bytes, file)) return bytes;
      throw damaged('It does not have the length and hashes that were signed.');
    });
  }

  async #loadRole(grant: Grant, seen: Set<string>): Promise<Role> {
    if (seen.has(grant.name)) {
      throw badDelegation(`Role "${grant.name}" is delegated to twice.`, 'Give each role a name of its own.');
    }
    seen.add(grant.name);
    const signed = await this.#loadFile(grant);
    const layout = layoutOf(signed?.delegations);
    const children: Role[] = [];
    for (const delegate of layout.delegates) children.push(await this.#loadRole(delegate, seen));
    return { ...layout, grant, signed, children };
  }

  async #loadFile(authority: trust.Authority, check?: (signed: Targets) => void): Promise<Targets | undefined> {
    const { storage, meta, cache, proposed } = this.parts;
    const { name, keyids, threshold, keys } = authority;
    const listed = own(meta, `${name}.json`);
    if (!listed) return undefined;
    const verify = (loaded: Loaded): Loaded => {
      const wanted = JSON.stringify([threshold, keyids, keys]);
      if (loaded.verified !== wanted) trust.checkSignatures(loaded.envelope, authority);
      loaded.verified = wanted;
      return loaded;
    };
    const known = proposed?.get(name) ?? cache.get(name);
    if (known?.envelope.signed.version === listed.version) return verify(known).envelope.signed;
    const loaded = await readChecked(storage, metadataPath(this.ecosystem, name, listed.version), (bytes) => {
      trust.checkListedBytes(name, bytes, listed);
      const envelope = parseMetadata('targets', bytes, 'It');
      trust.checkVersion(name, envelope.signed, listed.version);
      check?.(envelope.signed);
      return verify({ envelope });
    });
    cache.set(name, loaded);
    return loaded.envelope.signed;
  }
}

/** What one attempt at a commit comes to. Without steps, nothing is written. */
export interface Plan<T> {
  readonly result: T;
  readonly steps?: readonly (readonly Write[])[];
  readonly committed?: () => Promise<State>;
}
