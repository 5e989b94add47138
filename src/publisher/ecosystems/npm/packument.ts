import semver from 'semver';
import { dict, own } from '../../../base/data.js';
import { usage } from '../../../base/errors.js';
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

/** The index after a change. */
export function changedPackument(index: Packument, change: PackageChange, now: string): Packument {
  switch (change.type) {
    case 'release':
      return withRelease(index, change, now);
    case 'revoke': {
      const [versions, time] = [{ ...index.versions }, { ...dict(index.time) }];
      delete versions[change.version];
      delete time[change.version];
      return withVersions({ ...index, time }, versions);
    }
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
