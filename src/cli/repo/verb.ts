import { type Command, InvalidArgumentError, Option } from 'commander';
import { count, notify, print, printJson } from '../../base/terminal.js';
import { type Published, Publisher } from '../../publisher/index.js';
import { ownerOf } from '../../publisher/roles/layout.js';
import { KEY_TYPES } from '../../signing/signer.js';
import { jsonOption } from '../options.js';
import { passphrase } from '../passphrase.js';

export interface RepoFlags {
  readonly repo: string;
  readonly json?: boolean;
}

export function verb(parent: Command, usage: string, description: string): Command {
  return parent
    .command(usage)
    .description(description)
    .requiredOption('--repo <dir>', "the repository's folder")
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

export function open(flags: RepoFlags): Promise<Publisher> {
  return Publisher.open(flags.repo, { passphrase });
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
