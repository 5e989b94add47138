import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { type Dict, dict, inBackground, memo, optionalString, own } from '../../base/data.js';
import { undefinedIfMissing } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { archiveTarget, isName, isVersion, plainUrl } from '../../base/npm/names.js';
import { dependenciesOf, type Packument } from '../../base/npm/packument.js';
import { digestOf, strongestSri } from '../../tuf/hashes.js';
import type { Guard } from '../guard.js';
import { downloadVerified } from '../repository.js';
import { listedIn, type Provenance, type SignedArchive } from '../signing.js';
import { type Contents, tarballContents } from '../tree/contents.js';
import { Verdicts } from '../verdicts.js';
import { Spool, verifyStream } from '../verified-file.js';
import { checkIndexEntry } from './edges.js';
import { KeptArchives } from './kept-archives.js';
import { liveIndex } from './live-index.js';
import { type Declaration, readDeclarations } from './manifests.js';
import { ProvenanceReader } from './provenance/provenance.js';
import { Resolution } from './resolution.js';
import { Router, type Routing } from './routing.js';
import type { PackageId } from './source.js';

export type { PackageId };

/** Gives an npm-registry manager its indexes and archives, each only after it is verified. */
export class FetchGate {
  readonly guard: Guard;
  readonly router: Router;
  /** The directory of the manifests and lockfile that are being installed. */
  readonly dir: string;
  /** Where the manager may have an archive with these digests already. It is verified like a download. */
  cachedAt: ((hashes: SignedArchive['hashes']) => string | undefined) | undefined;
  readonly verdicts: Verdicts;
  readonly #signed = new Map<string, Promise<Packument | undefined>>();
  readonly #upstream = new Map<string, Promise<Packument | undefined>>();
  /** Archive URLs that are not at the usual path, from indexes that were served or lockfiles that passed. */
  readonly #unusual = new Map<string, PackageId>();
  readonly #remembered = new WeakSet<Packument>();
  readonly #resolution = new Resolution(this);
  readonly #kept = new KeptArchives();
  readonly #provenance: ProvenanceReader;
  readonly #members: readonly string[];
  #declarations: Declaration[] | undefined;
  #unwritten: readonly Declaration[] = [];

  /** `members` are folders that the manager takes for workspaces, though no manifest lists them. */
  constructor(guard: Guard, routing: Routing, dir = guard.project.dir, members: readonly string[] = []) {
    this.#members = members;
    this.guard = guard;
    this.router = new Router(guard, routing);
    this.dir = dir;
    this.#provenance = new ProvenanceReader(guard);
    const context = (): unknown => [routing, this.declarations()];
    this.verdicts = new Verdicts(guard, dir, () => this.router.repositories(), context);
  }

  declarations(): Declaration[] {
    return (this.#declarations ??= [...readDeclarations(this.dir, this.#members), ...this.#unwritten]);
  }

  /** What the developer asked for with a command that writes no manifest. */
  declare(declarations: readonly Declaration[]): void {
    this.#unwritten = declarations;
    this.forgetDeclarations();
  }

  /** After a manager has rewritten the manifests. */
  forgetDeclarations(): void {
    this.#declarations = undefined;
  }

  /** Whether the name's requests must come through here. For other names the lock gate is enough. */
  handles(name: string): boolean {
    return this.router.route(name).repository !== undefined || this.guard.policy.may('deny', name);
  }

  /** Starts the metadata update, and with `resolving` the project's indexes, while the manager is still starting. */
  warmUp(resolving: boolean): void {
    for (const scope of this.router.scopes()) inBackground(this.router.routeScope(scope).source?.warmUp());
    if (!resolving) return;
    for (const { name, spec, optional, kind } of this.declarations())
      if (kind === 'dependency') this.want(name, spec, !optional);
  }

  /** Notes that a dependency will be resolved, and fetches its index and its own dependencies' ahead of the manager. */
  want(dependency: string, spec: string, needed: boolean): void {
    this.#resolution.want(dependency, spec, needed);
  }

  /** The index to resolve from, without denied, revoked and too young versions. Undefined if the package is unknown. */
  async index(name: string): Promise<Packument | undefined> {
    const index = await this.guard.enforce(
      name,
      () => this.#resolution.filteredIndex(name),
      () => this.upstreamIndex(name),
    );
    const problem = await this.#resolution.unresolvable(name, index);
    if (problem) this.guard.report.refuse(problem);
    if (this.guard.level !== 'audit') return index;
    // Nothing is blocked, so the manager sees what it would see without us, if the registry serves that.
    return (
      (await this.upstreamIndex(name).catch(() => undefined)) ?? index ?? this.signedIndex(name).catch(() => undefined)
    );
  }

  /** A version's archive, whole and verified. */
  archive(id: PackageId): Promise<Spool> {
    const { name, version } = id;
    const { registry } = this.router.route(name);
    const download = (url: string): Promise<Spool> =>
      this.guard.http.download(url, { maxBytes: LIMITS.archiveBytes, registry, raw: true }, (body) => Spool.of(body));
    const unverified = (): Promise<Spool> => this.#locate(name, version, download, () => this.upstreamIndex(name));
    const verified = async (): Promise<Spool> => {
      const target = await this.admit(id);
      if (!target) return unverified();
      await this.checkIndexEntry(id, target);
      const archive = this.#kept.take(target.path) ?? (await this.#download(id, target));
      // The tree gate will want this, and would otherwise download the archive again.
      if (listedIn(target) === undefined)
        inBackground(this.guard.contents.of(target.hashes, () => tarballContents(archive.peek())));
      return archive;
    };
    return this.guard.enforce(`${name}@${version}`, verified, unverified);
  }

  /** The files in a version's signed archive. */
  contents(id: PackageId, target: SignedArchive): Promise<Contents> {
    return this.guard.contents.of(
      target.hashes,
      async () => tarballContents((await this.#download(id, target)).stream()),
      listedIn(target),
    );
  }

  /** What a version is known to declare: in its signed index, or without one in its verified archive. */
  async manifest({ name, version }: PackageId): Promise<Dict | undefined> {
    const { source } = this.router.route(name);
    if (!source || !isName(name) || !isVersion(version)) return undefined;
    await source.supply?.({ name, range: version });
    if (source.signsIndexes) return own((await this.signedIndex(name))?.versions, version);
    const target = await this.admit({ name, version });
    return target && this.#archivedManifest({ name, version }, target);
  }

  /** Whether this run has read an index of the name that nobody signed, which no receipt can stand for. */
  hasUnsignedIndex(name: string): boolean {
    return this.#signed.has(name) && this.router.route(name).source?.signsIndexes === false;
  }

  /** Throws if this run resolved from an unsigned index that gives the version more dependencies than it has. */
  async checkIndexEntry(id: PackageId, target: SignedArchive): Promise<void> {
    if (this.router.route(id.name).source?.signsIndexes !== false) return;
    const listed = own((await this.#signed.get(id.name)?.catch(() => undefined))?.versions, id.version);
    if (dependenciesOf(listed).length === 0) return;
    checkIndexEntry(id, listed, await this.#archivedManifest(id, target), (dependency) =>
      this.declarations().some(({ name, kind }) => name === dependency && kind === 'substitute'),
    );
  }

  /** The SHA-1 of a version's signed archive, in hex, which is all that old lockfiles have. */
  async sha1(id: PackageId, target: SignedArchive): Promise<string | undefined> {
    if (this.router.route(id.name).source?.signsIndexes)
      return optionalString(dict((await this.manifest(id))?.dist).shasum);
    const file = `sha1/${digestOf('sha256', strongestSri(target.hashes))}`;
    const known = this.guard.cache.read(file)?.toString();
    if (known?.length === 40) return known;
    const hash = createHash('sha1');
    for await (const chunk of (await this.#download(id, target)).stream()) hash.update(chunk as Buffer);
    const digest = hash.digest('hex');
    this.guard.cache.write(file, digest);
    return digest;
  }

  /** Where a version's signed archive was built. Undefined if its registry does not say. */
  provenance(id: PackageId, target: SignedArchive): Promise<Provenance | undefined> {
    return this.#provenance.of(id, target, this.router.route(id.name).attestedAt);
  }

  async #archivedManifest(id: PackageId, target: SignedArchive): Promise<Dict> {
    const read = async (): Promise<Contents> => {
      const archive = await this.#download(id, target);
      // `check` installs nothing.
      if (this.guard.afresh) return tarballContents(archive.stream());
      return tarballContents(archive.peek()).finally(() => this.#kept.keep(target.path, archive));
    };
    return (await this.guard.contents.of(target.hashes, read)).manifest;
  }

  async #download({ name, version }: PackageId, target: SignedArchive): Promise<Spool> {
    const file = this.cachedAt?.(target.hashes);
    const cached = file && (await verifyStream(createReadStream(file), target, 'archive', file).catch(() => undefined));
    if (cached) return cached;
    const { registry } = this.router.route(name);
    const download = (url: string): Promise<Spool> =>
      downloadVerified(this.guard.http, url, target, 'archive', registry);
    return this.#locate(name, version, download, () => this.signedIndex(name));
  }

  /** Asks the guard about a version from the registry that its name routes to. */
  admit(id: PackageId): Promise<SignedArchive | undefined> {
    const { home, source } = this.router.route(id.name);
    const provenance = (target: SignedArchive): Promise<Provenance | undefined> => this.provenance(id, target);
    return this.guard.admit({
      name: id.name,
      version: id.version,
      source: home,
      signed: source?.signing(id),
      provenance,
    });
  }

  /** The package whose archive a manager means by a URL, if the URL is one that we know for it. */
  identify(url: string): PackageId | undefined {
    // The usual URLs come first, so that no index can claim another package's.
    return this.router.archiveAt(url) ?? this.#unusual.get(plainUrl(url));
  }

  /** The HTTPS origins on which the signed indexes seen so far place an archive at an unusual URL. */
  archiveOrigins(): Set<string> {
    const listed = [...this.#unusual].filter(
      ([url, { name }]) => url.startsWith('https:') && this.router.route(name).source?.signsIndexes,
    );
    return new Set(listed.flatMap(([url]) => URL.parse(url)?.origin ?? []));
  }

  /** A protected name's whole index, from its source of trust, with archive URLs pointed at the configured registry. */
  signedIndex(name: string): Promise<Packument | undefined> {
    const { repository, source } = this.router.route(name);
    // A signing proxy may sign a newer index while the install runs.
    if (repository?.upstream !== undefined) this.#signed.delete(name);
    return memo(this.#signed, name, async () => {
      const index = await source?.index(name);
      return index && this.#remember(index);
    });
  }

  /** The index as the registry serves it to anyone. */
  upstreamIndex(name: string): Promise<Packument | undefined> {
    return memo(this.#upstream, name, async () => {
      const index = await liveIndex(this.guard.http, this.router.route(name).registry, name);
      return index && this.#remember(index);
    });
  }

  #remember(index: Packument): Packument {
    if (this.#remembered.has(index)) return index;
    this.#remembered.add(index);
    const { name } = index;
    const { registry } = this.router.route(name);
    for (const [version, { dist }] of Object.entries(index.versions)) {
      const url = optionalString(dist.tarball);
      if (url !== undefined && url !== registry + archiveTarget(name, version))
        this.#unusual.set(plainUrl(url), { name, version });
    }
    return index;
  }

  /** Tries the usual URL first, which saves fetching the index, unless the index is here already or says otherwise. */
  async #locate(
    name: string,
    version: string,
    download: (url: string) => Promise<Spool>,
    index: () => Promise<Packument | undefined>,
  ): Promise<Spool> {
    const usual = this.router.route(name).registry + archiveTarget(name, version);
    const listed = async (): Promise<string> =>
      optionalString(own((await index())?.versions, version)?.dist.tarball) ?? usual;
    const isUnusual = [...this.#unusual.values()].some((id) => id.name === name && id.version === version);
    const first = isUnusual ? await listed() : usual;
    try {
      return await download(first);
    } catch (error) {
      undefinedIfMissing(error);
      const second = first === usual ? await listed() : usual;
      if (second === first) throw error;
      return download(second);
    }
  }
}
