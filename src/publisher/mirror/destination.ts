import { codeOf, TufguardError } from '../../base/errors.js';
import type { Change } from '../asked/changes.js';
import { type Remote, remoteState, submit } from '../ceremony/remote.js';
import { Draft } from '../draft/draft.js';
import { type Committed, NOTHING, type Outcome } from '../signing/repository.js';
import { Signers } from '../signing/signers.js';
import type { State } from '../storage/published-state.js';
import type { RepositoryFolder } from '../working-folder.js';

/** As base64, and with the roles, this fits the request that a server takes by default. */
const SUBMISSION_BYTES = 24 * 1024 * 1024;

/** Where a mirror is signed. A SigningRepository is one. */
export interface Destination {
  state(): Promise<State>;
  commit(changes: readonly Change[]): Promise<Committed>;
}

function inSubmissions(changes: readonly Change[]): Change[][] {
  const groups: Change[][] = [];
  let bytes = Infinity;
  for (const change of changes) {
    const length = 'blob' in change && change.blob.content ? change.blob.length : 0;
    if ((bytes += length) > SUBMISSION_BYTES) {
      groups.push([]);
      bytes = length;
    }
    groups.at(-1)?.push(change);
  }
  return groups;
}

/** Signs with the folder's keys, and has a server publish. */
export function throughServer(folder: RepositoryFolder, remote: Remote): Destination {
  const send = async (changes: readonly Change[]): Promise<Committed> => {
    let outcomes: Outcome[] = [];
    const refused = (error: unknown): Outcome => {
      if (error instanceof TufguardError && !/^(UNREACHABLE|REPOSITORY_DAMAGED)$/.test(error.code))
        return { ok: false, error };
      throw error;
    };
    try {
      const published = await submit(folder.dir, remote, async (state) => {
        const draft = new Draft(state, new Signers(folder.keyring), folder.now(), true);
        outcomes = [];
        for (const change of changes)
          outcomes.push(await draft.apply(change).then((changed) => ({ ok: true, changed }), refused));
        return draft;
      });
      return { ...(published ?? NOTHING), outcomes };
    } catch (error) {
      // One archive that is too large for the server must not keep out the rest.
      if (changes.length > 1 || codeOf(error) !== 'TOO_LARGE') throw error;
      return { ...NOTHING, outcomes: [refused(error)] };
    }
  };
  let turn: Promise<unknown> = Promise.resolve();
  const commit = async (changes: readonly Change[]): Promise<Committed> => {
    const results: Committed[] = [];
    for (const group of inSubmissions(changes)) results.push(await send(group));
    return {
      ...NOTHING,
      outcomes: results.flatMap(({ outcomes }) => outcomes),
      warnings: results.flatMap(({ warnings }) => warnings),
    };
  };
  return {
    state: () => remoteState(folder.dir, remote),
    commit: (changes) => (turn = turn.then(() => commit(changes))) as Promise<Committed>,
  };
}
