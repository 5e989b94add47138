import { own } from '../base/data.js';
import { asTufguardError, type TufguardError } from '../base/errors.js';
import type { TrustedRole, TufClient } from '../tuf/client.js';
import { binName } from '../tuf/delegations.js';
import type { RoleKeys, Signed } from '../tuf/metadata.js';
import { type Authority, authorityOf } from '../tuf/trust.js';

/** A role for display. One node stands for all of a delegator's hashed bins, and shows the first of them. */
export interface RoleNode {
  readonly name: string;
  readonly threshold: number;
  readonly keys: readonly { readonly keyid: string; readonly scheme: string | undefined }[];
  readonly version?: number;
  readonly expires?: string;
  readonly paths?: readonly string[];
  readonly terminating?: boolean;
  readonly bins?: number;
  readonly error?: TufguardError;
  readonly children: readonly RoleNode[];
}

const MOST_ROLES = 1000;

function describe({ name, keyids, threshold, keys }: Authority, signed?: Signed, children: RoleNode[] = []): RoleNode {
  const described = keyids.map((keyid) => ({ keyid, scheme: own(keys, keyid)?.scheme }));
  return { name, threshold, keys: described, version: signed?.version, expires: signed?.expires, children };
}

/** Every role of a repository, verified as an install would verify it. */
export async function roleTree(client: TufClient): Promise<RoleNode> {
  const { root, timestamp, snapshot, targets } = await client.refresh();
  const expanded = new Set<string>();

  async function visit(
    parent: TrustedRole,
    role: RoleKeys & { name: string },
    extra: Partial<RoleNode>,
  ): Promise<RoleNode> {
    const authority = { ...role, keys: parent.signed.delegations?.keys ?? {} };
    try {
      const loaded = await client.delegate(parent, role);
      return { ...describe(authority, loaded.signed, await childrenOf(loaded)), ...extra };
    } catch (error) {
      return { ...describe(authority), ...extra, error: asTufguardError(error) };
    }
  }

  function childrenOf(parent: TrustedRole): Promise<RoleNode[]> {
    const { roles = [], succinct_roles: succinct } = parent.signed.delegations ?? {};
    if (expanded.has(parent.authority.name) || expanded.size > MOST_ROLES) return Promise.resolve([]);
    expanded.add(parent.authority.name);
    if (succinct)
      return Promise.all([
        visit(parent, { ...succinct, name: binName(succinct, 0) }, { bins: 2 ** succinct.bit_length }),
      ]);
    const bins = roles.filter((role) => role.path_hash_prefixes);
    const named = roles
      .filter((role) => role.paths)
      .map((role) => visit(parent, role, { paths: role.paths, terminating: role.terminating }));
    return Promise.all([...named, ...bins.slice(0, 1).map((role) => visit(parent, role, { bins: bins.length }))]);
  }

  return describe(authorityOf(root, 'root'), root, [
    describe(authorityOf(root, 'timestamp'), timestamp),
    describe(authorityOf(root, 'snapshot'), snapshot),
    describe(targets.authority, targets.signed, await childrenOf(targets)),
  ]);
}
