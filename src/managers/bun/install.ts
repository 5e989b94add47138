import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { operandsOf, withoutFlags } from '../../install/arguments.js';
import { runProxied } from '../../install/behind-proxy.js';
import { installDir } from '../../install/install-dir.js';
import { type Launcher, proxyVariables } from '../../install/launch.js';
import { ACTIVE } from '../../install/programs.js';
import { pathWithShims } from '../../install/script-shims.js';
import { readBunLocks } from '../../lockfiles/bun.js';
import { findProject, requireProject } from '../../project/project.js';
import { cacheLayout, emptyLocalCache, linkFolders } from './caches.js';
import { bunCommand } from './command.js';
import { hideLockedScripts } from './locked-scripts.js';
import { VERIFIED } from './scanner.js';
import { pathWithScriptShell } from './script-shell.js';
import { bunSettings } from './settings.js';

const ADOPTED = ['npm-shrinkwrap.json', 'package-lock.json', 'yarn.lock', 'pnpm-lock.yaml'];

interface BunRun {
  readonly program: string;
  readonly args: readonly string[];
  /** The arguments that are Bun's, and not a script's. */
  readonly own: readonly string[];
  readonly cwd: string;
  readonly bundle: string;
}

function launcher({ program, args, bundle }: BunRun, dir: string): Launcher {
  const { at, kind } = bunCommand(args);
  return {
    program: [program],
    launch(launch) {
      const { gate, cacheDir, folder, caFile } = launch;
      const { registry, repository } = gate.router.routeScope('default');
      const env = {
        ...proxyVariables(launch),
        BUN_INSTALL_CACHE_DIR: cacheDir,
        // Offline, Bun asks nobody, so it needs the indexes that it was last served.
        ...(kind && !gate.guard.http.settings.offline && { BUN_MANIFEST_CACHE: '0' }),
        // Bun is told the route that the gateway watches, so that no source of settings that we missed can differ.
        ...(repository && { BUN_CONFIG_REGISTRY: registry }),
        // The first release's scanner reads the second of these.
        ...(kind && { [VERIFIED]: dir, [ACTIVE]: dir }),
      };
      if (!kind) return { args, env };
      // An archive at an unusual URL passes by the gateway, so Bun must go on holding it to its digest.
      const rest = withoutFlags(args.slice(at + 1), '--cache-dir', '--cafile', '--ca').filter(
        (arg) => arg !== '--no-verify',
      );
      const first = args.slice(0, at + 1).filter((arg) => !/^--(cache-dir=|cafile=|ca=|no-verify$)/.test(arg));
      return {
        args: [...first, `--cafile=${caFile()}`, `--cache-dir=${cacheDir}`, ...rest],
        env: { ...env, PATH: pathWithScriptShell(pathWithShims(bundle), folder, Object.keys(env)) },
      };
    },
  };
}

/** Returns Bun's exit code; or undefined, having done nothing, if `--cwd` leads out of the protected project. */
export function installWithBun(run: BunRun): Promise<number> | undefined {
  const { args, own, cwd } = run;
  const project = findProject(cwd);
  if (!project) return void requireProject(process.cwd());
  const { at, kind = 'run' } = bunCommand(args);
  const command = args[at] ?? '';
  const dir = installDir(cwd);
  const settingFlags = own.filter((arg) => /^(--config|-c|--registry|--env-file)=|^--offline$/.test(arg));
  const mending = ['install', '--lockfile-only', '--ignore-scripts', `--cwd=${dir}`, ...settingFlags];
  const isRepeatable =
    !/^(patch|link|prune|audit)/.test(command) && !args.includes('-i') && !args.includes('--interactive');
  const rehearsing = args
    .toSpliced(at + 1, 0, '--lockfile-only', '--ignore-scripts', '--no-summary')
    .filter((arg) => arg !== '--no-save');
  const has = (file: string): boolean => existsSync(join(dir, file));
  const adopts = ['install', 'frozen'].includes(kind) && !has('bun.lock') && !has('bun.lockb') && ADOPTED.some(has);
  const locking = launcher({ ...run, args: mending }, dir);
  emptyLocalCache(dir);
  const main = launcher(run, dir);
  return runProxied({
    ...main,
    launch: (launch) => ({
      ...main.launch(launch),
      ended: kind === 'run' || kind === 'lock' ? undefined : hideLockedScripts(dir),
    }),
    name: 'bun',
    majors: [1],
    kind,
    project,
    dir,
    adding: ['add', 'a'].includes(command) ? operandsOf(args, command) : [],
    cacheLayout,
    prefersCache: own.includes('--prefer-offline'),
    mend: { lockfile: join(dir, 'bun.lock'), launcher: locking },
    adopts,
    rehearsal:
      isRepeatable && kind === 'install' ? launcher({ ...run, args: rehearsing }, dir) : adopts ? locking : undefined,
    settings: (folder) => bunSettings(folder, own),
    readLocks: () => readBunLocks(dir),
    places: () => ({ linksIn: linkFolders(dir) }),
  });
}
