import { basename } from 'node:path';
import { type Dict, dict, memo, optionalString } from '../../base/data.js';
import { asTufguardError, TufguardError } from '../../base/errors.js';
import { isName, isOnSomeRegistry, isVersion, plainUrl, registrySpec } from '../../base/npm/names.js';
import { dependenciesOf, hasBundle } from '../../base/npm/packument.js';
import { isSameSource, localPath } from '../../base/npm/sources.js';
import { redact } from '../../base/urls.js';
import { isHiddenFolder, type Lock, type LockEdge, type LockEntry, unreadableLock } from '../../lockfiles/lock.js';
import { strongestSri, toSri } from '../../tuf/hashes.js';
import { isWithdrawal } from '../guard.js';
import type { SignedArchive } from '../signing.js';
import { signerOf } from '../verified-file.js';
import { allowsEdge, plainSpec, specsOf, wrongEdge } from './edges.js';
import type { FetchGate, PackageId } from './fetch-gate.js';
import { checkPatches } from './lock-patches.js';
import type { Declaration } from './manifests.js';
import { tarIntegrity } from './tar-digest.js';

export interface LockProblem {
  readonly entry: LockEntry | undefined;
  readonly error: TufguardError;
}

export interface LockOptions {
  /** Also hold each dependency's version against the range that was signed. */
  readonly deep?: boolean;
  /** Dependencies that the command adds, which no manifest declares yet. */
  readonly adding?: readonly Pick<Declaration, 'name' | 'spec' | 'dir'>[];
  /** Judge only these entries. The others still count as their dependants. */
  readonly only?: (entry: LockEntry) => boolean;
  /** The entries are a passing part of a tree, and not worth a receipt. */
  readonly isPart?: boolean;
  /** Judge only the dependencies that the entries claim. */
  readonly claimsOnly?: boolean;
}

/** One folder of node_modules, or of a scope in it. */
const FOLDER = /^(@[^\\/]+\/)?(?!\.\.?$)[^\\/]+$/;
const RESTORE = 'Find out who changed the lockfile. Restore it, or delete the entry and install again.';
const MOVE = 'The digest is the signed one. Run "tufguard protect --update", which moves such URLs to the registry.';

/** Holds every entry of one lockfile against signed metadata. */
class LockCheck {
  readonly #gate: FetchGate;
  readonly #lock: Lock;
  readonly #options: LockOptions;
  /** The entries that are signed and pass. */
  readonly verified = new Set<LockEntry>();
  readonly #byName = new Map<string, Declaration[]>();

  constructor(gate: FetchGate, lock: Lock, options: LockOptions) {
    this.#gate = gate;
    this.#lock = lock;
    this.#options = options;
  }

  async problems(): Promise<LockProblem[]> {
    const attempt = (entry: LockEntry | undefined, subject: string, work: Promise<void>): Promise<LockProblem[]> =>
      work.then(
        () => [],
        (error) => [{ entry, error: asTufguardError(error).about(subject) }],
      );
    const entries = this.#lock.entries
      .filter(this.#options.only ?? (() => true))
      .map((entry) => attempt(entry, `${entry.name}@${entry.version}`, this.#check(entry)));
    const roots = (this.#options.deep ? (this.#lock.roots ?? []) : []).map(([name, edge]) =>
      attempt(
        undefined,
        name,
        Promise.resolve().then(() => this.#checkRoot(name, edge)),
      ),
    );
    const claims = (this.#lock.specs ?? []).map((claim) =>
      attempt(undefined, claim.name, this.#checkSpecs({ specs: [{ ...claim, mayStand: true }] })),
    );
    return (await Promise.all([...entries, ...roots, ...claims])).flat();
  }

  async #check(entry: LockEntry): Promise<void> {
    if (this.#options.claimsOnly) return this.#checkSpecs(entry);
    const { guard, router } = this.#gate;
    const { name, version, url } = entry;
    const folders = [...(entry.aliases ?? []), ...(url === undefined ? [name] : [])];
    const path = folders.find((folder) => !FOLDER.test(folder));
    if (path !== undefined) throw unreadableLock(this.#lock.file, `"${path}" is a path, not a name`);
    const hidden = folders.find((folder) => isHiddenFolder(folder) && !this.#isOwnName(folder));
    if (hidden !== undefined) throw unreadableLock(this.#lock.file, `"${hidden}" is a hidden folder, not a name`);
    // Where folders ignore case, `@ACME/a` lands on `@acme/a`.
    const guarded = (entry.aliases ?? [name]).filter(
      (alias) => router.route(alias).repository ?? router.route(alias.toLowerCase()).repository,
    );
    if (await this.#isBundled(entry)) return;
    await this.#checkSpecs(entry);
    if (entry.patches?.length) {
      const declared = [...this.#gate.declarations(), ...(this.#options.adding ?? [])];
      await checkPatches(this.#lock, entry, declared, (id) => this.#manifestOf(id));
    }

    if (url !== undefined && !(await this.#isRegistryArchive(entry, url))) {
      const locked = { url, dir: this.#lock.dir };
      for (const alias of guarded) {
        if (guard.policy.ruling(alias).action === 'allow') continue;
        await this.#needDeclared(
          alias,
          redact(url),
          ({ spec, dir }) =>
            spec.startsWith(`${entry.prefix ?? ' '}:`)
              ? registrySpec(alias, plainSpec(spec, entry))?.name === name
              : isSameSource(locked, plainSpec(spec, entry), dir),
          entry,
        );
      }
      // The project's own files are as trusted as its configuration.
      if (localPath(url, this.#lock.dir) !== undefined) return;
      // Bun locks no version for a URL, even for that of a signed archive.
      const id = router.protectedAt(url);
      if (id) return this.#checkByUrl(entry, id);
      const { registry } = router.route(name);
      await guard.admit({ name, version, source: guarded.length === 0 && url.startsWith(registry) ? registry : url });
      return;
    }

    const target = await this.#gate.admit(entry);
    if (!target) {
      // An alias must not put an unverified package where a protected one belongs.
      for (const alias of guarded.filter((other) => other !== name || !router.route(name).repository)) {
        await this.#needDeclared(
          alias,
          `${name}@${version}`,
          ({ spec }) => registrySpec(alias, plainSpec(spec, entry))?.name === name,
        );
      }
      return;
    }
    if (!this.#lock.withoutIntegrity) await this.#checkIntegrity(entry, target);
    const isIndexSigned = router.route(name).source?.signsIndexes;
    if (!isIndexSigned) {
      await this.#checkAliases(entry);
      await this.#gate.checkIndexEntry(entry, target);
    }
    if (this.#options.deep || !isIndexSigned) await this.#checkEdges(entry);
    this.verified.add(entry);
  }

  async #checkByUrl({ name, scripts }: LockEntry, id: PackageId): Promise<void> {
    const target = await this.#gate.admit(id);
    if (!target || !scripts) return;
    const signed = dict((await this.#gate.contents(id, target)).manifest.scripts);
    if (Object.entries(scripts).some(([event, command]) => signed[event] !== command))
      throw unreadableLock(this.#lock.file, `it gives ${name} an install script that its archive does not have`);
  }

  /** Where npm's signature is all it takes, anyone's package is signed. It must not stand in for one that the project asks for. */
  async #checkAliases(entry: LockEntry): Promise<void> {
    const { name, version, aliases = [name] } = entry;
    for (const alias of aliases) {
      const asked = this.#declared(alias).map(({ spec }) => registrySpec(alias, plainSpec(spec, entry))?.name ?? alias);
      // Other packages' edges are checked themselves, if the lockfile says where they lead.
      const isBlind = alias !== name && this.#lock.entries.some(({ edges }) => edges?.has(alias) && !edges.get(alias));
      if (!isBlind && asked.every((real) => real === name)) continue;
      await this.#needDeclared(
        alias,
        `${name}@${version}`,
        ({ spec }) => (registrySpec(alias, plainSpec(spec, entry))?.name ?? alias) === name,
      );
    }
  }

  /**
   * Which package each edge leads to. Only `deep` looks at its version too: after an override is removed, the lockfile
   * that the next install starts from is out of range, and honest.
   */
  async #checkEdges(entry: LockEntry): Promise<void> {
    if (!entry.edges?.size) return;
    const { deep = false } = this.#options;
    const manifest = await this.#manifestOf(entry);
    for (const [name, edge] of entry.edges) {
      const specs = specsOf(entry.name, manifest, name);
      // An override may redirect any edge, and a peer takes what the project has under its name.
      const projects = this.#declared(name).filter(
        ({ kind }) => kind === 'substitute' || !deep || specs.some(({ optional }) => optional),
      );
      if ([...specs, ...projects].some((spec) => allowsEdge(spec, name, edge, deep))) continue;
      if (edge && specs.length > 0 && this.#isUrlSource(edge)) continue;
      throw wrongEdge(this.#lock.file, `${entry.name}@${entry.version}`, name, edge, specs);
    }
  }

  /** Whether an edge leads to an archive from a URL, which has a version too and is judged by its own entry. */
  #isUrlSource({ name, version }: PackageId): boolean {
    const { router } = this.#gate;
    const found = this.#lock.entries.filter((entry) => entry.name === name && entry.version === version);
    const isElsewhere = ({ url }: LockEntry): boolean => url !== undefined && !router.isUsualUrl(name, version, url);
    return router.route(name).source?.signsIndexes === false && found.length > 0 && found.every(isElsewhere);
  }

  /** Whether a manifest has this name. A workspace without one goes by its folder's. */
  #isOwnName(name: string): boolean {
    const isFolderOf = ({ kind, dir }: Declaration): boolean => kind === 'workspace' && basename(dir) === name;
    return this.#declared(name).length > 0 || this.#gate.declarations().some(isFolderOf);
  }

  #declared(name: string): Declaration[] {
    return memo(this.#byName, name, () => {
      const adding = (this.#options.adding ?? []).map((added) => ({
        ...added,
        optional: true,
        kind: 'dependency' as const,
      }));
      return [...this.#gate.declarations(), ...adding].filter((declaration) => declaration.name === name);
    });
  }

  /** Undefined if nothing signed says what the entry declares. */
  async #manifestOf({ name, version, url }: Pick<LockEntry, 'name' | 'version' | 'url'>): Promise<Dict | undefined> {
    const { router } = this.#gate;
    // A git or file source may have a private name, which is not asked about.
    const isElsewhere =
      url !== undefined && !router.route(name).source?.signsIndexes && !router.isUsualUrl(name, version, url);
    return isElsewhere ? undefined : this.#gate.manifest({ name, version });
  }

  /** A claim to be bundled counts only if it names no source of its own, and what the parent signed bears it out. */
  async #isBundled({ bundledIn: parent, url }: LockEntry): Promise<boolean> {
    if (!parent || url !== undefined) return false;
    const signed = await this.#manifestOf(parent);
    // A parent that is not signed is judged itself, and could hold anything.
    return !signed || hasBundle(signed, parent.bundles);
  }

  /** A claimed dependency that has no entry yet is fetched from wherever the claim says. */
  async #checkSpecs({ specs = [] }: Pick<LockEntry, 'specs'>): Promise<void> {
    const { guard, router } = this.#gate;
    for (const { name, spec, mayStand } of specs) {
      const wanted = registrySpec(name, spec);
      if (!router.route(name).repository || (wanted && router.route(wanted.name).repository)) continue;
      const isOverridden = this.#gate
        .declarations()
        .some((other) => other.name === name && other.kind === 'substitute' && other.spec !== spec);
      if ((isOverridden && !mayStand) || guard.policy.ruling(name).action === 'allow') continue;
      await this.#needDeclared(
        name,
        redact(spec),
        (by) => by.spec === spec || isSameSource({ url: spec, dir: this.#lock.dir }, by.spec, by.dir),
      );
    }
  }

  /** Whether the URL is where the entry's registry keeps that name and version. */
  async #isRegistryArchive(entry: LockEntry, url: string): Promise<boolean> {
    const { name, version } = entry;
    if (!/^https?:/i.test(url) || !isName(name) || !isVersion(version)) return false;
    const { router } = this.#gate;
    if (router.isUsualUrl(name, version, url)) return true;
    const { home, registry } = router.route(name);
    const listed = optionalString(dict((await this.#manifestOf(entry))?.dist).tarball);
    return listed !== undefined && [listed, listed.replace(registry, home)].map(plainUrl).includes(plainUrl(url));
  }

  /** Whether the entry is the signed archive on another registry, as after a merge from before `protect`. */
  async #isOnlyMoved(entry: LockEntry): Promise<boolean> {
    if (!isOnSomeRegistry(entry.name, entry.version, entry.url ?? '')) return false;
    const signing = this.#gate.router.route(entry.name).source?.signing(entry);
    const target = await signing?.archive().catch(() => undefined);
    return target !== undefined && entry.integrity === strongestSri(target.hashes);
  }

  /** Throws unless the project, or the signed index of a package that depends on `name`, asks for this source. */
  async #needDeclared(
    name: string,
    source: string,
    asks: (by: { spec: string; dir: string }) => boolean,
    entry?: LockEntry,
  ): Promise<void> {
    if (this.#declared(name).some(asks)) return;
    for (const parent of this.#lock.entries.filter(({ edges }) => edges?.has(name))) {
      // A withdrawn parent vouches for nothing. Its refusal must not stand in for ours, since an update lets that be.
      const manifest = await this.#manifestOf(parent).catch((cause) => {
        if (!isWithdrawal(asTufguardError(cause))) throw cause;
        return undefined;
      });
      // A package's `file:` dependency is relative to its own folder.
      const into = entry?.linksInto;
      const dir = into?.name === parent.name && into.version === parent.version ? into.dir : this.#lock.dir;
      if (dependenciesOf(manifest).some((other) => other.name === name && asks({ spec: other.spec, dir }))) return;
    }
    throw new TufguardError('LOCK_SOURCE', `${this.#lock.file} takes ${name} from ${source}.`, {
      details: [
        `That name belongs to ${this.#gate.router.route(name).home}, and no manifest or signed index asks for this source.`,
      ],
      hint: entry && (await this.#isOnlyMoved(entry)) ? MOVE : RESTORE,
    });
  }

  /** Managers accept bytes that match any one digest of an `integrity`, so every one must be signed. */
  async #checkIntegrity(entry: LockEntry, target: SignedArchive): Promise<void> {
    if (entry.unpinned) return;
    const signed = Object.entries(target.hashes).map(([algorithm, hex]) => toSri(algorithm, hex));
    const locked = entry.integrity?.split(/\s+/).filter(Boolean) ?? [];
    if (locked.some((digest) => digest.startsWith('sha1-'))) {
      const shasum = await this.#gate.sha1(entry, target);
      if (shasum) signed.push(toSri('sha1', shasum));
    }
    if (this.#lock.pinsTars && locked.some((digest) => !signed.includes(digest)))
      signed.push(await tarIntegrity(this.#gate, entry, target));
    if (locked.length > 0 && locked.every((digest) => signed.includes(digest))) return;
    const id = `${entry.name}@${entry.version}`;
    throw new TufguardError(
      'LOCK_MISMATCH',
      `${this.#lock.file} does not lock ${id} to the archive that ${signerOf(target)} signed.`,
      {
        details: [`signed ${strongestSri(target.hashes)}`, `locked ${locked.join(' ') || 'no integrity'}`],
        hint: locked.length > 0 ? RESTORE : 'Delete the entry and install again, so that the manager records a digest.',
      },
    );
  }

  #checkRoot(name: string, edge: LockEdge): void {
    const specs = this.#declared(name);
    if (!specs.some((spec) => allowsEdge(spec, name, edge, true)))
      throw wrongEdge(this.#lock.file, 'the project', name, edge, specs);
  }
}

/**
 * The lock gate. Returns every problem, and reports none. A receipt covers the signed entries at their usual URLs.
 * The others are few or cheap, and depend on the disk or have something to tell, so they are judged each time.
 */
export async function findLockProblems(gate: FetchGate, lock: Lock, options: LockOptions = {}): Promise<LockProblem[]> {
  const { deep, adding, only = () => true, isPart } = options;
  const { entries, dir, withoutIntegrity, pinsTars } = lock;
  // A new field of Lock does not compile until it is here. `file` only labels, and `roots` and `specs` are judged each time.
  const inputs = { entries, dir, withoutIntegrity, pinsTars } satisfies Record<
    Exclude<keyof Lock, 'file' | 'roots' | 'specs'>,
    unknown
  >;
  const verdict = isPart ? undefined : await gate.verdicts.lookFor<number[]>([inputs, deep, adding]);
  const places = new Set(verdict?.value);
  const known = new Set(
    entries.filter((entry, i) => places.has(i) && only(entry) && !gate.hasUnsignedIndex(entry.name)),
  );
  const check = new LockCheck(gate, lock, { ...options, only: (entry) => only(entry) && !known.has(entry) });
  const problems = await check.problems();
  for (const { name, version } of [...known, ...check.verified]) gate.guard.report.verified.add(`${name}@${version}`);
  const isPlain = ({ name, version, url, patches }: LockEntry): boolean =>
    !patches?.length && (url === undefined || gate.router.isUsualUrl(name, version, url));
  const proven = entries.flatMap((entry, i) => (check.verified.has(entry) && isPlain(entry) ? i : []));
  if (proven.length > places.size) await verdict?.keep(proven);
  return problems;
}
