import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { flagValue } from '../../install/arguments.js';
import { findProgram, run } from '../../install/programs.js';
import { pathWithShims } from '../../install/script-shims.js';
import { directoriesUpward } from '../../project/places.js';
import { bunCommand } from './command.js';

/** Whether Bun may fetch what a program imports. `flags` are those ahead of the program's name. */
async function mayAutoInstall(cwd: string, flags: readonly string[]): Promise<boolean> {
  const asked = flags.includes('--no-install')
    ? 'disable'
    : flags.includes('-i')
      ? 'fallback'
      : flagValue(flags, '--install');
  const mode = asked ?? (await import('./bunfig.js')).autoInstallIn(cwd);
  if (mode === 'force' || mode === 'fallback') return true;
  return mode !== 'disable' && !directoriesUpward(cwd).some((dir) => existsSync(join(dir, 'node_modules')));
}

export async function runBun(args: readonly string[], bundle: string): Promise<number> {
  const program = findProgram('bun');
  const { at, kind } = bunCommand(args);
  const script = args[at] === 'run' ? args.findIndex((arg, i) => i > at && !arg.startsWith('-')) : at;
  const own = [
    ...(process.env.BUN_OPTIONS?.split(/\s+/) ?? []),
    ...(kind || script < 0 ? args : args.slice(0, script)),
  ];
  const cwd = resolve(flagValue(own, '--cwd') ?? '.');
  const isProgram =
    script >= 0 &&
    (existsSync(resolve(cwd, args[script] ?? '')) || own.some((arg) => /^(-e|-p|--eval|--print)$/.test(arg)));
  const isGated = kind !== undefined || (isProgram && (await mayAutoInstall(cwd, own)));
  const code = isGated
    ? await (await import('./install.js')).installWithBun({ program, args, own, cwd, bundle })
    : undefined;
  return code ?? run(program, args, { ...process.env, PATH: pathWithShims(bundle) });
}
