/** Holds new role files against the state that they replace, whether they were signed here or elsewhere. */
import { memo, own } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { sameJson } from '../../base/sorted-json.js';
import type { TargetFile, Targets } from '../../tuf/metadata.js';
import * as refusals from '../asked/refusals.js';
import { checkRoleName, reusedName } from '../draft/delegation.js';
import { storedPath } from '../ecosystems/contract.js';
import { sameKeys } from '../roles/authority.js';
import { fileFor, isOurLayout, ownerOf, rolesCovering, searchOrder } from '../roles/layout.js';
import type { Found, Role, State } from '../storage/published-state.js';

/** A target that some role adds, changes or drops, or that a change of delegations may affect. */
export interface TargetDifference {
  readonly path: string;
  /** As clients find it. */
  before?: Found;
  after?: Found;
  /** Roles that sign it anew. */
  readonly added: Found[];
  /** A role that is still there no longer signs it. */
  dropped: boolean;
}

/** Also if no role's file changed it, but it came or went with a delegation. */
export function isChanged({ added, dropped, before, after }: TargetDifference): boolean {
  return added.length > 0 || dropped || !sameJson(before?.file, after?.file);
}

function foreign(role: Role, problem: string): TufguardError {
  return refusals.badDelegation(`Role "${role.grant.name}" ${problem}.`, 'Write it with "tufguard repo publish".');
}

/** Roles must be laid out as we would write them, or the next publish could not build on them. */
function checkDelegations(state: State, role: Role): void {
  const { grant, bins, delegates, signed } = role;
  if (!isOurLayout(grant.name, signed?.delegations)) throw foreign(role, 'has delegations of another form');
  if (bins?.succinct && (!grant.terminating || state.ecosystem.bins === 'prefix')) {
    throw foreign(role, 'may not use succinct bins');
  }
  if (bins && !sameKeys(bins, grant)) throw foreign(role, 'has bins under other keys than its own');
  for (const { name } of delegates) checkRoleName(name);
}

/** `placed` tells of the targets that a file had already, in the same layout. */
async function checkPlaces(
  state: State,
  role: Role,
  files: Iterable<string>,
  placed?: (file: string) => Promise<Targets | undefined>,
): Promise<void> {
  const { name } = role.grant;
  for (const file of files) {
    const content = await state.file(role, file);
    if (file !== name && content?.delegations) throw foreign(role, 'has a bin that delegates');
    const known = (await placed?.(file))?.targets;
    const stray = Object.keys(content?.targets ?? {}).find(
      (path) => !own(known, path) && fileFor(name, role, path, state.ecosystem.pathMatching) !== file,
    );
    if (stray !== undefined) throw foreign(role, `has ${stray} in the wrong file`);
  }
}

/** The role that stops a client on its way to `role`, because it has no file yet. */
function awaitedBefore(state: State, path: string, role: Role): Role | undefined {
  const order = searchOrder(state.top, path, state.ecosystem.pathMatching);
  return order.slice(0, order.indexOf(role)).find(({ signed }) => !signed);
}

async function checkTarget(before: State, after: State, difference: TargetDifference): Promise<void> {
  const { path, before: was, after: is, added } = difference;
  const { ecosystem } = after;
  const order = searchOrder(after.top, path, ecosystem.pathMatching);
  const isArchive = ecosystem.kindOf(path) === 'archive';
  for (const { role, file } of added) {
    if (!is || !order.includes(role)) throw refusals.notDelegated(role.grant.name, path);
    if (!/^[0-9a-f]{64}$/.test(file.hashes.sha256 ?? '')) {
      throw new TufguardError('METADATA_INVALID', `${path} has no sha256.`, { hint: 'Sign it with one.' });
    }
    storedPath(ecosystem, path, file);
    ecosystem.checkTarget?.(path, file);
    if (!refusals.sameBytes(is.file, file)) {
      throw isArchive ? refusals.versionExists(path, is.file, file) : refusals.notDelegated(role.grant.name, path);
    }
    // Clients take the digest of the files for the archive's content, from any role once those before it are gone.
    if (isArchive && was && ![undefined, was.file['x-files']].includes(file['x-files'])) {
      const archive = await before.parts.storage.read(storedPath(ecosystem, path, was.file));
      if (file['x-files'] !== (archive && (await ecosystem.filesDigest?.(archive)))) throw refusals.filesChanged(path);
    }
  }
  if (is) {
    const asked = order.slice(0, order.indexOf(is.role) + 1);
    if (asked.length + asked.filter(({ bins }) => bins).length > LIMITS.rolesPerLookup) {
      throw refusals.badDelegation(`Clients would give up before they find ${path}.`, 'Delegate it to fewer roles.');
    }
    const awaited = awaitedBefore(after, path, is.role);
    if (awaited) throw refusals.awaitingRole(awaited.grant.name, path);
    if (isArchive && was && !refusals.sameBytes(was.file, is.file))
      throw refusals.versionExists(path, was.file, is.file);
    if (isArchive && !was && (await before.parts.storage.read(refusals.tombstonePath(path)))) {
      throw refusals.versionRevoked(path);
    }
  } else if (was) {
    for (const role of rolesCovering(after.top, path, ecosystem.pathMatching)) {
      if (!(await after.held(role, path))) continue;
      const { name } = role.grant;
      const hint = `Move what it covers to the new role with --adopt, or delegate --from ${name}.`;
      throw refusals.badDelegation(`A terminating role would hide ${path}, which role "${name}" signs.`, hint);
    }
  }
}

function shapeOf(state: State): unknown {
  return state.roles().map(({ grant, signed }) => [grant.name, grant.paths, grant.terminating, signed !== undefined]);
}

/** Throws unless the new files are acceptable, and tells which targets they affect. */
export async function review(before: State, after: State, files: readonly string[]): Promise<TargetDifference[]> {
  const byOwner = new Map<string, string[]>();
  for (const file of files) memo(byOwner, ownerOf(file), () => []).push(file);
  for (const owner of byOwner.keys()) if (!after.role(owner)) throw refusals.unknownRole(owner);

  const differences = new Map<string, TargetDifference>();
  const touch = (path: string): TargetDifference =>
    memo(differences, path, () => ({ path, added: [], dropped: false }));
  for (const role of after.roles()) {
    const { name } = role.grant;
    const old = before.role(name);
    if (!old && before.versionOf(name) !== undefined) throw reusedName(name);
    const { keyids = [], threshold = Infinity } = role.bins ?? {};
    if (threshold < role.grant.threshold || !keyids.every((keyid) => role.grant.keyids.includes(keyid))) {
      throw refusals.badDelegation(
        `The bins of role "${name}" take signatures that it no longer does.`,
        'Sign the role again.',
      );
    }
    const submitted = byOwner.get(name);
    if (!submitted) continue;
    if (submitted.includes(name)) checkDelegations(after, role);
    const inUse = new Set(after.filesOf(role));
    const unused = submitted.find((file) => !inUse.has(file));
    if (unused !== undefined) throw refusals.unknownRole(unused);
    const whole = !old?.signed || !sameJson(old.signed.delegations, role.signed?.delegations);
    if (whole) await checkPlaces(after, role, inUse);
    else await checkPlaces(after, role, submitted, (file) => before.file(old, file));
    const was = old ? await before.targetsOf(old, whole ? undefined : submitted) : new Map<string, TargetFile>();
    const is = await after.targetsOf(role, whole ? undefined : submitted);
    for (const [path, file] of is) if (!sameJson(was.get(path), file)) touch(path).added.push({ role, file });
    for (const path of was.keys()) if (!is.has(path)) touch(path).dropped = true;
  }
  if (!sameJson(shapeOf(before), shapeOf(after))) {
    // What `targets` signs itself comes first, whatever it delegates.
    for (const state of [before, after]) {
      for (const role of state.roles().slice(1)) for (const path of (await state.targetsOf(role)).keys()) touch(path);
    }
  }
  for (const difference of differences.values()) {
    difference.before = await before.find(difference.path);
    difference.after = await after.find(difference.path);
    await checkTarget(before, after, difference);
  }
  return [...differences.values()];
}
