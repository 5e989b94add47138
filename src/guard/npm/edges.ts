/** Holds what a lockfile or an unsigned index says that a version depends on against what was signed. */
import satisfies from 'semver/functions/satisfies.js';
import subset from 'semver/ranges/subset.js';
import validRange from 'semver/ranges/valid.js';
import { type Dict, dict, own } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { registrySpec } from '../../base/npm/names.js';
import { dependenciesOf, type Dependency, hasBundle } from '../../base/npm/packument.js';
import { parsePatchSpec } from '../../base/npm/patch-spec.js';
import { isSameSource } from '../../base/npm/sources.js';
import { redact } from '../../base/urls.js';
import type { LockEdge, LockEntry } from '../../lockfiles/lock.js';
import { ADDED_BY_MANAGERS } from './compat-table.js';
import type { PackageId } from './source.js';

type Spec = Pick<Dependency, 'spec' | 'optional'>;
const ANY: Spec = { spec: '*', optional: true };
const RANGES = { loose: true, includePrerelease: true };

/** What the package `owner`, with this manifest, may ask for under a dependency's name. */
export function specsOf(owner: string, manifest: Dict | undefined, name: string): Spec[] {
  const isImplied =
    own(dict(manifest?.peerDependenciesMeta), name) !== undefined ||
    hasBundle(manifest, [name]) ||
    own(ADDED_BY_MANAGERS, owner)?.split(' ').includes(name);
  return [...dependenciesOf(manifest).filter((other) => other.name === name), ...(isImplied ? [ANY] : [])];
}

/** A spec without Yarn's patches, and without the prefix that the lockfile gives the package's registry. */
export function plainSpec(spec: string, { prefix }: Pick<LockEntry, 'prefix'>): string {
  const isNamed = prefix !== undefined && spec.startsWith(`${prefix}:`);
  return isNamed ? `npm${spec.slice(prefix.length)}` : parsePatchSpec(spec, '.', '.').spec;
}

/** Whether a spec allows the package that an edge leads to, and with `ranges` its version too. */
export function allowsEdge({ spec, optional }: Spec, name: string, edge: LockEdge, ranges: boolean): boolean {
  if (!edge) return true;
  const wanted = askedOfRegistry(name, plainSpec(spec, edge));
  if (wanted?.name !== edge.name) return false;
  // A tag has no range, and managers only warn when a peer is out of its range.
  return (
    !ranges || optional || validRange(wanted.range, true) === null || satisfies(edge.version, wanted.range, RANGES)
  );
}

/** Publishing tools may rewrite these protocols in the index and leave them in the archive. */
function askedOfRegistry(name: string, spec: string): ReturnType<typeof registrySpec> {
  return registrySpec(name, /^(workspace|catalog):/.test(spec) ? '*' : spec);
}

export function wrongEdge(
  file: string,
  owner: string,
  name: string,
  edge: LockEdge,
  specs: readonly Spec[],
): TufguardError {
  const locked = edge ? `${name} → ${edge.name}@${edge.version}` : name;
  const declared =
    specs.length === 0 ? 'it declares no such dependency' : `it asks for ${specs.map(({ spec }) => spec).join(' or ')}`;
  return new TufguardError('LOCK_DEPENDENCY', `${file} gives ${owner} the dependency ${locked}, but ${declared}.`, {
    hint: "Find out who changed the lockfile, and restore it. If the dependency is wanted, name it in the project's overrides or packageExtensions.",
  });
}

function covers(name: string, archived: string, listed: string): boolean {
  if (archived === listed) return true;
  const [ours, theirs] = [askedOfRegistry(name, archived), registrySpec(name, listed)];
  if (!ours || !theirs) return isSameSource({ url: listed, dir: '.' }, archived, '.');
  if (ours.name !== theirs.name) return false;
  if (validRange(ours.range, true) === null) return true;
  return validRange(theirs.range, true) !== null && subset(theirs.range, ours.range, RANGES);
}

/** Throws if an unsigned index's entry asks for more than the verified archive does. `isOverridden` names are the project's. */
export function checkIndexEntry(
  { name, version }: PackageId,
  listed: Dict | undefined,
  archived: Dict,
  isOverridden: (name: string) => boolean,
): void {
  for (const { name: dependency, spec } of dependenciesOf(listed)) {
    const specs = specsOf(name, archived, dependency);
    if (specs.some((other) => covers(dependency, other.spec, spec)) || isOverridden(dependency)) continue;
    const declared = specs.length === 0 ? 'has no such dependency' : `asks for ${specs[0]?.spec}`;
    const message = `The index gives ${name}@${version} the dependency ${dependency}@${redact(spec)}, but its signed archive ${declared}.`;
    throw new TufguardError('INDEX_MISMATCH', message, {
      hint: "Tell the registry's owner. If the dependency is wanted, name it in the project's overrides or packageExtensions.",
    });
  }
}
