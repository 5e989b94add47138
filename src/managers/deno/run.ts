import { rmSync } from 'node:fs';
import { relative, resolve } from 'node:path';
import {
  flagValue,
  type Grammar,
  installingCommand,
  operandsOf,
  withoutFlags,
  words,
} from '../../install/arguments.js';
import { findProgram, run } from '../../install/programs.js';

const GRAMMAR: Grammar = {
  installing: words('install i ci add remove rm uninstall update outdated cache'),
  flagsWithValue: words('-L --log-level'),
  flagsAlone: words('-q --quiet'),
};
/** Any other command may fetch a package that a program imports. */
const PASSIVE = words('-V --version -h --help help completions upgrade fmt');

export async function runDeno(args: readonly string[]): Promise<number> {
  const program = findProgram('deno');
  if (PASSIVE.has(args[0] ?? '')) return run(program, args);

  const [{ runProxied }, { readDenoLocks }, { denoSettings }, { globSync }] = await Promise.all([
    import('../../install/behind-proxy.js'),
    import('../../lockfiles/deno.js'),
    import('./settings.js'),
    import('tinyglobby'),
  ]);
  const command = installingCommand(args, GRAMMAR);
  const isGlobal = args.includes('-g') || args.includes('--global');
  const kind = !command || isGlobal ? 'run' : command === 'ci' || args.includes('--frozen') ? 'frozen' : 'install';
  const config = kind === 'run' ? undefined : flagValue(args, '--config', '-c');
  const lockfile = flagValue(args, '--lock');
  return runProxied({
    name: 'deno',
    majors: [2],
    program: [program],
    cwd: config === undefined ? resolve() : resolve(config, '..'),
    kind,
    adding: command === 'add' ? operandsOf(args, command) : [],
    lockfiles: ['deno.lock'],
    settings: (dir) => denoSettings(dir, args),
    readLocks: (dir) =>
      readDenoLocks(dir, lockfile === undefined || lockfile.startsWith('-') ? undefined : relative(dir, lockfile)),
    launch({ caFile, cacheDir, gate }) {
      // Deno resolves from cached indexes without asking, and they may list a version that was revoked since.
      const indexes =
        kind === 'run' || gate.guard.http.settings.offline
          ? []
          : globSync('npm/*/**/registry.json', {
              cwd: cacheDir,
              absolute: true,
              ignore: ['npm/*/**/[0-9]*.[0-9]*.[0-9]*/**'],
            });
      for (const file of indexes) rmSync(file, { force: true });
      return {
        args: kind === 'run' ? args : withoutFlags(args, '--cert'),
        env: { DENO_DIR: cacheDir, DENO_CERT: caFile },
      };
    },
  });
}
