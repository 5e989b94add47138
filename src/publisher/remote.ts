import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { codeOf, TufguardError } from '../base/errors.js';
import { readIfPresent, writeAtomic } from '../base/files.js';
import type { Draft } from './draft.js';
import { signAll } from './repository.js';
import type { Published } from './seal.js';
import { SETTINGS_FILE } from './settings.js';
import { LATEST_FILE, State } from './state.js';
import type { StorageReader } from './storage.js';
import { baseOf, type Submission } from './submission.js';
import { parseStored, storedJson } from './util.js';

export const REMOTE_FILE = 'remote.json';
const ATTEMPTS = 10;

/** A repository that another process holds. `read` is asked for repository.json, public/… and revoked/…. */
export interface Remote extends Pick<StorageReader, 'read'> {
  /** Rejects with CONFLICT if the submission is out of date. */
  send(submission: Submission): Promise<Published>;
}

/** Whether the folder's changes go to a server, in which case its own public/, if any, may be out of date. */
export function usesRemote(dir: string): boolean {
  return existsSync(join(dir, REMOTE_FILE));
}

/** The sha256 of the first root that this folder knows, from its own repository or its first use of a server. */
function knownRoot(dir: string): string | undefined {
  for (const file of [SETTINGS_FILE, REMOTE_FILE].map((name) => join(dir, name))) {
    const text = readIfPresent(file)?.toString();
    if (text !== undefined) return parseStored<{ root: string }>(text, file).root;
  }
  return undefined;
}

/** The remote's state, verified from the first root that the folder knows. */
export async function remoteState(dir: string, remote: Remote): Promise<State> {
  const read = async (path: string): Promise<Buffer | undefined> =>
    path === LATEST_FILE ? undefined : remote.read(path);
  const state = await State.load({ read, revision: () => Promise.resolve(0) }, 0);
  if ((knownRoot(dir) ?? state.settings.root) === state.settings.root) return state;
  throw new TufguardError('PIN_MISMATCH', `The server's first root is not the one that ${dir} knows.`, {
    hint: 'Nothing was signed. Check the URL, and use one folder for each repository.',
  });
}

/** Builds a draft on the remote's state, signs its roles here, and sends them. */
export async function submit(
  dir: string,
  remote: Remote,
  draftOn: (state: State) => Promise<Draft>,
): Promise<Published | undefined> {
  for (let attempt = 1; ; attempt++) {
    const state = await remoteState(dir, remote);
    const draft = await draftOn(state);
    const signed = await signAll(await draft.unsigned(), draft.signers);
    if (signed.size === 0) return undefined;
    const roles = Object.fromEntries([...signed].map(([name, envelope]) => [name, JSON.stringify(envelope)]));
    try {
      const base = baseOf(state, [...signed.keys()]);
      const published = await remote.send({ roles, base, contents: draft.newContents() });
      writeAtomic(join(dir, REMOTE_FILE), storedJson({ root: state.settings.root }));
      return published;
    } catch (error) {
      if (codeOf(error) !== 'CONFLICT' || attempt === ATTEMPTS) throw error;
    }
  }
}
