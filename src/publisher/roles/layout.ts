/**
 * How a named role (`targets`, or one that an operator delegated to) spreads its targets over files.
 *
 * A small role holds them in its own file. A larger one delegates to hashed bins under its own keys, directly, so that
 * a lookup costs one more request. Either way a role's own targets come before its delegates'. Succinct bins exclude
 * other delegations and end a search, so a role that has delegates, or is not terminating, gets prefix bins. Those are
 * listed after its last terminating delegate, whose packages then need no bin; what the role itself signs below the
 * paths of those earlier delegates stays in its own file.
 */
import type { Dict } from '../../base/data.js';
import { sameJson, sorted } from '../../base/sorted-json.js';
import { binName, pathMatches, type PathMatching } from '../../tuf/delegations.js';
import { digestOf } from '../../tuf/hashes.js';
import type { DelegatedRole, Delegations, Key, RoleKeys } from '../../tuf/metadata.js';
import type { Authority } from '../../tuf/trust.js';

export const MAX_BITS = 16;

/** A named role as its delegator describes it. */
export interface Grant extends Authority {
  /** Undefined for `targets`, which may sign anything. */
  readonly paths?: readonly string[];
  readonly terminating: boolean;
}

export interface Bins extends RoleKeys {
  readonly bits: number;
  readonly succinct: boolean;
  readonly keys: Dict<Key>;
}

export interface Layout {
  readonly delegates: readonly Grant[];
  readonly bins?: Bins;
}

/** No dot, which leaves names with one to the bins. Lower case, because each is also a file name. */
export const isRoleName = (name: string): boolean => /^[a-z0-9][a-z0-9_-]{0,63}$/.test(name);

/** The named role that a file belongs to. */
export const ownerOf = (file: string): string => file.replace(/\.bin-[0-9a-f]+$/, '');

/** Sizes share names where they can, since a snapshot must list every role that it ever listed. */
export const nameOfBin = (role: string, bits: number, bin: number): string =>
  binName({ bit_length: bits, name_prefix: `${role}.bin` }, bin);

export function binNames(role: string, bins: Bins | undefined): string[] {
  return bins ? Array.from({ length: 2 ** bins.bits }, (_, bin) => nameOfBin(role, bins.bits, bin)) : [];
}

export function keysOf(keyids: readonly string[], keys: Dict<Key>): Dict<Key> {
  return Object.fromEntries(Object.entries(keys).filter(([keyid]) => keyids.includes(keyid)));
}

export function covers(grant: Grant, path: string, matching: PathMatching | undefined): boolean {
  return grant.paths?.some((pattern) => pathMatches(pattern, path, matching)) ?? true;
}

const beforeBins = (delegates: readonly Grant[]): number => delegates.findLastIndex((role) => role.terminating) + 1;

/** The file in which a role keeps a target. */
export function fileFor(role: string, layout: Layout, path: string, matching: PathMatching | undefined): string {
  const { bins, delegates } = layout;
  if (!bins || delegates.slice(0, beforeBins(delegates)).some((grant) => covers(grant, path, matching))) return role;
  return nameOfBin(role, bins.bits, parseInt(digestOf('sha256', path).slice(0, 8), 16) >>> (32 - bins.bits));
}

export function delegationsOf(role: string, { delegates, bins }: Layout): Delegations | undefined {
  if (!bins && delegates.length === 0) return undefined;
  const keys = Object.assign({}, ...delegates.map((grant) => grant.keys), bins?.keys) as Dict<Key>;
  const roles: DelegatedRole[] = delegates.map(({ name, keyids, threshold, paths, terminating }) => ({
    name,
    keyids,
    threshold,
    paths,
    terminating,
  }));
  if (!bins) return sorted({ keys, roles });
  const { bits, keyids, threshold } = bins;
  if (bins.succinct) {
    return sorted({ keys, succinct_roles: { bit_length: bits, name_prefix: `${role}.bin`, keyids, threshold } });
  }
  const digits = Math.ceil(bits / 4);
  const each = 16 ** digits / 2 ** bits;
  const hashed = binNames(role, bins).map((name, bin) => {
    const prefixes = Array.from({ length: each }, (_, i) => (bin * each + i).toString(16).padStart(digits, '0'));
    return { name, keyids, threshold, path_hash_prefixes: prefixes, terminating: false };
  });
  const at = beforeBins(delegates);
  return sorted({ keys, roles: [...roles.slice(0, at), ...hashed, ...roles.slice(at)] });
}

/** The inverse of `delegationsOf`, for what that wrote. */
export function layoutOf(delegations: Delegations | undefined): Layout {
  const { keys = {}, roles = [], succinct_roles: succinct } = delegations ?? {};
  const delegates = roles.flatMap(({ name, keyids, threshold, paths, terminating }) =>
    paths ? { name, keyids, threshold, keys: keysOf(keyids, keys), paths, terminating } : [],
  );
  const bin = succinct ?? roles.find((role) => !role.paths);
  if (!bin) return { delegates };
  const bits = succinct?.bit_length ?? Math.log2(roles.length - delegates.length);
  const { keyids, threshold } = bin;
  return { delegates, bins: { bits, succinct: succinct !== undefined, keyids, threshold, keys: keysOf(keyids, keys) } };
}

/** Whether `layoutOf` tells the whole truth about these delegations. */
export function isOurLayout(role: string, delegations: Delegations | undefined): boolean {
  const layout = layoutOf(delegations);
  const bits = layout.bins?.bits ?? 1;
  return Number.isInteger(bits) && bits >= 1 && bits <= MAX_BITS && sameJson(delegations, delegationsOf(role, layout));
}

interface Node<T> {
  readonly grant: Grant;
  readonly children: readonly T[];
}

export function flatten<T extends Node<T>>(role: T): T[] {
  return [role, ...role.children.flatMap(flatten)];
}

/** The roles that may sign a path, whether or not a client would get as far as asking them. */
export function rolesCovering<T extends Node<T>>(role: T, path: string, matching: PathMatching | undefined): T[] {
  if (!covers(role.grant, path, matching)) return [];
  return [role, ...role.children.flatMap((child) => rolesCovering(child, path, matching))];
}

/** The roles that a client asks for a path, in its order. */
export function searchOrder<T extends Node<T>>(top: T, path: string, matching: PathMatching | undefined): T[] {
  const order: T[] = [];
  const endsAt = (role: T): boolean => {
    order.push(role);
    return (
      role.children.some((child) => covers(child.grant, path, matching) && endsAt(child)) || role.grant.terminating
    );
  };
  endsAt(top);
  return order;
}
