/**
 * The gates inside npm. No proxy or registry setting is involved, so no flag, variable or cache can route around them,
 * and no command is taken on trust: whichever one builds a tree, unpacks an archive or runs dependencies' scripts meets
 * them there. Indexes come from the fetch gate, the tree that npm is about to build passes the lock gate, and an
 * archive is unpacked only under its signed digest.
 */
import { existsSync, rmSync } from 'node:fs';
import { join, relative } from 'node:path';
import { dict, memo, optionalString } from '../../base/data.js';
import type { TufguardError } from '../../base/errors.js';
import { splitSpec } from '../../base/npm/names.js';
import { findLockProblems } from '../../guard/npm/lock-gate.js';
import { needHookPoint } from '../../install/programs.js';
import type { RegistryInstall } from '../../install/registry-install.js';
import type { LockEntry } from '../../lockfiles/lock.js';
import { readNpmLocks, refuseForeignEntries } from '../../lockfiles/npm.js';
import { Archives, releaseOf, type Stored } from './archives.js';
import type { Arborist, ArboristClass, Cacache, Npm, Pacote, RunScript, TreeNode } from './internals.js';
import { Judged, unknownSource } from './judged.js';
import { withOwnScripts, withSources } from './manifests.js';
import { dropUnlinkedFolders, entriesOf, entryOf, isClaimed, judgeEarly, peersOf, requestsOf } from './tree-entries.js';

/** These pick a package without building a tree. Elsewhere an index that is read outside a build is the live one. */
const PICKING = new Set(['cache', 'diff', 'exec', 'init', 'outdated', 'pack', 'patch']);
const FROZEN = new Set(['ci', 'install-ci-test']);

export class NpmGates {
  /** Opened when npm first does something that needs it. A command that never does works offline. */
  install: RegistryInstall | undefined;
  /** Whether npm wrote the project's node_modules, or ran scripts in it. */
  touchedTree = false;
  /** npm forgives any failure of an optional dependency. A refusal must stop the install all the same. */
  refusal: Error | undefined;
  /** Whether the plain npm that is waiting will ask the registry for something, rather than read what we cached. */
  leavesRequests = false;
  readonly #npm: Npm;
  readonly #require: NodeJS.Require;
  readonly #opener: () => RegistryInstall;
  readonly #preparing: boolean;
  #builds = 0;
  /** Whether an install is running the scripts of what it brought. `rebuild` alone reads them from a judged tree. */
  #isScripting = false;
  readonly #judged = new Judged();
  readonly #resolving = new Set<Arborist>();
  readonly #prepared = new Map<Arborist, Promise<unknown>>();
  #archives: Archives | undefined;

  /** With `preparing`, this npm only settles the lockfile and fills the cache, for a plain npm that is waiting. */
  constructor(npm: Npm, require: NodeJS.Require, open: () => RegistryInstall, preparing: boolean) {
    this.#npm = npm;
    this.#require = require;
    this.#opener = open;
    this.#preparing = preparing;
  }

  #open(): RegistryInstall {
    return (this.install ??= this.#opener());
  }

  /** npm prints a line for an error without a stack, and we have printed the refusal already. */
  #step<T>(work: (install: RegistryInstall) => Promise<T> | T): Promise<T> {
    const forNpm = ({ subject = 'this install', code }: TufguardError): Error =>
      (this.refusal ??= Object.assign(new Error(`tufguard refused ${subject}`), { code: `TUFGUARD_${code}` }));
    const install = this.#open();
    return install.step(() => work(install), forNpm);
  }

  async #building<T>(work: () => Promise<T>): Promise<T> {
    this.#builds++;
    return work().finally(() => this.#builds--);
  }

  attachToPacote(pacote: Pacote): void {
    const fetcher = pacote.RegistryFetcher.prototype;
    const { extract, manifest } = pacote;
    const { packument } = fetcher;
    for (const [name, point] of Object.entries({ extract, manifest, packument })) needHookPoint('npm', name, point);

    const indexes = new Map<string, Promise<unknown>>();
    const signedIndex = (name: string): Promise<unknown> | undefined => {
      if (this.#builds === 0 && !PICKING.has(this.#npm.command ?? '')) return undefined;
      if (!this.#open().gate.handles(name)) return undefined;
      return memo(indexes, name, async () => {
        const index = await this.#step(({ gate }) => gate.index(name));
        // A copy, since npm changes what it is given.
        if (index) return structuredClone(index);
        throw Object.assign(new Error(`${name} is not in the signed metadata`), { code: 'E404', statusCode: 404 });
      });
    };
    fetcher.packument = function () {
      return signedIndex(this.spec.name) ?? packument.call(this);
    };

    const fetched: LockEntry[] = [];
    pacote.manifest = async (spec, options) => {
      // `ci` has resolved before we are called, so whatever we look up, it has taken from the registry.
      if (options.dryRun) this.leavesRequests = true;
      // pacote builds a commit on a forge just to read its manifest.
      if (typeof spec !== 'string' && spec.type === 'git' && spec.name) {
        const { name, rawSpec: url } = spec;
        const entry = { name, version: '', aliases: [name], url };
        const unplaced = fetched.filter(({ edges }) => edges?.has(name));
        const isAsked = (node: TreeNode): boolean => unplaced.length > 0 || node.name === name || isClaimed(node, name);
        await this.#judgeEarly((node) => (isAsked(node) ? entry : undefined), unplaced);
      }
      const found = await manifest(spec, options);
      fetched.push(peersOf(dict(found)));
      return found;
    };

    pacote.extract = async (spec, destination, options) => {
      // While it resolves, npm opens packages to read what they bundle, and builds those from git or a folder first.
      await this.#judgeEarly((node) => (node.resolved === spec ? entryOf(node) : undefined));
      const signed = await this.#step(() => this.#storeFor(destination, spec, optionalString(options.resolved)));
      if (!signed || this.#open().guard.level === 'audit') return extract(spec, destination, options);
      return extract(spec, destination, { ...options, ...signed, preferOnline: false });
    };
  }

  attachToArborist(Class: ArboristClass): void {
    const { prototype } = Class;
    const { buildIdealTree, loadActual, loadVirtual, rebuild, reify } = prototype;
    for (const [name, point] of Object.entries({ buildIdealTree, loadActual, loadVirtual, rebuild, reify }))
      needHookPoint('npm', name, point);
    const around = <Name extends 'buildIdealTree' | 'loadActual' | 'loadVirtual' | 'rebuild' | 'reify'>(
      name: Name,
      hook: (arborist: Arborist, ...args: Parameters<Arborist[Name]>) => ReturnType<Arborist[Name]>,
    ): void => {
      prototype[name] = function (this: Arborist, ...args: Parameters<Arborist[Name]>) {
        return hook(this, ...args);
      } as unknown as Arborist[Name];
    };

    around('loadVirtual', async (arborist, options) => {
      // npm 10's `ci` believes the lockfile about what is needed, and so installs entries that nothing depends on. This
      // makes it work that out, as `install` does. With legacy-peer-deps, that would drop the peers that are locked.
      if (FROZEN.has(this.#npm.command ?? '') && !arborist.options.legacyPeerDeps)
        Reflect.set(arborist, Symbol.for('flagsSuspect'), true);
      const tree = await loadVirtual.call(arborist, options);
      const check = (): Promise<void> =>
        Promise.resolve(refuseForeignEntries(dict(tree.meta?.data?.packages), 'package-lock.json'));
      if (this.#builds > 0) await this.#step(({ guard }) => guard.enforce('this install', check, () => undefined));
      await this.#judgeLinks(tree);
      return tree;
    });

    around('buildIdealTree', async (arborist, options) => {
      if (arborist.idealTree && this.#judged.trees.has(arborist.idealTree)) return arborist.idealTree;
      const adding = (options?.add ?? []).map((spec) => splitSpec(String(spec)));
      this.#open().expect(adding.map(([name, range = 'latest']) => `${name}@${range}`));
      // Without a lockfile npm starts from the old tree's manifests, and would run their scripts in the new one.
      if (!FROZEN.has(this.#npm.command ?? '')) await this.#prepare(arborist);
      this.#resolving.add(arborist);
      const tree = await this.#building(() => buildIdealTree.call(arborist, options)).finally(() =>
        this.#resolving.delete(arborist),
      );
      if (this.refusal) throw this.refusal;
      try {
        await this.#step((install) => this.#lockGate(install, arborist, tree, adding.length > 0));
      } catch (error) {
        // `ci` gets here before it clears the old tree, which may hold what was just refused.
        if (this.#npm.command === 'ci' && !arborist.options.dryRun)
          await this.#open()
            .prepare()
            .catch(() => undefined);
        throw error;
      }
      return tree;
    });

    around('reify', (arborist, options) =>
      this.#building(async () => {
        if (await this.#prepare(arborist)) this.touchedTree = !this.#preparing;
        return reify.call(arborist, options);
      }),
    );

    around('rebuild', async (arborist, options) => {
      if (this.refusal) throw this.refusal;
      if (this.#builds === 0 && this.#isProject(arborist)) {
        // It runs the scripts of whatever is installed, so that is judged first.
        await this.#step(async (install) => {
          await install.lockGate(readNpmLocks(install.gate.dir));
          await install.prepare({ reinstalls: false });
        });
        this.touchedTree = true;
      }
      await this.#judgeLinks(arborist.idealTree);
      this.#isScripting = this.#builds > 0 && this.#open().guard.level !== 'audit';
      return rebuild.call(arborist, options).finally(() => (this.#isScripting = false));
    });

    around('loadActual', async (arborist, options) => {
      // `rebuild` would take packages and their scripts from npm's notes, which the tree gate does not read.
      if (this.#npm.command === 'rebuild')
        return withSources(await loadActual.call(arborist, { ...options, forceActual: true }));
      const { flatOptions } = this.#npm;
      const { path } = arborist;
      // Without a lockfile npm starts from the old tree. A linked one has no digests, and its links would be locked.
      const root = options?.root as TreeNode | undefined;
      if (root?.isProjectRoot && this.#isProject(arborist) && existsSync(join(path, 'node_modules/.store')))
        return root;
      if (this.#builds === 0 && path.startsWith(String(flatOptions.npxCache))) {
        // Another instance, since each keeps the first tree that it loads.
        await this.#dropIfBad(await loadActual.call(new Class({ ...flatOptions, path }), options));
      }
      return loadActual.call(arborist, options);
    });
  }

  guardScripts(run: RunScript): RunScript {
    return async (options) => {
      if (!this.#isScripting) return run(options);
      await this.#step(() => this.#judged.needBuildable(options.path));
      return run({ ...options, pkg: await withOwnScripts(this.#require, options.pkg, options.path) });
    };
  }

  /** As against the global folder or npx's cache. */
  #isProject({ path, options }: Arborist): boolean {
    return !options.global && relative(path, this.#npm.localPrefix) === '';
  }

  /** Judges the old tree, once, if this run is going to write the project's. Returns whether it is. */
  async #prepare(arborist: Arborist): Promise<boolean> {
    const { dryRun, packageLockOnly } = arborist.options;
    if (!this.#isProject(arborist) || (!this.#preparing && (dryRun || packageLockOnly))) return false;
    await memo(this.#prepared, arborist, () => this.#step((install) => install.prepare()));
    return true;
  }

  async #judgeLinks(node: TreeNode | null): Promise<void> {
    if (node && this.#builds > 0) await this.#step((install) => this.#judged.judgeLinks(install, node));
  }

  async #judgeEarly(pick: (node: TreeNode) => LockEntry | undefined, unplaced: LockEntry[] = []): Promise<void> {
    for (const arborist of this.#resolving)
      await this.#step((install) => judgeEarly(install, arborist, pick, unplaced));
  }

  async #lockGate(install: RegistryInstall, arborist: Arborist, ideal: TreeNode, isAdding: boolean): Promise<void> {
    const { path: dir } = ideal.target;
    const entries = await install.guard.enforce(
      'this install',
      () => entriesOf(install.gate, ideal),
      () => undefined,
    );
    if (!entries) return;
    const adding = requestsOf(ideal, isAdding ? arborist.explicitRequests : []);
    install.guard.report.recount();
    await install.lockGate([{ file: 'package-lock.json', dir, entries: [...entries.values()] }], { adding });
    if (arborist.options.installStrategy === 'linked') dropUnlinkedFolders(ideal.target, entries);
    this.#judged.add(ideal, entries);
    if (!this.#preparing) return;
    const omitted = new Set([this.#npm.flatOptions.omit].flat());
    const needed = [...entries.keys()].filter((node) => !node.isLink && !node.inert && !node.shouldOmit?.(omitted));
    const isCached = async (node: TreeNode): Promise<boolean> => {
      const { resolved, integrity } = node;
      const stored = await this.#store(entries.get(node), '', resolved ?? undefined);
      return !stored || (Boolean(resolved) && String(integrity).includes(stored.integrity));
    };
    const cached = await Promise.all(needed.map(isCached));
    const { preferOnline, omitLockfileRegistryResolved } = this.#npm.flatOptions;
    // A version 1 lockfile has no manifests, so npm takes them, scripts and all, from the registry.
    if (cached.includes(false) || preferOnline || omitLockfileRegistryResolved || ideal.meta?.lockfileVersion === 1)
      this.leavesRequests = true;
  }

  /** npx runs what it finds in its cache without building a tree. What does not pass is dropped, and installed again. */
  async #dropIfBad(tree: TreeNode): Promise<void> {
    const { gate } = this.#open();
    const passes = async (): Promise<boolean> => {
      const lock = { file: 'the npx cache', dir: tree.path, entries: [...(await entriesOf(gate, tree)).values()] };
      const adding = [...tree.edgesOut.values()].map(({ name, spec }) => ({ name, spec, dir: tree.path }));
      // Without a digest, nothing says which bytes were unpacked.
      return (
        !lock.entries.some(({ unpinned }) => unpinned) && (await findLockProblems(gate, lock, { adding })).length === 0
      );
    };
    if (gate.guard.level === 'audit' || (await passes().catch(() => false))) return;
    for (const name of ['node_modules', 'package-lock.json'])
      rmSync(join(tree.path, name), { recursive: true, force: true });
  }

  /** Judges what npm is about to unpack, and puts its verified archive into npm's cache. */
  async #storeFor(destination: string, spec: string, resolved?: string): Promise<Stored | undefined> {
    const install = this.#open();
    const judge = async (): Promise<LockEntry | undefined> => {
      const entry = await this.#judged.entryAt(install, destination, spec, resolved);
      const isInstalling = this.#builds > 0 && this.#resolving.size === 0 && this.#judged.trees.size > 0;
      if (!entry && isInstalling) throw unknownSource(destination);
      return entry;
    };
    const entry = await install.guard.enforce('this install', judge, () => undefined);
    return this.#store(entry, spec, resolved ?? /https?:.*/.exec(spec)?.[0]);
  }

  #store(entry: LockEntry | undefined, spec: string, url: string | undefined): Promise<Stored | undefined> {
    const { gate } = this.#open();
    this.#archives ??= new Archives(gate, this.#require('cacache') as Cacache, String(this.#npm.flatOptions.cache));
    return this.#archives.store(releaseOf(gate, entry, spec, url), url);
  }
}
