/** Works out which versions of Composer packages to mirror. */
import { isDevVersion, isName, lowerCase, normalizeVersion, releaseVersion } from '../../base/composer/names.js';
import { byPreference, compareVersions, isStable, satisfies } from '../../base/composer/versions.js';
import { type Dict, dict, isDict, memo, stringEntries } from '../../base/data.js';
import { asTufguardError, TufguardError, usage } from '../../base/errors.js';
import { inParallel } from '../../base/parallel.js';
import { atCommit } from '../../guard/composer/locations.js';
import { declaredSource } from '../../guard/composer/sources.js';
import { type LockEntry, referenceOf } from '../../lockfiles/composer.js';
import { versionRevoked } from '../asked/refusals.js';
import type { ComposerUpstream, Offered } from './composer-upstream.js';

export interface Chosen extends Offered {
  readonly locked?: LockEntry;
  /** It is an earlier commit of a branch than the one that upstream lists. */
  readonly isEarlier?: boolean;
}

/** What the mirror has of a name. Without an origin, it is a package of the repository's own. */
export interface Held {
  readonly origin: string | undefined;
  readonly versions: ReadonlyMap<string, Dict>;
}

interface Context {
  readonly upstream: ComposerUpstream;
  readonly concurrency: number;
  readonly allVersions: boolean;
  readonly dependencies: boolean;
  held(name: string): Promise<Held | undefined>;
  isRevoked(offered: Offered): Promise<boolean>;
  progress(done: number, total: number): void;
}

export const commitOf = (manifest: Dict): string | undefined =>
  referenceOf(dict(manifest.dist ?? manifest.source).reference);

/** A branch at a lockfile's commit, if upstream's URL says where that commit's archive is. */
function atLockedCommit(offered: Offered, commit: string): Offered | undefined {
  const { dist, source } = offered.manifest;
  if (!isDevVersion(offered.version) || !/^[a-f\d]{7,40}$/.test(commit) || !isDict(dist)) return undefined;
  const url = atCommit(String(dist.url), commit);
  if (url === dist.url) return undefined;
  const moved = {
    dist: { ...dist, url, reference: commit, shasum: '' },
    source: source && { ...source, reference: commit },
  };
  return { ...offered, manifest: { ...offered.manifest, ...moved } };
}

/** It goes level by level, and through a name's wants in order, so the result does not depend on timing. */
export class ComposerSelection {
  readonly problems: TufguardError[] = [];
  readonly warnings: string[] = [];
  readonly #context: Context;
  readonly #chosen = new Map<string, Map<string, Chosen>>();
  #next = new Map<string, Map<string, () => Promise<void>>>();

  constructor(context: Context) {
    this.#context = context;
  }

  /** Exactly that version, without its dependencies. */
  lock(entry: LockEntry): void {
    const { declared, dir } = this.#context.upstream.settings;
    if (entry.dist?.type === 'path') return;
    if (declaredSource(declared, entry, dir))
      this.warnings.push(`${entry.id} comes from no Composer repository, and was left out.`);
    else this.#want(entry.name, `0 ${entry.version} ${commitOf(entry.manifest)}`, entry.id, () => this.#locked(entry));
  }

  /** `vendor/name`, with an optional constraint after `:` or `@`. */
  name(spec: string): void {
    const [, written = '', constraint = '*'] = /^([^:@=\s]*)(?:[:@=\s](.+))?$/s.exec(spec) ?? [];
    const name = lowerCase(written);
    if (!isName(name)) throw usage(`"${spec}" does not name a package.`, 'Write it like psr/log or psr/log:^3.');
    this.#want(name, `1 ${constraint}`, `${name}@${constraint}`, () => this.#named(name, constraint));
  }

  /** The newest release of each minor and major version that is held, and of all. Branches stay where they are. */
  refresh(name: string): void {
    this.#want(name, '2', name, async () => {
      const held = [...((await this.#context.held(name))?.versions.keys() ?? [])].filter((one) => !isDevVersion(one));
      const offered = byPreference(await this.#offered(name)).filter(({ version }) => !isDevVersion(version));
      for (const same of offered.filter(({ version }) => held.includes(version))) this.#choose(same);
      for (const version of held) {
        const newer = offered.filter(
          (other) => compareVersions(other.version, version) > 0 && (isStable(other.version) || !isStable(version)),
        );
        const [major, minor] = version.split('.');
        for (const line of [`${major}.${minor}.`, `${major}.`, '']) {
          const inLine = newer.filter((other) => other.version.startsWith(line));
          await this.#take(inLine, this.#context.allVersions);
        }
      }
    });
  }

  async run(): Promise<Chosen[]> {
    let [done, total] = [0, 0];
    while (this.#next.size > 0) {
      const level = this.#next;
      this.#next = new Map();
      total += level.size;
      await inParallel(level.values(), this.#context.concurrency, async (wants) => {
        for (const key of [...wants.keys()].sort()) await wants.get(key)?.();
        this.#context.progress(++done, total);
      });
    }
    return [...this.#chosen.values()].flatMap((versions) => [...versions.values()]);
  }

  #want(name: string, key: string, id: string, resolve: () => Promise<void>): void {
    const attempt = async (): Promise<void> => {
      const held = await this.#context.held(name);
      // Whoever takes that name upstream must not add to it.
      if (held && held.origin === undefined)
        this.warnings.push(`${name} is this repository's own, and is not mirrored.`);
      else await resolve();
    };
    const wants = memo(this.#next, name, () => new Map<string, () => Promise<void>>());
    wants.set(key, () => attempt().catch((error) => void this.problems.push(asTufguardError(error).about(id))));
  }

  async #offered(name: string, wanted?: string): Promise<Offered[]> {
    return this.#context.upstream.versions(name, wanted, (await this.#context.held(name))?.origin);
  }

  #isLeftToUpstream({ from }: Offered): boolean {
    if (!this.#context.upstream.isSigned(from)) return false;
    this.warnings.push(`The packages of ${from.url} were left out, since the project verifies that repository itself.`);
    return true;
  }

  #choose(chosen: Chosen): boolean {
    const versions = memo(this.#chosen, chosen.name, () => new Map<string, Chosen>());
    if (versions.has(chosen.version)) return false;
    versions.set(chosen.version, chosen);
    return true;
  }

  async #locked(locked: LockEntry): Promise<void> {
    const { name, version } = locked;
    const commit = commitOf(locked.manifest);
    const signed = (await this.#context.held(name))?.versions.get(version);
    const listed = (await this.#offered(name, version)).find((offered) => offered.version === version);
    if (!listed && signed && commitOf(signed) === commit)
      return void this.warnings.push(`${locked.id} is signed, but upstream no longer lists it.`);
    if (!listed) throw notListed(name);
    if (this.#isLeftToUpstream(listed)) return;
    if (await this.#context.isRevoked(listed)) throw versionRevoked(locked.id);
    const isEarlier = commitOf(listed.manifest) !== commit;
    const offered = isEarlier ? atLockedCommit(listed, commit ?? '') : listed;
    const rival = this.#chosen.get(name)?.get(version);
    if (offered && !rival) return void this.#choose({ ...offered, locked, isEarlier });
    const other = rival ? 'another lockfile' : listed.from.url;
    throw new TufguardError('LOCK_SOURCE', `The lockfile has another commit of it than ${other}.`, {
      details: [`locked ${commit}`, `other  ${commitOf((rival ?? listed).manifest)}`],
      hint: `It was not signed. Find out who moved the version; if that was honest, run "composer update ${name}".`,
    });
  }

  async #named(name: string, constraint: string): Promise<void> {
    if (await this.#take(await this.#matching(name, constraint), this.#context.allVersions)) return;
    throw notListed(name);
  }

  async #matching(name: string, constraint: string): Promise<Offered[]> {
    const takesBranches = /dev/i.test(constraint);
    const offered = await this.#offered(name, normalizeVersion(constraint));
    return byPreference(offered).filter(
      ({ version }) => (takesBranches || !isDevVersion(version)) && satisfies(version, constraint),
    );
  }

  /** Takes the first that was not revoked, or all, with what they require. False if there is none. */
  async #take(candidates: readonly Offered[], all: boolean): Promise<boolean> {
    let found = false;
    for (const offered of candidates) {
      if (this.#isLeftToUpstream(offered)) return true;
      if (await this.#context.isRevoked(offered)) continue;
      found = true;
      if (this.#choose(offered) && this.#context.dependencies) this.#follow(offered);
      if (!all) break;
    }
    return found;
  }

  #follow(parent: Offered): void {
    for (const [written, range] of stringEntries(parent.manifest.require)) {
      const [name, constraint] = [lowerCase(written), range === 'self.version' ? parent.version : range];
      if (!isName(name)) continue;
      this.#want(name, `3 ${constraint}`, `${name}@${constraint}`, async () => {
        const have = [this.#chosen.get(name), (await this.#context.held(name))?.versions];
        if (have.some((versions) => [...(versions?.keys() ?? [])].some((one) => satisfies(one, constraint)))) return;
        if (await this.#take(await this.#matching(name, constraint), false)) return;
        const id = `${parent.name}@${releaseVersion(parent.version)}`;
        this.warnings.push(
          `${id} requires ${name} ${constraint}, which is not listed; another package may provide it.`,
        );
      });
    }
  }
}

function notListed(name: string): TufguardError {
  return new TufguardError('NOT_FOUND', `No upstream repository lists such a version of ${name}.`, {
    hint: 'Check the version, and the repositories in composer.json or the one given with --from.',
  });
}
