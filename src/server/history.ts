/** Who changed what through the server. An entry is written in the commit that makes its change. */
import { randomBytes } from 'node:crypto';
import type { Storage, StorageReader, Write } from '../publisher/storage/storage.js';
import { parseStored, storedJson } from '../publisher/storage/stored-json.js';
import { digestOf } from '../tuf/hashes.js';
import type { Identity } from './access.js';

export const HISTORY = 'history/';
const COMMITS = `${HISTORY}commits/`;
const RECENT = `${HISTORY}recent.json`;
const RECENT_RELEASES = 20;

export interface Actor extends Omit<Identity, 'packages'> {
  readonly address: string;
}

export interface Release {
  readonly name: string;
  readonly version: string;
  readonly sha256?: string;
  /** The dist-tags that it was published with. */
  readonly tags?: readonly string[];
}

export interface Entry extends Actor {
  readonly time: string;
  /** The version of the timestamp that first showed it. */
  readonly timestamp: number;
  readonly change: string;
  readonly release?: Release;
}

async function readEntries(storage: StorageReader, path: string): Promise<Entry[]> {
  const bytes = await storage.read(path);
  return bytes ? parseStored<{ entries: Entry[] }>(bytes.toString(), path).entries : [];
}

/** Newest first. */
export function recentReleases(storage: StorageReader): Promise<Entry[]> {
  return readEntries(storage, RECENT);
}

const changeFile = (change: string): string => `${HISTORY}versions/${digestOf('sha256', change)}.json`;

/** Who published or revoked a version, if that was done with a token. */
export async function entryFor(storage: StorageReader, verb: 'add' | 'revoke', id: string): Promise<Entry | undefined> {
  return (await readEntries(storage, changeFile(`${verb} ${id}`)))[0];
}

/** Those entries a second time, where they are found without reading the whole history. */
export function versionWrites(entries: readonly Entry[]): Write[] {
  const wanted = entries.filter(({ change }) => /^(add|revoke) \S+@\S+$/.test(change));
  const byPath = new Map(wanted.map((entry) => [changeFile(entry.change), entry]));
  return [...byPath].map(([path, entry]) => ({ path, content: storedJson({ entries: [entry] }) }));
}

export async function historyWrites(storage: StorageReader, entries: readonly Entry[]): Promise<Write[]> {
  const name = `${String(entries[0]?.timestamp).padStart(16, '0')}-${randomBytes(4).toString('hex')}`;
  const writes = [{ path: `${COMMITS}${name}.json`, content: storedJson({ entries }) }];
  const releases = entries.filter(({ release }) => release).reverse();
  if (releases.length === 0) return writes;
  const recent = [...releases, ...(await recentReleases(storage))].slice(0, RECENT_RELEASES);
  return [...writes, { path: RECENT, content: storedJson({ entries: recent }) }];
}

/** The last entries, oldest first. */
export async function readHistory(storage: Storage, most: number): Promise<Entry[]> {
  const commits: Entry[][] = [];
  let found = 0;
  for (const path of (await storage.list(COMMITS)).reverse()) {
    if (found >= most) break;
    const entries = await readEntries(storage, path);
    commits.push(entries);
    found += entries.length;
  }
  return commits.reverse().flat().slice(-most);
}
