import { existsSync, realpathSync, rmSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { parse } from 'jsonc-parser';
import { dict } from '../../base/data.js';
import { readData } from '../../base/text.js';
import { flagValue, operandsOf, withoutFlags, words } from '../../install/arguments.js';
import { runProxied } from '../../install/behind-proxy.js';
import { installDir } from '../../install/install-dir.js';
import { type Launch, type Launcher, proxyVariables } from '../../install/launch.js';
import { pathWithShims } from '../../install/script-shims.js';
import { denoLockfile, readDenoConfig, readDenoLocks } from '../../lockfiles/deno.js';
import type { Lock } from '../../lockfiles/lock.js';
import { findProject, requireProject } from '../../project/project.js';
import { packageWorkspaces, patternsIn } from '../../project/workspaces.js';
import { denoCommand } from './command.js';
import { cacheLayout, copyIndexes, denoDirBeside, denoPlaces, forgetIndexes, shareUserData } from './deno-dir.js';
import { withoutScriptWarning } from './held-output.js';
import { denoCallsIn, INSTALL_SCRIPTS, otherLocks } from './nested.js';
import { fetchesNothing, scriptsApart } from './own-environment.js';
import { denoSettings } from './settings.js';

const REHEARSED = words('install i add remove rm uninstall update outdated');
const MANIFESTS = ['deno.json', 'deno.jsonc', 'package.json'];

function workspacesIn(dir: string): string[] | undefined {
  const { workspace } = readDenoConfig(dir);
  const lists = [patternsIn(workspace) ?? patternsIn(dict(workspace).members), packageWorkspaces(dir)];
  return lists.some(Boolean) ? lists.flatMap((list) => list ?? []) : undefined;
}

/** The folder and lockfile that Deno uses. It looks from its configuration file, or else from the program it runs. */
function locate(own: readonly string[], entry: string | undefined): { start: string; dir: string; lockfile?: string } {
  const config = flagValue(own, '--config', '-c');
  const from = [config, entry].find((file) => file !== undefined && existsSync(file));
  const start = from === undefined ? process.cwd() : realpathSync(dirname(resolve(from)));
  // A configuration file under another name stands by itself.
  const isApart = config !== undefined && !MANIFESTS.some((name) => existsSync(join(start, name)));
  const dir = isApart ? start : installDir(start, MANIFESTS, workspacesIn);
  const named =
    own.includes('--lock') || own.some((arg) => arg.startsWith('--lock='))
      ? (flagValue(own, '--lock') ?? '-')
      : undefined;
  if (named !== undefined) return { start, dir, lockfile: resolve(named.startsWith('-') ? 'deno.lock' : named) };
  return {
    start,
    dir,
    lockfile: denoLockfile(dir, config !== undefined && dir === start ? dict(readData(config, parse)) : undefined),
  };
}

function launcher(program: string, args: readonly string[], bundle: string, resolves: boolean): Launcher {
  const { count } = denoCommand(args);
  return {
    program: [program],
    launch(launch) {
      const { cacheDir, caFile, gate } = launch;
      if (resolves && !gate.guard.http.settings.offline) forgetIndexes(cacheDir);
      shareUserData(cacheDir);
      return {
        args: [...withoutFlags(args.slice(0, count), '--cert'), ...args.slice(count)],
        // Deno passes all its variables on. It ranks ALL_PROXY first, and few other programs read that one.
        env: {
          ...proxyVariables(launch, ['ALL_PROXY']),
          // Deno reads NO_PROXY first, and most other programs this one.
          ...(process.platform !== 'win32' && { no_proxy: process.env.no_proxy || process.env.NO_PROXY }),
          DENO_DIR: cacheDir,
          DENO_CERT: caFile(),
          PATH: pathWithShims(bundle),
        },
      };
    },
  };
}

/** For a Deno that fetches no npm package. `denoDir` is its DENO_DIR. */
function withoutGateway(
  program: string,
  args: readonly string[],
  bundle: string,
  denoDir: (launch: Launch) => string,
): Launcher {
  return {
    program: [program],
    launch: (launch) => ({ args, env: { DENO_DIR: denoDir(launch), PATH: pathWithShims(bundle) } }),
  };
}

const forPrograms = ({ cacheDir }: Launch): string => denoDirBeside(cacheDir, join(cacheDir, 'unverified'));

function forScripts({ cacheDir, folder }: Launch): string {
  const dir = denoDirBeside(cacheDir, join(folder, 'deno'));
  copyIndexes(cacheDir, dir);
  return dir;
}

export function installWithDeno(program: string, args: readonly string[], bundle: string): Promise<number> {
  const { command, count, operand, kind: asked } = denoCommand(args);
  const own = args.slice(0, count);
  const { start, dir, lockfile } = locate(
    own,
    ['run', 'watch', 'serve', 'compile'].includes(command) ? operand : undefined,
  );
  const project = findProject(start) ?? requireProject(process.cwd());
  const tasks = asked !== 'run' ? INSTALL_SCRIPTS : ['task', 'run'].includes(command) && operand ? [operand] : [];
  const calls = denoCallsIn([dir, installDir(start, MANIFESTS, () => undefined)], tasks);
  const nests = calls.some((call) => denoCommand(call).kind !== 'run');
  const kind = nests && asked === 'run' ? 'install' : asked;
  const ownLocks = (): Lock[] =>
    lockfile === undefined || own.includes('--no-lock') ? [] : readDenoLocks(dir, lockfile);
  const config = flagValue(own, '--config', '-c');
  const mending = [
    'install',
    '--lockfile-only',
    `--lock=${lockfile}`,
    ...(config === undefined ? [] : [`--config=${config}`]),
  ];
  const isRepeatable =
    REHEARSED.has(command) && !own.some((arg) => /^(-i|--interactive|-e|--entrypoint|--no-lock)$/.test(arg));
  // A `deno` in a task or script is no shim, so it needs the gateway. `ci` without a lockfile is for Deno to refuse.
  const apart =
    calls.length === 0 && (command !== 'ci' || existsSync(lockfile ?? '')) ? scriptsApart(args, dir) : undefined;
  if (apart && command === 'ci') rmSync(join(dir, 'node_modules'), { recursive: true, force: true });
  return runProxied({
    ...(calls.length === 0 && fetchesNothing(args, dir)
      ? withoutGateway(program, args, bundle, forPrograms)
      : launcher(program, apart?.held ?? args, bundle, kind !== 'run')),
    filterStderr: apart && withoutScriptWarning,
    scripts: apart && withoutGateway(program, apart.scripts, bundle, forScripts),
    name: 'deno',
    majors: [2],
    kind,
    project,
    dir,
    adding: command === 'add' ? operandsOf(own, command) : [],
    cacheLayout,
    mend: lockfile === undefined ? undefined : { lockfile, launcher: launcher(program, mending, bundle, true) },
    rehearsal: isRepeatable
      ? launcher(program, [...own, '--lockfile-only', '--quiet', ...args.slice(count)], bundle, true)
      : undefined,
    settings: (folder) => denoSettings(folder, own),
    readLocks: () => [...ownLocks(), ...(nests ? otherLocks(project.dir, dir) : [])],
    places: (cacheDir) => denoPlaces(dir, cacheDir, ownLocks),
  });
}
