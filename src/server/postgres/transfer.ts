/** Moves a repository between a folder and a database. Keys and staged changes stay in the folder. */
import { existsSync, mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { TufguardError, usage } from '../../base/errors.js';
import { writeAtomic } from '../../base/files.js';
import { digestOfChunks } from '../../publisher/asked/content.js';
import { REMOTE_FILE, usesRemote } from '../../publisher/ceremony/remote.js';
import { SUPERSEDED } from '../../publisher/signing/publish-proposal.js';
import { SigningRepository } from '../../publisher/signing/repository.js';
import { DATABASE_FILE, FolderStorage } from '../../publisher/storage/on-disk.js';
import { LATEST_FILE, type State } from '../../publisher/storage/published-state.js';
import { parseSettings, SETTINGS_FILE } from '../../publisher/storage/settings.js';
import { PUBLIC, type Storage, type StoredFile, type Write } from '../../publisher/storage/storage.js';
import { storedJson } from '../../publisher/storage/stored-json.js';
import { HISTORY } from '../history.js';
import { revokedTokens, TOKENS } from '../tokens.js';
import type { Database } from './database.js';
import { bucketRow } from './move-to-bucket.js';
import { markBucket, PostgresStorage } from './storage.js';

/** Named one by one, so that a configuration file or a .git folder beside them stays where it is. */
const FOLDERS = [PUBLIC, SUPERSEDED, 'revoked/', 'upstream/', TOKENS, HISTORY];

const verified = (storage: Storage): Promise<State> =>
  new SigningRepository(storage, { signer: () => undefined }).state();

async function pathsIn(storage: Storage): Promise<string[]> {
  const latest = (await storage.read(LATEST_FILE)) ? [LATEST_FILE] : [];
  return [SETTINGS_FILE, ...latest, ...(await Promise.all(FOLDERS.map((folder) => storage.list(folder)))).flat()];
}

function markMoved(dir: string, name: string, root: string): void {
  writeAtomic(join(dir, DATABASE_FILE), storedJson({ name }));
  // Makes "repo add" stage changes for --server, without trying them on the folder's stale copy.
  if (!usesRemote(dir)) writeAtomic(join(dir, REMOTE_FILE), storedJson({ root }));
}

function changedMeanwhile(where: string): TufguardError {
  const hint = 'Nothing was moved. Stop its servers and publishers, and run this again.';
  return new TufguardError('CONFLICT', `The repository in ${where} changed while it was copied.`, { hint });
}

export interface ImportOptions {
  /** The URL of the bucket for its archives. */
  readonly objects?: string;
  readonly keepTokens?: boolean;
}

/** A folder that is a copy already is a backup. It cannot know what was revoked since, so its tokens are revoked. */
export async function importRepository(
  dir: string,
  database: Database,
  name: string,
  { objects, keepTokens = false }: ImportOptions = {},
): Promise<{ files: number; revoked: number }> {
  const [folder, rows] = [new FolderStorage(dir), new PostgresStorage(database, name)];
  const { settings, parts } = await verified(folder);
  const bucket = objects === undefined ? undefined : await database.bucket(objects);
  if (bucket) await markBucket(bucket);
  const revoked = existsSync(join(dir, DATABASE_FILE)) && !keepTokens ? (await revokedTokens(folder)).writes : [];
  const writes = new Map<string, Write>();
  for (const path of await pathsIn(folder)) writes.set(path, { path, content: { file: join(dir, path) } });
  for (const write of revoked) writes.set(write.path, write);
  const steps = [[...writes.values()], bucket ? [bucketRow(bucket)] : []];
  if ((await rows.revision()) > 0 || !(await rows.commit(0, steps, bucket))) {
    throw usage(`The database has a repository "${name}" already.`, 'Choose another with --name.');
  }
  if ((await folder.revision()) !== parts.revision) {
    await rows.remove(1);
    throw changedMeanwhile(dir);
  }
  markMoved(dir, name, settings.root);
  return { files: writes.size, revoked: revoked.length };
}

/** Brings the folder up to date with the database. With `remove`, the folder then holds the only copy. */
export async function exportRepository(
  dir: string,
  database: Database,
  name: string,
  remove: boolean,
): Promise<number> {
  const [folder, rows] = [new FolderStorage(dir), await PostgresStorage.existing(database, name)];
  const { root } = (await verified(rows)).settings;
  const expected = await folder.revision();
  const present = await folder.read(SETTINGS_FILE);
  if (present && (!existsSync(join(dir, DATABASE_FILE)) || parseSettings(present).root !== root)) {
    throw usage(`${dir} holds a repository of its own.`, 'Export to a new folder, or the one that was imported.');
  }
  const stale = new Set(present ? await pathsIn(folder) : []);
  markMoved(dir, name, root);
  mkdirSync(join(dir, 'journal'), { recursive: true });
  const scratch = mkdtempSync(join(dir, 'journal', 'export-'));
  const writes: Write[] = [];
  let files = 0;
  let revision;
  try {
    const copy = async (path: string, stored: StoredFile, sha256?: string): Promise<void> => {
      const file = join(scratch, String(files++));
      const had = stale.delete(path) ? await folder.open(path) : undefined;
      const isSame = async (kept: StoredFile): Promise<boolean> =>
        (await digestOfChunks(kept.chunks())) === (sha256 ?? (await digestOfChunks(stored.chunks())));
      if (had?.length === stored.length && (await isSame(had))) return;
      await writeFile(file, stored.chunks());
      writes.push({ path, content: { file } });
    };
    const objects = new Map<string, StoredFile>();
    revision = await rows.snapshot(async (reader) => {
      for (const path of await reader.list('')) {
        const stored = await reader.open(path);
        if (stored?.pointer?.in === 'bucket') objects.set(path, stored);
        else if (stored) await copy(path, stored, stored.pointer?.sha256);
      }
      return reader.revision();
    });
    // Objects never change, so the transaction need not wait for them.
    for (const [path, stored] of objects) await copy(path, stored, stored.tag);
    // In case a web server hosts the folder meanwhile.
    const isLast = ({ path }: Write): boolean => path.endsWith('/timestamp.json');
    const removals = [...stale].map((path) => ({ path, content: undefined }));
    const steps = [writes.filter((write) => !isLast(write)), writes.filter(isLast), removals];
    if (!(await folder.commit(expected, steps))) throw changedMeanwhile(dir);
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
  await verified(folder);
  if (!remove) return files;
  if (!(await rows.remove(revision))) throw changedMeanwhile('the database');
  for (const marker of [DATABASE_FILE, REMOTE_FILE]) rmSync(join(dir, marker));
  return files;
}
