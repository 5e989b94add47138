import type { Dict } from '../base/data.js';

// TUF metadata as it is on the wire. Values of these types have a checked shape, and are not yet trusted.

export interface Key {
  readonly keytype: string;
  readonly scheme: string;
  readonly keyval: { readonly public?: unknown };
}

export interface RoleKeys {
  readonly keyids: readonly string[];
  readonly threshold: number;
}

export interface Signature {
  readonly keyid: string;
  readonly sig: string;
}

/** Digests in hex, by algorithm. */
export type Hashes = Dict<string>;

export interface MetaFile {
  readonly version: number;
  readonly length?: number;
  readonly hashes?: Hashes;
}

export interface TargetFile {
  readonly length: number;
  readonly hashes: Hashes;
  readonly custom?: unknown;
  /** Ours, for an npm tarball: a digest of the files in it. Other clients pass over it. */
  readonly 'x-files'?: unknown;
}

export interface DelegatedRole extends RoleKeys {
  readonly name: string;
  readonly terminating: boolean;
  readonly paths?: readonly string[];
  readonly path_hash_prefixes?: readonly string[];
}

/** TAP 15. */
export interface SuccinctRoles extends RoleKeys {
  readonly bit_length: number;
  readonly name_prefix: string;
}

export interface Delegations {
  readonly keys: Dict<Key>;
  readonly roles?: readonly DelegatedRole[];
  readonly succinct_roles?: SuccinctRoles;
}

interface Common<Type> {
  readonly _type: Type;
  readonly spec_version: string;
  readonly version: number;
  readonly expires: string;
}

export const TOP_LEVEL_ROLES = ['root', 'timestamp', 'snapshot', 'targets'] as const;
export type RoleType = (typeof TOP_LEVEL_ROLES)[number];

export interface Root extends Common<'root'> {
  readonly consistent_snapshot?: boolean;
  readonly keys: Dict<Key>;
  readonly roles: Readonly<Record<RoleType, RoleKeys>>;
}

export interface Timestamp extends Common<'timestamp'> {
  readonly meta: { readonly 'snapshot.json': MetaFile };
}

export interface Snapshot extends Common<'snapshot'> {
  readonly meta: Dict<MetaFile>;
}

export interface Targets extends Common<'targets'> {
  readonly targets: Dict<TargetFile>;
  readonly delegations?: Delegations;
}

export interface SignedByType {
  root: Root;
  timestamp: Timestamp;
  snapshot: Snapshot;
  targets: Targets;
}
export type Signed = SignedByType[RoleType];

export interface Envelope<T extends Signed = Signed> {
  readonly signed: T;
  readonly signatures: readonly Signature[];
}
