import compare from 'semver/functions/compare.js';
import satisfies from 'semver/functions/satisfies.js';
import valid from 'semver/functions/valid.js';
import { type Dict, dict, isDict, optionalString, own, stringEntries } from '../data.js';
import { TufguardError } from '../errors.js';
import { ANY_REGISTRY, archiveTarget, isVersion, plainUrl } from './names.js';

export interface Manifest extends Dict {
  readonly dist: Dict;
}

/** An npm index. Fields that we do not read pass through. */
export interface Packument extends Dict {
  readonly name: string;
  readonly versions: Dict<Manifest>;
  readonly 'dist-tags': Dict<string>;
}

/** Checks that an index is about `name` alone. Versions that no target could be named after are left out. */
export function parsePackument(bytes: Buffer, name: string): Packument {
  const invalid = (problem: string): TufguardError =>
    new TufguardError('INDEX_INVALID', `The index of ${name} ${problem}.`, { hint: "Tell the registry's owner." });
  let index: unknown;
  try {
    index = JSON.parse(bytes.toString());
  } catch {
    throw invalid('is not JSON');
  }
  if (!isDict(index) || (index.name ?? name) !== name) throw invalid('is about another package');
  const versions: Record<string, Manifest> = {};
  for (const [version, manifest] of Object.entries(dict(index.versions))) {
    if (!isVersion(version) || !isDict(manifest) || !isDict(manifest.dist)) continue;
    if (manifest.name !== name) throw invalid(`lists another package as version ${version}`);
    if (manifest.version === version) versions[version] = manifest as Manifest;
  }
  return { ...index, name, versions, 'dist-tags': Object.fromEntries(stringEntries(index['dist-tags'])) };
}

/** Where `registry` keeps the archive that a signed index lists. */
export function archiveUrl(name: string, version: string, manifest: Manifest | undefined, registry: string): string {
  const usual = archiveTarget(name, version);
  const listed = URL.parse(optionalString(manifest?.dist.tarball) ?? usual, ANY_REGISTRY);
  if (!listed || !/^https?:$/.test(listed.protocol) || plainUrl(listed.href).endsWith(`/${usual}`))
    return registry + usual;
  return listed.href.startsWith(ANY_REGISTRY) ? registry + listed.href.slice(ANY_REGISTRY.length) : listed.href;
}

function newestFirst(versions: readonly string[]): string[] {
  return versions.filter((version) => valid(version)).sort((a, b) => compare(b, a));
}

/** The version that managers usually pick for a range or tag. */
export function pickVersion(index: Packument, range: string): string | undefined {
  const tagged = own(index['dist-tags'], range);
  const { latest } = index['dist-tags'];
  const direct = tagged ?? (latest !== undefined && (range === '*' || satisfies(latest, range, true)) ? latest : range);
  if (own(index.versions, direct)) return direct;
  return newestFirst(Object.keys(index.versions).filter((version) => satisfies(version, range, true)))[0];
}

/** The index with other versions. Tags of missing versions go, except `latest`, which moves to the best one left. */
export function withVersions(index: Packument, versions: Dict<Manifest>): Packument {
  const tags = Object.fromEntries(Object.entries(index['dist-tags']).filter(([, version]) => own(versions, version)));
  if (tags.latest === undefined) {
    const sorted = newestFirst(Object.keys(versions));
    const latest = sorted.find((version) => !version.includes('-')) ?? sorted[0];
    if (latest !== undefined) tags.latest = latest;
  }
  return { ...index, versions, 'dist-tags': tags };
}

export const INSTALL_SCRIPTS = ['preinstall', 'install', 'postinstall'];
export const DEPENDENCY_FIELDS = ['dependencies', 'optionalDependencies', 'peerDependencies'] as const;

export interface Dependency {
  readonly name: string;
  readonly spec: string;
  /** An install can succeed without it. */
  readonly optional: boolean;
}

export function dependenciesOf(
  manifest: Dict | undefined,
  fields: readonly string[] = DEPENDENCY_FIELDS,
): Dependency[] {
  const isOptional = (name: string, field: string): boolean =>
    field === 'peerDependencies' || own(dict(manifest?.optionalDependencies), name) !== undefined;
  return fields.flatMap((field) =>
    stringEntries(manifest?.[field]).map(([name, spec]) => ({ name, spec, optional: isOptional(name, field) })),
  );
}

/** Whether a manifest says that its archive holds some of its dependencies, `names` among them. */
export function hasBundle(manifest: Dict | undefined, names: readonly string[] = []): boolean {
  const bundled = manifest?.bundleDependencies ?? manifest?.bundledDependencies;
  const all: unknown = bundled === true ? Object.keys(dict(manifest?.dependencies)) : bundled;
  return Array.isArray(all) && all.length > 0 && names.every((name) => all.includes(name));
}
