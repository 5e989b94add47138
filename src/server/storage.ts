import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { TufguardError } from '../base/errors.js';
import type { Ecosystem } from '../publisher/ecosystems/contract.js';
import { SigningRepository } from '../publisher/signing/repository.js';
import { DATABASE_FILE, FolderStorage } from '../publisher/storage/on-disk.js';
import type { Storage } from '../publisher/storage/storage.js';
import { Database } from './postgres/database.js';
import { PostgresStorage } from './postgres/storage.js';

/** A storage that is known to hold a repository. */
export interface OpenStorage extends Storage {
  readonly ecosystem: Ecosystem;
  close(): Promise<void>;
}

function folderStorage(dir: string): Storage {
  if (!existsSync(join(dir, DATABASE_FILE))) return new FolderStorage(dir);
  throw new TufguardError('CONFIG_MOVED', `The repository of ${dir} lives in a database.`, {
    hint: `Give --database. To go back to the folder, run "tufguard database export --remove"; if the database is lost, delete ${DATABASE_FILE} and remote.json, and revoke every token.`,
  });
}

export async function openStorage(dir: string, url: string | undefined, name: string): Promise<OpenStorage> {
  const database = url === undefined ? undefined : await Database.open(url);
  const close = async (): Promise<void> => database?.close();
  try {
    const storage = database ? await PostgresStorage.existing(database, name) : folderStorage(dir);
    const { ecosystem } = await new SigningRepository(storage, { signer: () => undefined }).state();
    return Object.assign(storage, { ecosystem, close });
  } catch (error) {
    await close();
    throw error;
  }
}
