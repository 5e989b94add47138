import semver from 'semver';
import { dict, memo, optionalString, own } from '../../base/data.js';
import { asTufguardError, TufguardError, usage } from '../../base/errors.js';
import { archiveTarget, isVersion, plainUrl, registrySpec, splitSpec } from '../../base/npm/names.js';
import { type Packument, pickVersion, withVersions } from '../../base/npm/packument.js';
import { inParallel } from '../../base/parallel.js';
import { redact } from '../../base/urls.js';
import type { LockEntry } from '../../lockfiles/lock.js';
import { versionRevoked } from '../asked/refusals.js';
import type { Holdings } from './holdings.js';
import { addedByYarn, installedWith } from './installed-with.js';
import type { Upstream, UpstreamVersion } from './upstream.js';

export interface SelectOptions {
  /** `name`, `name@version`, `name@range` or `name@tag`. */
  readonly packages?: readonly string[];
  /** Exact versions, as from a lockfile. Their dependencies are not followed. */
  readonly locked?: readonly Pick<LockEntry, 'name' | 'version' | 'integrity' | 'url'>[];
  /** Take every version of `packages` that matches, and not only the one that a manager would pick. */
  readonly allVersions?: boolean;
  /** Follow the dependencies of `packages`; true by default. */
  readonly dependencies?: boolean;
  /** Also the newer versions, tags and deprecations of all that is mirrored. */
  readonly refresh?: boolean;
}

export interface Selected extends UpstreamVersion {
  readonly time: string | undefined;
  readonly tags: readonly string[] | undefined;
}

interface Want {
  readonly range: string;
  /** `held` is a version that is mirrored, and `newer` what may follow one. Only Yarn asks for `yarn`, and npm for `pinned`. */
  readonly kind: 'named' | 'locked' | 'dependency' | 'optional' | 'yarn' | 'pinned' | 'held' | 'newer';
  readonly integrity?: string;
  readonly url?: string;
}

interface Context {
  readonly upstream: Upstream;
  readonly concurrency: number;
  readonly holdings: Holdings;
  shrinkwrapOf(version: Selected): Promise<Pick<LockEntry, 'name' | 'version'>[]>;
  progress(done: number, total: number): void;
}

/** The upstream tags that point at a version. With none, it may become `latest` unless it is ahead of upstream's. */
function tagsOf(index: Packument, version: string): string[] | undefined {
  const tags = Object.keys(index['dist-tags']).filter(
    (tag) => index['dist-tags'][tag] === version && /^[\w.~-]{1,128}$/.test(tag) && !semver.validRange(tag),
  );
  const isAhead = semver.satisfies(version, `>${index['dist-tags'].latest}`, { includePrerelease: true });
  return tags.length > 0 || isAhead ? tags : undefined;
}

/** Works out which versions to mirror. It goes level by level, so the result does not depend on the network's timing. */
export class Selection {
  readonly problems: TufguardError[] = [];
  readonly warnings: string[] = [];
  /** The `name@version`s that are wanted, and were published to the repository itself. */
  readonly published = new Set<string>();
  readonly #selected = new Map<string, Map<string, Selected>>();
  readonly #followed = new Set<Selected>();
  readonly #options: SelectOptions;
  readonly #context: Context;
  #next = new Map<string, Want[]>();

  constructor(options: SelectOptions, context: Context) {
    this.#options = options;
    this.#context = context;
    for (const spec of options.packages ?? []) {
      const [name, range = options.allVersions ? '*' : 'latest'] = splitSpec(spec);
      const wanted = registrySpec(name, range);
      if (!wanted) throw usage(`"${spec}" does not name a registry package.`, 'Write it like left-pad or @acme/ui@^2.');
      this.#want(wanted.name, { range: wanted.range, kind: 'named' });
    }
    for (const { name, version, integrity, url } of options.locked ?? []) {
      if (isVersion(version) && (url === undefined || /^https?:/.test(url))) {
        this.#want(name, { range: version, kind: 'locked', integrity, url });
      } else {
        this.#skip(name, url ?? version);
      }
    }
  }

  async run(): Promise<Selected[]> {
    if (this.#options.refresh) await this.#wantNewer();
    let [done, total] = [0, 0];
    while (this.#next.size > 0) {
      const level = this.#next;
      this.#next = new Map();
      total += level.size;
      // An index is dropped as soon as it is used: those of a large lockfile would not fit in memory together.
      await inParallel(level, this.#context.concurrency, async ([name, wants]) => {
        let index: Promise<Packument> | undefined;
        for (const want of wants.sort((a, b) => (a.range < b.range ? -1 : 1))) {
          const fetch = (): Promise<Packument> => (index ??= this.#context.upstream.index(name));
          await this.#resolve(name, want, fetch).catch((error) => this.#fail(name, want, asTufguardError(error)));
        }
        this.#context.progress(++done, total);
      });
    }
    return [...this.#selected.values()].flatMap((versions) => [...versions.values()]);
  }

  /** The newest of each line that is held, and `latest`. With `allVersions`, all that is newer than the oldest held. */
  async #wantNewer(): Promise<void> {
    for (const [name, versions] of await this.#context.holdings.mirrored()) {
      const lines = versions.flatMap((version) =>
        this.#options.allVersions ? `>${version}` : [`~${version}`, `^${version}`],
      );
      for (const range of new Set([...lines, 'latest'])) this.#want(name, { range, kind: 'newer' });
      for (const range of versions) this.#want(name, { range, kind: 'held' });
    }
  }

  #want(name: string, want: Want): void {
    memo(this.#next, name, () => []).push(want);
  }

  #skip(name: string, source: string): void {
    this.warnings.push(`${name} comes from ${redact(source)}, which is not the registry, and was left out.`);
  }

  #fail(name: string, { range, kind, url }: Want, error: TufguardError): void {
    const id = `${name}@${range}`;
    const isAbsent = error.code === 'NOT_FOUND';
    if (['newer', 'yarn', 'pinned'].includes(kind) && (isAbsent || error.code === 'VERSION_REVOKED')) return;
    if (isAbsent && kind === 'held') this.warnings.push(`${id} is no longer on the registry. It stays here.`);
    else if (isAbsent && kind === 'optional') this.warnings.push(`${id} is optional and not on the registry.`);
    else if (isAbsent && url !== undefined && !this.#isUsual(url, name, range)) this.#skip(name, url);
    else if (!this.problems.some(({ subject }) => subject === id)) this.problems.push(error.about(id));
  }

  #isUsual(url: string, name: string, version: string): boolean {
    return (
      plainUrl(url).endsWith(`/${archiveTarget(name, version)}`) ||
      url.startsWith(this.#context.upstream.registryOf(name))
    );
  }

  async #resolve(name: string, want: Want, fetch: () => Promise<Packument>): Promise<void> {
    const known = memo(this.#selected, name, () => new Map<string, Selected>());
    const ours = want.kind === 'named' ? undefined : await this.#context.holdings.published(name);
    const version = ours && pickVersion(ours, want.range);
    if (version !== undefined) return void this.published.add(`${name}@${version}`);
    // Nobody chose these names, so a namesake must not get in among our own versions.
    if (ours && this.#options.refresh && want.kind !== 'locked') {
      return void this.warnings.push(`${name}@${want.range} was left out, since ${name} is published here.`);
    }
    if (want.kind === 'dependency' || want.kind === 'optional' || want.kind === 'yarn') {
      const enough = known.get(semver.maxSatisfying([...known.keys()], want.range, true) ?? '');
      if (enough) return this.#follow(enough);
    }
    const index = await fetch();
    for (const version of await this.#versionsFor(index, want)) {
      const manifest = index.versions[version];
      if (!manifest) continue;
      const { url, integrity } = want;
      const isListed = plainUrl(url ?? '') === plainUrl(optionalString(manifest.dist.tarball) ?? '');
      if (url !== undefined && !isListed && !this.#isUsual(url, name, version)) return this.#skip(name, url);
      const time = optionalString(own(dict(index.time), version));
      const selected = memo(known, version, () => ({
        name,
        version,
        manifest,
        time,
        tags: tagsOf(index, version),
        locked: [],
      }));
      if (integrity !== undefined) selected.locked.push(integrity);
      if (manifest._hasShrinkwrap === true && want.kind !== 'locked' && want.kind !== 'held')
        await this.#followShrinkwrap(selected);
      if (want.kind !== 'locked' && want.kind !== 'held') this.#follow(selected);
    }
  }

  /** A range passes over revoked versions, as a client's resolution would. */
  async #versionsFor(index: Packument, { range, kind }: Want): Promise<string[]> {
    const every =
      (kind === 'named' || kind === 'newer') && this.#options.allVersions && semver.validRange(range, true) !== null;
    const versions = { ...index.versions };
    const next = (): string | undefined => {
      if (every)
        return Object.keys(versions).find((version) => range === '*' || semver.satisfies(version, range, true));
      return kind === 'locked' ? own(versions, range) && range : pickVersion(withVersions(index, versions), range);
    };
    const found: string[] = [];
    let revoked: string | undefined;
    for (let version = next(); version !== undefined && (every || found.length === 0); version = next()) {
      delete versions[version];
      if (await this.#context.holdings.isRevoked(index.name, version)) revoked = version;
      else found.push(version);
    }
    if (found.length > 0) return found;
    if (revoked !== undefined) throw versionRevoked(`${index.name}@${revoked}`);
    const message = `${this.#context.upstream.registryOf(index.name)} has no such version.`;
    throw new TufguardError('NOT_FOUND', message, { hint: 'Check the version, and the registry given with --from.' });
  }

  /** npm installs the versions that a package's own lockfile pins, whatever its ranges would pick. */
  async #followShrinkwrap(selected: Selected): Promise<void> {
    if (this.#options.dependencies === false || this.#followed.has(selected)) return;
    for (const { name, version } of await this.#context.shrinkwrapOf(selected))
      this.#want(name, { range: version, kind: 'pinned' });
  }

  #follow(selected: Selected): void {
    if (this.#options.dependencies === false || this.#followed.has(selected)) return;
    this.#followed.add(selected);
    const { manifest } = selected;
    for (const { name, spec } of addedByYarn(manifest)) {
      const wanted = registrySpec(name, spec);
      if (wanted) this.#want(wanted.name, { range: wanted.range, kind: 'yarn' });
    }
    for (const { name, spec, optional } of installedWith(manifest)) {
      const wanted = registrySpec(name, spec);
      if (wanted) this.#want(wanted.name, { range: wanted.range, kind: optional ? 'optional' : 'dependency' });
      else this.#skip(name, spec);
    }
  }
}
