import type { Dict } from '../../base/data.js';
import type { Key, RoleType } from '../../tuf/metadata.js';
import type { Blob } from './content.js';

// What can be asked of a repository. Apart from their blobs' content, changes are JSON, which is how they are staged.

interface TargetChange {
  readonly blob: Blob;
  /** The role that signs. By default the one that has the package, or else the first that is delegated its path. */
  readonly role?: string;
  readonly custom?: Dict;
  readonly attestations?: Dict<Blob>;
}

/** Adds a version. If it is there with the same bytes, only the role and what is attached can be new. */
export interface ReleaseChange extends TargetChange {
  readonly type: 'release';
  readonly name: string;
  readonly version: string;
  /** Its entry in the index. */
  readonly manifest: Dict;
  /** When it was first published, if that was elsewhere. */
  readonly time?: string;
  /** Dist-tags to point at it. Without any, `latest` moves to it if it is the highest stable version. */
  readonly tags?: readonly string[];
  /** Replaces the index entry of a version that is there. */
  readonly repair?: boolean;
  /** It comes from another registry. */
  readonly mirrored?: boolean;
}

export type PackageChange =
  | ReleaseChange
  | { readonly type: 'revoke'; readonly name: string; readonly version: string }
  /** An empty message lifts the deprecation. */
  | { readonly type: 'deprecate'; readonly name: string; readonly range: string; readonly message: string }
  /** Without a version, removes the tag. */
  | { readonly type: 'tag'; readonly name: string; readonly tag: string; readonly version?: string };

export interface FileChange extends TargetChange {
  readonly type: 'file';
  readonly path: string;
}

export interface KeysChange {
  readonly addKeys?: readonly Key[];
  /** Key ids, or prefixes of them that are unique. */
  readonly removeKeys?: readonly string[];
  /** Removes every key that is not in `addKeys`. */
  readonly replaceKeys?: boolean;
  readonly threshold?: number;
}

/** Creates a delegated role, or changes one. */
export interface DelegateChange extends KeysChange {
  readonly type: 'delegate';
  readonly name: string;
  /** The delegator of a new role: `targets` by default. */
  readonly from?: string;
  readonly addPaths?: readonly string[];
  readonly removePaths?: readonly string[];
  readonly terminating?: boolean;
  /** Moves the targets below its paths to it, from the roles above it. */
  readonly adopt?: boolean;
}

export interface RotateChange extends KeysChange {
  readonly type: 'rotate';
  readonly role: RoleType;
}

export type Change =
  | PackageChange
  | FileChange
  | { readonly type: 'remove-file'; readonly path: string }
  | DelegateChange
  | { readonly type: 'undelegate'; readonly name: string }
  | RotateChange
  /** Puts a root key's certificate into the root: PEM, with its issuers after it. */
  | { readonly type: 'certify'; readonly chain: string }
  /** Signs a role again, unchanged but for its version and expiry. */
  | { readonly type: 'resign'; readonly role: string };

export function describeChange(change: Change): string {
  const signer = 'blob' in change && change.role !== undefined ? ` as role ${change.role}` : '';
  switch (change.type) {
    case 'release':
      return `${change.repair ? 'repair the entry of' : 'add'} ${change.name}@${change.version}${signer}`;
    case 'file':
      return `add ${change.path}${signer}`;
    case 'revoke':
      return `revoke ${change.name}@${change.version}`;
    case 'remove-file':
      return `remove ${change.path}`;
    case 'deprecate':
      return `${change.message ? 'deprecate' : 'undeprecate'} ${change.name}@${change.range}`;
    case 'tag':
      return change.version === undefined
        ? `remove tag ${change.tag} of ${change.name}`
        : `tag ${change.name}@${change.version} as ${change.tag}`;
    case 'delegate':
      return `add or change delegated role ${change.name}`;
    case 'undelegate':
      return `remove delegated role ${change.name}`;
    case 'rotate':
      return `change the keys of role ${change.role}`;
    case 'certify':
      return 'add the certificate of a root key';
    case 'resign':
      return `sign role ${change.role} again`;
  }
}
