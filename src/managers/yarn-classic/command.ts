import { own } from '../../base/data.js';
import { beforeDashes, firstWord, words } from '../../install/arguments.js';
import type { ProxiedRun } from '../../install/behind-proxy.js';

/** Yarn 1 gains no more commands or flags. A word that it does not know is a script. */
const KINDS: Record<string, ProxiedRun['kind']> = {
  ...Object.fromEntries(
    [...words('install add remove upgrade upgrade-interactive upgradeInteractive unplug')].map((name) => [
      name,
      'install',
    ]),
  ),
  ...Object.fromEntries([...words('licenses audit create global')].map((name) => [name, 'run'])),
  import: 'lock',
};
const FLAGS_WITH_VALUE = words(`--use-yarnrc --prod --production --link-folder --global-folder --modules-folder
  --preferred-cache-folder --cache-folder --mutex --emoji --cwd --proxy --https-proxy --registry --network-concurrency
  --network-timeout --scripts-prepend-node-path --otp`);

export interface ClassicCommand {
  readonly name: string;
  /** Undefined if it installs nothing. */
  readonly kind: ProxiedRun['kind'] | undefined;
  /** Where its own flags may go. `yarn workspace` hands those to a second Yarn. */
  readonly flagsAt: number;
}

export function classicCommand(all: readonly string[]): ClassicCommand {
  const args = beforeDashes(all);
  const at = firstWord(args, FLAGS_WITH_VALUE);
  const name = args[at] || 'install';
  const asksHelp = [...args.slice(0, at), args[at + 1]].some((arg) => arg === '-h' || arg === '--help');
  if (asksHelp || ['-v', '--version'].includes(args[0] ?? '')) return { name, kind: undefined, flagsAt: 0 };
  if (name !== 'workspace') return { name, kind: own(KINDS, name), flagsAt: 0 };
  const rest = all.slice(at + 2).filter((arg) => arg !== '--');
  const flagsAt = all.length - rest.length + Math.min(firstWord(rest, FLAGS_WITH_VALUE) + 1, rest.length);
  return { ...classicCommand(rest), flagsAt };
}
