/** Runs Bun, Deno or Yarn 1 behind the proxy gateway, with the lock gate before and after. */
import { execFile } from 'node:child_process';
import { existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { rootCertificates } from 'node:tls';
import { promisify } from 'node:util';
import { tuneForShortRun } from '../base/engine.js';
import { codeOf, TufguardError } from '../base/errors.js';
import { readIfPresent } from '../base/files.js';
import { registrySpec } from '../base/npm/names.js';
import { notify } from '../base/terminal.js';
import type { FetchGate } from '../guard/npm/fetch-gate.js';
import type { Lock, LockEntry } from '../lockfiles/lock.js';
import { directoriesUpward } from '../project/places.js';
import { requireProject } from '../project/project.js';
import { startProxy } from './gateway/proxy.js';
import { ACTIVE, commandLine, needVersion, run } from './programs.js';
import { RegistryInstall } from './registry-install.js';
import type { ManagerSettings } from './settings.js';
import { trustKey, VerifiedCache } from './verified-cache.js';

export interface Launch {
  readonly proxy: string;
  readonly caFile: string;
  readonly cacheDir: string;
  readonly gate: FetchGate;
}

export interface ProxiedRun {
  readonly name: string;
  readonly majors: readonly number[];
  /** If it is known without asking the program. */
  readonly version?: string;
  /** The program, and any arguments that come before the manager's own. */
  readonly program: readonly [string, ...string[]];
  /**
   * `frozen` installs the lockfile as it is, `install` may change it, and `run` fetches only if something is missing,
   * so it must work offline.
   */
  readonly kind: 'frozen' | 'install' | 'run';
  readonly cwd: string;
  /** Packages named on the command line. */
  readonly adding: readonly string[];
  /** Files whose presence marks the directory that is installed. */
  readonly lockfiles: readonly string[];
  settings(dir: string): ManagerSettings;
  readLocks(dir: string): Lock[];
  launch(launch: Launch): { args: readonly string[]; env: NodeJS.ProcessEnv };
}

/** In node_modules, says under which trust it was filled. */
const MARKER = '.tufguard';

async function checkVersion({ name, majors, version, program: [command, ...args] }: ProxiedRun): Promise<void> {
  if (version !== undefined) return needVersion(name, version, majors);
  const env = { ...process.env, YARN_IGNORE_PATH: '1' };
  const { stdout } = await promisify(execFile)(...commandLine(command, [...args, '--version'], { env }));
  needVersion(name, /\d+\.\d+\.\d+/.exec(stdout)?.[0], majors);
}

/** Whether the gateway sees all that an entry can make the manager fetch under a protected name. */
function isWatched({ router }: FetchGate, { name, version, url, aliases = [], specs = [] }: LockEntry): boolean {
  if (!router.route(name).repository && aliases.some((alias) => router.route(alias).repository)) return false;
  if (specs.some((dependency) => registrySpec(dependency.name, dependency.spec)?.name !== dependency.name))
    return false;
  return url === undefined || router.isUsualUrl(name, version, url);
}

async function launch(manager: ProxiedRun, gate: FetchGate, cacheDir: string): Promise<number> {
  const proxy = await startProxy(gate);
  const folder = mkdtempSync(join(tmpdir(), 'tufguard-'));
  try {
    // Other hosts are tunnelled, so the manager must go on trusting what it trusted.
    const extra = process.env.NODE_EXTRA_CA_CERTS ? readIfPresent(process.env.NODE_EXTRA_CA_CERTS) : undefined;
    const caFile = join(folder, 'ca.pem');
    writeFileSync(
      caFile,
      [proxy.ca, ...(gate.guard.http.settings.ca ?? [...rootCertificates, extra ?? ''])].join('\n'),
    );
    const { args, env } = manager.launch({ proxy: proxy.url, caFile, cacheDir, gate });
    // NO_PROXY would skip the gateway, which applies the user's value itself. It is set, so that no .env file can.
    const proxies = { HTTP_PROXY: proxy.url, HTTPS_PROXY: proxy.url, NO_PROXY: 'tufguard.invalid' };
    const lowerCase = Object.fromEntries(Object.entries(proxies).map(([name, value]) => [name.toLowerCase(), value]));
    const [command, ...before] = manager.program;
    return await run(command, [...before, ...args], {
      ...process.env,
      ...proxies,
      ...lowerCase,
      NODE_EXTRA_CA_CERTS: caFile,
      [ACTIVE]: gate.dir,
      ...env,
    });
  } finally {
    proxy.close();
    rmSync(folder, { recursive: true, force: true });
  }
}

async function installBehindProxy(manager: ProxiedRun, install: RegistryInstall): Promise<number> {
  const { gate } = install;
  const { report, level } = gate.guard;
  const key = trustKey(gate);
  const modules = join(gate.dir, 'node_modules');
  const discardModules = (): void => rmSync(modules, { recursive: true, force: true });
  let cache = VerifiedCache.shared(manager.name, key);

  const before = manager.readLocks(gate.dir);
  if (manager.kind === 'run') {
    await Promise.all([checkVersion(manager), install.lockGate(before, { only: (entry) => !isWatched(gate, entry) })]);
    return launch(manager, gate, cache.dir);
  }
  gate.warmUp(before.length === 0);
  install.expect(manager.adding);
  const [, deferred] = await Promise.all([
    checkVersion(manager),
    install.lockGate(before, { updating: manager.kind === 'install' }),
  ]);
  const isCurrent = cache.reconcile(before);
  if (existsSync(modules) && (!isCurrent || readIfPresent(join(modules, MARKER))?.toString() !== key)) {
    notify(`${manager.name} would keep files in node_modules that were not verified, so it is installed afresh.`);
    discardModules();
  }
  // A withdrawn version may stay locked only while the command replaces it. It must not come from the cache.
  if (deferred) cache = VerifiedCache.throwaway();

  const code = await launch(manager, gate, cache.dir);
  if (existsSync(modules)) writeFileSync(join(modules, MARKER), key);
  const refused = level !== 'audit' && report.problems.length > 0;
  if (code !== 0 && !deferred) return code;
  try {
    gate.forgetDeclarations();
    report.recount();
    const after = manager.readLocks(gate.dir);
    await install.lockGate(after);
    if (!cache.reconcile(after)) {
      throw new TufguardError('CACHE_MISMATCH', 'A cached version has since been signed with other bytes.', {
        hint: 'The cache is empty now. Install again.',
      });
    }
  } catch (error) {
    discardModules();
    if (!deferred && codeOf(error) !== 'UNSIGNED') cache.clear();
    throw error;
  }
  const summary = code === 0 && !refused && (await install.finish());
  if (summary) notify(summary);
  return code || Number(refused);
}

export async function runProxied(manager: ProxiedRun): Promise<number> {
  tuneForShortRun();
  const project = requireProject(manager.cwd);
  const hasLockfile = (dir: string): boolean => manager.lockfiles.some((file) => existsSync(join(dir, file)));
  const upward = directoriesUpward(manager.cwd);
  const dir = upward.slice(0, upward.indexOf(project.dir)).find(hasLockfile) ?? project.dir;
  const { routing, network } = manager.settings(dir);
  const committed =
    dir === project.dir
      ? routing.committed
      : { ...manager.settings(project.dir).routing.committed, ...routing.committed };
  const install = new RegistryInstall(project, { routing: { ...routing, committed }, network }, dir);
  try {
    return await installBehindProxy(manager, install);
  } catch (error) {
    if (!(error instanceof TufguardError)) throw error;
    return install.refuse(error).exitCode;
  } finally {
    await install.guard.close();
  }
}
