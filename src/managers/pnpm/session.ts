/** The gates for one pnpm command: what the gateway does when it starts, and when the hook asks. */
import { resolve } from 'node:path';
import { dict } from '../../base/data.js';
import { codeOf, TufguardError } from '../../base/errors.js';
import { registrySpec } from '../../base/npm/names.js';
import { notify } from '../../base/terminal.js';
import { readText } from '../../base/text.js';
import { normalizeRegistry } from '../../base/urls.js';
import type { TreePlaces } from '../../guard/npm/tree.js';
import { operandsOf } from '../../install/arguments.js';
import type { RegistryInstall } from '../../install/registry-install.js';
import type { LockEntry } from '../../lockfiles/lock.js';
import {
  asMerged,
  BUILT_IN_PREFIXES,
  parsePnpmLock,
  type PnpmLock,
  readPnpmLocks,
  specifiersOf,
} from '../../lockfiles/pnpm.js';
import { isLockfileOnly, REBUILDING } from './command.js';
import { linkedByCommand, LINKING, recordLinks } from './links.js';
import { Checksum } from './loaders.js';
import { importerFolders, labelOf, lockfilesFor, ownerOf, projectsOf, treePlaces } from './lockfiles.js';
import type { Answer, Opened, Question, Start } from './protocol.js';
import { ScriptGate } from './script-gate.js';
import { workspaceSettings } from './settings.js';

const RESOLVING = ['add', 'update', 'up', 'upgrade'];
const MENDING = ['install', 'i', ...RESOLVING];
const UNLINKING = ['unlink', 'dislink'];
/** After these, pnpm 12 runs the project's lifecycle scripts. */
const WITH_SCRIPTS = ['install', 'update', 'ci', 'install-test', 'pipeline'];
/** pnpm 12 gives a hook 30 seconds. */
const PATIENCE_MS = 25_000;

function inTime<T>(work: Promise<T>): Promise<T | 'late'> {
  return Promise.race([work, new Promise<'late'>((done) => setTimeout(done, PATIENCE_MS, 'late').unref())]);
}

function placesOf(start: Start): TreePlaces {
  const { command, args, topDir, dir, lockfileDir, modulesDir, version } = start;
  const target = command === 'deploy' ? operandsOf(args, command).at(-1) : undefined;
  if (target !== undefined) return { dir: resolve(dir, target) };
  const virtualStoreDir = start.hasGlobalStore ? undefined : start.virtualStoreDir;
  const bases = lockfileDir === undefined ? projectsOf(start) : [lockfileDir];
  return {
    ...treePlaces(topDir, bases, { modulesDir, virtualStoreDir }),
    buildsOrphans:
      command === 'fetch' || workspaceSettings(topDir).virtualStoreOnly === true || /store-?only/i.test(args.join()),
    // From 10 on, `pnpm link` writes the link into a manifest.
    keepsLinks: parseInt(version) >= 10 || ![...LINKING, ...UNLINKING].includes(command),
  };
}

export class Session {
  readonly scripts: ScriptGate;
  readonly #install: RegistryInstall;
  readonly #start: Start;
  readonly #isNative: boolean;
  readonly #places: TreePlaces;
  /** The folders of `#places`, to which lockfiles add. */
  readonly #folders: string[];
  #checksum: Checksum | undefined;
  /** The tree gate's work, until pnpm starts on the tree again. */
  #finished: Promise<void> | undefined;
  #summary: string | undefined;

  constructor(install: RegistryInstall, start: Start) {
    this.#install = install;
    this.#start = start;
    this.#isNative = parseInt(start.version) >= 12;
    const places = placesOf(start);
    this.#folders = [...(places.folders ?? [])];
    this.#places = { ...places, folders: this.#folders };
    if (parseInt(start.version) < 10) install.gate.declare(linkedByCommand(install.guard.cache, start));
    this.scripts = new ScriptGate(install, start, this.#places);
  }

  /** The tree and the lockfiles as they are on disk, before pnpm can reuse or run anything. */
  async open(): Promise<Pick<Opened, 'checksum' | 'isRead'> & { hasUrls: boolean }> {
    const install = this.#install;
    const { command, args, writesTree } = this.#start;
    install.gate.warmUp(false);
    let read;
    try {
      read = this.#locksOnDisk();
      this.#followImporters(read.locks);
    } finally {
      // A bad tree must not outlast the refusal of a lockfile.
      if (writesTree) await this.#prepare();
    }
    const { locks, isRead } = read;
    if (locks.length === 0 || RESOLVING.includes(command)) install.gate.warmUp(command !== 'add');
    if (command === 'add') install.expect(operandsOf(args, 'add'));
    await this.#gateAsRead(locks);
    const { hasUnlistedMembers, topDir } = this.#start;
    // Without a workspace, the top loads its pnpmfile again, and the checksum that we choose goes to the others alone.
    const chosenFor = hasUnlistedMembers ? [...locks.filter(({ dir }) => dir !== topDir), undefined] : locks;
    const recorded = chosenFor.map((lock) => lock?.pnpmfileChecksum);
    this.#checksum = new Checksum(this.#start, recorded);
    // From 11 on, pnpm refuses a locked URL that differs from the index's, so the index must then keep the real ones.
    const isWrittenOut = ({ name, version, url, prefix }: LockEntry): boolean =>
      url !== undefined && prefix === undefined && install.gate.router.isUsualUrl(name, version, url);
    const hasUrls = parseInt(this.#start.version) >= 11 && locks.some(({ entries }) => entries.some(isWrittenOut));
    return {
      checksum: this.#checksum.value,
      isRead,
      hasUrls: hasUrls || this.#start.lockfileHasUrls,
    };
  }

  async answer(question: Question): Promise<Answer> {
    const install = this.#install;
    const start = this.#start;
    if (question.kind === 'finish') {
      // With a lockfile each, pnpm 12 may still be at work on other members.
      if (!this.#isNative || start.lockfileDir !== undefined) await this.finish();
      return {};
    }
    if (question.kind === 'script') return this.scripts.before(question.dir, question.event).then(() => ({}));
    if (question.kind === 'scriptEnded') return this.scripts.after(question.dir).then(() => ({}));
    this.scripts.hear(question);
    if (question.kind === 'source') return {};
    this.#finished = undefined;
    if (question.kind === 'packages') {
      // What comes from a named registry that is not the name's own is judged with the lockfile, which has the prefix.
      const named = Object.values({ ...BUILT_IN_PREFIXES, ...start.prefixes });
      const isForeign = ({ name, url = '' }: LockEntry): boolean =>
        named.some(
          (base) => url.startsWith(base) && normalizeRegistry(base) !== install.gate.router.route(name).registry,
        );
      const entries = question.entries.flatMap((entry) => (isForeign(entry) ? [] : { ...entry, url: undefined }));
      if (entries.length < question.entries.length) this.scripts.hear({ kind: 'source' });
      await install.lockGate([{ file: "pnpm's index", dir: install.gate.dir, entries }], { isPart: true });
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
    this.#followImporters([lock]);
    if (question.kind === 'wanted') {
      await this.#gateAsRead([lock]);
      const checksum = start.hasUnlistedMembers && dir === start.topDir ? new Checksum(start, []) : this.#checksum;
      return { fields: checksum?.whenRead(lock.pnpmfileChecksum) };
    }
    if (start.lockfileDir !== undefined) install.guard.report.recount();
    await install.lockGate([lock], { adding: specifiersOf(question.lockfile, dir) });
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

  /** pnpm 12 links a new lockfile before a hook sees it. */
  discardIfLinked(question: Question): void {
    if (this.#isNative && question.kind === 'resolved' && this.#start.writesTree) this.#install.discard(this.#places);
  }

  #followImporters(locks: readonly PnpmLock[]): void {
    const { isHoisted, writesTree, topDir, modulesDir } = this.#start;
    if (!isHoisted || !writesTree || this.#places.dir !== undefined) return;
    for (const folder of locks.flatMap((lock) => importerFolders(topDir, lock, modulesDir)))
      if (!this.#folders.includes(folder)) this.#folders.push(folder);
  }

  async #gateAsRead(locks: readonly PnpmLock[]): Promise<void> {
    // `fetch` is made for a copy without manifests. It links no workspace, and the install that does is judged itself.
    // `unlink` starts from the very link that no manifest asks for any more.
    const skipsLinks = ['fetch', ...UNLINKING].includes(this.#start.command);
    const only = ({ url }: LockEntry): boolean => !skipsLinks || !url?.startsWith('link:');
    await this.#install.lockGate(locks, { updating: this.#isUpdating(), only });
  }

  async #closingLine(): Promise<string | undefined> {
    const { writesTree, command, args, version } = this.#start;
    if (parseInt(version) < 10 && LINKING.includes(command)) recordLinks(this.#install.guard.cache, this.#start);
    if (writesTree) return this.scripts.finish();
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
    const { command, topDir, prefixes, branches } = this.#start;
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
    const read = found.flatMap((locks) => locks ?? []);
    return { locks: branches === 'all' ? asMerged(read) : read, isRead: !found.includes(undefined) };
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
