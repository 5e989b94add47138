import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { usage } from '../../base/errors.js';
import { count, notify, print, printJson } from '../../base/terminal.js';
import { type Published, Publisher, type PublisherOptions } from '../../publisher/index.js';
import { ownerOf } from '../../publisher/roles/layout.js';
import { databaseName } from '../../publisher/storage/on-disk.js';
import { SETTINGS_FILE } from '../../publisher/storage/settings.js';
import type { Storage } from '../../publisher/storage/storage.js';
import { KEY_TYPES } from '../../signing/signer.js';
import { jsonOption } from '../options.js';
import { passphrase } from '../passphrase.js';

export interface RepoFlags {
  readonly repo: string;
  readonly database?: string;
  readonly name?: string;
  readonly server?: string;
  readonly json?: boolean;
}

export function verb(parent: Command, synopsis: string, description: string): Command {
  return parent
    .command(synopsis)
    .description(description)
    .requiredOption('--repo <dir>', "the repository's folder; with --database, that of its keys")
    .option('--database <url>', 'the PostgreSQL database that holds it (env: TUFGUARD_DATABASE_URL)')
    .option('--name <name>', 'its name in the database')
    .addOption(jsonOption());
}

export const keyTypeOption = (): Option =>
  new Option('--key-type <type>', 'for keys that have to be made').choices(KEY_TYPES);

/** Parses a repeatable `name=value` flag. */
export function pairs<T>(
  parse: (value: string) => T,
): (text: string, previous?: Record<string, T>) => Record<string, T> {
  return (text, previous) => {
    const [, name, value] = /^([^=]+)=(.+)$/s.exec(text) ?? [];
    if (name === undefined || value === undefined) throw new InvalidArgumentError('It must be written as name=value.');
    return { ...previous, [name]: parse(value) };
  };
}

/** The repository's rows, if it lives in a database and that is named. Idle connections let the process end. */
async function storageOf({ repo, database, name, server }: RepoFlags): Promise<Storage | undefined> {
  const url = database ?? process.env.TUFGUARD_DATABASE_URL;
  if (!url || server !== undefined) return undefined;
  const moved = databaseName(repo);
  if (moved === undefined && existsSync(join(repo, SETTINGS_FILE))) {
    // The variable is there for other repositories.
    if (database === undefined) return undefined;
    throw usage(`${repo} holds a repository of its own.`, 'Leave out --database, or run "tufguard database import".');
  }
  const [{ openStorage }, { DEFAULT_NAME }] = await Promise.all([
    import('../../server/storage.js'),
    import('../../server/config.js'),
  ]);
  return openStorage(repo, url, name ?? moved ?? DEFAULT_NAME);
}

/** What opens the repository wherever it lives. */
export async function folderOptions(flags: RepoFlags): Promise<PublisherOptions> {
  return { passphrase, storage: await storageOf(flags) };
}

export async function open(flags: RepoFlags): Promise<Publisher> {
  return Publisher.open(flags.repo, await folderOptions(flags));
}

/** As `open`, for a verb that only looks, and so may be shown a copy. */
export async function openToRead(flags: RepoFlags): Promise<Publisher> {
  const options = await folderOptions(flags);
  if (!options.storage && databaseName(flags.repo) !== undefined) {
    notify('this is the copy in the folder; give --database for the repository as it is now');
  }
  return Publisher.open(flags.repo, options);
}

/** Runs a command that stages changes, and tells what it staged. */
export async function stage(flags: RepoFlags, action: (publisher: Publisher) => Promise<void>): Promise<void> {
  const publisher = await open(flags);
  const before = (await publisher.status()).staged.length;
  await action(publisher);
  const staged = (await publisher.status()).staged.slice(before);
  if (flags.json) return printJson({ ok: true, staged });
  print(...staged.map((change) => `Staged: ${change}`), 'Run "tufguard repo publish" to sign and write it.');
}

export function warn(warnings: readonly string[]): void {
  for (const warning of warnings) notify(`warning: ${warning}`);
}

export function printPublished(flags: RepoFlags, published: Published): void {
  if (flags.json) return printJson({ ok: true, ...published });
  warn(published.warnings);
  const files = Object.entries(published.versions);
  if (files.length === 0) return print('Nothing to publish.');
  const roles = files.flatMap(([name, version]) => (ownerOf(name) === name ? `${name} ${version}` : []));
  const bins = files.length > roles.length ? [count(files.length - roles.length, 'bin')] : [];
  const changed = published.targets.length > 0 ? ` ${count(published.targets.length, 'target')} changed.` : '';
  print(`Published ${[...bins, ...roles].join(', ')}.${changed}`);
}
