import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { type Dict, own } from '../../base/data.js';
import { words } from '../../install/arguments.js';

/** The commands of pnpm 9 to 11 that install. They run any word that they do not know as a script. */
const INSTALLING = words(`install i add update up upgrade remove rm uninstall un uni fetch dedupe prune import link ln
  unlink dislink install-test it ci clean-install ic install-clean deploy patch patch-commit patch-remove rebuild rb
  approve-builds dlx create runtime rt audit pipeline approve edit`);
/** The commands that install nothing. pnpm 12 is still gaining commands, so there any other is taken to install. */
const HARMLESS = words(`run run-script exec test t tst start stop restart access adduser bin bugs c cache cat-file
  cat-index change clean completion config deprecate dist-tag dist-tags docs doctor env find find-hash fund get help home
  ignored-builds info init issues la lane licences licenses list ll login logout ls outdated owner owners pack pack-app
  peers ping pkg prefix profile publish purge repo root s sbom se search self-update server set set-script setup shim show
  ss stage star stars store tasks team token undeprecate unpublish unstar v version view whoami why`);
/** The first major version that has a command. Before it, the word names a script. */
const SINCE: Dict<number> = { runtime: 11, rt: 11, pipeline: 12, approve: 12 };
export const REBUILDING = ['rebuild', 'rb', 'approve-builds', 'approve'];
const PREFIXES = words('recursive multi m pm');
const WITH_VALUE = words('-C --dir -F --filter --filter-prod --loglevel --reporter --workspace-concurrency with');
const ALONE = words('-r --recursive -w --workspace-root -s --silent -y --parallel --sequential');
const TREELESS = words('import audit patch dlx create');

const camelCase = (flag: string): string =>
  flag.replace(/^--(no-)?/, '').replace(/-(\w)/g, (_, letter: string) => letter.toUpperCase());

/** The first word that is no flag or flag's value. `config` is pnpm's reading of the flags, which shows their types. */
function commandWord(args: readonly string[], config: Dict): string | undefined {
  for (let i = 0; i < args.length; i++) {
    const [arg = '', next = ''] = args.slice(i);
    if (WITH_VALUE.has(arg)) i++;
    else if (arg === '--color') i += Number(['always', 'auto', 'never', 'true', 'false'].includes(next));
    else if (PREFIXES.has(arg) || ALONE.has(arg) || /^-.*=/.test(arg)) continue;
    else if (!arg.startsWith('-')) return arg;
    else if (INSTALLING.has(next) || HARMLESS.has(next) || next.startsWith('-')) continue;
    else if (typeof own(config, camelCase(arg)) !== 'boolean' || next === 'true' || next === 'false') i++;
  }
  return undefined;
}

/**
 * pnpm's command, if it installs. pnpm 12 names it to its hooks as `named`. One that is missed here is refused when
 * it resolves or links, since the hooks then find no gateway.
 */
export function pnpmCommand(args: readonly string[], config: Dict = {}, named?: string): string | undefined {
  const command = named ?? commandWord(args, config) ?? '';
  if (command === 'audit' && !args.some((arg) => arg.startsWith('--fix'))) return undefined;
  return INSTALLING.has(command) || (named !== undefined && !HARMLESS.has(command)) ? command : undefined;
}

export const isTooNew = (command: string, major: number): boolean => major < (own(SINCE, command) ?? 0);

export const isRecursive = (args: readonly string[]): boolean =>
  args.some((arg) => /^(-r|--recursive|recursive|multi|m|-F.*|--filter.*)$/.test(arg));

export function isLockfileOnly(args: readonly string[], config: Dict = {}): boolean {
  return (
    config.lockfileOnly === true || args.some((arg) => /^--(lockfile-only|resolution-only|dry-run)(=true)?$/.test(arg))
  );
}

/** Whether an installing command writes the project's node_modules. */
export function writesTree(command: string, args: readonly string[], config: Dict = {}): boolean {
  if (TREELESS.has(command) || (command === 'dedupe' && args.includes('--check'))) return false;
  return command === 'fetch' || !isLockfileOnly(args, config);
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
