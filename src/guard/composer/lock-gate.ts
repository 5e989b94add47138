import { isDeepStrictEqual } from 'node:util';
import { type Dict, dict, isDict, optionalString, stringEntries } from '../../base/data.js';
import { asTufguardError, TufguardError } from '../../base/errors.js';
import { redact } from '../../base/urls.js';
import type { Target } from '../../tuf/client.js';
import { type Guard, unsigned } from '../guard.js';
import { checkSize } from '../repository.js';
import type { Catalog, Listing } from './catalog.js';
import { hasArchive, linkNames, typeOf } from './index-file.js';
import { isFromPackagist, type Lock, type LockEntry, referenceOf, requiredNames } from './lock.js';
import { archiveTarget, isDevVersion, isName, normalizeVersion, PLUGIN_NAME, releaseVersion } from './names.js';
import { locateRepository, type Route, type Router } from './routing.js';
import { declaredSource } from './sources.js';

/** What the lock gate needs to know of a project. */
export interface LockContext {
  readonly guard: Guard;
  readonly router: Router;
  /** composer.json, and the repositories that it lists. */
  readonly manifest: Dict;
  readonly declared: readonly Dict[];
}

export interface Verdict {
  readonly entry: LockEntry;
  /** The signed archive that the entry's bytes must match. */
  readonly archive?: Target;
  readonly error?: TufguardError;
}

/** The protected repository that a name belongs to, and its entry for one version. */
export interface Owner {
  readonly catalog: Catalog;
  readonly listed: Listing['versions'][number] | undefined;
}

const restore = (name: string): string =>
  `Find out who changed the lockfile. If the repository changed instead, run "composer update ${name}".`;

/** PHP writes an empty object as an empty list, and Composer leaves empty fields out. */
function plain(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value ?? undefined;
  if (Object.keys(value).length === 0) return undefined;
  if (Array.isArray(value)) return value.map(plain);
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, plain(item)]));
}

/** Composer takes these from the lockfile, not from the archive, and they decide where files go and which are run. */
const EFFECTS: Record<string, (manifest: Dict) => unknown> = {
  type: typeOf,
  autoload: ({ autoload }) => autoload,
  bin: ({ bin }) => [bin ?? []].flat().map((path) => optionalString(path)?.replace(/^\/+/, '')),
  'include-path': (manifest) => manifest['include-path'],
  'target-dir': (manifest) => manifest['target-dir'] || undefined,
  'extra.class': ({ extra }) => dict(extra).class,
};

const LINKS = Object.fromEntries(
  ['require', 'replace', 'provide', 'conflict'].map((field) => [
    field,
    (manifest: Dict): Dict =>
      Object.fromEntries(stringEntries(manifest[field]).map(([name, range]) => [name.toLowerCase(), range])),
  ]),
);

/**
 * A lockfile does not say which repository an entry came from, so a name belongs to the first protected repository
 * that signs it, wherever the lockfile points.
 */
export async function ownerOf(router: Router, name: string, version?: string): Promise<Owner | undefined> {
  let owner: Owner | undefined;
  for (const route of router.routes()) {
    const { catalog } = route;
    const listing = catalog && route.serves(name) ? await catalog.listing(name, version) : undefined;
    if (!catalog || !listing) continue;
    const listed = listing.versions.find((candidate) => candidate.version === version);
    if (listed) return { catalog, listed };
    owner ??= { catalog, listed };
    if (route.canonical) break;
  }
  return owner;
}

/** Holds every entry of one lockfile against signed metadata. */
class LockCheck {
  readonly #context: LockContext;
  readonly #lock: Lock;
  readonly #deep: boolean;
  readonly #required: ReadonlySet<string>;

  constructor(context: LockContext, lock: Lock, deep: boolean) {
    this.#context = context;
    this.#lock = lock;
    this.#deep = deep;
    this.#required = requiredNames(context.manifest, lock.entries);
  }

  async verdict(entry: LockEntry): Promise<Verdict> {
    try {
      const archive = await this.#admit(entry);
      if (this.#deep) this.#checkWanted(entry);
      return { entry, archive };
    } catch (error) {
      this.#context.guard.report.verified.delete(entry.id);
      return { entry, error: asTufguardError(error).about(entry.id) };
    }
  }

  async #admit(entry: LockEntry): Promise<Target | undefined> {
    const { guard, router, declared } = this.#context;
    const { name } = entry;
    const version = releaseVersion(entry.version);
    const origin = declaredSource(declared, entry);
    // The project's own files are as trusted as its configuration.
    if (origin === 'local') return undefined;
    if (name === PLUGIN_NAME) throw this.#wrongSource(entry, 'That is the plugin that this project commits.');

    const isJudged = origin === undefined && guard.policy.ruling(name, version).action === 'verify';
    const owner = isJudged ? ((await ownerOf(router, name, entry.version)) ?? this.#claimed(entry)) : undefined;
    if (!owner) {
      if (isJudged) await this.#checkStandIn(entry);
      return guard.admit({ name, version, source: this.#sourceOf(entry) });
    }

    const { catalog, listed } = owner;
    const { repository } = catalog;
    if (!listed) throw unsigned(entry.id, repository.url);
    const { manifest } = listed;
    const isMetapackage = typeOf(manifest) === 'metapackage';
    if (!isMetapackage) await this.#checkLocation(entry, manifest, catalog);
    this.#compare(entry, manifest, EFFECTS, 'LOCK_MISMATCH');
    if (this.#deep) this.#compare(entry, manifest, LINKS, 'LOCK_DEPENDENCY');
    if (!isMetapackage && !hasArchive(manifest)) return guard.admit({ name, version, source: entry.source?.url ?? '' });

    // All there is of a metapackage is its entry in the index.
    const path = isMetapackage ? listed.index : archiveTarget(name, entry.version);
    const target = await guard.admit({ name, version, source: repository.url, signed: { repository, path } });
    if (target) checkSize(target, 'archive');
    guard.report.verified.add(entry.id);
    return isMetapackage ? undefined : target;
  }

  /** An entry that says it is from a protected repository is held to that, also if the whole name was withdrawn. */
  #claimed({ dist, manifest }: LockEntry): Owner | undefined {
    const { router } = this.#context;
    const recorded = router.catalog(dict(dict(manifest['transport-options']).tuf).repository);
    const catalog = recorded ?? this.#routeOf(dist?.url)?.catalog;
    return catalog && { catalog, listed: undefined };
  }

  /** The repository that a URL lies in. One repository may lie below another. */
  #routeOf(url: string | undefined): Route | undefined {
    const address = locateRepository(url)?.registry ?? '';
    const routes = this.#context.router.routes().filter(({ registry }) => address.startsWith(registry));
    return routes.sort((a, b) => b.registry.length - a.registry.length)[0];
  }

  /** Where an unverified entry seems to come from, for messages. */
  #sourceOf(entry: LockEntry): string {
    if (isFromPackagist(entry)) return 'https://repo.packagist.org/';
    const { dist, source, manifest } = entry;
    const url = dist?.url ?? source?.url ?? optionalString(manifest['notification-url']) ?? 'no source';
    const parsed = URL.parse(url);
    return this.#routeOf(url)?.registry ?? (dist && parsed?.host ? `${parsed.protocol}//${parsed.host}/` : url);
  }

  async #checkLocation(entry: LockEntry, signed: Dict, catalog: Catalog): Promise<void> {
    const kind = isDict(signed.dist) || entry.dist ? 'dist' : 'source';
    const [locked, expected] = [entry[kind], dict(signed[kind])];
    const mirrors = [(await catalog.root()).data.mirrors, expected.mirrors]
      .flat()
      .flatMap((mirror) => Object.values(dict(mirror)).map((url) => catalog.absolute(url)));
    const stranger = locked?.mirrors.find((url) => !mirrors.includes(url));
    // A branch moves on, and a lockfile keeps the commit that it had.
    const isPinned = kind === 'source' && !isDevVersion(entry.version);
    const agrees =
      locked !== undefined &&
      locked.type === expected.type &&
      locked.url === expected.url &&
      (!isPinned || locked.reference === referenceOf(expected.reference));
    if (agrees && stranger === undefined) return;
    const where = `${optionalString(expected.type) ?? 'no'} ${redact(optionalString(expected.url) ?? 'archive')}`;
    throw this.#wrongSource(entry, `That name belongs to ${catalog.repository.url}, which signs: ${where}`, stranger);
  }

  #wrongSource({ name, dist, source }: LockEntry, detail: string, mirror?: string): TufguardError {
    const location = dist ?? source;
    const from = location ? `${redact(mirror ?? location.url)} (${location.type})` : 'nowhere';
    return new TufguardError('LOCK_SOURCE', `${this.#lock.file} takes ${name} from ${from}.`, {
      details: [detail],
      hint: restore(name),
    });
  }

  #compare(entry: LockEntry, signed: Dict, fields: Record<string, (manifest: Dict) => unknown>, code: string): void {
    for (const [field, read] of Object.entries(fields)) {
      const [expected, locked] = [signed, entry.manifest].map((manifest) => plain(read(manifest)));
      if (isDeepStrictEqual(expected, locked)) continue;
      const show = (value: unknown): string => (JSON.stringify(value) ?? 'nothing').slice(0, 500);
      throw new TufguardError(code, `${this.#lock.file} gives ${entry.id} another "${field}" than its signed index.`, {
        details: [`signed ${show(expected)}`, `locked ${show(locked)}`],
        hint: restore(entry.name),
      });
    }
  }

  /** An unverified package that nothing asks for must not take the place of a protected one. */
  async #checkStandIn(entry: LockEntry): Promise<void> {
    if (this.#required.has(entry.name)) return;
    const names = [...linkNames(entry.manifest.replace), ...linkNames(entry.manifest.provide)];
    for (const name of names.filter((other) => this.#required.has(other) && isName(other))) {
      const owner = await ownerOf(this.#context.router, name);
      if (!owner) continue;
      const detail = `It stands in for ${name}, which belongs to ${owner.catalog.repository.url}, and nothing requires it.`;
      throw this.#wrongSource(entry, detail);
    }
  }

  /** Composer installs every entry of a lockfile, so an injected one needs no edge. */
  #checkWanted({ name, id }: LockEntry): void {
    const { manifest } = this.#context;
    // That plugin adds requirements from other files.
    if (dict(manifest.extra)['merge-plugin']) return;
    const refuse = (problem: string): TufguardError =>
      new TufguardError('LOCK_DEPENDENCY', `${this.#lock.file} ${problem}.`, { hint: restore(name) });
    if (!this.#required.has(name)) throw refuse(`has ${id}, which nothing requires`);
    const ranges = [...stringEntries(manifest.require), ...stringEntries(manifest['require-dev'])]
      .filter(([other]) => other.toLowerCase() === name)
      .flatMap(([, range]) => [...range.matchAll(/ as +([^,\s|]+)/g)].map((match) => match[1]));
    for (const alias of this.#lock.aliases.filter((other) => other.package === name)) {
      const declared = ranges.some((range) => normalizeVersion(range ?? '') === alias.alias_normalized);
      if (!declared) throw refuse(`gives ${id} an alias that composer.json does not ask for`);
    }
  }
}

/** The lock gate. Judges every entry, and reports nothing. */
export function judgeLock(context: LockContext, lock: Lock, options: { deep?: boolean } = {}): Promise<Verdict[]> {
  const check = new LockCheck(context, lock, options.deep ?? false);
  return Promise.all(lock.entries.map((entry) => check.verdict(entry)));
}
