/** The life of an install for Bun, Deno and Yarn 1, which run behind the proxy gateway. */
import { asTufguardError, TufguardError } from '../base/errors.js';
import { readIfPresent } from '../base/files.js';
import { registrySpec, splitSpec } from '../base/npm/names.js';
import { isOffRegistry } from '../base/npm/sources.js';
import { notify } from '../base/terminal.js';
import type { FetchGate } from '../guard/npm/fetch-gate.js';
import type { TreePlaces } from '../guard/npm/tree.js';
import type { Lock, LockEntry } from '../lockfiles/lock.js';
import type { Project } from '../project/project.js';
import { launch, type Launcher } from './launch.js';
import { versionOf } from './manager-version.js';
import { needVersion } from './programs.js';
import { RegistryInstall } from './registry-install.js';
import { hasUnsignedIndexes, rehearse } from './rehearsal.js';
import { type ManagerSettings, settingsBelow } from './settings.js';
import { type CacheLayout, VerifiedCache } from './verified-cache.js';

export interface ProxiedRun extends Launcher {
  readonly name: string;
  readonly majors: readonly number[];
  /**
   * `frozen` installs the lockfile as it is, `install` may change it, and `lock` changes nothing else. `rebuild` runs
   * scripts in the tree that is there. `patch` works on edits in that tree, so the tree gate waits for the next install.
   * `run` fetches only if something is missing, so it must work offline.
   */
  readonly kind: 'frozen' | 'install' | 'lock' | 'rebuild' | 'patch' | 'run';
  readonly project: Project;
  /** The folder that the manager installs. */
  readonly dir: string;
  /** Packages named on the command line. */
  readonly adding: readonly string[];
  readonly cacheLayout: CacheLayout;
  /** It may choose a cached version without asking for an index, though it is not offline. */
  readonly prefersCache?: boolean;
  /** For a lockfile that only the manager can read once it has a merge conflict: a command that rewrites just that. */
  readonly mend?: { readonly lockfile: string; readonly launcher: Launcher };
  /** The same command, made to write the lockfile and install nothing. */
  readonly rehearsal?: Launcher;
  /** It will translate another manager's lockfile, and may read that otherwise than we do. */
  readonly adopts?: boolean;
  /** It fills its cache from a folder too. */
  readonly hasMirror?: boolean;
  /** Runs the scripts that the command held back, once the new lockfile has passed. */
  readonly scripts?: Launcher;
  settings(dir: string): ManagerSettings;
  /** Finds what the manager can be kept from using in its lockfile. `readLocks` then leaves that out. */
  barRequests?(gate: FetchGate): Promise<void>;
  readLocks(): Lock[];
  /** Where packages go, if not only to node_modules. */
  places?(cacheDir: string): TreePlaces;
}

/** Refusals that show unsigned bytes to have come in. An outage or a revocation leaves the cache as good as it was. */
const FOREIGN_BYTES = /^(TREE_|STRAY_|LOCK)/;

/** Whether the gateway sees all that an entry can make the manager fetch under a protected name. */
function isWatched({ router }: FetchGate, cache: VerifiedCache, entry: LockEntry): boolean {
  const { name, version, url, integrity, aliases = [], specs = [] } = entry;
  if (!router.route(name).repository && aliases.some((alias) => router.route(alias).repository)) return false;
  if (specs.some((dependency) => registrySpec(dependency.name, dependency.spec)?.name !== dependency.name))
    return false;
  // Yarn holds a git source to no digest, and caches it as if it had.
  const isHeld = /^https?:/i.test(url ?? '') && integrity !== undefined && integrity === cache.digestOf(entry);
  return url === undefined || isHeld || router.isUsualUrl(name, version, url);
}

const isElsewhere = (gate: FetchGate, { url }: LockEntry): boolean =>
  url !== undefined && gate.identify(url) === undefined;

/** Whether an archive lies where the gateway only tunnels to, as on a CDN that a signed index names. */
const isTunnelled = ({ router }: FetchGate, { name, url }: LockEntry): boolean =>
  isOffRegistry(url, router.route(name).hosts);

/** Lets the manager rewrite a lockfile with a merge conflict. It installs nothing, and the lock gate comes after. */
async function mendConflict({ name, mend, kind }: ProxiedRun, gate: FetchGate, cache: VerifiedCache): Promise<void> {
  if (!mend || kind === 'frozen' || !/^<{7}/m.test(readIfPresent(mend.lockfile)?.toString() ?? '')) return;
  if ((await launch(mend.launcher, gate, cache, { isCacheThrownAway: true })) === 0) return;
  throw new TufguardError('LOCKFILE_INVALID', `${name} could not mend the merge conflict in ${mend.lockfile}.`, {
    hint: 'A version that it cannot find may have been revoked. Keep one side of the conflict, then install again.',
  });
}

async function installBehindProxy(manager: ProxiedRun, install: RegistryInstall): Promise<number> {
  const { kind, name } = manager;
  const { gate } = install;
  const { report, level, http } = gate.guard;
  const cache = new VerifiedCache(name, gate, manager.cacheLayout);
  const places = manager.places?.(cache.dir);
  needVersion(name, await versionOf(name, manager.program), manager.majors);
  await mendConflict(manager, gate, cache);

  await manager.barRequests?.(gate);
  const before = manager.readLocks();
  if (kind === 'run') {
    await install.lockGate(before, { only: (entry) => !isWatched(gate, cache, entry) });
    return launch(manager, gate, cache);
  }
  gate.warmUp(before.length === 0);
  install.expect(manager.adding);
  const hasTree = kind !== 'lock' && kind !== 'patch';
  const spoiled = (error: unknown): never => {
    if (FOREIGN_BYTES.test(asTufguardError(error).code)) cache.clear();
    throw error;
  };
  // Hard links share a package's files with the cache, so what spoiled the one may have spoiled the other.
  const onBad = (id: string): void => {
    const [name, version = ''] = splitSpec(id);
    cache.evict({ name, version });
  };
  if (hasTree) await install.prepare({ ...places, reinstalls: kind !== 'rebuild', onBad });

  // A withdrawn version may stay locked only while the command replaces it, and must come from nowhere meanwhile.
  const deferred = await install.lockGate(before, {
    updating: kind === 'install' || kind === 'lock',
    // The gateway sees to that, but not for git sources and other URLs.
    neverDefers: (entry) => hasTree && (isElsewhere(gate, entry) || isTunnelled(gate, entry)),
  });
  cache.evictReplaced(before);
  // Nothing vouches for a withdrawn entry's fields, which could name any folder of the cache.
  if (deferred || manager.prefersCache || http.settings.offline) await cache.review();
  // An entry with a URL and no version tells `evictReplaced` nothing.
  for (const { version, url } of before.flatMap(({ entries }) => entries)) {
    const id = version === '' && url !== undefined ? gate.router.protectedAt(url) : undefined;
    if (id) await cache.review(id.name);
  }
  // Yarn's offline mirror goes by file names, and another entry could claim that of a withdrawn version.
  const passed = deferred ? [] : before.flatMap(({ entries }) => entries);
  // What enters the cache by another way than the gateway must be evicted like the rest.
  const noteUnseen = async (entries: readonly LockEntry[]): Promise<void> => {
    const unseen = entries.filter((entry) => manager.hasMirror || isTunnelled(gate, entry));
    await Promise.all(unseen.filter((entry) => !isElsewhere(gate, entry)).map((entry) => cache.note(entry)));
  };
  await noteUnseen(passed);

  const { rehearsal, mend } = manager;
  if (rehearsal && (manager.adopts || (kind === 'install' && hasUnsignedIndexes(gate)))) {
    const failure = await rehearse(gate, mend ? [mend.lockfile] : [], async () => {
      const code = await launch(rehearsal, gate, cache);
      gate.forgetDeclarations();
      if (code === 0) await install.lockGate(manager.readLocks());
      return code;
    });
    if (failure !== 0) return failure;
  }

  const code = await launch(manager, gate, cache, { passed });
  const isRefused = level !== 'audit' && report.problems.length > 0;
  if (code !== 0 && !deferred) return code;
  try {
    gate.forgetDeclarations();
    report.recount();
    const after = manager.readLocks();
    await install.lockGate(after);
    cache.evictReplaced(after);
    await noteUnseen(after.flatMap(({ entries }) => entries));
  } catch (error) {
    if (hasTree) install.discard(places);
    return spoiled(error);
  }
  if (code !== 0) return code;
  const failure = manager.scripts && !isRefused ? await launch(manager.scripts, gate, cache) : 0;
  if (failure !== 0) return failure;
  const summary = hasTree ? await install.finish(places).catch(spoiled) : install.finishWithoutTree();
  if (summary && !isRefused) notify(summary);
  return Number(isRefused);
}

export async function runProxied(manager: ProxiedRun): Promise<number> {
  const { project, dir } = manager;
  const settings = settingsBelow(project, dir, (folder) => manager.settings(folder));
  const install = new RegistryInstall(project, settings, dir);
  try {
    return await installBehindProxy(manager, install);
  } catch (error) {
    if (!(error instanceof TufguardError)) throw error;
    return install.refuse(error).exitCode;
  } finally {
    await install.guard.close();
  }
}
