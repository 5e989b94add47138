import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { type Grammar, installingCommand, words } from '../../install/arguments.js';

const GRAMMAR: Grammar = {
  installing: words(`install i add update up upgrade remove rm uninstall un uni fetch dedupe prune import link ln unlink
    dislink install-test it ci clean-install ic install-clean deploy patch patch-commit patch-remove rebuild rb
    approve-builds dlx create runtime audit`),
  prefixes: words('recursive multi m with pm'),
  flagsWithValue: words('-C --dir -F --filter --filter-prod --loglevel --reporter --workspace-concurrency'),
  flagsAlone: words('-r --recursive -w --workspace-root -s --silent --parallel --stream --if-present --offline'),
};

/** pnpm's command, if it installs. One that is missed here fails later, in a hook that finds no gateway. */
export function pnpmCommand(args: readonly string[]): string | undefined {
  const command = installingCommand(args, GRAMMAR) || undefined;
  return command === 'audit' && !args.some((arg) => arg.startsWith('--fix')) ? undefined : command;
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
