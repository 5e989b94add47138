import { type Command, Option } from 'commander';
import { databaseName } from '../publisher/storage/on-disk.js';
import { DEFAULT_NAME } from '../server/config.js';
import { type OpenStorage, openStorage } from '../server/storage.js';
import { jsonOption } from './options.js';

export interface StoredFlags {
  repo: string;
  database?: string;
  name?: string;
  json?: boolean;
}

/** The options of a command that works on a served repository, in its folder or in a database. */
export function storedOptions(command: Command): Command {
  return command
    .option('--repo <dir>', "the repository's folder", '.')
    .addOption(new Option('--database <url>', 'the PostgreSQL database that holds it').env('TUFGUARD_DATABASE_URL'))
    .option(
      '--name <name>',
      `its name in the database; by default the one that the folder was imported as, or "${DEFAULT_NAME}"`,
    )
    .addOption(jsonOption());
}

export const nameOf = ({ name, repo }: StoredFlags): string => name ?? databaseName(repo) ?? DEFAULT_NAME;

export async function withStorage<T>(flags: StoredFlags, task: (storage: OpenStorage) => Promise<T>): Promise<T> {
  const storage = await openStorage(flags.repo, flags.database || undefined, nameOf(flags));
  return task(storage).finally(() => storage.close());
}
