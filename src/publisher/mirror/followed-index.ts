/** How the signed index of a package follows upstream's. No I/O: the same input gives the same index. */
import semver from 'semver';
import { type Dict, dict, optionalString, own, stringEntries } from '../../base/data.js';
import { ANY_REGISTRY, archiveTarget } from '../../base/npm/names.js';
import {
  advisoriesOn,
  type Advisory,
  mirroredOrigin,
  type Origin,
  originFrom,
  originOf,
  withOrigin,
} from '../../base/npm/origin.js';
import { type Manifest, type Packument, withVersions } from '../../base/npm/packument.js';
import { toSri } from '../../tuf/hashes.js';
import type { Blob } from '../asked/content.js';
import { BUILDS_NATIVELY } from './installed-with.js';

/** What managers install by, or copy into lockfiles. The rest is most of an index's size. */
const ENTRY_FIELDS = [
  ...['name', 'version', 'dependencies', 'optionalDependencies', 'peerDependencies', 'peerDependenciesMeta'],
  ...['dependenciesMeta', 'bundleDependencies', 'bundledDependencies', 'acceptDependencies', 'bin', 'engines'],
  ...['os', 'cpu', 'libc', 'license', 'funding', 'workspaces', 'hasInstallScript', '_hasShrinkwrap', 'gypfile'],
];
const DIST_FIELDS = ['integrity', 'shasum', 'signatures', 'attestations'];
const PACKAGE_FIELDS = ['description', 'homepage', 'repository', 'bugs', 'license', 'keywords'];
const INSTALL_SCRIPT = /^(pre|post)?install$/;

export interface Rules {
  readonly now: Date;
  /** In seconds. */
  readonly minimumAge: number;
  /** The `name@version`s that need not wait. */
  readonly allowed: readonly string[];
  readonly malware: readonly Advisory[];
}

function only(record: Dict, fields: readonly string[]): Record<string, unknown> {
  const picked: Record<string, unknown> = {};
  for (const field of fields) if (record[field] !== undefined) picked[field] = record[field];
  return picked;
}

function entryOf(name: string, version: string, manifest: Manifest): Manifest {
  const entry = only(manifest, ENTRY_FIELDS);
  const scripts = stringEntries(manifest.scripts).filter(
    ([event, script]) => INSTALL_SCRIPT.test(event) || BUILDS_NATIVELY.test(script),
  );
  if (scripts.length > 0) entry.scripts = Object.fromEntries(scripts);
  if (dict(manifest.directories).bin) entry.directories = only(dict(manifest.directories), ['bin']);
  // pnpm's trust policy reads this.
  if (dict(manifest._npmUser).trustedPublisher) entry._npmUser = only(dict(manifest._npmUser), ['trustedPublisher']);
  entry.dist = { ...only(manifest.dist, DIST_FIELDS), tarball: ANY_REGISTRY + archiveTarget(name, version) };
  if (manifest.deprecated) entry.deprecated = manifest.deprecated;
  return entry as Manifest;
}

/** Upstream's index, cut down to what would be signed of it. */
export function offerOf(index: Packument): Packument {
  const { name } = index;
  const versions = Object.entries(index.versions).map(([key, entry]) => [key, entryOf(name, key, entry)] as const);
  const time = Object.fromEntries(stringEntries(index.time));
  return {
    name,
    ...only(index, PACKAGE_FIELDS),
    'dist-tags': index['dist-tags'],
    versions: Object.fromEntries(versions),
    time,
  };
}

export const emptyIndex = (name: string): Packument => ({ name, 'dist-tags': {}, versions: {} });

/** Whether two entries state different digests by one algorithm. */
function statesOtherBytes(first: Manifest, later: Manifest): boolean {
  const digests = ({ dist }: Manifest): string[] => [
    ...(optionalString(dist.integrity)?.split(/\s+/) ?? []),
    ...(typeof dist.shasum === 'string' ? [toSri('sha1', dist.shasum)] : []),
  ];
  if (first.dist.integrity === later.dist.integrity && first.dist.shasum === later.dist.shasum) return false;
  const algorithm = (sri: string): string => sri.slice(0, sri.indexOf('-'));
  return digests(first).some((a) => digests(later).some((b) => algorithm(a) === algorithm(b) && a !== b));
}

/** All that upstream may change of a listed version. npm signs old versions again when it has a new key. */
function updated(listed: Manifest, { deprecated, dist: { integrity, signatures } }: Manifest): Manifest {
  const isResigned = signatures !== undefined && integrity === listed.dist.integrity;
  return { ...listed, ...(isResigned && { dist: { ...listed.dist, signatures } }), deprecated };
}

/** A tag of a version that is held back stays where it was; `latest` goes to the best version below it. */
function tagsOf(before: Dict<string>, offered: Dict<string>, versions: Dict<Manifest>): Dict<string> {
  const below = (limit: string): string | undefined => {
    const stable = Object.keys(versions).filter((key) => semver.valid(key) && semver.satisfies(key, `<${limit}`));
    return semver.rsort(stable).find((key) => !versions[key]?.deprecated) ?? stable[0];
  };
  const tags = Object.entries(offered).flatMap(([tag, version]) => {
    const target = own(versions, version)
      ? version
      : ((tag === 'latest' ? below(version) : undefined) ?? own(before, tag));
    return target === undefined ? [] : [[tag, target] as const];
  });
  return Object.fromEntries(tags);
}

/**
 * The index that upstream's `offer` leads to; without one, only advisories are applied. An entry that was listed
 * once keeps its digests and dependencies, and a kept version outlasts upstream's.
 */
export function followedIndex(before: Packument, offer: Packument | undefined, rules: Rules): Packument {
  const was = mirroredOrigin(before) ?? originFrom({});
  const { name } = before;
  const first = { ...before.versions, ...was.quarantined };
  const held = new Set([...was.kept, ...Object.keys(was.quarantined)]);
  const versions: Record<string, Manifest> = {};
  const quarantined: Record<string, Manifest> = {};
  const waiting: Record<string, Origin['waiting'][string]> = {};
  const time: Record<string, unknown> = { created: dict(before.time).created ?? dict(offer?.time).created };
  const [changed, removed]: [string[], string[]] = [[], []];
  const isMalware = (version: string): boolean => advisoriesOn(rules.malware, version).length > 0;

  for (const version of new Set([...Object.keys(first), ...Object.keys(offer?.versions ?? was.waiting)])) {
    const offered = own(offer?.versions, version);
    const isAllowed = rules.allowed.includes(`${name}@${version}`);
    // The operator's word also settles which of two digests counts, while no archive is signed.
    const listed = isAllowed && offered && !held.has(version) ? undefined : own(first, version);
    if (was.revoked.includes(version) || (isMalware(version) && !held.has(version))) continue;
    if (offer && !offered && !held.has(version)) continue;
    if (offer && !offered) removed.push(version);
    if (listed && offered && statesOtherBytes(listed, offered)) changed.push(version);
    const stated = optionalString(own(dict(before.time), version) ?? own(dict(offer?.time), version));
    let published = stated;
    let entry = listed && offered ? updated(listed, offered) : listed;
    if (!entry) {
      // A version without a date is as old as our first sight of it.
      if (Number.isNaN(Date.parse(stated ?? ''))) published = own(was.waiting, version)?.published;
      const since = published === undefined ? rules.now.getTime() : Date.parse(published);
      const until = new Date(since + 1000 * rules.minimumAge);
      const waits = rules.minimumAge > 0 && until > rules.now && !isAllowed;
      if (waits || !offered) {
        waiting[version] = { published: new Date(since).toISOString(), until: until.toISOString() };
        continue;
      }
      entry = offered;
    }
    (isMalware(version) ? quarantined : versions)[version] = entry;
    time[version] = published;
  }

  const isGone = !offer || Object.keys(offer.versions).length === 0;
  const offeredTags = isGone ? { ...before['dist-tags'], ...was.waitingTags } : offer['dist-tags'];
  const about = isGone ? before : offer;
  const tags = tagsOf(before['dist-tags'], offeredTags, versions);
  time.modified = dict(before.time).modified;
  return withOrigin(
    withVersions({ name, ...only(about, PACKAGE_FIELDS), 'dist-tags': tags, versions, time }, versions),
    {
      kept: Object.keys(versions).filter((version) => held.has(version)),
      waiting,
      waitingTags: Object.fromEntries(Object.entries(offeredTags).filter(([, version]) => own(waiting, version))),
      malware: rules.malware,
      quarantined,
      revoked: was.revoked,
      changed: offer ? changed : was.changed,
      removed: offer ? removed : was.removed,
    },
  );
}

/** The index once these archives are signed. Old versions gain the sha512 that upstream does not state. */
export function withArchives(index: Packument, archives: ReadonlyMap<string, Blob>): Packument {
  const origin = originOf(index) ?? originFrom({});
  const versions = { ...index.versions };
  for (const [version, { sha512, sha1 }] of archives) {
    const entry = versions[version] as Manifest;
    versions[version] = { ...entry, dist: { ...entry.dist, integrity: toSri('sha512', sha512), shasum: sha1 } };
  }
  const kept = Object.keys(versions).filter((version) => archives.has(version) || origin.kept.includes(version));
  return withOrigin({ ...index, versions }, { ...origin, kept });
}
