import { dict, inBackground, memo, optionalString, own } from '../../base/data.js';
import { type TufguardError, undefinedIfMissing } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { archiveTarget, indexTarget, parseArchiveTarget, plainUrl, registrySpec } from '../../base/npm/names.js';
import {
  archiveUrl,
  dependenciesOf,
  hasBundle,
  type Manifest,
  type Packument,
  parsePackument,
  pickVersion,
  withVersions,
} from '../../base/npm/packument.js';
import type { Target } from '../../tuf/client.js';
import { strongestSri } from '../../tuf/hashes.js';
import { type Guard, unsigned } from '../guard.js';
import { Spool } from '../verified-file.js';
import { type Declaration, readDeclarations } from './manifests.js';
import { Router, type Routing } from './routing.js';

export interface PackageId {
  readonly name: string;
  readonly version: string;
}

/** Gives an npm-registry manager its indexes and archives, each only after it is verified. */
export class FetchGate {
  readonly guard: Guard;
  readonly router: Router;
  /** The directory of the manifests and lockfile that are being installed. */
  readonly dir: string;
  readonly #signed = new Map<string, Promise<Packument | undefined>>();
  readonly #upstream = new Map<string, Promise<Packument | undefined>>();
  /** Archive URLs that are not at the usual path, from indexes that were served or lockfiles that passed. */
  readonly #unusual = new Map<string, PackageId>();
  /** The ranges that each name is known to be wanted at, and whether the install needs that range. */
  readonly #wanted = new Map<string, Map<string, boolean>>();
  readonly #prefetched = new Set<string>();
  #declarations: Declaration[] | undefined;

  constructor(guard: Guard, routing: Routing, dir = guard.project.dir) {
    this.guard = guard;
    this.router = new Router(guard, routing);
    this.dir = dir;
  }

  declarations(): Declaration[] {
    return (this.#declarations ??= readDeclarations(this.dir));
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
    for (const repository of this.router.repositories())
      inBackground(repository.client().then((client) => client.refresh()));
    if (!resolving) return;
    for (const { name, spec, optional, kind } of this.declarations())
      if (kind === 'dependency') this.want(name, spec, !optional);
  }

  /** Notes that a dependency will be resolved, and fetches its index and its own dependencies' ahead of the manager. */
  want(dependency: string, spec: string, needed: boolean): void {
    const wanted = registrySpec(dependency, spec);
    if (!wanted || !this.router.route(wanted.name).repository) return;
    const { name, range } = wanted;
    const ranges = memo(this.#wanted, name, () => new Map<string, boolean>());
    const isNew = !ranges.has(range);
    ranges.set(range, needed || (ranges.get(range) ?? false));
    if (isNew && this.#wanted.size <= LIMITS.prefetchedIndexes) inBackground(this.#prefetch(name, range, needed));
  }

  /** The index to resolve from, without denied and revoked versions. Undefined if the package is unknown. */
  async index(name: string): Promise<Packument | undefined> {
    const index = await this.guard.enforce(
      name,
      () => this.#filteredIndex(name),
      () => this.#upstreamIndex(name),
    );
    const problem = await this.#unresolvable(name, index);
    if (problem) this.guard.report.refuse(problem);
    if (this.guard.level !== 'audit') return index;
    // Nothing is blocked, so the manager sees what it would see without us, if the registry serves that.
    return (
      (await this.#upstreamIndex(name).catch(() => undefined)) ?? index ?? this.signedIndex(name).catch(() => undefined)
    );
  }

  /** A version's archive, whole and verified. */
  archive({ name, version }: PackageId): Promise<Spool> {
    const { registry, repository } = this.router.route(name);
    const unverified = (url: string): Promise<Spool> =>
      this.guard.http.download(url, { maxBytes: LIMITS.archiveBytes, registry, raw: true }, (body) => Spool.of(body));
    const verified = async (): Promise<Spool> => {
      const target = await this.admit({ name, version });
      if (!target || !repository) return this.#locate(name, version, unverified, () => this.#upstreamIndex(name));
      const download = (url: string): Promise<Spool> => repository.download(target, 'archive', url, registry);
      return this.#locate(name, version, download, () => this.signedIndex(name));
    };
    return this.guard.enforce(`${name}@${version}`, verified, () =>
      this.#locate(name, version, unverified, () => this.#upstreamIndex(name)),
    );
  }

  /** Asks the guard about a version from the registry that its name routes to. */
  admit({ name, version }: PackageId): Promise<Target | undefined> {
    const { home, repository } = this.router.route(name);
    const signed = repository && { repository, path: archiveTarget(name, version) };
    return this.guard.admit<Target>({ name, version, source: home, signed });
  }

  /** The package whose archive a manager means by a URL, if the URL is one that we know for it. */
  identify(url: string): PackageId | undefined {
    const plain = plainUrl(url);
    const known = this.#unusual.get(plain);
    if (known) return known;
    for (const scope of this.router.scopes()) {
      const { home, registry } = this.router.routeScope(scope);
      for (const base of [registry, home].map(plainUrl)) {
        const id = plain.startsWith(base) ? parseArchiveTarget(plain.slice(base.length)) : undefined;
        if (id) return id;
      }
    }
    return undefined;
  }

  /** The index exactly as signed, with archive URLs pointed at the configured registry. */
  signedIndex(name: string): Promise<Packument | undefined> {
    return memo(this.#signed, name, async () => {
      const { repository, registry } = this.router.route(name);
      const target = await repository?.find(indexTarget(name));
      if (!repository || !target) return undefined;
      const index = parsePackument(await repository.readStored(target.path, target, 'index'), name);
      for (const [version, manifest] of Object.entries(index.versions)) {
        (manifest.dist as Record<string, unknown>).tarball = archiveUrl(name, version, manifest, registry);
      }
      return this.#remember(index);
    });
  }

  #upstreamIndex(name: string): Promise<Packument | undefined> {
    return memo(this.#upstream, name, async () => {
      indexTarget(name);
      const url = this.router.route(name).registry + name.replace('/', '%2f');
      const options = { maxBytes: LIMITS.indexBytes, headers: { accept: 'application/json' } };
      const bytes = await this.guard.http.bytes(url, options).catch(undefinedIfMissing);
      return bytes && this.#remember(parsePackument(bytes, name));
    });
  }

  #remember(index: Packument): Packument {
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

  async #filteredIndex(name: string): Promise<Packument | undefined> {
    const { policy } = this.guard;
    const { repository } = this.router.route(name);
    const [signed, upstream] = await Promise.all([
      policy.may('verify', name) || policy.may('deny', name) ? this.signedIndex(name) : undefined,
      !repository || policy.may('allow', name) ? this.#upstreamIndex(name) : undefined,
    ]);
    const base = signed ?? upstream ?? (await this.signedIndex(name));
    if (!base) return undefined;
    const versions: Record<string, Manifest> = {};
    for (const [version, manifest] of Object.entries(upstream?.versions ?? {})) {
      const { action } = policy.ruling(name, version);
      if (action === 'allow' || (action === 'verify' && !repository)) versions[version] = manifest;
    }
    const signedVersions = (upstream ? signed : base)?.versions ?? {};
    for (const [version, manifest] of Object.entries(signedVersions)) {
      if (policy.ruling(name, version).action !== 'deny') versions[version] = manifest;
    }
    const time = upstream && { time: { ...dict(upstream.time), ...dict(base.time) } };
    // The live index has a say only in tags that point at versions which are allowed unverified.
    const liveTags = Object.entries(upstream?.['dist-tags'] ?? {}).filter(
      ([, version]) => policy.ruling(name, version).action === 'allow',
    );
    const tags = { ...base['dist-tags'], ...Object.fromEntries(liveTags) };
    const build = (): Packument => withVersions({ ...base, ...time, 'dist-tags': tags }, versions);

    // Looking up every version would fetch most of a repository's bins, so only likely picks are checked for
    // revocation here. Any other pick meets the lock gate.
    for (let index = build(); ; index = build()) {
      const picks = new Set(
        [...(this.#wanted.get(name)?.keys() ?? ['*'])].flatMap((range) => pickVersion(index, range) ?? []),
      );
      const revoked = await Promise.all(
        [...picks].map(async (version) => {
          const manifest = versions[version];
          if (!repository || !manifest || policy.ruling(name, version).action !== 'verify') return false;
          const target = await repository.find(archiveTarget(name, version));
          if (!target) return delete versions[version];
          (manifest.dist as Record<string, unknown>).integrity ??= strongestSri(target.hashes);
          return false;
        }),
      );
      if (!revoked.includes(true)) return index;
    }
  }

  /** Why a needed range finds nothing. The manager itself would only say that there is no such version. */
  async #unresolvable(name: string, index: Packument | undefined): Promise<TufguardError | undefined> {
    const { home, repository } = this.router.route(name);
    const declared = this.declarations().filter((declaration) => declaration.name === name);
    if (declared.some(({ kind }) => kind !== 'dependency')) return undefined;
    const direct = declared.flatMap(({ spec, optional }) => {
      const wanted = registrySpec(name, spec);
      return wanted?.name === name ? [[wanted.range, !optional] as const] : [];
    });
    const ranges = [...(this.#wanted.get(name) ?? direct)];
    const range = ranges.find(([wanted, needed]) => needed && !(index && pickVersion(index, wanted)))?.[0];
    if (range === undefined) return undefined;
    const unfiltered = await (repository ? this.signedIndex(name) : this.#upstreamIndex(name)).catch(() => undefined);
    const version = unfiltered && pickVersion(unfiltered, range);
    const id = `${name}@${range}`;
    if (this.guard.policy.ruling(name, version).action === 'deny') return this.guard.denial(name, version).about(id);
    return repository && unsigned(id, home).about(id);
  }

  async #prefetch(name: string, range: string, needed: boolean): Promise<void> {
    const index = await this.signedIndex(name);
    const version = index && pickVersion(index, range);
    if (version === undefined || this.#prefetched.has(`${name}@${version}`)) return;
    this.#prefetched.add(`${name}@${version}`);
    inBackground(this.router.route(name).repository?.find(archiveTarget(name, version)));
    const manifest = index?.versions[version];
    const optionalPeers = dict(manifest?.peerDependenciesMeta);
    for (const dependency of dependenciesOf(manifest)) {
      const isNeeded = needed && !dependency.optional && !hasBundle(manifest);
      if (!dict(own(optionalPeers, dependency.name)).optional) this.want(dependency.name, dependency.spec, isNeeded);
    }
  }
}
