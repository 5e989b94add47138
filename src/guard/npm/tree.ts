/** An npm project for the tree gate: says which signed archive, if any, each package on disk must equal. */
import { existsSync, rmSync } from 'node:fs';
import { dirname, join, posix, relative, sep } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import clean from 'semver/functions/clean.js';
import { type Dict, dict, optionalString, own } from '../../base/data.js';
import { codeOf } from '../../base/errors.js';
import { readIfPresent } from '../../base/files.js';
import { isName, isVersion, splitSpec } from '../../base/npm/names.js';
import { hasBundle, INSTALL_SCRIPTS } from '../../base/npm/packument.js';
import { localPath } from '../../base/npm/sources.js';
import type { Lock, LockEntry } from '../../lockfiles/lock.js';
import { strongestSri } from '../../tuf/hashes.js';
import { listedIn } from '../signing.js';
import { type Contents, fileDigest } from '../tree/contents.js';
import { type OnDisk, readZipped } from '../tree/files.js';
import type { TreeInputs } from '../tree/receipt.js';
import type { Shape } from '../tree/record.js';
import { Survey } from '../tree/survey.js';
import { type InstalledPackage, type Origin, type SignedOrigin, strayPackage, type Tree } from '../tree/tree-gate.js';
import { asCopied } from './as-copied.js';
import { looseCommands } from './commands.js';
import { YARN_PATCHES } from './declared-patches.js';
import type { FetchGate, PackageId } from './fetch-gate.js';
import { findInstalled, type Found } from './installed.js';
import { shapeOf } from './shape.js';
import { Claims, isLocalUrl } from './tree-claims.js';
import { manifestIn, TreeLayout } from './tree-layout.js';
import { type LinkHabits, LinkRules } from './tree-links.js';

/** Where packages are, besides the node_modules of the project and its workspaces. */
export interface TreePlaces extends LinkHabits {
  /** The top of the tree, if that is not the folder that is being installed. */
  readonly dir?: string;
  /** Folders that stand in for node_modules. */
  readonly folders?: readonly string[];
  /** Folders that stand in for node_modules/.pnpm. */
  readonly stores?: readonly string[];
  /** Packages that are used straight from a manager's cache. */
  readonly packages?: () => readonly string[];
  /** Judge only the packages at these paths. */
  readonly only?: (path: string) => boolean;
  /** Set if no script of this install has run, so that none accounts for a difference. */
  readonly isUntouched?: boolean;
  /** Set if the command fills a store and makes no links, so that it also builds packages to which nothing leads. */
  readonly buildsOrphans?: boolean;
  /** Set if the manager reads what is in each place, and replaces what does not belong. Any tree of signed files will do. */
  readonly rearranges?: boolean;
}

type Ask = () => Promise<Origin | undefined>;

const labelOf = ({ name, version }: PackageId): string => (version ? `${name}@${version}` : name);
const hasInstallScript = (manifest: Dict): boolean => INSTALL_SCRIPTS.some((name) => dict(manifest.scripts)[name]);

/** What Yarn's pnpm linker writes for a package of another platform. It holds no code. */
const isStub = (survey: Survey, { path }: Found, manifest: Dict = {}): boolean =>
  Object.keys(manifest).join() === 'name,mocked' && survey.look('entries', path).length === 1;

/** The files below a folder, or without one those outside node_modules, which are judged as packages of their own. */
function part({ files, manifest }: Contents, folder?: string): Contents {
  const kept = Object.entries(files).flatMap(([path, digest]) => {
    if (folder !== undefined && !`${path}/`.startsWith(`${folder}/`)) return [];
    const inner = folder === undefined ? path : path.slice(folder.length + 1);
    return inner.startsWith('node_modules/') ? [] : [[inner, digest] as const];
  });
  return { files: Object.fromEntries(kept), manifest };
}

export class NpmTree implements Tree {
  readonly dir: string;
  readonly #gate: FetchGate;
  readonly #places: TreePlaces;
  readonly #layout: TreeLayout;
  readonly #locks: () => readonly Lock[];
  /** The rest is what the last walk found. */
  #claims: Claims;
  #manifests = new Map<Found, Dict>();
  #survey = new Survey();

  /** `locks` are the lockfiles that have passed the lock gate. They can vouch for a source, never for bytes. */
  constructor(gate: FetchGate, locks: () => readonly Lock[], places: TreePlaces = {}) {
    this.#layout = new TreeLayout(gate, places);
    this.dir = this.#layout.dir;
    this.#gate = gate;
    this.#locks = locks;
    this.#places = places;
    this.#claims = new Claims(gate, this.dir, []);
  }

  inputs(): TreeInputs {
    const { packages, declaresLinks, linksIn, keepsLinks, stores, rearranges } = this.#places;
    const entries = this.#locks().flatMap((lock) => lock.entries);
    const described = entries.map(({ name, version, aliases = [name], url, bundledIn, patches }) =>
      JSON.stringify([name, version, aliases.toSorted(), url, Boolean(bundledIn), patches]),
    );
    return {
      verdicts: this.#gate.verdicts,
      project: JSON.stringify([
        this.dir,
        this.#layout.folders(),
        packages?.(),
        this.#layout.patches(),
        this.hasScripts(),
        declaresLinks,
        keepsLinks,
        stores,
        linksIn,
        rearranges,
      ]),
      locks: JSON.stringify([...new Set(described)].sort()),
    };
  }

  packages(survey = new Survey()): InstalledPackage[] {
    this.#survey = survey;
    this.#claims = new Claims(this.#gate, this.dir, this.#locks());
    const installed = findInstalled(
      survey,
      this.dir,
      this.#layout.folders(),
      this.#places.packages?.(),
      this.#places.stores,
    );
    const manifestOf = (found: Found): Dict => {
      survey.look('stamp', found.zip?.file ?? join(found.path, 'package.json'));
      return found.zip ? this.#nameOfZip(found) : manifestIn(found.path);
    };
    this.#manifests = new Map(installed.packages.map((found) => [found, manifestOf(found)]));
    const manifests = (): Dict[] => [...this.#manifests.values(), ...this.#layout.projectDirs().map(manifestIn)];
    return [
      ...installed.packages.map((found) => this.#describe(found)),
      ...looseCommands(survey, installed, manifests, this.#places.isUntouched),
    ].filter(({ path }) => this.#places.only?.(path) ?? true);
  }

  shape(): Shape | undefined {
    if (this.#places.rearranges) return undefined;
    const packages = [...this.#manifests.keys()].map((found) => [found, labelOf(this.#idOf(found))] as const);
    return shapeOf(this.#survey, this.dir, this.#layout.folders(), packages);
  }

  hasScripts(): boolean {
    return this.#layout.hasScripts();
  }

  discard(): void {
    this.#layout.discard();
  }

  /** Yarn names a zip after its locator, which saves opening it. A wrong guess fails the comparison. */
  #nameOfZip({ aliases: [name = ''], path }: Found): Dict {
    const versions = (this.#claims.locked(name) ?? []).map(({ version }) => version);
    const named = /-npm-(\d.*?)-[0-9a-f]{10}-\w+\.zip/.exec(path)?.[1];
    return { name, version: named ?? (new Set(versions).size === 1 ? versions[0] : undefined) };
  }

  #idOf(found: Found): PackageId {
    const { name, version } = this.#manifests.get(found) ?? {};
    const written = optionalString(version) ?? '';
    return { name: optionalString(name) ?? [...found.aliases][0] ?? '', version: clean(written, true) ?? written };
  }

  #describe(found: Found): InstalledPackage {
    const id = this.#idOf(found);
    const names = found.aliases.size > 0 ? [...found.aliases] : [id.name];
    const { path, orphanIn, zip, isLocal } = found;
    const fits = ({ name, version, url }: LockEntry, release?: string): boolean =>
      isLocal ? isLocalUrl(url) : release === undefined || release === `${name}@${version}`;
    const isListed = (name: string, release?: string): boolean =>
      this.#claims.locked(name)?.some((entry) => fits(entry, release)) ||
      this.#claims.declared(name, isLocal).length > 0;
    const isUnused =
      orphanIn !== undefined && !this.#claims.locked(id.name)?.some(({ version }) => version === id.version);
    // Behind a link, what looks like a folder of a store may be somebody's project.
    const isOurs = isUnused && this.#survey.look('real', dirname(orphanIn)) === dirname(orphanIn);
    return {
      path,
      label: labelOf(id),
      // Deno's lockfile leaves out the names that the project gives to its own dependencies.
      isStray: (release) =>
        !isUnused &&
        !names.every(
          (name) => isListed(name, release) || (this.#claims.isAlias(name, id) && isListed(id.name, release)),
        ),
      isUnpacked: this.#places.isUntouched && found.parent !== undefined,
      drop: isOurs ? () => rmSync(orphanIn, { recursive: true, force: true }) : undefined,
      mayBeBuilt: this.#places.buildsOrphans,
      read: (): OnDisk => (zip ? readZipped(zip.file, zip.prefix) : this.#survey.look('package', path)),
      origins: (recorded) => this.#origins(found, id, names, recorded),
    };
  }

  async #origins(found: Found, id: PackageId, names: readonly string[], recorded?: string): Promise<Ask[]> {
    const { guard, router } = this.#gate;
    const isProtected = (name: string): boolean => router.route(name).repository !== undefined;
    const walk = { dir: this.dir, survey: this.#survey, claims: this.#claims, manifests: this.#manifests };
    if (new LinkRules(this.#gate, this.#places, walk).isUnasked(found, names)) return [];
    if (found.isLocal) return [() => Promise.resolve('unverified')];
    if (isStub(this.#survey, found, this.#manifests.get(found))) return [() => Promise.resolve('unverified')];

    const listed = [...new Set(names.flatMap((name) => this.#claims.locked(name) ?? []))];
    // A link may lead from a protected name to a package that is locked, but only under its own. A look at part
    // of a tree comes before the lockfile that has its new aliases.
    const isOthers = (alias: string): boolean =>
      isProtected(alias) && this.#claims.locked(alias)?.every(({ name }) => name !== id.name) === true;
    const isKnown = !this.#places.only && listed.some(({ name }) => name === id.name);
    if (isKnown && names.some((name) => isOthers(name) && !this.#claims.isAlias(name, id))) return [];
    const fromRegistry = await Promise.all(listed.map((entry) => this.#claims.isFromRegistry(entry)));
    const registry = listed.filter(({ bundledIn }, i) => fromRegistry[i] && !bundledIn);
    const isLocked = registry.some(({ name, version }) => name === id.name && version === id.version);
    // The lock gate lets a source pass for its own folders, whatever name the entry claims.
    const isHere = ({ name, aliases = [name] }: LockEntry): boolean =>
      found.aliases.size === 0 || found.orphanIn !== undefined || aliases.some((alias) => found.aliases.has(alias));
    const sources = [
      ...listed
        .filter(
          ({ url, version }, i) =>
            !fromRegistry[i] && !url?.startsWith('link:') && (!isLocked || [id.version, ''].includes(version)),
        )
        .filter(isHere),
      ...(listed.length > 0
        ? []
        : names.flatMap((name) => this.#claims.declared(name)).map(({ name, spec }) => ({ name, url: spec }))),
    ];
    const elsewhere = sources.map(({ name, url = '' }): Ask => async () => {
      const named = router.protectedAt(url);
      if (named) return (await this.#signed(found, named)) ?? 'elsewhere';
      if (localPath(url, this.dir) === undefined) await guard.admit({ name, version: id.version, source: url });
      return 'elsewhere';
    });

    const release =
      (wanted: PackageId): Ask =>
      async () => {
        if (!isName(wanted.name) || !isVersion(wanted.version)) {
          if (names.some(isProtected)) throw strayPackage(found.path);
          return 'unverified';
        }
        const signed = await this.#signed(found, wanted);
        if (signed) return signed;
        // Only an alias that the project or a lockfile that passed asks for may put an unverified package where a protected one belongs.
        if (!names.some((name) => name !== wanted.name && isProtected(name))) return 'unverified';
        if (
          registry.some(({ name }) => name === wanted.name) ||
          names.some((name) => this.#claims.isAlias(name, wanted))
        )
          return 'elsewhere';
        throw strayPackage(found.path);
      };
    // Some archives call themselves by another name or version than the one that they were published under.
    const [name, version] = splitSpec(recorded ?? '');
    const others = isLocked ? [] : [...registry, ...(version === undefined ? [] : [{ name, version }])];
    // Being signed does not let a package stand in for another one. Before an install, the tree's shape tells.
    const isStandIn =
      listed.length > 0 &&
      names.some(isProtected) &&
      !listed.some((entry) => entry.name === id.name) &&
      !names.some((alias) => this.#claims.isAlias(alias, id));
    const releases = [...(isStandIn ? [] : [id]), ...others.filter((other) => isProtected(other.name))].map(release);
    const bundled = found.parent ? [() => this.#bundled(found)] : [];
    return isLocked || recorded !== undefined
      ? [...releases, ...bundled, ...elsewhere]
      : [...bundled, ...elsewhere, ...releases];
  }

  async #signed(found: Found, id: PackageId, folder?: string): Promise<SignedOrigin | undefined> {
    const target = await this.#gate.admit(id);
    if (!target) return undefined;
    const contents = (): Promise<Contents> => this.#gate.contents(id, target);
    return {
      id: folder === undefined ? `${id.name}@${id.version}` : undefined,
      digest: strongestSri(target.hashes),
      listed: folder === undefined ? listedIn(target) : undefined,
      patches: [...new Set([id.name, ...found.aliases, this.#idOf(found).name])].flatMap((name) =>
        this.#layout.patches().flatMap(([patched, text]) => (patched === name ? text : [])),
      ),
      shippedPatches: () => this.#shippedPatches(id),
      contents: async () =>
        found.zip ? contents() : asCopied(part(await contents(), folder), found.path, () => this.#layout.folders()),
      excuses: ({ file, kind }, { manifest, files }, justRan) =>
        (!this.#places.isUntouched &&
          ((justRan && (this.hasScripts() || (kind === 'added' && this.#isBuilt()))) ||
            (file !== 'package.json' && (hasInstallScript(manifest) || own(files, 'binding.gyp') !== undefined)))) ||
        (kind === 'missing' && existsSync(join(this.dir, '.yarnclean'))) ||
        (own(YARN_PATCHES, id.name)?.test(file) === true && this.#yarnLock().includes(`builtin<compat/${id.name}>`)),
    };
  }

  /** Under Yarn, a package may patch its dependency. The lockfile says where the patch is, but its text must be signed. */
  async #shippedPatches({ name, version }: PackageId): Promise<string[]> {
    const entries = this.#claims.locked(name)?.filter((entry) => entry.version === version) ?? [];
    const texts = new Set<string>();
    for (const { path, inside } of entries.flatMap(({ patches = [] }) => patches)) {
      const holder = [...this.#manifests.keys()].find((found) => isDeepStrictEqual(this.#idOf(found), inside));
      const target = inside && holder && (await this.#gate.admit(inside));
      if (!target) continue;
      const file = posix.normalize(path);
      const bytes = Buffer.from((await this.#describe(holder).read().files()).get(file)?.() ?? '');
      const { files } = await this.#gate.contents(inside, target);
      if (fileDigest(bytes) === own(files, file)) texts.add(bytes.toString('latin1'));
    }
    return [...texts];
  }

  /** A package may have come inside the archive of one above it. */
  async #bundled(found: Found): Promise<Origin | undefined> {
    for (let parent = found.parent; parent; parent = parent.parent) {
      const id = this.#idOf(parent);
      const folder = relative(parent.path, found.path).replaceAll(sep, '/');
      const signed = await this.#signed(found, id, folder).catch(() => undefined);
      const isInside = await signed?.contents().then(
        ({ files }) => Object.keys(files).length > 0,
        (error: Error) =>
          codeOf(error) === 'OFFLINE' ? hasBundle(this.#manifests.get(parent)) : Promise.reject(error),
      );
      if (isInside) return signed;
      // A package that is let in unverified could hold anything.
      const isInner = parent.parent && (await this.#bundled(parent));
      if (!signed && !isInner && hasBundle(this.#manifests.get(parent))) return 'elsewhere';
    }
    return undefined;
  }

  /** Some install scripts put what they download into another package. */
  #isBuilt(): boolean {
    return [...this.#manifests.values()].some(hasInstallScript);
  }

  #yarnLock(): string {
    return readIfPresent(join(this.dir, 'yarn.lock'))?.toString() ?? '';
  }
}
