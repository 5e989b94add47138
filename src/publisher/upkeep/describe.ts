import type { Signed } from '../../tuf/metadata.js';
import type { Authority } from '../../tuf/trust.js';
import { authoritiesOf } from '../roles/authority.js';
import { searchOrder } from '../roles/layout.js';
import type { Role, State } from '../storage/published-state.js';

export interface RoleInfo {
  readonly name: string;
  /** Both are undefined until a new delegate has signed. No bin expires before its role. */
  readonly version?: number;
  readonly expires?: string;
  readonly keyids: readonly string[];
  readonly threshold: number;
  readonly paths?: readonly string[];
  readonly terminating?: boolean;
  /** How many hashed bins hold its targets. */
  readonly bins?: number;
  readonly delegates: readonly RoleInfo[];
}

export interface TargetInfo {
  readonly path: string;
  readonly length: number;
  readonly hashes: Readonly<Record<string, string>>;
  readonly custom?: unknown;
  /** The roles that sign it. Clients take it from the first. */
  readonly roles: readonly string[];
}

function info({ name, keyids, threshold }: Authority, signed: Signed | undefined): RoleInfo {
  return { name, version: signed?.version, expires: signed?.expires, keyids, threshold, delegates: [] };
}

function describeRole({ grant, signed, bins, children }: Role): RoleInfo {
  return {
    ...info(grant, signed),
    ...(grant.paths && { paths: grant.paths, terminating: grant.terminating }),
    bins: bins && 2 ** bins.bits,
    delegates: children.map(describeRole),
  };
}

/** The four top-level roles, with the delegated ones below `targets`. */
export function describeRoles(state: State): RoleInfo[] {
  const authorities = authoritiesOf(state.parts.root);
  const online = (['root', 'timestamp', 'snapshot'] as const).map((name) => info(authorities[name], state.parts[name]));
  return [...online, describeRole(state.top)];
}

/** The same roles in one list. */
export function everyRole(state: State): RoleInfo[] {
  const withDelegates = (role: RoleInfo): RoleInfo[] => [role, ...role.delegates.flatMap(withDelegates)];
  return describeRoles(state).flatMap(withDelegates);
}

/** Every target that a client can find, by path. */
export async function listTargets(state: State): Promise<TargetInfo[]> {
  const listed = new Map<string, TargetInfo>();
  // Roles come in the order in which clients ask them.
  for (const role of state.roles()) {
    for (const [path, { length, hashes, custom }] of await state.targetsOf(role)) {
      if (!searchOrder(state.top, path, state.ecosystem.pathMatching).includes(role)) continue;
      const first = listed.get(path) ?? { path, length, hashes, custom, roles: [] };
      listed.set(path, { ...first, roles: [...first.roles, role.grant.name] });
    }
  }
  return [...listed.values()].sort((a, b) => (a.path < b.path ? -1 : 1));
}
