import type { Command } from 'commander';
import { usage } from '../../base/errors.js';
import { count, print, printJson } from '../../base/terminal.js';
import { Database } from '../../server/postgres/database.js';
import { exportRepository, importRepository } from '../../server/postgres/transfer.js';
import { type StoredFlags, storedOptions } from '../stored.js';

async function transfer(
  flags: StoredFlags,
  done: string,
  task: (database: Database) => Promise<number>,
): Promise<void> {
  if (!flags.database) throw usage('This needs a database.', 'Give --database <url>, or set TUFGUARD_DATABASE_URL.');
  const database = await Database.open(flags.database);
  const files = await task(database).finally(() => database.close());
  if (flags.json) printJson({ ok: true, name: flags.name, files });
  else print(`${done} repository "${flags.name}": ${count(files, 'file')}.`);
}

export function register(program: Command): void {
  const command = program.command('database').description('move a repository in and out of PostgreSQL');
  storedOptions(command.command('import').description('move a repository from its folder into a database')).action(
    (flags: StoredFlags) =>
      transfer(flags, 'Imported', (database) => importRepository(flags.repo, database, flags.name)),
  );
  storedOptions(command.command('export').description('copy a repository from a database into a folder'))
    .option('--remove', 'then delete it from the database, so that the folder can be served')
    .action((flags: StoredFlags & { remove?: boolean }) =>
      transfer(flags, 'Exported', (database) =>
        exportRepository(flags.repo, database, flags.name, flags.remove === true),
      ),
    );
}
