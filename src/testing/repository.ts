import { memo } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import type { MetadataSource } from '../tuf/client.js';
import { binName, rolesFor } from '../tuf/delegations.js';
import { digestOf, hashedPath } from '../tuf/hashes.js';
import { type Delegations, type MetaFile, type TargetFile, TOP_LEVEL_ROLES } from '../tuf/metadata.js';
import { type KeyOptions, newSigners, publicKeys, roleKeys, signaturesOf, type Signer } from './keys.js';
import { type Editable, expiryAfter, fileOf, spoiledFile, type Spoiling } from './spoil.js';

export interface RepositoryOptions extends KeyOptions {
  /** True by default. */
  readonly consistentSnapshot?: boolean;
  /** Whether timestamp and snapshot list lengths and hashes as well as versions; true by default. */
  readonly listHashes?: boolean;
  readonly now?: Date;
}

export interface TargetOptions {
  /** `targets` by default. A role that has bins keeps the target in its bin. */
  readonly role?: string;
  readonly custom?: unknown;
  /** Further fields of the target. */
  readonly fields?: Readonly<Record<string, unknown>>;
  /** sha256 and sha512 by default. */
  readonly algorithms?: readonly string[];
}

/** Give one of `paths`, `hashPrefixes` and `bitLength`. */
export interface DelegationOptions extends KeyOptions {
  /** `targets` by default. */
  readonly from?: string;
  readonly paths?: readonly string[];
  readonly hashPrefixes?: readonly string[];
  /** Makes 2^bitLength succinct bins, named `<name>-<hex>`. */
  readonly bitLength?: number;
  readonly terminating?: boolean;
}

/** What a host serves. It never changes: publishing makes another. */
export interface Published {
  /** By path below the metadata URL, not URL-encoded. */
  readonly metadata: ReadonlyMap<string, Buffer>;
  /** By target path. */
  readonly targets: ReadonlyMap<string, Buffer>;
}

/** The keys of a role, or of a set of bins. */
interface Keyring {
  options: KeyOptions;
  signers: Signer[];
}

interface Role {
  readonly keyring: Keyring;
  readonly targets: Map<string, TargetFile>;
  readonly delegations: Map<string, DelegationOptions>;
  version: number;
  expires: string;
  /** Whether the next publish signs it again. */
  stale: boolean;
  listing?: MetaFile;
}

const LIFETIME_DAYS = 30;
const TOP_LEVEL: readonly string[] = TOP_LEVEL_ROLES;

function usage(message: string): TufguardError {
  return new TufguardError('USAGE', message, { hint: 'See docs/testing.md.' });
}

function hashesOf(bytes: Uint8Array, algorithms: readonly string[]): Record<string, string> {
  return Object.fromEntries(algorithms.map((algorithm) => [algorithm, digestOf(algorithm, bytes)]));
}

/** A TUF repository in memory, with throwaway keys. Changes are served once `publish` or `spoil` is called. */
export class TestRepository {
  /** The repository's clock. A role is valid for 30 days from when it is signed. */
  now: Date;
  /** What is served. Assign an earlier value to roll back, until the next publish. */
  published: Published = { metadata: new Map(), targets: new Map() };
  /** The files that `source` was asked for, in order. */
  readonly fetched: string[] = [];
  /** For a `TufClient`, in place of HTTP. */
  readonly source: MetadataSource = { url: 'memory:/', fetch: (file, maxBytes) => this.#fetch(file, maxBytes) };

  readonly #options: RepositoryOptions;
  readonly #roles = new Map<string, Role>();
  readonly #keyrings = new Map<string, Keyring>();
  readonly #metadata = new Map<string, Buffer>();
  readonly #targets = new Map<string, Buffer>();
  /** The root keys that the newest honest root lists. */
  #rootSigners: Signer[] = [];

  constructor(options: RepositoryOptions = {}) {
    this.#options = { consistentSnapshot: true, listHashes: true, ...options };
    this.now = options.now ?? new Date();
    for (const name of TOP_LEVEL) this.#addRole(name, this.#keyring(name, {}));
    this.publish();
  }

  /** A published root's bytes. */
  root(version = 1): Buffer {
    const bytes = this.published.metadata.get(`${version}.root.json`);
    if (!bytes) throw usage(`Version ${version} of the root is not published.`);
    return bytes;
  }

  addTarget(path: string, content: Uint8Array | string, options: TargetOptions = {}): this {
    const { role = 'targets', custom, algorithms = ['sha256', 'sha512'] } = options;
    const bytes = Buffer.from(content);
    const hashes = hashesOf(bytes, algorithms);
    const bins = this.#delegationsOf(this.#role(role));
    const holder = this.#role((bins?.succinct_roles && rolesFor(bins, path)[0]?.name) ?? role);
    holder.targets.set(path, { length: bytes.length, hashes, custom, ...options.fields });
    holder.stale = true;
    this.#targets.set(path, bytes);
    const stored = Object.values(hashes).map((sha256) => hashedPath(path, { sha256 }));
    for (const name of this.#options.consistentSnapshot ? stored : [path]) this.#metadata.set(`targets/${name}`, bytes);
    return this;
  }

  /** Revokes a target in one role, or in all. Its bytes are still served, as a registry's would be. */
  removeTarget(path: string, role?: string): this {
    for (const holder of role === undefined ? this.#roles.values() : [this.#role(role)]) {
      if (holder.targets.delete(path)) holder.stale = true;
    }
    return this;
  }

  /** Delegates after those before. A name that exists keeps its keys, so that graphs can have diamonds and cycles. */
  delegate(name: string, options: DelegationOptions): this {
    const { from = 'targets', paths, hashPrefixes, bitLength } = options;
    const parent = this.#role(from);
    if ([paths, hashPrefixes, bitLength].filter((given) => given !== undefined).length !== 1) {
      throw usage(`The delegation to "${name}" needs one of paths, hashPrefixes and bitLength.`);
    }
    const others = [...parent.delegations].filter(([other]) => other !== name).map(([, delegation]) => delegation);
    if (others.length > 0 && [options, ...others].some((delegation) => delegation.bitLength !== undefined)) {
      throw usage(`Role "${from}" cannot have bins beside other delegations.`);
    }
    const keyring = this.#keyring(name, options);
    if (bitLength === undefined) this.#addRole(name, keyring);
    else {
      const bins = { name_prefix: name, bit_length: bitLength };
      for (let bin = 0; bin < 2 ** bitLength; bin++) this.#addRole(binName(bins, bin), keyring);
    }
    parent.delegations.set(name, options);
    parent.stale = true;
    return this;
  }

  /** Gives a role, or a set of bins, new keys in the proper way. */
  rotate(name: string, options: KeyOptions = {}): this {
    const keyring = this.#keyrings.get(name) ?? this.#role(name).keyring;
    keyring.options = { ...keyring.options, ...options };
    keyring.signers = newSigners(keyring.options);
    for (const role of this.#roles.values()) {
      const delegates = [...role.delegations.keys()].some((child) => this.#keyrings.get(child) === keyring);
      if (delegates || role.keyring === keyring) role.stale = true;
    }
    if (TOP_LEVEL.includes(name)) this.#role('root').stale = true;
    return this;
  }

  /** Publishes the same targets under all new keys and a new first root, as someone who took over the host would. */
  replaceKeys(): this {
    for (const name of this.#keyrings.keys()) this.rotate(name);
    const root = this.#role('root');
    for (; root.version > 0; root.version--) this.#metadata.delete(`${root.version}.root.json`);
    this.#rootSigners = [];
    return this.publish();
  }

  /** Signs every role that has changed, expired or been spoiled, and a new timestamp. */
  publish(): this {
    const below = [...this.#roles.keys()].filter((name) => name !== 'snapshot' && name !== 'timestamp');
    for (const name of [...below, 'snapshot']) {
      const { stale, expires } = this.#role(name);
      if (stale || Date.parse(expires) <= this.now.getTime()) this.#sign(name);
    }
    this.#sign('timestamp');
    return this.#serve(this.#metadata);
  }

  /**
   * Publishes, and serves a spoiled file for one role until the next `publish`. By default it is the role's next
   * version, and snapshot and timestamp are signed to list it. With `resign: false` it replaces the file they list.
   * A spoiled root is always the next version.
   */
  spoil(name: string, how: Spoiling, { resign = true }: { readonly resign?: boolean } = {}): this {
    const role = this.#role(name);
    const isRoot = name === 'root';
    this.publish();
    const { signers } = role.keyring;
    if (how === 'revoked-key') this.rotate(name);
    if (how === 'revoked-key' && !isRoot) this.publish();
    // An honest file stands behind the spoiled one, since a root's version can never be skipped.
    if (resign || isRoot) this.#sign(name);
    const file = this.#fileName(name);
    const { signed } = JSON.parse(String(this.#metadata.get(file))) as { signed: Editable };
    const bytes = spoiledFile(signed, signers, how, this.now);
    if (resign && !isRoot && name !== 'timestamp') {
      if (bytes) role.listing = this.#listing(role.version, bytes);
      if (name !== 'snapshot') this.#sign('snapshot');
      this.#sign('timestamp');
    }
    role.stale = true;
    const served = new Map(this.#metadata);
    if (bytes) served.set(file, bytes);
    else served.delete(file);
    return this.#serve(served);
  }

  #serve(metadata: ReadonlyMap<string, Buffer>): this {
    this.published = { metadata: new Map(metadata), targets: new Map(this.#targets) };
    return this;
  }

  #fetch(file: string, maxBytes: number): Promise<Uint8Array> {
    this.fetched.push(file);
    const bytes = this.published.metadata.get(decodeURIComponent(file));
    if (bytes && bytes.length <= maxBytes) return Promise.resolve(bytes);
    const [code, problem] = bytes ? ['TOO_LARGE', `is longer than ${maxBytes} bytes`] : ['NOT_FOUND', 'does not exist'];
    return Promise.reject(new TufguardError(code, `${this.source.url}${file} ${problem}.`));
  }

  #role(name: string): Role {
    const role = this.#roles.get(name);
    if (!role) throw usage(`There is no role "${name}".`);
    return role;
  }

  #addRole(name: string, keyring: Keyring): void {
    const role = { keyring, targets: new Map(), delegations: new Map(), version: 0, expires: '', stale: true };
    if (!this.#roles.has(name)) this.#roles.set(name, role);
  }

  #keyring(name: string, given: KeyOptions): Keyring {
    const { keyType = this.#options.keyType, threshold = this.#options.threshold } = given;
    const options = { keyType, threshold };
    return memo(this.#keyrings, name, () => ({ options, signers: newSigners(options) }));
  }

  #signers(name: string): Signer[] {
    return this.#keyring(name, {}).signers;
  }

  #fileName(name: string): string {
    const versioned = name === 'root' || (this.#options.consistentSnapshot && name !== 'timestamp');
    return `${versioned ? `${this.#role(name).version}.` : ''}${name}.json`;
  }

  #listing(version: number, bytes: Buffer): MetaFile {
    if (!this.#options.listHashes) return { version };
    return { version, length: bytes.length, hashes: hashesOf(bytes, ['sha256']) };
  }

  #sign(name: string): void {
    const role = this.#role(name);
    const type = TOP_LEVEL.includes(name) ? name : 'targets';
    Object.assign(role, { version: role.version + 1, expires: expiryAfter(this.now, LIFETIME_DAYS), stale: false });
    const { version, expires, keyring } = role;
    const signed = { _type: type, spec_version: '1.0.31', version, expires, ...this.#content(name) };
    const signers = name === 'root' ? [...this.#rootSigners, ...keyring.signers] : keyring.signers;
    const bytes = fileOf(signed, signaturesOf(signed, signers));
    this.#metadata.set(this.#fileName(name), bytes);
    role.listing = this.#listing(version, bytes);
    if (name === 'root') this.#rootSigners = keyring.signers;
    if (type === 'targets') this.#role('snapshot').stale = true;
  }

  #content(name: string): object {
    if (name === 'root') {
      return {
        consistent_snapshot: this.#options.consistentSnapshot,
        keys: publicKeys(TOP_LEVEL.flatMap((role) => this.#signers(role))),
        roles: Object.fromEntries(TOP_LEVEL.map((role) => [role, roleKeys(this.#signers(role))])),
      };
    }
    if (name === 'timestamp') return { meta: { 'snapshot.json': this.#role('snapshot').listing } };
    if (name === 'snapshot') {
      const listed = [...this.#roles].filter(([role]) => role === 'targets' || !TOP_LEVEL.includes(role));
      return { meta: Object.fromEntries(listed.map(([role, { listing }]) => [`${role}.json`, listing])) };
    }
    const role = this.#role(name);
    return { targets: Object.fromEntries(role.targets), delegations: this.#delegationsOf(role) };
  }

  #delegationsOf({ delegations }: Role): Delegations | undefined {
    const [first] = delegations;
    if (!first) return undefined;
    const keys = publicKeys([...delegations.keys()].flatMap((name) => this.#signers(name)));
    const [prefix, { bitLength }] = first;
    if (bitLength !== undefined) {
      const bins = { ...roleKeys(this.#signers(prefix)), bit_length: bitLength, name_prefix: prefix };
      return { keys, succinct_roles: bins };
    }
    const roles = [...delegations].map(([name, { paths, hashPrefixes, terminating = false }]) => ({
      name,
      ...roleKeys(this.#signers(name)),
      terminating,
      paths,
      path_hash_prefixes: hashPrefixes,
    }));
    return { keys, roles };
  }
}
