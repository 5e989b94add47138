import { LIMITS } from '../../base/limits.js';
import { type TargetFile, TOP_LEVEL_ROLES } from '../../tuf/metadata.js';
import type { DelegateChange } from '../asked/changes.js';
import { badDelegation, unknownRole } from '../asked/refusals.js';
import { sameKeys, withKeys } from '../roles/authority.js';
import { covers, flatten, type Grant, isRoleName } from '../roles/layout.js';
import type { Signers } from '../signing/signers.js';
import type { State } from '../storage/published-state.js';
import { RoleDraft } from './edited-role.js';

export function checkRoleName(name: string): void {
  if (isRoleName(name) && !TOP_LEVEL_ROLES.some((role) => role === name)) return;
  const hint = 'Use up to 64 lower-case letters, digits, - and _, and not the name of a top-level role.';
  throw badDelegation(`"${name}" cannot be the name of a delegated role.`, hint);
}

export function reusedName(name: string): Error {
  const message = `A role named "${name}" was removed, and its old signatures must not count again.`;
  return badDelegation(message, 'Give the new role another name.');
}

export interface Holder {
  readonly role: RoleDraft;
  readonly file: TargetFile;
}

/** What delegating needs of a draft. */
interface Draft {
  readonly state: State;
  readonly signers: Signers;
  readonly top: RoleDraft;
  role(name: string): RoleDraft;
  order(path: string): RoleDraft[];
  find(path: string): Promise<Holder | undefined>;
}

function parentOf(draft: Draft, name: string): RoleDraft | undefined {
  return flatten(draft.top).find(({ children }) => children.some(({ grant }) => grant.name === name));
}

function pathsAfter({ name, paths = [] }: Grant, { addPaths = [], removePaths = [] }: DelegateChange): string[] {
  const absent = removePaths.find((path) => !paths.includes(path));
  if (absent !== undefined) throw badDelegation(`Role "${name}" has no path ${absent}.`, `It has ${paths.join(', ')}.`);
  const after = [...new Set([...paths.filter((path) => !removePaths.includes(path)), ...addPaths])];
  if (after.length > 0 && after.every((path) => path !== '' && path.isWellFormed())) return after;
  throw badDelegation(`Role "${name}" needs paths.`, 'Give it --packages or --paths, or remove the role.');
}

/** Where clients now find each target that lies below the grant's paths. */
async function holdersBelow(draft: Draft, grant: Grant, except: readonly RoleDraft[]): Promise<Map<string, Holder>> {
  const holders = new Map<string, Holder>();
  for (const role of flatten(draft.top).filter((other) => !except.includes(other))) {
    for (const [path, file] of await role.targets()) {
      if (!covers(grant, path, draft.state.ecosystem.pathMatching)) continue;
      if ((await draft.find(path))?.role === role) holders.set(path, { role, file });
    }
  }
  return holders;
}

/** Last among its siblings, but ahead of a terminating one that would leave it nothing. */
function attach(draft: Draft, parent: RoleDraft, grant: Grant): RoleDraft {
  const { pathMatching } = draft.state.ecosystem;
  const role = new RoleDraft(draft.state, grant);
  const hides = ({ grant: sibling }: RoleDraft): boolean =>
    sibling.terminating && (grant.paths ?? []).every((path) => covers(sibling, path, pathMatching));
  const at = parent.children.findIndex(hides);
  parent.children.splice(at < 0 ? parent.children.length : at, 0, role);
  // A delegate whose keys are elsewhere signs later.
  role.resign = draft.signers.canSign(grant);
  return role;
}

function regrant(draft: Draft, role: RoleDraft, grant: Grant): void {
  const before = role.grant;
  role.grant = grant;
  if (sameKeys(before, grant)) return;
  // Signatures that it has stay good if keys were only added. Its bins learn of those when it next signs.
  const onlyAdds = grant.threshold <= before.threshold && before.keyids.every((id) => grant.keyids.includes(id));
  if (role.base?.signed ? !onlyAdds : draft.signers.canSign(grant)) role.resign = true;
}

export async function delegate(draft: Draft, change: DelegateChange): Promise<void> {
  const { name } = change;
  const { state } = draft;
  checkRoleName(name);
  const known = parentOf(draft, name);
  const parent = known ?? draft.role(change.from ?? 'targets');
  const existing = known && draft.role(name);
  if (!existing && (state.versionOf(name) !== undefined || state.role(name))) throw reusedName(name);
  const before = existing?.grant ?? {
    name,
    keyids: [],
    keys: {},
    threshold: 1,
    terminating: change.terminating ?? false,
  };
  if (
    (change.from ?? parent.grant.name) !== parent.grant.name ||
    (change.terminating ?? before.terminating) !== before.terminating
  ) {
    throw badDelegation(`Role "${name}" keeps its delegator, and whether it is terminating.`, 'Add another role.');
  }
  const grant = { ...withKeys(before, change, state.ecosystem), paths: pathsAfter(before, change) };
  let depth = 1;
  for (let above = parentOf(draft, parent.grant.name); above; above = parentOf(draft, above.grant.name)) depth++;
  // Each level may cost a client a role and a bin.
  if (2 * (depth + 1) > LIMITS.rolesPerLookup) {
    throw badDelegation(`Role "${name}" lies deeper than clients follow.`, 'Delegate from a role further up.');
  }

  const adopt = change.adopt ?? (!existing && grant.terminating && draft.signers.canSign(grant));
  const holders = adopt ? await holdersBelow(draft, grant, existing ? flatten(existing) : []) : [];
  if (existing) regrant(draft, existing, grant);
  const role = existing ?? attach(draft, parent, grant);
  for (const [path, holder] of holders) {
    if (!draft.order(path).includes(role)) continue;
    holder.role.edits.set(path, undefined);
    role.edits.set(path, holder.file);
  }
}

export function undelegate(draft: Draft, name: string): void {
  const parent = parentOf(draft, name);
  if (!parent) throw unknownRole(name);
  parent.children = parent.children.filter(({ grant }) => grant.name !== name);
}
