/** A Composer project for the tree gate: says which signed archive, if any, each installed package must equal. */
import { existsSync, lstatSync, rmSync } from 'node:fs';
import { basename, join, relative, resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { typeOf } from '../../base/composer/index-file.js';
import { PLUGIN_NAME } from '../../base/composer/names.js';
import { dict, own } from '../../base/data.js';
import { asTufguardError, codeOf, TufguardError } from '../../base/errors.js';
import { type Lock, type LockEntry, readLockedEntries } from '../../lockfiles/composer.js';
import type { Target } from '../../tuf/client.js';
import { strongestSri } from '../../tuf/hashes.js';
import { downloadVerified } from '../repository.js';
import { type Contents, fileDigest, LINK } from '../tree/contents.js';
import { type Difference, type OnDisk, readFolder } from '../tree/files.js';
import {
  type Finding,
  type InstalledPackage,
  type Moment,
  type Origin,
  type Tree,
  TreeGate,
} from '../tree/tree-gate.js';
import { Doubts, real } from './believed.js';
import { bearsOnPatches, type DeclaredPatches, declaredPatches, readPatch } from './declared-patches.js';
import {
  findInstalled,
  findStrays,
  type Installed,
  isInside,
  isPlugin,
  packageFolders,
  type Places,
} from './installed.js';
import { LockCheck, type LockContext } from './lock-gate.js';
import type { Believes } from './settings.js';
import { declaredSource } from './sources.js';
import { canUnpack, contentsOf, respelled } from './unpacked.js';

const EMPTY: Contents = { files: {}, manifest: {} };
const NO_FILES: OnDisk = { stamp: '', changedAt: 0, files: () => Promise.resolve(new Map()) };
const SCRIPTS = /^(pre|post)-(install-cmd|update-cmd|autoload-dump|package-\w+|drupal-scaffold-cmd)$/;
/** Version 1 of composer-patches writes this into each package that it patches. */
const PATCH_REPORT = 'PATCHES.txt';

const stale = ({ id }: LockEntry, problem: string, details?: readonly string[]): TufguardError =>
  new TufguardError('STALE_INSTALL', `${id} was installed ${problem}.`, {
    details,
    hint: 'Delete its folder and install again. To keep a git checkout, add an "allow" rule for it.',
  });

export class ComposerTree implements Tree {
  readonly dir: string;
  readonly discardsAlone = true;
  /** The packages that did not pass, by name, each with its folder and that folder's stamp. */
  readonly discarded = new Map<string, { path: string; stamp: string }>();
  readonly #places: Places;
  readonly #moment: Moment;
  /** The rest is what the last walk found. */
  believes: Believes = () => true;
  #context: LockContext;
  #installed: readonly Installed[] = [];
  #locked: readonly LockEntry[] = [];
  #patches: DeclaredPatches = new Map();

  constructor(context: LockContext, places: Places, moment: Moment = 'check') {
    this.#moment = moment;
    this.dir = places.dir;
    this.#context = context;
    // Composer puts packages below the real path.
    this.#places = { ...places, vendor: real(places.vendor), bin: real(places.bin) };
  }

  get #isCheck(): boolean {
    return this.#moment === 'check';
  }

  async packages(): Promise<InstalledPackage[]> {
    const { guard, lockFile, manifest, declared, dir } = this.#context;
    this.#locked = readLockedEntries(lockFile);
    // An install places a path repository's package by its own composer.json, whatever is locked.
    const placed = this.#locked.map((entry) => {
      const local = declaredSource(declared, entry, dir)?.local;
      return local ? { ...entry, manifest: local } : entry;
    });
    const { lock, installed } = findInstalled(this.#places, manifest, placed);
    this.#installed = installed;
    const doubts = new Doubts(packageFolders(this.#places, manifest, installed, placed));
    this.believes = doubts.believes;
    for (;;) {
      const packages = await this.#walk(lock);
      const judge = (holders: InstalledPackage[]): Promise<Finding[]> => {
        const part: Tree = { dir, packages: () => holders, hasScripts: () => false, discard: () => undefined };
        return new TreeGate(guard, part).findings(this.#moment);
      };
      if (!(await doubts.settle(packages, judge))) return packages;
    }
  }

  async #walk(lock: Lock): Promise<InstalledPackage[]> {
    this.#context = { ...this.#context, ...this.#context.reread(this.believes) };
    this.#context.router.configure(this.#context.repositories);
    // The lock gate has not seen them yet, and under --no-dev never sees those of `packages-dev`.
    const verdicts = await Promise.all(
      this.#locked.filter(bearsOnPatches).map((entry) => this.#lockCheck().verdict(entry)),
    );
    this.#patches = declaredPatches(
      this.#context,
      verdicts.flatMap(({ entry, error }) => (error ? [] : entry)),
      this.believes,
    );
    const check = new LockCheck(this.#context, lock, { frozen: true });
    const packages = this.#installed.map((found): InstalledPackage => {
      const { entry, path } = found;
      return {
        path,
        label: entry.id,
        isStray: () => !this.#locked.some(({ id }) => id === entry.id),
        read: () => this.#read(found),
        origins: () => Promise.resolve([() => this.#unlessAudited(entry, this.#origin(found, check))]),
      };
    });
    if (!this.#isCheck) return packages;
    const strays = (await this.strays()).map((path): InstalledPackage => {
      const label = relative(this.dir, path).replaceAll('\\', '/');
      return { path, label, isStray: () => true, read: () => readFolder(path), origins: () => Promise.resolve([]) };
    });
    return [...packages, ...strays];
  }

  /** An install only names these, since Composer never made them and would leave them too. */
  async strays(): Promise<string[]> {
    const check = this.#lockCheck();
    const owned = await Promise.all(this.#locked.map((entry) => check.belongsToSigner(entry)));
    const signed = this.#locked.filter((_, i) => owned[i]);
    return findStrays(this.#places, this.#context.manifest, this.#installed, signed);
  }

  #lockCheck(): LockCheck {
    const file = basename(this.#context.lockFile);
    return new LockCheck(this.#context, { file, entries: this.#locked, aliases: [] }, { frozen: true });
  }

  /** Plugins count, as they run on every install. */
  hasScripts(): boolean {
    const scripts = this.#context.manifests.flatMap((manifest) => Object.entries(dict(manifest.scripts)));
    const isTheirs = (step: unknown): boolean => !String(step).startsWith('Tufguard\\');
    return (
      this.#installed.some(({ entry }) => isPlugin(entry)) ||
      scripts.some(([event, steps]) => SCRIPTS.test(event) && [steps].flat().some(isTheirs))
    );
  }

  /** Only notes them: a plugin that is running may still load its files. One that may hold somebody's work is refused. */
  discard(bad: readonly Finding[] = []): void {
    const refusals: TufguardError[] = [];
    for (const {
      installed: { path },
      error,
    } of bad) {
      const found = this.#installed.find((other) => other.path === path);
      if (!found || !error) continue;
      const isOurs = [this.dir, this.#places.vendor].some((folder) => isInside(path, folder));
      // Of a link, as a path repository leaves one, only the link goes.
      const isLink = lstatSync(path, { throwIfNoEntry: false })?.isSymbolicLink();
      const isCheckout = !isLink && ['.git', '.hg', '.svn'].some((name) => existsSync(join(path, name)));
      if (isOurs && !isCheckout && !this.#isShared(path)) {
        // A path repository's package may be installed in its own folder. Without a stamp it is only forgotten.
        const { dist } = found.entry;
        const isSource = !isLink && dist?.type === 'path' && real(resolve(this.dir, dist.url)) === real(path);
        this.discarded.set(found.entry.name, {
          path,
          stamp: existsSync(path) && !isSource ? readFolder(path).stamp : '',
        });
      } else {
        const hint =
          'Its folder may hold work of yours, so it was left. Delete it and install again, or add an "allow" rule for it.';
        refusals.push(
          new TufguardError(error.code, error.message, { subject: error.subject, details: error.details, hint }),
        );
      }
    }
    for (const refusal of refusals) this.#context.guard.report.refuse(refusal);
    if (refusals[0]) throw refusals[0];
  }

  /** Removes the discarded folders that Composer has not filled anew. */
  sweep(): void {
    for (const { path, stamp } of this.discarded.values())
      if (existsSync(path) && readFolder(path).stamp === stamp) rmSync(path, { recursive: true, force: true });
    this.discarded.clear();
  }

  /** As when an installer puts a framework at the web root, around the site's own files and other packages. */
  #isShared(folder: string): boolean {
    return (
      isInside(join(this.dir, 'composer.json'), folder) || this.#packagesIn(folder).some(({ isClaimed }) => !isClaimed)
    );
  }

  #packagesIn(folder: string): Installed[] {
    return this.#installed.filter(({ path, isClaimed, mayNest }) => (!isClaimed || mayNest) && isInside(path, folder));
  }

  #read({ entry, path }: Installed): OnDisk {
    if (typeOf(entry.manifest) === 'metapackage') return NO_FILES;
    const inner = new Set(this.#packagesIn(path).map((other) => other.path));
    const hasReport =
      this.#patches.has(entry.name) &&
      existsSync(join(path, PATCH_REPORT)) &&
      lstatSync(join(path, PATCH_REPORT)).isFile();
    return readFolder(
      path,
      (file) => (hasReport && file === PATCH_REPORT) || (inner.size > 0 && inner.has(join(path, file))),
    );
  }

  /** At level `audit` a package whose archive is not to be had must not end the install, and is not counted. */
  async #unlessAudited({ id }: LockEntry, asking: Promise<Origin>): Promise<Origin> {
    const { level, report } = this.#context.guard;
    if (level !== 'audit' || this.#isCheck) return asking;
    try {
      const origin = await asking;
      if (typeof origin === 'object') await origin.contents();
      return origin;
    } catch (cause) {
      if (!report.problems.some(({ subject }) => subject === id)) report.refuse(asTufguardError(cause).about(id));
      return 'unverified';
    }
  }

  async #origin(found: Installed, check: LockCheck): Promise<Origin> {
    const { guard, declared, dir } = this.#context;
    const { entry, path } = found;
    const isOwn = entry.dist?.type === 'path' && declaredSource(declared, entry, dir)?.local !== undefined;
    if (isOwn && entry.name !== PLUGIN_NAME) return this.#unverified(entry);
    const { error, isSigned, archive, copy } = await check.verdict(entry);
    // Composer goes on using the entry in installed.json, so what an edited lockfile left there outlives the edit.
    if (error?.code.startsWith('LOCK_'))
      throw stale(entry, 'as something else than was signed', [error.message, ...error.details]);
    if (error) throw error;
    if (isOwn) return ownPlugin(resolve(dir, entry.dist.url), path);
    if (!isSigned) return this.#unverified(entry);
    const { id, dist } = entry;
    if (!archive || !dist) return { id, digest: id, contents: () => Promise.resolve(EMPTY), excuses: () => false };
    if (entry.manifest['installation-source'] === 'source') throw stale(entry, `from ${entry.source?.type}`);
    if (!canUnpack(dist)) {
      guard.report.warn(
        `${id} is not counted: tufguard verifies a "${dist.type}" download, but cannot compare its files.`,
      );
      return 'unverified';
    }

    const patches = [...(this.#patches.get(entry.name) ?? [])];
    return {
      id,
      digest: strongestSri(archive.hashes),
      keepsLinks: true,
      patches: await Promise.all(patches.map((patch) => readPatch(guard, dir, patch, this.#isCheck))),
      contents: async () => {
        const { files, manifest } = await this.#contents(archive, dist.type, copy ?? dist.url);
        const kept = Object.entries(files).filter(([file]) => patches.length === 0 || file !== PATCH_REPORT);
        return { files: await respelled(Object.fromEntries(kept), () => this.#read(found)), manifest };
      },
      excuses: (difference, contents, justRan) =>
        (justRan && this.hasScripts()) || this.#isUsual(found, difference, contents),
    };
  }

  /** Composer keeps a package whose version and references are as locked, wherever installed.json says it came from. */
  async #unverified(entry: LockEntry): Promise<Origin> {
    const hasLock = this.#context.layers.findLast((layer) => 'lock' in layer)?.lock !== false;
    const locked = hasLock ? this.#locked.find(({ id }) => id === entry.id) : undefined;
    const isElsewhere = locked && !isDeepStrictEqual([locked.dist, locked.source], [entry.dist, entry.source]);
    if (isElsewhere && (await this.#lockCheck().verdict(locked)).isSigned)
      throw stale(entry, 'from another source than the signed one that is locked');
    return 'unverified';
  }

  #contents(archive: Target, type: string, url: string): Promise<Contents> {
    const { contents, http } = this.#context.guard;
    return contentsOf(contents, archive.hashes, type, async () => {
      const spool = await downloadVerified(http, url, archive, 'archive').catch((cause) => {
        // An archive that is gone for good must not keep the version that replaces it from being installed.
        if (codeOf(cause) === 'NOT_FOUND' && !this.#isCheck)
          throw new TufguardError('OFFLINE', `${url} is gone.`, { cause });
        throw cause;
      });
      return spool.bytes();
    });
  }

  /** What is known to happen to a package's files at every install. It is listed apart, and never called verified. */
  #isUsual({ entry, path }: Installed, { file, kind, digest }: Difference, { files }: Contents): boolean {
    const signed = own(files, file) ?? '';
    // Without unzip, a link becomes a file that holds its target, and one in a tar an empty file.
    const plain = entry.dist?.type === 'tar' ? '' : signed.slice(LINK.length);
    if (signed.startsWith(LINK) && digest === fileDigest(plain)) return true;
    // PHP keeps such names at the top of a tar for itself.
    if (kind === 'missing' && entry.dist?.type === 'tar' && file.startsWith('.phar')) return true;
    // Some plugins fill in a file of their own with a list of what is installed.
    if (isPlugin(entry) && kind === 'changed') return file !== 'composer.json';
    if (kind === 'missing') return this.#locked.some(({ name }) => name === 'drupal/core-vendor-hardening');
    return (
      kind === 'added' &&
      (this.#isShared(path) || (entry.name === 'squizlabs/php_codesniffer' && file === 'CodeSniffer.conf'))
    );
  }
}

/** The copy of our plugin in vendor/ must be the committed one, or `--no-scripts` would verify nothing. */
async function ownPlugin(folder: string, installed: string): Promise<Origin> {
  if (real(installed) === real(folder)) return 'unverified';
  const digests = [...(await readFolder(folder).files())].map(([file, read]) => [file, fileDigest(read())] as const);
  const contents = { files: Object.fromEntries(digests), manifest: {} };
  return { digest: JSON.stringify(digests), contents: () => Promise.resolve(contents), excuses: () => false };
}
