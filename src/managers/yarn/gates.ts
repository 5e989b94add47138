/** Both gates inside one Yarn 4 process. */
import { existsSync, readdirSync, rmSync } from 'node:fs';
import { delimiter, join, sep } from 'node:path';
import { type Dict, memo } from '../../base/data.js';
import { asTufguardError, TufguardError } from '../../base/errors.js';
import { plainUrl } from '../../base/npm/names.js';
import { notify, printError } from '../../base/terminal.js';
import type { FetchGate, PackageId } from '../../guard/npm/fetch-gate.js';
import type { LockOptions } from '../../guard/npm/lock-gate.js';
import type { TreePlaces } from '../../guard/npm/tree.js';
import { needHookPoint, needVersion } from '../../install/programs.js';
import { RegistryInstall } from '../../install/registry-install.js';
import { pathWithShims } from '../../install/script-shims.js';
import { settingsBelow } from '../../install/settings.js';
import type { LockEntry } from '../../lockfiles/lock.js';
import { lockOf, sourceOf } from '../../lockfiles/yarn.js';
import { findProject, requireProject } from '../../project/project.js';
import { digestOf, strongestSri } from '../../tuf/hashes.js';
import type {
  Cache,
  Configuration,
  Descriptor,
  Fetched,
  FetchOptions,
  Ident,
  InstallOptions,
  Locator,
  Package,
  Project,
  Yarn,
  Zip,
} from './internals.js';
import { finalResolutions, requestsOf, writtenResolutions } from './resolutions.js';
import { SETTINGS, yarnSettings } from './settings.js';
import { copiedSources, Resolving } from './sources.js';

const UNNAMED = 0;
const CHECKSUM_MISMATCH = 18;

const LOCKFILE_ONLY = 'update-lockfile';

function plain(value: unknown): unknown {
  return value instanceof Map
    ? Object.fromEntries([...value].map(([key, item]) => [key, plain(item)]))
    : (value ?? undefined);
}

export class Session {
  readonly #yarn: Yarn;
  readonly #install: RegistryInstall;
  readonly #gate: FetchGate;
  readonly #unplugged: string;
  /** Names whose index a resolver is about to ask for, and whether the answer came from us. */
  readonly #resolving = new Map<string, boolean>();
  readonly #checkedZips = new Map<string, Promise<boolean>>();
  #shims: string | undefined;
  /** Set from Yarn's first step in resolving until the lock gate has seen the result. */
  #unjudged: Resolving | undefined;
  #hasMetLockGate = false;
  #isLinking = false;
  /** Set once Yarn links. `checked` is the tree gate's pass ahead of the first script since then. */
  #linked: { checked?: Promise<void> } | undefined;

  constructor(yarn: Yarn, configuration: Configuration, dir: string) {
    this.#yarn = yarn;
    try {
      needVersion('yarn', yarn.core.YarnVersion ?? undefined, [4]);
      const yarnrc = Object.fromEntries(SETTINGS.map((key) => [key, plain(configuration.get(key))]));
      for (const key of SETTINGS)
        if (key.endsWith('FilePath') && typeof yarnrc[key] === 'string') yarnrc[key] = yarn.nativePath(yarnrc[key]);
      // A folder below the project with a yarn.lock of its own inherits the plugin, and so does `yarn dlx`.
      const top = configuration.projectCwd === null ? dir : yarn.nativePath(configuration.projectCwd);
      // The settings of a dlx's folder are the user's as well as the project's, so they are no committed routes.
      const below = top.startsWith(dir + sep) ? top : dir;
      // Yarn loads only the outermost plugin of one name, also in a folder that has protection of its own.
      const project = findProject(below) ?? requireProject(dir);
      const settings = settingsBelow(project, below, (folder) => yarnSettings(folder, yarnrc));
      this.#install = new RegistryInstall(project, settings, top);
      this.#gate = this.#install.gate;
      this.#unplugged = yarn.nativePath(String(configuration.get('pnpUnpluggedFolder')));
      this.#gate.warmUp(false);
    } catch (cause) {
      printError(asTufguardError(cause));
      throw this.#forYarn(asTufguardError(cause));
    }
  }

  /** A folder for the PATH of an install's scripts, on which other managers are the wrapper. */
  get shims(): string | undefined {
    return (this.#shims ??= pathWithShims(__filename).split(delimiter)[0]);
  }

  /** Before Yarn resolves, which may run the scripts of a git source, and before it reuses anything on disk. */
  prepare(project: Project, { mode }: InstallOptions): Promise<void> {
    return this.#guarded(async () => {
      this.#install.enforce(copiedSources(this.#yarn, this.#gate, project));
      if (mode !== LOCKFILE_ONLY && (await this.#install.prepare(this.#places()))) {
        project.storedBuildState.clear();
        project.linkersCustomData.clear();
      }
      const lock = lockOf(writtenResolutions(this.#yarn, project), this.#gate.dir, true);
      const hasClaims = ({ specs = [] }: LockEntry): boolean => specs.length > 0;
      if (lock.entries.some(hasClaims)) await this.#install.lockGate([lock], { only: hasClaims, updating: true });
    });
  }

  /** Yarn is about to resolve this package's dependencies, and may fetch to do so. */
  resolved(project: Project, found: Package): void {
    (this.#unjudged ??= new Resolving(this.#yarn, this.#gate, project)).note(found);
  }

  /** Runs one of Yarn's resolvers so that it skips Yarn's metadata cache and gets its index from the fetch gate. */
  async resolve(ident: Ident, project: Project, call: (project: Project) => Promise<unknown>): Promise<unknown> {
    const name = this.#yarn.core.structUtils.stringifyIdent(ident);
    if (!this.#gate.handles(name)) return call(project);
    if ('range' in ident) this.#gate.want(name, (ident as Descriptor).range, true);
    if (!this.#resolving.has(name)) this.#resolving.set(name, false);
    const result = await call(Object.create(project, { lockfileNeedsRefresh: { value: true } }) as Project);
    await this.#guarded(() => needHookPoint('yarn', 'index request that a plugin can see', this.#resolving.get(name)));
    return result;
  }

  /** What to run instead of a request, if that is for an index that a resolver is waiting for. */
  indexRequest(url: string): (() => Promise<Dict>) | undefined {
    const segments = plainUrl(url).split('/');
    const name = [segments.slice(-2).join('/'), segments.at(-1) ?? ''].find((candidate) =>
      this.#resolving.has(candidate),
    );
    if (name === undefined || (!name.startsWith('@') && segments.at(-2)?.startsWith('@'))) return undefined;
    return async () => {
      const index = await this.#guarded(() => this.#gate.index(name));
      if (!index) throw new this.#yarn.core.ReportError(UNNAMED, `${name} is not in the signed metadata`);
      this.#resolving.set(name, true);
      return { statusCode: 200, headers: {}, body: index };
    };
  }

  /** The lock gate, on what Yarn resolved. Registry archives are fetched meanwhile, since that links and runs nothing. */
  async gateAndFetch(project: Project, fetch: () => Promise<void>): Promise<void> {
    const yarn = this.#yarn;
    this.#unjudged = undefined;
    this.#hasMetLockGate = true;
    const lock = await this.#guarded(() => lockOf(finalResolutions(yarn, project), this.#gate.dir));
    const gate = (options?: LockOptions): Promise<unknown> =>
      this.#guarded(() => this.#install.lockGate([lock], { adding: requestsOf(yarn, project), ...options }));
    await gate({ only: ({ url, patches }) => url !== undefined || Boolean(patches?.length), isPart: true });
    const verdict = gate();
    // Yarn's fetch ends by pruning a cache of the project's own, which may be committed.
    if (!project.configuration.get('enableGlobalCache')) await verdict;
    for (const outcome of await Promise.allSettled([verdict, fetch()]))
      if (outcome.status === 'rejected') throw outcome.reason;
  }

  /** Fetching may build a source. `yarn dedupe`, `patch` and `info` do so from the lockfile, without resolving. */
  async beforeFetch(locator: Locator, project: Project | undefined): Promise<void> {
    const judge =
      this.#unjudged ?? (project && !this.#hasMetLockGate && new Resolving(this.#yarn, this.#gate, project));
    if (judge) await this.#guarded(async () => this.#install.enforce(await judge.problemsOf(locator)));
  }

  /**
   * Yarn caches and locks a zip that it converts from the archive, so no signed digest fits what it has. A zip is
   * accepted if this user has a receipt for it; otherwise the verified archive is converted again and compared.
   */
  async fetch(
    cache: Cache,
    locator: Locator,
    checksum: string | null,
    options: FetchOptions,
    call: (options: FetchOptions) => Promise<Fetched>,
  ): Promise<Fetched> {
    const { core } = this.#yarn;
    const { name, version } = await this.#guarded(() => sourceOf(core.structUtils.stringifyLocator(locator)));
    if (
      version === undefined ||
      options.mockedPackages?.has(locator.locatorHash) ||
      !this.#gate.router.route(name).repository
    )
      return call(options);
    const id = { name, version };
    const { guard } = this.#gate;
    const target = await this.#guarded(() =>
      guard.enforce(
        `${name}@${version}`,
        () => this.#gate.admit(id),
        () => undefined,
      ),
    );
    if (!target) return call(options);

    const receipt = `yarn/${digestOf('sha256', [locator.locatorHash, strongestSri(target.hashes), cache.cacheKey].join())}`;
    let converted = false;
    const loader = async (): Promise<Zip> => {
      // A patch's own loader fetches its source through here.
      const zip = await (locator.reference.startsWith('patch:') && options.loader
        ? options.loader()
        : this.#convert(id, locator, cache));
      converted = true;
      return zip;
    };
    const isVerified = async ([files, , computed]: Fetched): Promise<boolean> => {
      // Under any other behaviour, Yarn may hand back the lockfile's checksum in place of the zip's.
      const behavior = String(cache.configuration.get('checksumBehavior'));
      const isFresh = computed !== null && !options.skipIntegrityCheck && ['throw', 'update'].includes(behavior);
      const actual = isFresh ? computed.replace(/^.*\//, '') : await core.hashUtils.checksumFile(files.getRealPath());
      if (guard.cache.read(receipt)?.toString() === actual) return true;
      const expected = converted ? actual : await this.#digestOf(await loader());
      // At level audit the conversion may have been of unverified bytes.
      if (guard.level !== 'audit') guard.cache.write(receipt, expected);
      return expected === actual;
    };
    const attempt = async (): Promise<Fetched | undefined> => {
      const fetched = await call({ ...options, loader }).catch((error: { reportCode?: number }) => {
        if (error.reportCode === CHECKSUM_MISMATCH && guard.level !== 'audit') return undefined;
        throw error as Error;
      });
      const key = `${locator.locatorHash} ${fetched?.[0].getRealPath()}`;
      if (fetched && (await memo(this.#checkedZips, key, () => isVerified(fetched)))) return fetched;
      this.#checkedZips.delete(key);
      for (const path of cache.immutable || guard.level === 'audit'
        ? []
        : [
            fetched?.[0].getRealPath(),
            checksum && cache.getLocatorPath(locator, checksum),
            cache.getLocatorMirrorPath(locator),
          ]) {
        if (!path) continue;
        cache.markedFiles.delete(path);
        rmSync(this.#yarn.nativePath(path), { force: true });
      }
      return undefined;
    };
    // A bad zip that an unprotected project left in a shared cache is thrown away and fetched again.
    const fetched = (await attempt()) ?? (cache.immutable || guard.level === 'audit' ? undefined : await attempt());
    const refuse = (): Promise<Fetched> => {
      const [code, what] = cache.immutable
        ? ['CACHE_MISMATCH', "The zip in Yarn's cache"]
        : ['LOCK_MISMATCH', 'The checksum in yarn.lock'];
      const hint = 'Find out who changed it. Restore it, or delete it and install again.';
      return Promise.reject(
        new TufguardError(
          code,
          `${what} is not that of the archive that role "${target.role}" signed for ${name}@${version}.`,
          { hint },
        ),
      );
    };
    return fetched ?? this.#guarded(() => guard.enforce(`${name}@${version}`, refuse, () => call(options)));
  }

  /**
   * Under `nmMode: hardlinks-global`, Yarn finds a list of a package's files in its store by the checksum, and writes
   * to whatever paths that names, also outside the package. Without a checksum it lists and hashes the zip's own files.
   */
  forLinkers([files, release, checksum]: Fetched): Fetched {
    return [files, release, this.#isLinking ? null : checksum];
  }

  async link(call: () => Promise<void>): Promise<void> {
    const linked: { checked?: Promise<void> } = (this.#linked = {});
    this.#isLinking = true;
    await call().finally(() => (this.#isLinking = false));
    // To Yarn, a refusal ahead of a script is only a failed build, which it overlooks in an optional package.
    await linked.checked;
  }

  /** Yarn's linkers keep files that are in place, and take others from stores that they do not hash again. */
  async beforeScript(): Promise<void> {
    if (this.#linked) await (this.#linked.checked ??= this.#guarded(() => this.#install.beforeScripts(this.#places())));
  }

  #places(): TreePlaces {
    // Yarn reuses what it once unplugged, also if no .pnp.cjs leads to it.
    const slugs = existsSync(this.#unplugged) ? readdirSync(this.#unplugged) : [];
    const folders = slugs.map((slug) => join(this.#unplugged, slug, 'node_modules'));
    return {
      folders,
      declaresLinks: true,
      isUntouched: this.#linked && !this.#linked.checked && !this.#install.isNested,
    };
  }

  async finish({ mode }: InstallOptions): Promise<void> {
    const install = this.#install;
    const summary = await this.#guarded(() =>
      mode === LOCKFILE_ONLY ? install.finishWithoutTree() : install.finish(this.#places()),
    );
    this.#linked = undefined;
    if (summary) process.once('exit', () => notify(summary));
  }

  async #convert(id: PackageId, locator: Locator, { configuration }: Cache): Promise<Zip> {
    const { tgzUtils, structUtils } = this.#yarn.core;
    const archive = await this.#guarded(async () => (await this.#gate.archive(id)).bytes());
    return tgzUtils.convertToZip(archive, {
      configuration,
      prefixPath: structUtils.getIdentVendorPath(locator),
      stripComponents: 1,
    });
  }

  async #digestOf(zip: Zip): Promise<string> {
    const path = zip.getRealPath();
    zip.saveAndClose();
    return this.#yarn.core.hashUtils
      .checksumFile(path)
      .finally(() => rmSync(this.#yarn.nativePath(path), { force: true }));
  }

  #guarded<T>(work: () => Promise<T> | T): Promise<T> {
    return this.#install.step(work, (error) => this.#forYarn(error));
  }

  /** Yarn prints no stack for its own kind of error. */
  #forYarn(error: TufguardError): Error {
    return new this.#yarn.core.ReportError(UNNAMED, `tufguard refused this install (${error.code})`);
  }
}
