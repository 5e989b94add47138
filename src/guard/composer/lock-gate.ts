import { hasArchive, linkNames, typeOf } from '../../base/composer/index-file.js';
import {
  archiveTarget,
  isDevVersion,
  isName,
  lowerCase,
  normalizeVersion,
  PLUGIN_NAME,
  releaseVersion,
} from '../../base/composer/names.js';
import { type Dict, dict, isDict, optionalString, stringEntries } from '../../base/data.js';
import { asTufguardError, TufguardError } from '../../base/errors.js';
import { redact } from '../../base/urls.js';
import { isFromPackagist, type Lock, type LockEntry, referenceOf, requiredNames } from '../../lockfiles/composer.js';
import { type Guard, unsigned } from '../guard.js';
import { checkSize } from '../repository.js';
import type { Catalog, Listing } from './catalog.js';
import { difference, EFFECTS, type Fields, LINKS } from './fields.js';
import { judgeInstalled } from './installed.js';
import { locateRepository, type Route, type Router } from './routing.js';
import { declaredSource } from './sources.js';
import type { Admission, Verdict } from './verdict.js';

/** What the lock gate needs to know of a project. */
export interface LockContext {
  readonly guard: Guard;
  readonly router: Router;
  /** composer.json's folder, its content, and the repositories that it lists. */
  readonly dir: string;
  readonly manifest: Dict;
  readonly declared: readonly Dict[];
}

/** The protected repository that a name belongs to, and its entry for one version. */
export interface Owner {
  readonly catalog: Catalog;
  readonly listed: Listing['versions'][number] | undefined;
}

const describe = (url: string, type: string, reference: string | undefined): string =>
  `${redact(url)} (${type}${reference ? `, ${reference.slice(0, 100)}` : ''})`;

const restore = (name: string): string =>
  `Find out who changed the lockfile. If the repository changed instead, run "composer update ${name}".`;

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
      const admission = await this.#admit(entry);
      if (this.#deep) this.#checkWanted(entry);
      return { entry, ...admission };
    } catch (error) {
      return { entry, error: asTufguardError(error).about(entry.id) };
    }
  }

  async #admit(entry: LockEntry): Promise<Admission> {
    const { guard, router, declared, dir } = this.#context;
    const { name } = entry;
    const version = releaseVersion(entry.version);
    const origin = declaredSource(declared, entry, dir);
    if (origin?.local) {
      // The project's own files are as trusted as its configuration. What the lockfile says of them is not.
      // With another requirement, Composer would skip the plugin or install something ahead of it.
      const fields = name === PLUGIN_NAME ? { ...EFFECTS, ...LINKS } : EFFECTS;
      this.#compare(entry, origin.local, fields, 'LOCK_MISMATCH', 'local');
      return {};
    }
    if (name === PLUGIN_NAME) throw this.#wrongSource(entry, 'That is the plugin that this project commits.');

    const isJudged = origin === undefined && guard.policy.ruling(name, version).action === 'verify';
    const owner = isJudged ? ((await ownerOf(router, name, entry.version)) ?? this.#claimed(entry)) : undefined;
    if (!owner) {
      if (isJudged) await this.#checkStandIn(entry);
      await guard.admit({ name, version, source: this.#sourceOf(entry) });
      return {};
    }

    const { catalog, listed } = owner;
    const { repository } = catalog;
    if (!listed) throw unsigned(entry.id, repository.url);
    const { manifest } = listed;
    const isMetapackage = typeOf(manifest) === 'metapackage';
    await this.#checkLocations(entry, manifest, catalog);
    this.#compare(entry, manifest, EFFECTS, 'LOCK_MISMATCH');
    if (this.#deep) this.#compare(entry, manifest, LINKS, 'LOCK_DEPENDENCY');
    if (!isMetapackage && !hasArchive(manifest)) {
      await guard.admit({ name, version, source: entry.source?.url ?? '' });
      return {};
    }

    // All there is of a metapackage is its entry in the index.
    const path = isMetapackage ? listed.index : archiveTarget(name, entry.version);
    const target = await guard.admit({ name, version, source: repository.url, signed: { repository, path } });
    if (target) checkSize(target, 'archive');
    return { isSigned: true, archive: isMetapackage ? undefined : target };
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

  /** The source too, although it is not installed from: Composer hands its URL and reference to git before we can refuse. */
  async #checkLocations(entry: LockEntry, signed: Dict, catalog: Catalog): Promise<void> {
    const { data } = await catalog.root();
    const needed = isDict(signed.dist) ? 'dist' : 'source';
    for (const kind of ['dist', 'source'] as const) {
      const [locked, expected] = [entry[kind], dict(signed[kind])];
      if (!locked && (kind !== needed || typeOf(signed) === 'metapackage')) continue;
      const mirrors = [data.mirrors, expected.mirrors]
        .flat()
        .flatMap((mirror) => Object.values(dict(mirror)).map((url) => catalog.absolute(url)));
      const stranger = locked?.mirrors.find((url) => !mirrors.includes(url));
      const reference = referenceOf(expected.reference);
      // A branch without an archive moves on, and a lockfile keeps the commit that it had.
      const isPinned = hasArchive(signed) || !isDevVersion(entry.version);
      const agrees =
        locked !== undefined &&
        locked.type === expected.type &&
        (locked.url === expected.url || (!isPinned && kind === 'dist')) &&
        (!isPinned || locked.reference === reference);
      if (agrees && stranger === undefined) continue;
      const url = optionalString(expected.url);
      const where = url === undefined ? `no ${kind}` : describe(url, String(expected.type), reference);
      const detail = `That name belongs to ${catalog.repository.url}, which signs: ${where}`;
      throw this.#wrongSource(entry, detail, locked && { ...locked, url: stranger ?? locked.url });
    }
  }

  #wrongSource({ name, dist, source }: LockEntry, detail: string, location = dist ?? source): TufguardError {
    const from = location ? describe(location.url, location.type, location.reference) : 'nowhere';
    return new TufguardError('LOCK_SOURCE', `${this.#lock.file} takes ${name} from ${from}.`, {
      details: [detail],
      hint: restore(name),
    });
  }

  #compare(entry: LockEntry, truth: Dict, fields: Fields, code: string, kind: 'signed' | 'local' = 'signed'): void {
    const change = difference(fields, truth, entry.manifest);
    if (!change) return;
    const other = kind === 'signed' ? 'its signed index' : 'the composer.json in its folder';
    throw new TufguardError(code, `${this.#lock.file} gives ${entry.id} another "${change.field}" than ${other}.`, {
      details: [`${kind.padEnd(6)} ${change.expected}`, `locked ${change.found}`],
      hint: restore(entry.name),
    });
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
      .filter(([other]) => lowerCase(other) === name)
      .flatMap(([, range]) => [...range.matchAll(/ as +([^,\s|]+)/g)].map((match) => match[1]));
    for (const alias of this.#lock.aliases.filter((other) => other.package === name)) {
      const declared = ranges.some((range) => normalizeVersion(range ?? '') === alias.alias_normalized);
      if (!declared) throw refuse(`gives ${id} an alias that composer.json does not ask for`);
    }
  }
}

/**
 * The lock gate. Judges every entry, and counts the verified ones but prints nothing.
 * `kept` are the entries of installed.json that Composer will not replace.
 */
export async function judgeLock(
  context: LockContext,
  lock: Lock,
  { deep = false, kept = [] }: { deep?: boolean; kept?: readonly Dict[] } = {},
): Promise<Verdict[]> {
  const check = new LockCheck(context, lock, deep);
  const verdicts = judgeInstalled(await Promise.all(lock.entries.map((entry) => check.verdict(entry))), kept);
  const { verified } = context.guard.report;
  for (const { entry, isSigned, error } of verdicts) {
    if (isSigned) verified.add(entry.id);
    else if (error) verified.delete(entry.id);
  }
  return verdicts;
}

/** Without the plugin's entry nothing of ours runs in `install --no-scripts`, so only `check` can tell. */
export function missingPlugin({ manifest }: LockContext, { file, entries }: Lock): TufguardError | undefined {
  const isLocked = entries.some(({ name, isDev }) => name === PLUGIN_NAME && !isDev);
  if (isLocked || !linkNames(manifest.require).includes(PLUGIN_NAME)) return undefined;
  return new TufguardError('LOCK_DEPENDENCY', `${file} does not have ${PLUGIN_NAME} in its "packages".`, {
    hint: restore(PLUGIN_NAME),
  }).about(PLUGIN_NAME);
}
