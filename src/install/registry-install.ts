import { memo } from '../base/data.js';
import { splitSpec } from '../base/npm/names.js';
import { Guard } from '../guard/guard.js';
import { FetchGate, type PackageId } from '../guard/npm/fetch-gate.js';
import { isLeftOver, withoutOldAlias } from '../guard/npm/left-over.js';
import { findLockProblems, type LockOptions } from '../guard/npm/lock-gate.js';
import { NpmTree, type TreePlaces } from '../guard/npm/tree.js';
import type { Lock, LockEntry } from '../lockfiles/lock.js';
import { keepParsedIn } from '../lockfiles/parsed.js';
import type { Project } from '../project/project.js';
import { Install, type PrepareOptions } from './install.js';
import type { ManagerSettings } from './settings.js';

interface GateOptions extends LockOptions {
  readonly updating?: boolean;
  /** Entries whose withdrawal is refused at once, even when updating. */
  readonly neverDefers?: (entry: LockEntry) => boolean;
}

/** An install from npm registries. `dir` holds the manifests and the lockfile. */
export class RegistryInstall extends Install {
  readonly gate: FetchGate;
  /** What holds for every look at the tree. */
  places: TreePlaces = {};
  /** Every lockfile that has passed. */
  readonly #locks: Lock[] = [];
  readonly #digests = new Map<string, (string | undefined)[]>();

  constructor(project: Project, settings: ManagerSettings, dir = project.dir, members?: readonly string[]) {
    super(new Guard(project, { network: settings.network }));
    if (settings.offlineSwitch) this.guard.report.offlineSwitch = settings.offlineSwitch;
    keepParsedIn(this.guard.cache);
    this.gate = new FetchGate(this.guard, settings.routing, dir, members);
  }

  /** Starts on the indexes of packages that the command line names. */
  expect(specs: readonly string[]): void {
    for (const [name, range] of specs.map((spec) => splitSpec(spec.replace(/^npm:/, ''))))
      this.gate.want(name, range ?? 'latest', range !== undefined);
  }

  /** Returns whether withdrawn versions were let be; see `enforce`. */
  async lockGate(read: readonly Lock[], options: GateOptions = {}): Promise<boolean> {
    // Only a command that may rewrite the lockfile drops what is left over. The new lockfile is judged whole.
    const keptOf = (lock: Lock): LockEntry[] =>
      lock.entries
        .filter((entry) => !isLeftOver(entry, lock, this.gate.declarations()))
        .map((entry) => withoutOldAlias(entry, lock, this.gate.declarations()));
    const locks = options.updating ? read.map((lock) => ({ ...lock, entries: keptOf(lock) })) : read;
    const problems = await Promise.all(locks.map((lock) => findLockProblems(this.gate, lock, options)));
    const isUrgent = problems.flat().some(({ entry }) => entry && options.neverDefers?.(entry));
    const deferred = this.enforce(
      problems.flat().map(({ error }) => error),
      options.updating && !isUrgent,
    );
    const passed = locks.map((lock) => ({ ...lock, entries: lock.entries.filter(options.only ?? (() => true)) }));
    this.#locks.push(...passed);
    for (const { name, version, integrity } of passed.flatMap(({ entries }) => entries))
      memo(this.#digests, `${name}@${version}`, () => []).push(integrity);
    return deferred;
  }

  /** The digests that the lockfiles which passed have for a version. */
  lockedDigests({ name, version }: PackageId): readonly (string | undefined)[] {
    return this.#digests.get(`${name}@${version}`) ?? [];
  }

  /** See `prepareTree`. It comes before the lock gate, so that a revoked version does not outlast its refusal. */
  prepare(options: TreePlaces & PrepareOptions = {}): Promise<boolean> {
    return this.prepareTree(this.#tree(options), options);
  }

  /** See `checkLinked`. */
  beforeScripts(places: TreePlaces): Promise<void> {
    this.gate.forgetDeclarations();
    return this.checkLinked(this.#tree(places));
  }

  /** See `watchScript`. */
  beforeEarlyScript(places: TreePlaces): Promise<() => Promise<void>> | undefined {
    if (!this.#tree(places).hasScripts()) return undefined;
    return this.watchScript((isUntouched) => this.#tree({ ...places, isUntouched }));
  }

  /** Where the tree gate finds packages. */
  installedPaths(places: TreePlaces): string[] {
    return this.#tree(places)
      .packages()
      .map(({ path }) => path);
  }

  /** See `finishTree`. The lockfile that the manager ended with must have passed the lock gate. */
  finish(options: TreePlaces & { since?: number; reinstall?: () => Promise<void> } = {}): Promise<string | undefined> {
    this.gate.forgetDeclarations();
    return this.finishTree(this.#tree(options), options.since, options.reinstall);
  }

  /** For a refusal that came after unpacking. */
  discard(places?: TreePlaces): void {
    this.#tree(places).discard();
  }

  #tree(places?: TreePlaces): NpmTree {
    return new NpmTree(this.gate, () => this.#locks, { ...this.places, ...places });
  }
}
