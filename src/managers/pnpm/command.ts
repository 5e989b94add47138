import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';

const words = (text: string): Set<string> => new Set(text.split(/\s+/));

const INSTALLING = words(`install i add update up upgrade remove rm uninstall un uni fetch dedupe prune import link ln
  unlink dislink install-test it ci clean-install ic install-clean deploy patch patch-commit patch-remove rebuild rb
  approve-builds dlx create runtime`);
const PREFIXES = words('recursive multi m with pm');
const FLAGS_WITH_VALUE = words('-C --dir -F --filter --filter-prod --loglevel --reporter --workspace-concurrency');
const FLAGS_ALONE = words('-r --recursive -w --workspace-root -s --silent --parallel --stream --if-present --offline');

/**
 * The command in pnpm's arguments, if it is one that installs. When in doubt it is taken to be one.
 * A command that is missed here fails later, in a hook that finds no gateway.
 */
export function installingCommand(args: readonly string[]): string | undefined {
  for (let i = 0; i < args.length; i++) {
    const arg = args[i] ?? '';
    if (FLAGS_WITH_VALUE.has(arg)) i++;
    else if (FLAGS_ALONE.has(arg) || /^-.*=/.test(arg)) continue;
    else if (arg.startsWith('-') || PREFIXES.has(arg)) return args.slice(i).find((word) => INSTALLING.has(word));
    else
      return INSTALLING.has(arg) || (arg === 'audit' && args.some((word) => word.startsWith('--fix')))
        ? arg
        : undefined;
  }
  return undefined;
}

/** pnpm 12 gives its hooks no arguments, so they are read from the system. Undefined if that fails. */
export function argumentsOf(pid: number): string[] | undefined {
  try {
    if (process.platform === 'linux') return readFileSync(`/proc/${pid}/cmdline`, 'utf8').split('\0').slice(1, -1);
    const query = `(Get-CimInstance Win32_Process -Filter ProcessId=${pid}).CommandLine`;
    const line =
      process.platform === 'win32'
        ? execFileSync('powershell.exe', ['-NoProfile', '-Command', query], { encoding: 'utf8' })
        : execFileSync('ps', ['-ww', '-o', 'args=', '-p', String(pid)], { encoding: 'utf8' });
    return /^.*?\bpnp?m?(?:\.exe)?"?\s+(.*)$/s.exec(line.trim())?.[1]?.split(/\s+/);
  } catch {
    return undefined;
  }
}
