import type { Command } from 'commander';
import { TufguardError } from '../../base/errors.js';
import { splitSpec } from '../../guard/npm/names.js';
import { Publisher } from '../../publisher/index.js';

function passphrase(role: string): string {
  const value = process.env[`TUFGUARD_${role.toUpperCase()}_PASSPHRASE`] ?? process.env.TUFGUARD_PASSPHRASE;
  if (value) return value;
  throw new TufguardError('USAGE', `The ${role} key needs a passphrase.`, { hint: 'Set TUFGUARD_PASSPHRASE.' });
}

export function register(program: Command): void {
  const repo = program.command('repo').description('sign and publish a repository');
  const verb = (usage: string): Command =>
    repo.command(usage).requiredOption('--repo <dir>', "the repository's folder");
  const open = (flags: { repo: string }): Promise<Publisher> => Publisher.open(flags.repo, { passphrase });
  verb('init').action(async (flags: { repo: string }) => void (await Publisher.init(flags.repo, { passphrase })));
  verb('add <file...>').action(async (files: string[], flags: { repo: string }) => {
    const publisher = await open(flags);
    for (const file of files) await publisher.add(file);
  });
  verb('remove <name@version>').action(async (spec: string, flags: { repo: string }) => {
    const [name, version = ''] = splitSpec(spec);
    await (await open(flags)).remove(name, version);
  });
  verb('publish').action(async (flags: { repo: string }) => void (await (await open(flags)).publish()));
}
