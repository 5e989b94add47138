import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { type Dict, memo } from '../../base/data.js';
import { codeOf, TufguardError } from '../../base/errors.js';
import { readIfPresent, writeAtomic } from '../../base/files.js';
import type { Envelope } from '../../tuf/metadata.js';
import type { Draft } from '../draft/draft.js';
import { ownerOf } from '../roles/layout.js';
import type { Published } from '../signing/publish-proposal.js';
import { signAll } from '../signing/repository.js';
import { LATEST_FILE, State } from '../storage/published-state.js';
import { lifetime, type Settings, SETTINGS_FILE } from '../storage/settings.js';
import type { StorageReader } from '../storage/storage.js';
import { parseStored, storedJson } from '../storage/stored-json.js';
import { baseOf, type Submission, versionOf } from './submission.js';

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

/** What a folder holds a server to. A server has the snapshot key and the settings, so neither is believed alone. */
interface Known {
  /** The sha256 of the first root. */
  readonly root?: string;
  readonly expiry?: Dict<number>;
  /** Of each role file that this folder has published, and of the newest root that it has seen. */
  readonly versions?: Dict<number>;
}

/** From the folder's own repository, if it has one, and from its earlier uses of a server. */
function knownIn(dir: string): Known {
  const [remembered, settings] = [REMOTE_FILE, SETTINGS_FILE].map((name) => {
    const text = readIfPresent(join(dir, name))?.toString();
    return text === undefined ? undefined : parseStored<Known>(text, join(dir, name));
  });
  const { root, expiry } = settings ?? remembered ?? {};
  return { root, expiry, versions: remembered?.versions };
}

/** Signing on top of an older state would bring back what was revoked since. */
function checkNotOlder(dir: string, state: State, versions: Dict<number>): void {
  const newest = new Map<string, number>();
  const newestOf = (name: string): number => {
    const role = state.role(name);
    if (!role) return Infinity;
    return state.filesOf(role).reduce((highest, file) => Math.max(highest, versionOf(state, file)), 0);
  };
  for (const [file, version] of Object.entries(versions)) {
    // The second test notices an old bin in the place of its role's own file.
    if (versionOf(state, file) >= version && memo(newest, ownerOf(file), () => newestOf(ownerOf(file))) >= version)
      continue;
    throw new TufguardError('ROLLBACK', `The server shows role "${file}" as it was before version ${version}.`, {
      hint: `Nothing was signed. Tell its owner. If it was restored from a backup, delete "versions" in ${join(dir, REMOTE_FILE)}.`,
    });
  }
}

/** The server may shorten a role's time, and cannot lengthen it. */
function withinKnown(settings: Settings, expiry = settings.expiry): Settings {
  const shorter = (role: string): number => Math.min(lifetime(settings.expiry, role), lifetime(expiry, role));
  const roles = Object.keys({ ...settings.expiry, ...expiry });
  return { ...settings, expiry: Object.fromEntries(roles.map((role) => [role, shorter(role)])) };
}

/** Whoever holds a repository elsewhere could put another in its place, and have this folder's keys sign on that. */
export function checkFirstRoot(dir: string, { settings }: State, holder: string): void {
  if ((knownIn(dir).root ?? settings.root) === settings.root) return;
  throw new TufguardError('PIN_MISMATCH', `The ${holder}'s first root is not the one that ${dir} knows.`, {
    hint: 'Nothing was signed. Check the URL, and use one folder for each repository.',
  });
}

/** The remote's state, verified from the first root that the folder knows. */
export async function remoteState(dir: string, remote: Remote): Promise<State> {
  const read = async (path: string): Promise<Buffer | undefined> =>
    path === LATEST_FILE ? undefined : remote.read(path);
  const state = await State.load({ read, revision: () => Promise.resolve(0) }, 0);
  const { expiry, versions = {} } = knownIn(dir);
  checkFirstRoot(dir, state, 'server');
  checkNotOlder(dir, state, versions);
  return State.of({ ...state.parts, settings: withinKnown(state.settings, expiry) });
}

/** Sends roles, and remembers their versions. */
export async function deliver(dir: string, remote: Remote, state: State, submission: Submission): Promise<Published> {
  const published = await remote.send(submission);
  const { expiry = state.settings.expiry, versions: earlier } = knownIn(dir);
  const sent = Object.entries(submission.roles).map(
    ([name, text]) => [name, (JSON.parse(text) as Envelope).signed.version] as const,
  );
  const versions = { ...earlier, root: state.parts.root.version, ...Object.fromEntries(sent) };
  writeAtomic(join(dir, REMOTE_FILE), storedJson({ root: state.settings.root, expiry, versions }));
  return published;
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
      return await deliver(dir, remote, state, { roles, base, contents: draft.newContents() });
    } catch (error) {
      if (codeOf(error) !== 'CONFLICT' || attempt === ATTEMPTS) throw error;
    }
  }
}
