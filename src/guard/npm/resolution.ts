import compare from 'semver/functions/compare.js';
import valid from 'semver/functions/valid.js';
import { dict, inBackground, memo, optionalString, own } from '../../base/data.js';
import type { TufguardError } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { archiveTarget, registrySpec } from '../../base/npm/names.js';
import { originOf, whyWithheld } from '../../base/npm/origin.js';
import {
  dependenciesOf,
  hasBundle,
  type Manifest,
  type Packument,
  pickVersion,
  withVersions,
} from '../../base/npm/packument.js';
import { isOffRegistry } from '../../base/npm/sources.js';
import { strongestSri } from '../../tuf/hashes.js';
import { type Guard, unsigned } from '../guard.js';
import type { Declaration } from './manifests.js';
import type { Router } from './routing.js';

/** What the fetch gate lends to resolution. */
interface Indexes {
  readonly guard: Guard;
  readonly router: Router;
  declarations(): Declaration[];
  signedIndex(name: string): Promise<Packument | undefined>;
  upstreamIndex(name: string): Promise<Packument | undefined>;
}

/** The newest release up to `latest`. A later one may be on another tag, which nobody asked for. */
function fallbackFor(latest: string, versions: readonly string[]): string | undefined {
  const older = versions.filter((version) => valid(version) && valid(latest) && compare(version, latest) < 0);
  return older
    .filter((version) => !version.includes('-'))
    .sort(compare)
    .at(-1);
}

/** Decides which versions a manager may choose from, and says why if that leaves it none. */
export class Resolution {
  readonly #gate: Indexes;
  /** The ranges that each name is known to be wanted at, and whether the install needs that range. */
  readonly #wanted = new Map<string, Map<string, boolean>>();
  readonly #prefetched = new Set<string>();

  constructor(gate: Indexes) {
    this.#gate = gate;
  }

  want(dependency: string, spec: string, needed: boolean): void {
    const wanted = registrySpec(dependency, spec);
    if (!wanted || !this.#gate.router.route(wanted.name).repository) return;
    const { name, range } = wanted;
    const ranges = memo(this.#wanted, name, () => new Map<string, boolean>());
    const isNew = !ranges.has(range);
    ranges.set(range, needed || (ranges.get(range) ?? false));
    if (isNew && this.#wanted.size <= LIMITS.prefetchedIndexes) inBackground(this.#prefetch(name, range, needed));
  }

  /** The index without denied, revoked and too young versions. */
  async filteredIndex(name: string): Promise<Packument | undefined> {
    const gate = this.#gate;
    const { policy } = gate.guard;
    const { repository, source } = gate.router.route(name);
    const outage = policy.may('verify', name) ? await this.#supplyWanted(name) : undefined;
    const [signed, upstream] = await Promise.all([
      policy.may('verify', name) || policy.may('deny', name) ? gate.signedIndex(name) : undefined,
      !repository || policy.may('allow', name) ? gate.upstreamIndex(name) : undefined,
    ]);
    const base = signed ?? upstream ?? (await gate.signedIndex(name));
    if (!base) return undefined;
    const versions: Record<string, Manifest> = {};
    for (const [version, manifest] of Object.entries(upstream?.versions ?? {})) {
      const { action } = policy.ruling(name, version);
      if (action === 'allow' || (action === 'verify' && !repository)) versions[version] = manifest;
    }
    const signedVersions = (upstream ? signed : base)?.versions ?? {};
    const origin = source?.signsIndexes ? originOf(signed) : undefined;
    const isUnfetched = (version: string): boolean => origin?.kept.includes(version) === false;
    for (const [version, manifest] of Object.entries(signedVersions)) {
      if (outage && isUnfetched(version)) continue;
      if (policy.ruling(name, version).action !== 'deny' && !this.#isWaiting(base, version))
        versions[version] = manifest;
    }
    const time = upstream && { time: { ...dict(upstream.time), ...dict(base.time) } };
    // The live index has a say only in tags that point at versions which are allowed unverified.
    const liveTags = Object.entries(upstream?.['dist-tags'] ?? {}).filter(
      ([, version]) => policy.ruling(name, version).action === 'allow',
    );
    const tags: Record<string, string> = { ...base['dist-tags'], ...Object.fromEntries(liveTags) };
    if (tags.latest !== undefined && !own(versions, tags.latest))
      tags.latest = fallbackFor(tags.latest, Object.keys(versions)) ?? tags.latest;
    const build = (): Packument => withVersions({ ...base, ...time, 'dist-tags': tags }, versions);
    if (!repository || !source?.signsIndexes) return build();
    const ranges = (): string[] => [...(this.#wanted.get(name)?.keys() ?? ['*'])];
    if (
      outage &&
      ranges().some((range) => isUnfetched(pickVersion(base, range) ?? '') && pickVersion(build(), range))
    ) {
      gate.guard.report.warn(`older versions than the newest are used. ${outage.message}`);
    }

    // Looking up every version would fetch most of a repository's bins, so only likely picks are checked for
    // revocation here. Any other pick meets the lock gate, and its download the fetch gate, unless that goes elsewhere.
    const { hosts } = gate.router.route(name);
    const unwatched = Object.keys(versions).filter((version) =>
      isOffRegistry(optionalString(versions[version]?.dist.tarball), hosts),
    );
    for (let index = build(); ; index = build()) {
      const picks = new Set([...unwatched, ...ranges().flatMap((range) => pickVersion(index, range) ?? [])]);
      const revoked = await Promise.all(
        [...picks].map(async (version) => {
          const manifest = versions[version];
          if (!manifest || isUnfetched(version) || policy.ruling(name, version).action !== 'verify') return false;
          const target = await repository.find(archiveTarget(name, version));
          if (!target) return delete versions[version];
          (manifest.dist as Record<string, unknown>).integrity ??= strongestSri(target.hashes);
          return false;
        }),
      );
      if (!revoked.includes(true)) return index;
    }
  }

  /** Why a needed range finds nothing in `index`. The manager itself would only say that there is no such version. */
  async unresolvable(name: string, index: Packument | undefined): Promise<TufguardError | undefined> {
    const gate = this.#gate;
    const { guard } = gate;
    const { home, source } = gate.router.route(name);
    const declared = gate.declarations().filter((declaration) => declaration.name === name);
    if (declared.some(({ kind }) => kind !== 'dependency')) return undefined;
    const direct = declared.flatMap(({ spec, optional }) => {
      const wanted = registrySpec(name, spec);
      return wanted?.name === name ? [[wanted.range, !optional] as const] : [];
    });
    for (const [range, needed] of this.#wanted.get(name) ?? direct) {
      if (index && pickVersion(index, range)) continue;
      const unfiltered = await (source ? gate.signedIndex(name) : gate.upstreamIndex(name)).catch(() => undefined);
      const version = unfiltered && pickVersion(unfiltered, range);
      const id = `${name}@${range}`;
      if (unfiltered && version !== undefined && this.#isWaiting(unfiltered, version)) {
        const problem = guard.tooYoung(name, version, own(dict(unfiltered.time), version)).about(id);
        if (needed) return problem;
        guard.report.warn(`an optional dependency is left out: ${problem.message}`);
      }
      const withheld = source?.signsIndexes && unfiltered ? whyWithheld(unfiltered, range) : undefined;
      if (withheld && !needed) guard.report.warn(`an optional dependency is left out: ${withheld.message}`);
      if (!needed) continue;
      if (guard.policy.ruling(name, version).action === 'deny') return guard.denial(name, version).about(id);
      if (!source?.signsIndexes) return undefined;
      const isUnfetched = version !== undefined && originOf(unfiltered)?.kept.includes(version) === false;
      const reason = withheld ?? (await this.#supply(name, range)) ?? (isUnfetched ? source.outage?.() : undefined);
      return (reason ?? unsigned(id, home)).about(id);
    }
    return undefined;
  }

  async #supply(name: string, range: string): Promise<TufguardError | undefined> {
    const { guard, router } = this.#gate;
    return guard.policy.may('verify', name)
      ? router.route(name).source?.supply?.({ name, range, tree: true })
      : undefined;
  }

  /** Has a signing proxy fetch what the name is wanted at. Resolves to why only fetched versions can be offered. */
  async #supplyWanted(name: string): Promise<TufguardError | undefined> {
    const { source } = this.#gate.router.route(name);
    if (!source?.supply) return undefined;
    // A known package that is only looked at, as by `outdated`, needs no archive.
    const ranges = this.#wanted.get(name)?.keys() ?? ((await source.index(name)) ? [] : ['latest']);
    const problems = await Promise.all(
      [...ranges].map(async (range) => ({ range, problem: await this.#supply(name, range) })),
    );
    const index = await source.index(name);
    // The proxy has stopped following the name, or upstream has lost an archive that it lists.
    const lost = problems.find(
      ({ range, problem }) => problem?.code === 'UNSIGNED' && index && pickVersion(index, range),
    );
    return source.outage?.() ?? lost?.problem;
  }

  #isWaiting({ name, time }: Packument, version: string): boolean {
    const { guard, router } = this.#gate;
    const isVerified = router.route(name).source && guard.policy.ruling(name, version).action === 'verify';
    return isVerified === true && !guard.isOldEnough(name, version, own(dict(time), version));
  }

  async #prefetch(name: string, range: string, needed: boolean): Promise<void> {
    // The name of a workspace is not the registry's business, unless the manager itself asks for it.
    const local = this.#gate.declarations().filter((other) => other.name === name && other.kind !== 'dependency');
    const { repository, source } = this.#gate.router.route(name);
    // A signed index is looked up in the metadata, but a live one is asked for by name.
    if (!source?.signsIndexes && local.some(({ kind }) => kind === 'workspace')) return;
    if (local.length === 0) await this.#supply(name, range);
    const index = await this.#gate.signedIndex(name);
    let version = index && pickVersion(index, range);
    if (index && version !== undefined && this.#isWaiting(index, version)) {
      const ripe = Object.entries(index.versions).filter(([other]) => !this.#isWaiting(index, other));
      version = pickVersion(withVersions(index, Object.fromEntries(ripe)), range);
    }
    if (version === undefined || this.#prefetched.has(`${name}@${version}`)) return;
    this.#prefetched.add(`${name}@${version}`);
    if (source?.signsIndexes) inBackground(repository?.find(archiveTarget(name, version)));
    const manifest = index?.versions[version];
    const optionalPeers = dict(manifest?.peerDependenciesMeta);
    for (const dependency of dependenciesOf(manifest)) {
      const isNeeded = needed && !dependency.optional && !hasBundle(manifest);
      if (!dict(own(optionalPeers, dependency.name)).optional) this.want(dependency.name, dependency.spec, isNeeded);
    }
  }
}
