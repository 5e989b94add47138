import { type Command, Option } from 'commander';
import { DEFAULT_NAME } from '../server/config.js';
import { type OpenStorage, openStorage } from '../server/storage.js';
import { jsonOption } from './options.js';

export interface StoredFlags {
  repo: string;
  database?: string;
  name: string;
  json?: boolean;
}

/** The options of a command that works on a served repository, in its folder or in a database. */
export function storedOptions(command: Command): Command {
  return command
    .option('--repo <dir>', "the repository's folder", '.')
    .addOption(new Option('--database <url>', 'the PostgreSQL database that holds it').env('TUFGUARD_DATABASE_URL'))
    .option('--name <name>', 'its name in the database', DEFAULT_NAME)
    .addOption(jsonOption());
}

export async function withStorage<T>(flags: StoredFlags, task: (storage: OpenStorage) => Promise<T>): Promise<T> {
  const storage = await openStorage(flags.repo, flags.database || undefined, flags.name);
  return task(storage).finally(() => storage.close());
}
