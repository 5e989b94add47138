/** The gates for one pnpm command: what the gateway does when it starts, and when the hook asks. */
import { realpathSync } from 'node:fs';
import { resolve, sep } from 'node:path';
import { dict, memo } from '../../base/data.js';
import { asTufguardError, codeOf, TufguardError } from '../../base/errors.js';
import { registrySpec } from '../../base/npm/names.js';
import { notify } from '../../base/terminal.js';
import { readText } from '../../base/text.js';
import { normalizeRegistry } from '../../base/urls.js';
import type { TreePlaces } from '../../guard/npm/tree.js';
import { operandsOf } from '../../install/arguments.js';
import type { RegistryInstall } from '../../install/registry-install.js';
import type { LockEntry } from '../../lockfiles/lock.js';
import { BUILT_IN_PREFIXES, parsePnpmLock, type PnpmLock, readPnpmLocks, specifiersOf } from '../../lockfiles/pnpm.js';
import { isLockfileOnly } from './command.js';
import { Checksum } from './loaders.js';
import { labelOf, lockfilesFor, memberDirs, ownerOf, treeFolders } from './lockfiles.js';
import type { Answer, Opened, Question, Start } from './protocol.js';
import { sharesBuilds, writeScriptShell } from './script-shell.js';

const RESOLVING = ['add', 'update', 'up', 'upgrade'];
const MENDING = ['install', 'i', ...RESOLVING];
const REBUILDING = ['rebuild', 'rb', 'approve-builds', 'approve'];
/** After these, pnpm 12 runs the project's lifecycle scripts. */
const WITH_SCRIPTS = ['install', 'update', 'ci', 'install-test', 'pipeline'];
const PACKAGE_FOLDER = /\/node_modules\/(@[^/]+\/)?[^/]+$/;
/** The virtual store names a folder after its source, or after the version if that is a registry. */
const FROM_REGISTRY = /\/@?[^/@]+@\d[^/]*\/node_modules\//;
/** pnpm 12 gives a hook 30 seconds. */
const PATIENCE_MS = 25_000;

function inTime<T>(work: Promise<T>): Promise<T | 'late'> {
  return Promise.race([work, new Promise<'late'>((done) => setTimeout(done, PATIENCE_MS, 'late').unref())]);
}

/** With no script to blame, the next install would link the same files again. */
function blameStore(error: unknown): never {
  if (codeOf(error) === 'TREE_MISMATCH')
    notify('those files came from pnpm\'s store. Delete the folder that "pnpm store path" prints, and install again.');
  throw error;
}

function placesOf({ command, args, topDir, dir, lockfileDir, modulesDir, virtualStoreDir }: Start): TreePlaces {
  const target = command === 'deploy' ? operandsOf(args, command).at(-1) : undefined;
  if (target !== undefined) return { dir: resolve(dir, target) };
  return { folders: treeFolders(topDir, lockfileDir ?? topDir, { modulesDir, virtualStoreDir }) };
}

export class Session {
  readonly #install: RegistryInstall;
  readonly #start: Start;
  readonly #isNative: boolean;
  readonly #places: TreePlaces;
  #checksum: Checksum | undefined;
  /** The tree gate's work, until pnpm starts on the tree again. */
  #finished: Promise<void> | undefined;
  #summary: string | undefined;
  readonly #sharesBuilds: boolean;
  /** The tree gate's work before the first script, by the folder of the lockfile. */
  readonly #linked = new Map<string, Promise<void>>();
  #spoilt: unknown;
  /** Whether every script asks first and none has, so that nothing can have changed a package. */
  #isUntouched = false;
  /** Whether the lock gate has seen every source that may be in the tree. pnpm 12 builds before it shows new ones. */
  #knowsSources: boolean;

  constructor(install: RegistryInstall, start: Start) {
    this.#install = install;
    this.#start = start;
    this.#isNative = parseInt(start.version) >= 12;
    this.#places = placesOf(start);
    this.#sharesBuilds = sharesBuilds(start);
    this.#knowsSources =
      !this.#isNative ||
      [...REBUILDING, 'fetch', 'ci'].includes(start.command) ||
      start.args.includes('--frozen-lockfile');
  }

  /** The tree and the lockfiles as they are on disk, before pnpm can reuse or run anything. */
  async open(): Promise<Pick<Opened, 'checksum' | 'isRead' | 'sharesBuilds'> & { hasUrls: boolean }> {
    const install = this.#install;
    const { command, args, writesTree } = this.#start;
    install.gate.warmUp(false);
    if (writesTree) await this.#prepare();
    const { locks, isRead } = this.#locksOnDisk();
    if (locks.length === 0 || RESOLVING.includes(command)) install.gate.warmUp(command !== 'add');
    if (command === 'add') install.expect(operandsOf(args, 'add'));
    await this.#gateAsRead(locks);
    const recorded = locks.map(({ pnpmfileChecksum }) => pnpmfileChecksum);
    this.#checksum = new Checksum(this.#start, recorded);
    // From 11 on, pnpm refuses a locked URL that differs from the index's, so the index must then keep the real ones.
    const isWrittenOut = ({ name, version, url, prefix }: LockEntry): boolean =>
      url !== undefined && prefix === undefined && install.gate.router.isUsualUrl(name, version, url);
    const hasUrls = parseInt(this.#start.version) >= 11 && locks.some(({ entries }) => entries.some(isWrittenOut));
    return {
      checksum: this.#checksum.value,
      isRead,
      sharesBuilds: this.#sharesBuilds,
      hasUrls: hasUrls || this.#start.lockfileHasUrls,
    };
  }

  scriptShell(url: string): string | undefined {
    const { guard, isNested } = this.#install;
    if (!this.#start.writesTree || isNested || guard.level === 'audit') return undefined;
    const shell = writeScriptShell(this.#start, url);
    // A member that installs by itself may have a shell of its own.
    this.#isUntouched = shell !== undefined && !this.#sharesBuilds && this.#start.lockfileDir !== undefined;
    return shell;
  }

  async answer(question: Question): Promise<Answer> {
    const install = this.#install;
    const start = this.#start;
    if (question.kind === 'finish') {
      // With a lockfile each, pnpm 12 may still be at work on other members.
      if (!this.#isNative || start.lockfileDir !== undefined) await this.finish();
      return {};
    }
    if (question.kind === 'script') return this.#beforeScript(question.dir, question.event).then(() => ({}));
    this.#finished = undefined;
    if (question.kind === 'packages') {
      // What comes from a named registry that is not the name's own is judged with the lockfile, which has the prefix.
      const named = Object.values({ ...BUILT_IN_PREFIXES, ...start.prefixes });
      const isForeign = ({ name, url = '' }: LockEntry): boolean =>
        named.some(
          (base) => url.startsWith(base) && normalizeRegistry(base) !== install.gate.router.route(name).registry,
        );
      const entries = question.entries.flatMap((entry) => (isForeign(entry) ? [] : { ...entry, url: undefined }));
      await install.lockGate([{ file: "pnpm's index", dir: install.gate.dir, entries }]);
      return {};
    }
    // Without a lockfile, pnpm 12 passes an empty one.
    if (Object.keys(dict(question.lockfile)).length === 0) return {};
    const dir = question.dir ?? start.lockfileDir ?? ownerOf(question.lockfile, start);
    const label = labelOf(start.topDir, dir);
    const lock = parsePnpmLock(question.lockfile, dir, {
      label,
      prefixes: start.prefixes,
      isDropped: question.kind === 'wanted' ? this.#isDropped : undefined,
    });
    if (question.kind === 'wanted') {
      await this.#gateAsRead([lock]);
      return { fields: this.#checksum?.whenRead(lock.pnpmfileChecksum) };
    }
    if (start.lockfileDir !== undefined) install.guard.report.recount();
    await install.lockGate([lock], { adding: specifiersOf(question.lockfile, dir) });
    this.#knowsSources ||= start.lockfileDir !== undefined;
    // pnpm 12 has linked by now, and this is the last that we hear of a command which runs no script of the project.
    const hasScript = start.writesTree && !start.ignoreScripts && WITH_SCRIPTS.includes(start.command);
    if (this.#isNative && !hasScript && start.lockfileDir !== undefined) await inTime(this.finish());
    return { fields: this.#checksum?.whenWritten() };
  }

  /** The tree gate, and the closing line. */
  finish(): Promise<void> {
    return (this.#finished ??= this.#closingLine().then((summary) => {
      if (summary !== undefined && summary !== this.#summary) notify(summary);
      this.#summary = summary;
    }));
  }

  get hasFinished(): boolean {
    return this.#finished !== undefined;
  }

  /** Whether the tree was refused before a script. pnpm goes on if that script was optional. */
  get isSpoilt(): boolean {
    return this.#spoilt !== undefined;
  }

  /** pnpm 12 links a new lockfile before a hook sees it. */
  discardIfLinked(question: Question): void {
    if (this.#isNative && question.kind === 'resolved' && this.#start.writesTree) this.#install.discard(this.#places);
  }

  async #beforeScript(dir: string, event: string | undefined): Promise<void> {
    const { topDir, lockfileDir, version } = this.#start;
    this.#isUntouched = false;
    const isPackage = PACKAGE_FOLDER.test(dir);
    // From 11 on, a project's preinstall may come before linking. So does the build of a git dependency.
    if (!isPackage && event === 'preinstall' && parseInt(version) >= 11) return;
    if (lockfileDir !== undefined && this.#linked.has('')) return this.#linked.get('');
    const members = memberDirs(topDir).map((member) => realpathSync.native(member));
    if (!isPackage && !members.includes(dir)) return;
    // With a lockfile each, other members may be half linked.
    const owner = dir.replace(/\/node_modules\/.*/, '');
    const below = lockfileDir === undefined ? resolve(owner, 'node_modules') + sep : '';
    const only = (path: string): boolean => path.startsWith(below) && (this.#knowsSources || FROM_REGISTRY.test(path));
    const look = (): Promise<void> =>
      this.#install.beforeScripts({ ...this.#places, only, isUntouched: !this.#sharesBuilds }).catch((error) => {
        this.#spoilt = error;
        return blameStore(error);
      });
    return memo(this.#linked, below, look);
  }

  async #gateAsRead(locks: readonly PnpmLock[]): Promise<void> {
    // `fetch` is made for a copy without manifests. It links no workspace, and the install that does is judged itself.
    const only = ({ url }: LockEntry): boolean => this.#start.command !== 'fetch' || !url?.startsWith('link:');
    await this.#install.lockGate(locks, { updating: this.#isUpdating(), only });
  }

  async #closingLine(): Promise<string | undefined> {
    const { writesTree, command, args } = this.#start;
    if (this.isSpoilt) {
      this.#install.discard(this.#places);
      throw asTufguardError(this.#spoilt);
    }
    if (this.#isUntouched) return this.#install.finish({ ...this.#places, isUntouched: true }).catch(blameStore);
    if (writesTree) return this.#install.finish(this.#places);
    return command === 'import' || isLockfileOnly(args) ? this.#install.finishWithoutTree() : undefined;
  }

  async #prepare(): Promise<void> {
    const work = this.#install.prepare({ ...this.#places, reinstalls: !REBUILDING.includes(this.#start.command) });
    if ((await (this.#isNative ? inTime(work) : work)) !== 'late') return;
    this.#install.discard(this.#places);
    const message =
      'The installed packages could not be compared in the time that pnpm gives a hook, and were removed.';
    throw new TufguardError('TIMEOUT', message, { hint: 'Run "pnpm install" again.' });
  }

  #locksOnDisk(): { locks: PnpmLock[]; isRead: boolean } {
    const { command, topDir, prefixes } = this.#start;
    const found = lockfilesFor(this.#start).map(({ dir, name }) => {
      try {
        // Earlier documents hold what pnpm installed before any hook ran.
        return readPnpmLocks(dir, {
          name,
          label: labelOf(topDir, dir, name),
          prefixes,
          isDropped: this.#isDropped,
        }).slice(-1);
      } catch (error) {
        if (codeOf(error) === 'LOCKFILE_INVALID' && this.#showsLockfile(command, dir, name)) return undefined;
        throw error;
      }
    });
    return { locks: found.flatMap((locks) => locks ?? []), isRead: !found.includes(undefined) };
  }

  /** A dependency from outside a registry whose manifest has changed, or was not copied. `fetch` and `rebuild` read no manifest. */
  readonly #isDropped = (name: string, specifier: string): boolean =>
    MENDING.includes(this.#start.command) &&
    !registrySpec(name, specifier) &&
    !specifier.startsWith('catalog:') &&
    !this.#install.gate
      .declarations()
      .some((other) => other.name === name && (other.spec === specifier || other.kind === 'substitute'));

  /** An install mends merge conflicts and old formats itself, and shows the result to a hook. */
  #showsLockfile(command: string, dir: string, name: string): boolean {
    if (!MENDING.includes(command)) return false;
    // pnpm 10 calls no preResolution for a member's own lockfile, but a conflict makes it resolve.
    const isSilent = this.#start.lockfileDir === undefined && parseInt(this.#start.version) < 11;
    return !isSilent || /^<{7} /m.test(readText(resolve(dir, name)) ?? '');
  }

  /** Whether a withdrawn version may stay until the new lockfile is checked: only if that comes before linking. */
  #isUpdating(): boolean {
    const { command, args } = this.#start;
    if (args.includes('--frozen-lockfile')) return false;
    return (!this.#isNative && RESOLVING.includes(command)) || (isLockfileOnly(args) && command !== 'fetch');
  }
}
