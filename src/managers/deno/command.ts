import { beforeDashes, firstWord, words } from '../../install/arguments.js';
import type { ProxiedRun } from '../../install/behind-proxy.js';

const INSTALLING = words('install i ci add remove rm uninstall update outdated cache approve-scripts link unlink');
/** Commands whose flags may follow their operands. After any other's first operand, the arguments are a program's. */
const TAKING_FILES = words('test bench check doc info lint audit why list publish pack bundle transpile coverage');
const TAKING_PROGRAM = words('run watch serve eval task compile desktop x repl create');
export const FLAGS_WITH_VALUE =
  words(`-L --log-level -c --config --lock --cert --import-map --ext --location --seed --preload
  --require --conditions --min-dep-age --node-modules-linker --inspect-publish-uid --cwd -f --filter -j --jobs --port
  --host -o --output --target --include --exclude --icon --os --arch -n --name --root --level`);

export interface DenoCommand {
  readonly command: string;
  /** How many of the arguments are Deno's own. */
  readonly count: number;
  /** The program or task to run. */
  readonly operand: string | undefined;
  readonly kind: ProxiedRun['kind'];
}

export function denoCommand(all: readonly string[]): DenoCommand {
  const args = beforeDashes(all);
  const at = firstWord(args, FLAGS_WITH_VALUE);
  const word = args[at] ?? '';
  const isCommand = [INSTALLING, TAKING_FILES, TAKING_PROGRAM].some((commands) => commands.has(word));
  const command = isCommand ? word : 'run';
  const operandAt = isCommand ? firstWord(args, FLAGS_WITH_VALUE, at + 1) : at;
  const count = TAKING_PROGRAM.has(command) ? operandAt : args.length;
  const has = (flag: RegExp): boolean => args.slice(0, count).some((arg) => flag.test(arg));
  const parsed = { command, count, operand: args[operandAt] };
  const installs = INSTALLING.has(command) || (command === 'audit' && has(/^--fix$/));
  if (!installs || has(/^(-g|--global|-h|--help)$/)) return { ...parsed, kind: 'run' };
  if (has(/^--lockfile-only$/) || (command === 'outdated' && !has(/^(-u|--update)$/)))
    return { ...parsed, kind: 'lock' };
  return { ...parsed, kind: command === 'ci' || has(/^--frozen(-lockfile)?(=true)?$/) ? 'frozen' : 'install' };
}
