import { closeSync, openSync, readFileSync, readSync } from 'node:fs';
import {
  hasArchive,
  type IndexFile,
  indexWithout,
  linkNames,
  type Listed,
  parseIndex,
  releaseTime,
  typeOf,
} from '../../base/composer/index-file.js';
import { archiveTarget, isDevVersion, isName, releaseVersion } from '../../base/composer/names.js';
import { byPreference } from '../../base/composer/versions.js';
import { inBackground, memo } from '../../base/data.js';
import { codeOf, TufguardError, undefinedIfMissing } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { count } from '../../base/terminal.js';
import { redact } from '../../base/urls.js';
import type { LockEntry } from '../../lockfiles/composer.js';
import type { Target } from '../../tuf/client.js';
import { ContentCheck, strongestSri } from '../../tuf/hashes.js';
import type { Guard } from '../guard.js';
import { mismatchError } from '../verified-file.js';
import type { Catalog } from './catalog.js';
import type { Router } from './routing.js';
import { canUnpack, contentsOf } from './unpacked.js';

/** An index's bytes, or that there is none, or that Composer may fetch the URL itself. */
export type IndexAnswer = Buffer | 'missing' | 'direct';

/** Synchronous, because Composer waits for it with nothing else to do. Stops once the file is too long. */
function checkFile(file: string, target: Target): ContentCheck {
  const check = new ContentCheck(target);
  const buffer = Buffer.allocUnsafe(Math.min(target.length + 1, 1024 * 1024));
  const fd = openSync(file, 'r');
  try {
    for (let size; check.length <= target.length && (size = readSync(fd, buffer)) > 0;)
      check.update(buffer.subarray(0, size));
  } finally {
    closeSync(fd);
  }
  return check;
}

/** Gives Composer its indexes, and judges the archives that Composer downloads. */
export class FetchGate {
  readonly #guard: Guard;
  readonly #router: Router;
  readonly #filtered = new Map<IndexFile, Promise<Buffer>>();
  readonly #prefetched = new Set<string>();
  /** Versions that were left out of indexes, each with the reason. */
  readonly withheld = new Set<string>();
  /** Set if only the solver reads indexes, whose picks are looked up one by one. */
  onlySolves = false;

  constructor(guard: Guard, router: Router) {
    this.#guard = guard;
    this.#router = router;
  }

  /** The index to resolve from, without versions that are denied or too young. */
  index(catalog: Catalog, url: string): Promise<IndexAnswer> {
    const answer = async (): Promise<IndexAnswer> => {
      const name = await catalog.nameAt(url);
      const file = await this.#signedOrAllowed(catalog, url, name);
      if (this.#guard.level === 'audit') return file?.bytes ?? 'direct';
      if (file) return this.#filter(catalog, file);
      return name === undefined && (await catalog.isService(url)) ? 'direct' : 'missing';
    };
    return this.#guard.enforce(redact(url), answer, () => 'direct');
  }

  /** Whether the policy denies a version, for repositories whose indexes do not come through here. */
  withholds(name: string, normalized: string): boolean {
    const version = releaseVersion(normalized);
    if (this.#guard.level === 'audit' || this.#guard.policy.ruling(name, version).action !== 'deny') return false;
    this.withheld.add(`${name}@${version} (DENIED)`);
    return true;
  }

  /** Whether a listed version has no signed archive. If Composer `wanted` it, the user is told what they are missing. */
  isUnsigned({ repository }: Catalog, listed: Pick<Listed, 'name' | 'version'>, wanted: boolean): Promise<boolean> {
    const { level, policy, report } = this.#guard;
    const [name, version] = [listed.name, releaseVersion(listed.version)];
    const id = `${name}@${version}`;
    const lookUp = async (): Promise<boolean> => {
      if (level === 'audit' || policy.ruling(name, version).action !== 'verify') return false;
      if (await repository.find(archiveTarget(name, listed.version))) return false;
      this.withheld.add(`${id} (UNSIGNED)`);
      if (wanted) report.warn(`${id} is listed, but left out: ${repository.url} has revoked it, or not signed it yet.`);
      return true;
    };
    return this.#guard.enforce(id, lookUp, () => false);
  }

  /** Fetches the names' indexes, and those of their newest versions' dependencies, before Composer asks. */
  prefetch(names: Iterable<string>): void {
    for (const name of names) {
      if (this.#prefetched.has(name) || this.#prefetched.size >= LIMITS.prefetchedIndexes) continue;
      if (!isName(name)) continue;
      this.#prefetched.add(name);
      for (const route of this.#router.routes())
        if (route.catalog && route.serves(name)) inBackground(this.#prefetch(route.catalog, name));
    }
  }

  /**
   * Holds a file that Composer downloaded, or took from its cache, against the signed archive.
   * There is no file if the download was ended for passing the signed length.
   */
  archive({ id, dist }: LockEntry, target: Target, url: string, file: string | undefined): Promise<void> {
    const verify = (): Promise<void> => {
      let received = 'more bytes than that';
      if (file !== undefined) {
        const check = checkFile(file, target);
        const hashes = check.mismatch();
        // Now, since Composer is about to delete the file, and the tree gate would have to download it again.
        if (!hashes && dist && canUnpack(dist))
          inBackground(contentsOf(this.#guard.contents, target.hashes, dist.type, () => readFileSync(file)));
        if (!hashes) return Promise.resolve();
        if (check.length <= target.length) received = `${strongestSri(hashes)}  ${count(check.length, 'byte')}`;
      }
      this.#guard.report.verified.delete(id);
      throw mismatchError('archive', `${redact(url)}, or Composer's cached copy of it,`, target, received);
    };
    return this.#guard.enforce(id, verify, () => undefined);
  }

  /** Refuses a signed package that is about to be installed from anything but its verified archive. */
  bypassed(id: string, how: string): Promise<void> {
    this.#guard.report.verified.delete(id);
    const error = new TufguardError('SOURCE_INSTALL', `${id} would be installed from ${how}, which is not verified.`, {
      hint: 'Remove its folder in vendor/ and install without --prefer-source, or add an "allow" rule for it.',
    });
    return this.#guard.enforce(
      id,
      () => Promise.reject(error),
      () => undefined,
    );
  }

  /** An unsigned or altered index can give only the versions that an `allow` rule lets through unverified. */
  async #signedOrAllowed(catalog: Catalog, url: string, name: string | undefined): Promise<IndexFile | undefined> {
    const { policy, http } = this.#guard;
    if (name === undefined || !policy.may('allow', name)) return catalog.file(url);
    const signed = await catalog.file(url).catch((error: unknown) => {
      if (codeOf(error) !== 'INDEX_MISMATCH' || policy.may('verify', name)) throw error;
    });
    if (signed) return signed;
    const bytes = await http.bytes(url, { maxBytes: LIMITS.indexBytes }).catch(undefinedIfMissing);
    if (!bytes) return undefined;
    const file = parseIndex(bytes, redact(url));
    const others = [...file.packages.values()]
      .flat()
      .filter(
        (listed) => listed.name !== name || policy.ruling(name, releaseVersion(listed.version)).action !== 'allow',
      );
    return parseIndex(indexWithout(file, new Set(others)), redact(url));
  }

  #filter(catalog: Catalog, file: IndexFile): Promise<Buffer> {
    return memo(this.#filtered, file, async () => indexWithout(file, await this.#unwanted(catalog, file)));
  }

  #isTooYoung({ name, version: normalized, manifest }: Listed): boolean {
    const guard = this.#guard;
    const [version, time] = [releaseVersion(normalized), releaseTime(manifest)];
    // A branch that has only git is an unprotected source.
    const isSigned = hasArchive(manifest) || typeOf(manifest) === 'metapackage';
    if (!isSigned || guard.isOldEnough(name, version, time) || guard.policy.ruling(name, version).action !== 'verify')
      return false;
    const { code, details } = guard.tooYoung(name, version, time);
    this.withheld.add(`${name}@${version} (${[code, ...details].join(': ').replace(/\.$/, '')})`);
    return true;
  }

  async #unwanted(catalog: Catalog, file: IndexFile): Promise<Set<Listed>> {
    const unwanted = new Set<Listed>();
    const judge = async (versions: readonly Listed[]): Promise<void> => {
      for (const listed of versions)
        if (this.withholds(listed.name, listed.version) || this.#isTooYoung(listed)) unwanted.add(listed);
      if (this.onlySolves) return;
      // `require` and `outdated` take the newest release without solving, so that one must be signed.
      for (const listed of byPreference(versions.filter((other) => !unwanted.has(other)))) {
        if (isDevVersion(listed.version) || !hasArchive(listed.manifest)) break;
        if (!(await this.isUnsigned(catalog, listed, true))) break;
        unwanted.add(listed);
      }
    };
    await Promise.all([...file.packages.values()].map(judge));
    return unwanted;
  }

  async #prefetch(catalog: Catalog, name: string): Promise<void> {
    const url = await catalog.urlOf(name);
    const file = url === undefined ? undefined : await catalog.file(url);
    const versions = file?.packages.get(name) ?? [];
    for (const { manifest } of [versions[0], versions.at(-1)].filter((listed) => listed !== undefined))
      this.prefetch(linkNames(manifest.require));
  }
}
