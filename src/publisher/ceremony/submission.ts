import { type Dict, memo, own } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { sorted } from '../../base/sorted-json.js';
import { sameKey } from '../../signing/public-key.js';
import { canonicalJson } from '../../tuf/canonical.js';
import type { Envelope } from '../../tuf/metadata.js';
import { parseMetadata } from '../../tuf/parse.js';
import { unknownRole } from '../asked/refusals.js';
import { isRoleName, ownerOf } from '../roles/layout.js';
import type { Contents } from '../signing/target-files.js';
import type { State } from '../storage/published-state.js';

/** Roles that were signed elsewhere. Nothing in it is believed. */
export interface Submission extends Pick<Contents, 'contents'> {
  /** Root and targets files as JSON text, by role name. */
  readonly roles: Dict<string>;
  /** The versions that they were built on, by role name. They keep two signers from undoing each other's work. */
  readonly base: Dict<number>;
}

/** What a role's new file depends on: itself, and for a role with bins all of those, whose targets it may move. */
function dependencies(state: State, names: readonly string[]): string[] {
  return names.flatMap((name) => {
    const role = state.role(name);
    return role?.signed ? state.filesOf(role) : name;
  });
}

export function versionOf(state: State, name: string): number {
  return name === 'root' ? state.parts.root.version : (state.versionOf(name) ?? 0);
}

export function baseOf(state: State, names: readonly string[]): Dict<number> {
  return Object.fromEntries(dependencies(state, names).map((name) => [name, versionOf(state, name)]));
}

/**
 * The highest version of a published file that this role's keys may have signed. A file does not say which role or
 * bin it is, so only a higher version shows that it was signed for this purpose, and not copied from another place.
 */
function highestUnderKeysOf(state: State, owner: string): number {
  const keys = Object.values(state.role(owner)?.grant.keys ?? {});
  const apart = state
    .roles()
    .filter(({ grant }) => !Object.values(grant.keys).some((other) => keys.some((key) => sameKey(key, other))));
  const names = new Set(apart.map(({ grant }) => grant.name));
  return Object.entries(state.parts.meta)
    .filter(([file]) => !names.has(ownerOf(file.slice(0, -'.json'.length))))
    .reduce((highest, [, { version }]) => Math.max(highest, version), 0);
}

function outOfDate(message: string): TufguardError {
  const hint = 'Publish or export the staged changes again, so that they build on the new version.';
  return new TufguardError('CONFLICT', message, { hint });
}

/** Checks names, shapes and versions. Signatures and paths are checked when the roles are sealed. */
export function openSubmission(state: State, { roles, base }: Submission, now: Date): Map<string, Envelope> {
  const names = Object.keys(roles);
  if (names.length === 0)
    throw new TufguardError('METADATA_INVALID', 'No role was submitted.', { hint: 'Stage a change.' });
  const bad = names.find((name) => !isRoleName(ownerOf(name)) || name === 'snapshot' || name === 'timestamp');
  if (bad !== undefined) throw unknownRole(bad);
  const stale = dependencies(state, names).find((name) => (own(base, name) ?? 0) !== versionOf(state, name));
  if (stale !== undefined) throw outOfDate(`Role "${stale}" was published again after these changes were signed.`);
  // A huge version would leave no room for more. Versions by the clock pass, with a day's slack.
  const most = Math.max(state.highestVersion() + 1, now.getTime() / 1000 + 86_400);
  const floors = new Map<string, number>();
  return new Map(
    Object.entries(roles).map(([name, text]) => {
      const { signatures, signed } = parseMetadata(
        name === 'root' ? 'root' : 'targets',
        Buffer.from(text),
        `Role "${name}"`,
      );
      const least = versionOf(state, name) + 1;
      if (signed.version < least || signed.version > most) {
        const message = `Role "${name}" has version ${signed.version} where one from ${least} to ${Math.floor(most)} was expected.`;
        throw new TufguardError('VERSION_MISMATCH', message, { hint: 'Publish or export the changes again.' });
      }
      const owner = ownerOf(name);
      if (name !== 'root' && signed.version <= memo(floors, owner, () => highestUnderKeysOf(state, owner))) {
        throw outOfDate(`Role "${name}" is no newer than a published file under the same keys.`);
      }
      // Refuses deep nesting before `sorted` recurses into it.
      canonicalJson(signed);
      return [name, { signatures: signatures.map(({ keyid, sig }) => ({ keyid, sig })), signed: sorted(signed) }];
    }),
  );
}
