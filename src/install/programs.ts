import { spawn, type StdioOptions } from 'node:child_process';
import { accessSync, constants, existsSync, statSync } from 'node:fs';
import { constants as osConstants } from 'node:os';
import { delimiter, join } from 'node:path';
import { TufguardError } from '../base/errors.js';

/** Marks a folder of our shims, which a search for the real manager must pass over. */
export const SHIM_MARKER = '.tufguard-shims';
/** Set for a manager that runs under protection, to the directory that it installs. Committed tripwires read it. */
export const ACTIVE = 'TUFGUARD_ACTIVE';

function isExecutable(file: string): boolean {
  try {
    accessSync(file, constants.X_OK);
    return statSync(file).isFile();
  } catch {
    return false;
  }
}

export function findProgram(name: string): string {
  const extensions = process.platform === 'win32' ? ['.exe', '.cmd'] : [''];
  const folders = (process.env.PATH ?? '').split(delimiter).filter((dir) => dir && !existsSync(join(dir, SHIM_MARKER)));
  const file = folders.flatMap((dir) => extensions.map((extension) => join(dir, name + extension))).find(isExecutable);
  if (file !== undefined) return file;
  throw new TufguardError('MANAGER_MISSING', `${name} is not on your PATH.`, { hint: `Install ${name} first.` });
}

export type LineFilter = (lines: AsyncIterable<string>) => AsyncIterable<string>;

async function relay(input: NodeJS.ReadableStream, filter: LineFilter): Promise<void> {
  const { createInterface } = process.getBuiltinModule('node:readline');
  for await (const line of filter(createInterface({ input }))) process.stderr.write(`${line}\n`);
}

/** Runs a program on our terminal, passes signals on to it, and returns its exit code. */
export function run(
  command: string,
  args: readonly string[],
  env: NodeJS.ProcessEnv = process.env,
  stop?: AbortSignal,
  filterStderr?: LineFilter,
): Promise<number> {
  return new Promise((resolve, reject) => {
    const stdio: StdioOptions = ['inherit', 'inherit', filterStderr ? 'pipe' : 'inherit'];
    const child = spawn(...commandLine(command, args, { stdio, env }));
    const relayed = child.stderr && filterStderr ? relay(child.stderr, filterStderr) : Promise.resolve();
    const signals = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
    const pass = (signal: NodeJS.Signals): void => void child.kill(signal);
    for (const signal of signals) process.on(signal, pass);
    stop?.addEventListener('abort', () => pass('SIGKILL'));
    child.once('error', reject).once('exit', (code, signal) => {
      for (const name of signals) process.off(name, pass);
      resolve(relayed.then(() => code ?? 128 + (signal ? osConstants.signals[signal] : 0)));
    });
  });
}

/** Arguments for `spawn`. A Windows batch file needs cmd.exe, which reads its arguments twice. */
export function commandLine<Options extends object>(
  command: string,
  args: readonly string[],
  options: Options,
): [string, string[], Options] {
  if (!/\.cmd$/i.test(command)) return [command, [...args], options];
  const escape = (text: string): string => text.replace(/[()\][%!^"`<>&|;, *?]/g, '^$&');
  const quote = (arg: string): string => `"${arg.replace(/(\\*)"/g, '$1$1\\"').replace(/(\\+)$/, '$1$1')}"`;
  const word = (arg: string): string => (/^[\w@./:=+-]+$/.test(arg) ? arg : escape(escape(quote(arg))));
  const line = [`"${command}"`, ...args.map(word)].join(' ');
  return [
    process.env.ComSpec ?? 'cmd.exe',
    ['/d', '/s', '/c', `"${line}"`],
    { ...options, windowsVerbatimArguments: true },
  ];
}

/** Refuses a manager whose workings we have not tested against. */
export function needVersion(manager: string, version: string | undefined, majors: readonly number[]): void {
  if (majors.includes(parseInt(version ?? ''))) return;
  throw new TufguardError('MANAGER_UNSUPPORTED', `${manager} ${version ?? '(unknown version)'} cannot be protected.`, {
    hint: `Use ${manager} ${majors.join(' or ')}, or update tufguard and run "tufguard protect --update".`,
  });
}

/** Refuses a manager that lacks something that its hook relies on. */
export function needHookPoint(manager: string, what: string, value: unknown): void {
  if (value) return;
  throw new TufguardError('MANAGER_UNSUPPORTED', `This ${manager} has no ${what}, so it cannot be protected.`, {
    hint: 'Update tufguard and run "tufguard protect --update", or use an earlier version of the manager.',
  });
}
