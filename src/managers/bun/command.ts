import { beforeDashes, words } from '../../install/arguments.js';
import type { ProxiedRun } from '../../install/behind-proxy.js';

const INSTALLING = words('install i ci add a remove rm r uninstall update up link patch patch-commit dedupe prune');
/** The word after one of these is no command, and what follows is a script. */
const BEFORE_SCRIPT = words('-e --eval -p --print -F --filter');

export interface BunCommand {
  /** Bun's command is its first word, whichever flags come before. A word that it does not know is a script. */
  readonly at: number;
  /** Undefined if it installs nothing. Should that be wrong, the committed scanner stops it. */
  readonly kind: ProxiedRun['kind'] | undefined;
}

export function bunCommand(all: readonly string[]): BunCommand {
  const args = beforeDashes(all);
  const at = args.findIndex((arg) => !arg.startsWith('-'));
  const [command = '', subcommand] = args.filter((arg) => !arg.startsWith('-'));
  const has = (...flags: string[]): boolean => flags.some((flag) => args.includes(flag));
  const isInstall = INSTALLING.has(command) || (command === 'audit' && args.includes('fix'));
  const ofPm = command === 'pm' ? subcommand : undefined;
  if (BEFORE_SCRIPT.has(args[at - 1] ?? '') || has('-h', '--help')) return { at, kind: undefined };
  if (!isInstall && ofPm !== 'trust' && ofPm !== 'fetch') return { at, kind: undefined };
  if (has('-g', '--global')) return { at, kind: 'run' };
  if (ofPm === 'fetch' || has('--lockfile-only', '--dry-run')) return { at, kind: 'lock' };
  if (command.startsWith('patch')) return { at, kind: 'patch' };
  if (ofPm === 'trust') return { at, kind: 'rebuild' };
  return { at, kind: command === 'ci' || has('--frozen-lockfile') ? 'frozen' : 'install' };
}
