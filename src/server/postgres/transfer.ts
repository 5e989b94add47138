/** Moves a repository between a folder and a database. Keys and staged changes stay in the folder. */
import { existsSync, mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { TufguardError, usage } from '../../base/errors.js';
import { writeAtomic } from '../../base/files.js';
import { REMOTE_FILE, usesRemote } from '../../publisher/ceremony/remote.js';
import { SUPERSEDED } from '../../publisher/signing/publish-proposal.js';
import { SigningRepository } from '../../publisher/signing/repository.js';
import { DATABASE_FILE, FolderStorage } from '../../publisher/storage/on-disk.js';
import { LATEST_FILE, type State } from '../../publisher/storage/published-state.js';
import { parseSettings, SETTINGS_FILE } from '../../publisher/storage/settings.js';
import { PUBLIC, type Storage, type Write } from '../../publisher/storage/storage.js';
import { storedJson } from '../../publisher/storage/stored-json.js';
import { HISTORY } from '../history.js';
import { TOKENS } from '../tokens.js';
import type { Database } from './database.js';
import { PostgresStorage } from './storage.js';

/** Named one by one, so that a configuration file or a .git folder beside them stays where it is. */
const FOLDERS = [PUBLIC, SUPERSEDED, 'revoked/', TOKENS, HISTORY];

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

/** Resolves to the number of files. */
export async function importRepository(dir: string, database: Database, name: string): Promise<number> {
  const [folder, rows] = [new FolderStorage(dir), new PostgresStorage(database, name)];
  const { settings, parts } = await verified(folder);
  const writes = (await pathsIn(folder)).map((path) => ({ path, content: { file: join(dir, path) } }));
  if (!(await rows.commit(0, [writes]))) {
    throw usage(`The database has a repository "${name}" already.`, 'Choose another with --name.');
  }
  if ((await folder.revision()) !== parts.revision) {
    await rows.remove(1);
    throw changedMeanwhile(dir);
  }
  markMoved(dir, name, settings.root);
  return writes.length;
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
    revision = await rows.snapshot(async (path, bytes) => {
      const file = join(scratch, String(files++));
      if (stale.delete(path) && (await folder.read(path))?.equals(bytes)) return;
      await writeFile(file, bytes);
      writes.push({ path, content: { file } });
    });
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
