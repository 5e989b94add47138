import type { Command } from 'commander';
import { usage } from '../../base/errors.js';
import { count, print, printJson } from '../../base/terminal.js';
import { Database } from '../../server/postgres/database.js';
import { moveToBucket } from '../../server/postgres/move-to-bucket.js';
import { PostgresStorage } from '../../server/postgres/storage.js';
import { exportRepository, type ImportOptions, importRepository } from '../../server/postgres/transfer.js';
import { nameOf, type StoredFlags, storedOptions } from '../stored.js';

async function transfer(
  flags: StoredFlags,
  done: string,
  task: (database: Database, name: string) => Promise<{ files: number; revoked?: number }>,
): Promise<void> {
  if (!flags.database) throw usage('This needs a database.', 'Give --database <url>, or set TUFGUARD_DATABASE_URL.');
  const [database, name] = [await Database.open(flags.database), nameOf(flags)];
  const { files, revoked } = await task(database, name).finally(() => database.close());
  if (flags.json) return printJson({ ok: true, name, files, revoked });
  print(`${done} repository "${name}": ${count(files, 'file')}.`);
  if (revoked) print(`Revoked ${count(revoked, 'token')}, since a backup cannot know which were revoked after it.`);
}

export function register(program: Command): void {
  const command = program.command('database').description('move a repository in and out of PostgreSQL');
  const verb = (synopsis: string, description: string): Command =>
    storedOptions(command.command(synopsis).description(description));
  verb('import', 'move a repository from its folder into a database, or restore an export')
    .option('--objects <s3://bucket/folder>', 'keep its archives in this bucket')
    .option('--keep-tokens', 'leave the tokens of an export valid, if none was revoked since')
    .action((flags: StoredFlags & ImportOptions) =>
      transfer(flags, 'Imported', (database, name) => importRepository(flags.repo, database, name, flags)),
    );
  verb('export', 'copy a repository from a database into a folder')
    .option('--remove', 'then delete it from the database, so that the folder can be served')
    .action((flags: StoredFlags & { remove?: boolean }) =>
      transfer(flags, 'Exported', async (database, name) => ({
        files: await exportRepository(flags.repo, database, name, flags.remove === true),
      })),
    );
  verb('objects <s3://bucket/folder>', "keep a repository's archives in a bucket, and move those that it has").action(
    (url: string, flags: StoredFlags) =>
      transfer(flags, 'Moved the archives of', async (database, name) => ({
        files: await moveToBucket(await PostgresStorage.existing(database, name), await database.bucket(url)),
      })),
  );
}
