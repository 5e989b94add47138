import { resolve } from 'node:path';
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
  installing: words('install i ci add a remove rm r uninstall update up link patch patch-commit dedupe prune'),
  flagsWithValue: words('--cwd'),
  flagsAlone: words('--bun -b --silent --watch --hot'),
};

export async function runBun(args: readonly string[]): Promise<number> {
  const program = findProgram('bun');
  const command = args[0] === 'audit' && args.includes('fix') ? 'audit' : installingCommand(args, GRAMMAR);
  if (!command) return run(program, args);

  const [{ runProxied }, { bunLocks, bunSettings }] = await Promise.all([
    import('../../install/behind-proxy.js'),
    import('./settings.js'),
  ]);
  const isGlobal = args.includes('-g') || args.includes('--global');
  return runProxied({
    name: 'bun',
    majors: [1],
    program: [program],
    cwd: resolve(flagValue(args, '--cwd') ?? '.'),
    kind: isGlobal ? 'run' : command === 'ci' || args.includes('--frozen-lockfile') ? 'frozen' : 'install',
    adding: ['add', 'a'].includes(command) ? operandsOf(args, command) : [],
    lockfiles: ['bun.lock', 'bun.lockb'],
    settings: (dir) => bunSettings(dir, args),
    readLocks: bunLocks,
    launch({ caFile, cacheDir, gate }) {
      const rest = withoutFlags(args, '--cache-dir', '--cafile', '--ca');
      const at = rest.indexOf(command) + 1;
      return {
        args: [...rest.slice(0, at), `--cafile=${caFile}`, `--cache-dir=${cacheDir}`, ...rest.slice(at)],
        env: {
          BUN_INSTALL_CACHE_DIR: cacheDir,
          // Offline, Bun asks nobody, so it needs the indexes that it was last served. The lock gate follows.
          BUN_MANIFEST_CACHE: gate.guard.http.settings.offline ? undefined : '0',
          BUN_CONFIG_REGISTRY: process.env.BUN_CONFIG_REGISTRY && gate.router.routeScope('default').registry,
        },
      };
    },
  });
}
