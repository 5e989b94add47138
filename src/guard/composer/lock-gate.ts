import { isDeepStrictEqual } from 'node:util';
import { hasArchive, linkNames, releaseTime, typeOf } from '../../base/composer/index-file.js';
import {
  archiveTarget,
  isName,
  lowerCase,
  normalizeVersion,
  PLUGIN_NAME,
  releaseVersion,
} from '../../base/composer/names.js';
import { type Dict, dict, optionalString, stringEntries } from '../../base/data.js';
import { asTufguardError, TufguardError } from '../../base/errors.js';
import { redact } from '../../base/urls.js';
import { isFromPackagist, type Lock, type LockEntry, referenceOf, requiredNames } from '../../lockfiles/composer.js';
import { type Guard, unsigned } from '../guard.js';
import { checkSize } from '../repository.js';
import type { Catalog } from './catalog.js';
import { callbacksIn, difference, EFFECTS, type Fields, LINKS, reachingOut } from './fields.js';
import { copyOf, requestedCommit, strayLocation } from './locations.js';
import { type Owner, ownerOf } from './ownership.js';
import { locateRepository, type Route, type Router } from './routing.js';
import type { ComposerSettings } from './settings.js';
import { declaredSource } from './sources.js';
import type { Admission, Verdict } from './verdict.js';
import { admitWithoutIndex } from './without-index.js';

/** What the gates need to know of a project. */
export interface LockContext extends ComposerSettings {
  readonly guard: Guard;
  readonly router: Router;
}

export interface LockOptions {
  /** Also hold dependencies against the index. */
  readonly deep?: boolean;
  /** Nothing was resolved, so an entry can do without its index. */
  readonly frozen?: boolean;
}

const describe = (url: string, type: string, reference: string | undefined): string =>
  `${redact(url)} (${type}${reference ? `, ${reference.slice(0, 100)}` : ''})`;

const TRUTHS = {
  signed: 'its signed index',
  packed: 'its signed archive, which stands in for an index that is not as signed',
  local: 'the composer.json in its folder',
};

const restore = (name: string): string =>
  `Find out who changed the lockfile. If the package changed instead, run "composer update ${name}".`;

/** Holds every entry of one lockfile against signed metadata. */
export class LockCheck {
  readonly #context: LockContext;
  readonly #lock: Lock;
  readonly #options: LockOptions;
  readonly #required: ReadonlySet<string>;

  constructor(context: LockContext, lock: Lock, options: LockOptions) {
    this.#context = context;
    this.#lock = lock;
    this.#options = options;
    this.#required = requiredNames(context.manifest, lock.entries);
  }

  async verdict(entry: LockEntry): Promise<Verdict> {
    try {
      this.#checkCallbacks(entry);
      const admission = await this.#admit(entry);
      if (this.#options.deep) this.#checkWanted(entry);
      return { entry, ...admission };
    } catch (error) {
      return { entry, error: asTufguardError(error).about(entry.id) };
    }
  }

  /** Whether a protected repository has the entry's name, and composer.json does not take it from elsewhere. */
  async belongsToSigner(entry: LockEntry): Promise<boolean> {
    const { router, declared, dir } = this.#context;
    return !declaredSource(declared, entry, dir) && (await ownerOf(router, entry.name, entry.version)) !== undefined;
  }

  async #admit(entry: LockEntry): Promise<Admission> {
    const { guard, router, declared, dir } = this.#context;
    const { name } = entry;
    const version = releaseVersion(entry.version);
    const origin = declaredSource(declared, entry, dir);
    if (origin?.local) return this.#admitLocal(entry, origin.local);
    if (name === PLUGIN_NAME) throw this.#wrongSource(entry, 'That is the plugin that this project commits.');

    const isJudged = origin === undefined && guard.policy.ruling(name, version).action === 'verify';
    const owner = isJudged ? ((await ownerOf(router, name, entry.version)) ?? this.#claimed(entry)) : undefined;
    if (!owner) {
      if (isJudged) await this.#checkStandIn(entry);
      await guard.admit({ name, version, source: this.#sourceOf(entry) });
      return {};
    }

    const { catalog, listed, mismatch } = owner;
    const { repository } = catalog;
    if (mismatch) return this.#admitWithoutIndex(entry, catalog, mismatch);
    if (!listed) throw unsigned(entry.id, repository.url);
    const { manifest } = listed;
    const isMetapackage = typeOf(manifest) === 'metapackage';
    const commit = requestedCommit(this.#context.manifests, entry);
    await this.#checkLocations(entry, manifest, catalog, commit);
    if (commit !== undefined && !referenceOf(dict(manifest.source ?? manifest.dist).reference)?.startsWith(commit)) {
      // composer.json asks for another commit than the one that is signed, as it might for a fork.
      await guard.admit({ name, version, source: `${(entry.source ?? entry.dist)?.url}#${commit}` });
      return {};
    }
    this.#compare(entry, manifest, EFFECTS, 'LOCK_MISMATCH');
    if (this.#options.deep) this.#compare(entry, manifest, LINKS, 'LOCK_DEPENDENCY');
    if (!isMetapackage && !hasArchive(manifest)) {
      await guard.admit({ name, version, source: entry.source?.url ?? '' });
      return {};
    }

    // All there is of a metapackage is its entry in the index.
    const path = isMetapackage ? listed.index : archiveTarget(name, entry.version);
    const target = await guard.admit({
      name,
      version,
      source: repository.url,
      signed: { repository, path, time: () => releaseTime(manifest) },
    });
    if (target) checkSize(target, 'archive');
    return { isSigned: true, archive: isMetapackage ? undefined : target, copy: copyOf(manifest) };
  }

  /** The project's own files are as trusted as its configuration. What the lockfile says of them is not. */
  #admitLocal(entry: LockEntry, local: Dict): Admission {
    // With another requirement, Composer would skip the plugin or install something ahead of it.
    const fields = entry.name === PLUGIN_NAME ? { ...EFFECTS, ...LINKS } : reachingOut(entry.manifest);
    this.#compare(entry, local, fields, 'LOCK_MISMATCH', 'local');
    const change = difference(EFFECTS, local, entry.manifest);
    if (!change) return {};
    this.#context.guard.report.warn(
      `${this.#lock.file} has another "${change.field}" for ${entry.name} than its folder, from which an install ` +
        `takes it. Run "composer update ${entry.name}".`,
    );
    return { current: Object.fromEntries(Object.keys(EFFECTS).map((field) => [field, local[field]])) };
  }

  async #admitWithoutIndex(entry: LockEntry, { repository }: Catalog, mismatch: TufguardError): Promise<Admission> {
    if (!this.#options.frozen) throw mismatch;
    return admitWithoutIndex(this.#context.guard, repository, entry, mismatch, (manifest) =>
      this.#compare(entry, manifest, EFFECTS, 'LOCK_MISMATCH', 'packed'),
    );
  }

  async #checkLocations(entry: LockEntry, manifest: Dict, catalog: Catalog, commit?: string): Promise<void> {
    const stray = await strayLocation(entry, manifest, catalog, commit);
    if (!stray) return;
    const { type, url, reference } = stray.signed;
    const where = typeof url === 'string' ? describe(url, String(type), referenceOf(reference)) : `no ${stray.kind}`;
    throw this.#wrongSource(
      entry,
      `That name belongs to ${catalog.repository.url}, which signs: ${where}`,
      stray.locked,
    );
  }

  /** Composer copies a repository's `options` into its entries, and uses them from there. */
  #checkCallbacks({ id, name, manifest }: LockEntry): void {
    const isDeclared = (callback: unknown): boolean =>
      this.#context.repositories.some(({ options }) =>
        callbacksIn(options).some((own) => isDeepStrictEqual(own, callback)),
      );
    const [option] = callbacksIn(manifest['transport-options']).find((callback) => !isDeclared(callback)) ?? [];
    if (option === undefined) return;
    throw new TufguardError('LOCK_MISMATCH', `${this.#lock.file} has Composer call a function as it downloads ${id}.`, {
      details: [`No repository has that "${option.slice(0, 100)}" among its options.`],
      hint: restore(name),
    });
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

  #wrongSource({ name, dist, source }: LockEntry, detail: string, location = dist ?? source): TufguardError {
    const from = location ? describe(location.url, location.type, location.reference) : 'nowhere';
    return new TufguardError('LOCK_SOURCE', `${this.#lock.file} takes ${name} from ${from}.`, {
      details: [detail],
      hint: restore(name),
    });
  }

  #compare(entry: LockEntry, truth: Dict, fields: Fields, code: string, kind: keyof typeof TRUTHS = 'signed'): void {
    const change = difference(fields, truth, entry.manifest);
    if (!change) return;
    const other = TRUTHS[kind];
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

/** The lock gate. Judges every entry and counts the verified ones, but prints no refusal. */
export async function judgeLock(context: LockContext, lock: Lock, options: LockOptions = {}): Promise<Verdict[]> {
  const check = new LockCheck(context, lock, options);
  const verdicts = await Promise.all(lock.entries.map((entry) => check.verdict(entry)));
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
