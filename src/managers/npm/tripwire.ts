/**
 * What the committed scripts do when someone runs npm without the wrapper or the shims. npm 12 runs `preinstall` ahead
 * of its work, and a verified npm then prepares that work. Every other script comes after it, and ends the install.
 */
import { existsSync, realpathSync, rmSync, statSync } from 'node:fs';
import { basename, join } from 'node:path';
import { dict, optionalString } from '../../base/data.js';
import { asTufguardError, TufguardError } from '../../base/errors.js';
import { notify } from '../../base/terminal.js';
import { readData } from '../../base/text.js';
import { isWithdrawal } from '../../guard/guard.js';
import { needVersion, run } from '../../install/programs.js';
import type { RegistryInstall } from '../../install/registry-install.js';
import type { Lock, LockEntry } from '../../lockfiles/lock.js';
import { linksBack, parseNpmLock, readNpmLocks, refuseForeignEntries } from '../../lockfiles/npm.js';
import { readNpmrc } from '../../net/npmrc.js';
import { Edits } from '../../project/edit.js';
import { HOOK_DIR } from '../../project/places.js';
import { requireProject } from '../../project/project.js';
import { digestOf } from '../../tuf/hashes.js';
import { settleRecord } from './extension-record.js';
import { hasExtension } from './extension.js';
import { isStrict } from './npmrc-settings.js';
import { NPM_MAJORS, openInstall } from './open-install.js';
import { isGitDependency } from './take-over.js';
import { flagsToRepeat, INSTALLED, installedIn, isAsLocked, isLinked, setting, startedAt } from './traces.js';

/** The commands that run the project's `preinstall` or `preprepare`. */
const COMMANDS = ['install', 'ci', 'install-test', 'install-ci-test', 'rebuild'];
/** The project's own scripts that npm runs between its work and `preprepare`. */
export const SCRIPTS_AFTER_UNPACKING = ['install', 'postinstall'];

/** The npm that started this script. */
interface Caller {
  readonly dir: string;
  readonly cli: string;
  readonly version: string | undefined;
  readonly command: string;
  readonly event: string;
}

const isOn = (key: string): boolean => setting(key) === 'true';
const isFrozen = (command: string): boolean => command === 'ci' || command === 'install-ci-test';
const skipsLockfile = (command: string): boolean =>
  !isFrozen(command) && ['package-lock', 'save'].some((key) => ['', 'false'].includes(setting(key) ?? 'true'));

/**
 * Undefined for another manager, which has a hook of its own. The user agent cannot tell: it is a setting, and is
 * inherited. npm always sets the variables that are read here. Another manager may pass them on from an npm above it,
 * but that one is running a script, or installing in another folder.
 */
function findCaller(): Caller | undefined {
  const { npm_execpath: cli = '', npm_command: command = '', npm_lifecycle_event: event = '' } = process.env;
  const dir = process.cwd();
  const isNpm = basename(cli) === 'npm-cli.js';
  const top = setting('local-prefix') ?? '';
  const isTop = existsSync(top) && realpathSync.native(top) === realpathSync.native(dir);
  // No other manager knows this script.
  if (event !== 'predependencies' && !(isNpm && isTop && COMMANDS.includes(command))) return undefined;
  if (isGitDependency(dir)) return undefined;
  const version = isNpm ? optionalString(dict(readData(join(cli, '../../package.json'))).version) : undefined;
  return { dir, cli, version, command, event };
}

/** What one script of an install leaves for the next, in our cache. */
function note(
  install: RegistryInstall,
  kind: 'prepared' | 'checked',
  facts: unknown,
): { isLeft: boolean; leave(): void } {
  const { cache } = install.guard;
  const name = `npm/${digestOf('sha256', realpathSync.native(install.gate.dir)).slice(0, 32)}.${kind}`;
  const text = digestOf('sha256', JSON.stringify(facts));
  return { isLeft: cache.read(name)?.toString() === text, leave: () => cache.write(name, text) };
}

const pinsOf = (locks: readonly Lock[]): unknown =>
  locks.flatMap(({ entries }) => entries.map(({ key, version, url, integrity }) => [key, version, url, integrity]));

const isPinned = (locks: readonly Lock[]): boolean =>
  !isLinked() && locks.every(({ entries }) => !entries.some(({ unpinned }) => unpinned));

/** The last step of the verified npm that prepared an install. */
export async function endPreparing(install: RegistryInstall, leavesRequests: boolean): Promise<void> {
  note(install, 'prepared', null).leave();
  if (skipsLockfile('install')) return;
  // The plain npm will follow the file, also where ours would have looked again while it unpacked.
  const locks = readNpmLocks(install.gate.dir);
  await install.lockGate(locks);
  if (isPinned(locks) && !leavesRequests) note(install, 'prepared', pinsOf(locks)).leave();
}

function runVerified({ cli, dir }: Caller, bundle: string, job: string, flags: readonly string[]): Promise<number> {
  const args = [bundle, job, cli, 'install', '--no-audit', '--no-fund', ...flagsToRepeat(dir), ...flags];
  return run(process.env.npm_node_execpath ?? process.execPath, args);
}

/** A verified npm settles the lockfile and fills the cache. The npm that called us then has only that to install. */
async function prepare(caller: Caller, bundle: string): Promise<number> {
  const { dir, command } = caller;
  const loadsOurs = hasExtension(dir) && !isOn('ignore-extension') && !setting('extension-file');
  if (loadsOurs && !isFrozen(command)) return 0;
  if (isStrict(dir)) {
    throw new TufguardError(
      'UNVERIFIED_INSTALL',
      'This project is protected with --strict, which allows no plain npm install.',
      {
        hint: `Run "tufguard npm install", or "node ${HOOK_DIR}/guard.cjs npm install". After "tufguard enable", plain npm is verified.`,
      },
    );
  }
  // `ci` follows the lockfile whatever these say.
  if (isFrozen(command)) for (const key of ['package_lock', 'save']) process.env[`npm_config_${key}`] = 'true';
  const dry = isFrozen(command) || skipsLockfile(command) ? ['--dry-run'] : [];
  // If it fails, the npm that called us stops too, and only this one knows why.
  const level = setting('loglevel') === 'silent' ? 'silent' : 'error';
  return runVerified(caller, bundle, 'preparing-npm', ['--package-lock-only', `--loglevel=${level}`, ...dry]);
}

function locksOf({ dir, command }: Caller): Lock[] {
  if (!skipsLockfile(command)) return readNpmLocks(dir);
  if (!existsSync(join(dir, INSTALLED))) return [];
  const lock = parseNpmLock({ lockfileVersion: 3, packages: installedIn(dir) }, INSTALLED, dir);
  return [isLinked() ? { ...lock, entries: lock.entries.map((entry) => ({ ...entry, unpinned: true })) } : lock];
}

/** `ci` resolves again where an entry does not fit a dependency, and accepts any source that has the locked version. */
async function judgeDepartures(install: RegistryInstall, locks: readonly Lock[]): Promise<void> {
  const { dir } = install.gate;
  const locked = locks.flatMap(({ entries }) => entries);
  const digests = new Map(locked.map(({ key, integrity }) => [key, integrity]));
  const departed = Object.entries(installedIn(dir)).filter(([location, entry]) => {
    const { resolved, integrity, link } = dict(entry);
    if (link && linksBack(location, String(resolved))) return false;
    return resolved && digests.has(`"${location}"`) && integrity !== digests.get(`"${location}"`);
  });
  const lock = parseNpmLock({ lockfileVersion: 3, packages: Object.fromEntries(departed) }, INSTALLED, dir);
  const only = (entry: LockEntry): boolean => lock.entries.includes(entry);
  if (departed.length > 0) await install.lockGate([{ ...lock, entries: [...lock.entries, ...locked] }], { only });
}

/**
 * A time before npm unpacked anything: only in what is newer do install scripts account for changes. Too late a time
 * costs a fresh install at most. Without a digest, a script's changes cannot be told from another archive.
 */
function startOf({ dir, command, event }: Caller, locks: readonly Lock[]): number {
  if (!isPinned(locks)) return Date.now();
  const locked = locks.flatMap(({ entries }) => entries);
  if (isFrozen(command)) return isAsLocked(installedIn(dir), locked) ? 0 : Date.now();
  return (event === 'predependencies' && startedAt()) || Date.now();
}

/** The tree passed earlier in this install. Unless it is recorded, what scripts did since costs the next one its tree. */
async function recordScripts(install: RegistryInstall, caller: Caller): Promise<number> {
  const scripts = dict(dict(readData(join(caller.dir, 'package.json'))).scripts);
  if (!SCRIPTS_AFTER_UNPACKING.some((name) => scripts[name])) return 0;
  await install.lockGate(locksOf(caller));
  const summary = await install.finish({ since: 0 });
  if (summary && install.guard.report.changed.size > 0) notify(summary);
  return 0;
}

/** The life of an install, from the point where npm has done its work. Returns the exit code. */
async function conclude(install: RegistryInstall, caller: Caller, bundle: string): Promise<number> {
  const { dir, command, event, version } = caller;
  const isLockOnly = isOn('package-lock-only');
  const hasChanged = event === 'predependencies';
  const checked = (): ReturnType<typeof note> => {
    const written = statSync(join(dir, INSTALLED), { bigint: true, throwIfNoEntry: false });
    return note(install, 'checked', written ? `${written.mtimeNs} ${written.ctimeNs}` : Math.random());
  };
  if (!hasChanged && !isLockOnly && command !== 'rebuild' && checked().isLeft)
    return event === 'preprepare' ? recordScripts(install, caller) : 0;

  const needKnown = (): Promise<void> => Promise.resolve(needVersion('npm', version, NPM_MAJORS));
  if (version !== undefined) await install.guard.enforce('this install', needKnown, () => undefined);
  const locks = locksOf(caller);
  const wasPrepared = parseInt(version ?? '') >= 12 && note(install, 'prepared', pinsOf(locks)).isLeft;
  // It speaks for one install.
  if (wasPrepared) note(install, 'prepared', null).leave();
  // `rebuild` takes each package's manifest from npm's notes.
  if (command === 'rebuild') refuseForeignEntries(installedIn(dir), INSTALLED);
  // npm may have resolved from indexes that nobody verified, and then the lists of dependencies are checked too.
  await install.lockGate(locks, { deep: !wasPrepared && !isFrozen(command) && command !== 'rebuild' });
  // A linked tree's list has no digests to tell departures by. The tree gate excuses nothing there.
  if (hasChanged && isFrozen(command) && !isLinked()) await judgeDepartures(install, locks);

  const since = startOf(caller, locks);
  let code = 0;
  const reinstall = async (): Promise<void> => {
    if (hasChanged && !wasPrepared) notify('any install scripts of the removed packages ran first');
    code = await runVerified(caller, bundle, 'repairing-npm', ['--no-save', '--loglevel=silent']);
  };
  const summary = isLockOnly
    ? install.finishWithoutTree()
    : await install.finish({ since, reinstall: version === undefined ? undefined : reinstall });
  if (summary) notify(hasChanged && !wasPrepared ? `${summary}; any install scripts ran first` : summary);
  if (!isLockOnly && code === 0) checked().leave();
  return code;
}

function restoreRecord(dir: string): void {
  const edits = new Edits();
  if (hasExtension(dir)) settleRecord(edits, dir);
  edits.apply();
}

export async function runTripwire(bundle: string): Promise<number> {
  const caller = findCaller();
  if (!caller || isOn('dry-run') || isOn('global')) return 0;
  const { dir, command, event, version } = caller;
  if (parseInt(version ?? '') < 12 && !skipsLockfile(command) && !isFrozen(command)) restoreRecord(dir);
  // Nothing is unpacked, so `preprepare` is soon enough.
  if (event === 'preinstall' && isOn('package-lock-only')) return 0;
  if (event === 'preinstall' && command !== 'rebuild' && parseInt(version ?? '') >= 12) return prepare(caller, bundle);

  let install: RegistryInstall | undefined;
  try {
    install = openInstall(requireProject(dir), dir, readNpmrc(dir), join(setting('cache') ?? dir, '_cacache'));
    return await conclude(install, caller, bundle);
  } catch (cause) {
    if (install?.guard.level === 'audit') {
      install.refuse(cause);
      return 0;
    }
    // Nothing vouches for what npm has just unpacked. An older tree goes only if it holds a withdrawn version.
    const isBad = event === 'predependencies' || (isWithdrawal(asTufguardError(cause)) && !isOn('package-lock-only'));
    if (isBad && install) install.discard();
    else if (isBad) rmSync(join(dir, 'node_modules'), { recursive: true, force: true });
    if (!install) throw cause;
    return install.refuse(cause).exitCode;
  } finally {
    await install?.guard.close();
  }
}
