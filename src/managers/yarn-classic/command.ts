import { resolve } from 'node:path';
import { optionalString } from '../../base/data.js';
import { type Grammar, installingCommand, words } from '../../install/arguments.js';
import { findProgram } from '../../install/programs.js';

const GRAMMAR: Grammar = {
  installing: words(
    'install add remove upgrade upgrade-interactive import unplug autoclean licenses audit create global',
  ),
  prefixes: words('workspace workspaces'),
  flagsWithValue: words(
    '--cwd --registry --cache-folder --modules-folder --mutex --network-timeout --network-concurrency --proxy --https-proxy',
  ),
  flagsAlone: words(
    '-s --silent --offline --prefer-offline --frozen-lockfile --pure-lockfile --ignore-scripts --non-interactive --verbose',
  ),
};

/** Yarn 1's command, if it installs. Flags alone mean `install`. */
export function classicCommand(args: readonly string[]): string | undefined {
  if (['-v', '--version', '-h', '--help'].includes(args[0] ?? '')) return undefined;
  const command = installingCommand(args, GRAMMAR);
  // After a flag that we do not know, the next word may be its value and not a script's name.
  const firstWord = args.findIndex((arg, i) => !arg.startsWith('-') && !args[i - 1]?.startsWith('-'));
  const hasUnknownFlag = args.some(
    (arg, i) =>
      (firstWord < 0 || i < firstWord) &&
      /^-[^=]*$/.test(arg) &&
      !GRAMMAR.flagsAlone.has(arg) &&
      !GRAMMAR.flagsWithValue.has(arg),
  );
  return command === '' || (command === undefined && firstWord < 0 && hasUnknownFlag) ? 'install' : command;
}

/** The Yarn that the project would run without us. */
export function realYarn(dir: string, ownPath: unknown): [string, ...string[]] {
  const path = optionalString(ownPath);
  return path === undefined ? [findProgram('yarn')] : [process.execPath, resolve(dir, path)];
}
