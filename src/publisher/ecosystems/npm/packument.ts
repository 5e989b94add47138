import semver from 'semver';
import { dict, own } from '../../../base/data.js';
import { usage } from '../../../base/errors.js';
import {
  advisoriesOn,
  keptOnly,
  malwareRefusal,
  mirroredOrigin,
  originFrom,
  originOf,
  withOrigin,
} from '../../../base/npm/origin.js';
import { type Manifest, type Packument, withVersions } from '../../../base/npm/packument.js';
import type { PackageChange, ReleaseChange } from '../../asked/changes.js';
import { unknownTarget } from '../../asked/refusals.js';

function withTags(index: Packument, tags: readonly string[], version: string): Packument {
  const bad = tags.find((tag) => !/^[\w.~-]{1,128}$/.test(tag) || semver.validRange(tag));
  if (bad !== undefined) {
    throw usage(
      `"${bad}" cannot be a dist-tag.`,
      'Use letters, digits and dashes that do not read as a version range.',
    );
  }
  return { ...index, 'dist-tags': { ...index['dist-tags'], ...Object.fromEntries(tags.map((tag) => [tag, version])) } };
}

function withRelease(index: Packument, change: ReleaseChange, now: string): Packument {
  const { name, version, manifest, time, tags } = change;
  const present = own(index.versions, version);
  if (change.repair) {
    if (!present) throw unknownTarget(`${name}@${version}`);
    // It may have been deprecated since the repair was staged.
    const entry = { ...manifest, deprecated: present.deprecated, dist: present.dist };
    return { ...index, versions: { ...index.versions, [version]: entry } };
  }
  if (present) return withTags(index, tags ?? [], version);
  const { latest } = index['dist-tags'];
  const isHighest =
    semver.valid(version) !== null &&
    !semver.prerelease(version) &&
    (latest === undefined || !semver.valid(latest) || semver.prerelease(latest) || semver.gt(version, latest));
  const dated = { ...index, time: { created: time ?? now, ...dict(index.time), [version]: time ?? now } };
  const tagged = withTags(dated, tags ?? (isHighest ? ['latest'] : []), version);
  return withVersions(tagged, { ...index.versions, [version]: manifest as Manifest });
}

/** A version that is not mirrored makes the name the repository's own: upstream is no longer followed for it. */
function withReleaseAndOrigin(index: Packument, change: ReleaseChange, now: string): Packument {
  const { name, version, mirrored } = change;
  const origin = mirroredOrigin(index) ?? (mirrored && index.time === undefined ? originFrom({}) : undefined);
  if (!origin || origin.kept.includes(version) || change.repair) return withRelease(index, change, now);
  if (!mirrored) return withRelease({ ...keptOnly(index, origin), tufguard: false }, change, now);
  const advisories = advisoriesOn(origin.malware, version);
  if (advisories.length > 0) throw malwareRefusal(`${name}@${version}`, advisories);
  const others = Object.fromEntries(Object.entries(index.versions).filter(([listed]) => listed !== version));
  return withOrigin(withRelease({ ...index, versions: others }, change, now), {
    ...origin,
    kept: [...origin.kept, version],
  });
}

function withoutVersion(index: Packument, version: string): Packument {
  const origin = originOf(index);
  const [versions, time, quarantined] = [{ ...index.versions }, { ...dict(index.time) }, { ...origin?.quarantined }];
  for (const record of [versions, time, quarantined]) delete record[version];
  const after = withVersions({ ...index, time }, versions);
  if (!origin || origin.revoked.includes(version)) return after;
  const kept = origin.kept.filter((other) => other !== version);
  return withOrigin(after, { ...origin, kept, quarantined, revoked: [...origin.revoked, version] });
}

/** The index after a change. */
export function changedPackument(index: Packument, change: PackageChange, now: string): Packument {
  switch (change.type) {
    case 'release':
      return withReleaseAndOrigin(index, change, now);
    case 'revoke':
      return withoutVersion(index, change.version);
    case 'deprecate': {
      const matching = Object.entries(index.versions).filter(
        ([version]) => version === change.range || semver.satisfies(version, change.range, { includePrerelease: true }),
      );
      if (matching.length === 0) throw unknownTarget(`${change.name}@${change.range}`);
      const deprecated = change.message || undefined;
      const changed = Object.fromEntries(matching.map(([version, entry]) => [version, { ...entry, deprecated }]));
      return { ...index, versions: { ...index.versions, ...changed } };
    }
    case 'tag': {
      const { name, tag, version } = change;
      if (version !== undefined) {
        if (!own(index.versions, version)) throw unknownTarget(`${name}@${version}`);
        return withTags(index, [tag], version);
      }
      if (own(index['dist-tags'], tag) === undefined) throw unknownTarget(`The tag "${tag}" of ${name}`);
      if (tag === 'latest') throw usage('Every package needs the tag "latest".', 'Point it at another version.');
      const tags = { ...index['dist-tags'] };
      delete tags[tag];
      return { ...index, 'dist-tags': tags };
    }
  }
}
