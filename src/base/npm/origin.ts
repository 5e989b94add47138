/** What a signed index records about a package that came from another registry. It is signed with the index. */
import satisfies from 'semver/functions/satisfies.js';
import intersects from 'semver/ranges/intersects.js';
import validRange from 'semver/ranges/valid.js';
import { type Dict, dict, isDict, optionalString, own, stringEntries } from '../data.js';
import { TufguardError } from '../errors.js';
import { isVersion } from './names.js';
import { type Manifest, type Packument, pickVersion, withVersions } from './packument.js';

/** On a signing proxy's timestamp: `up` or `down`, as its upstream last was. It only tells a client that it may ask. */
export const PROXY_HEADER = 'tufguard-upstream';
export const WANTS_PER_REQUEST = 5000;

/** What a client asks a signing proxy for. Without a range, the index alone. */
export interface Want {
  readonly name: string;
  readonly range?: string;
  /** With all that it depends on. */
  readonly tree?: boolean;
}

export interface Advisory {
  readonly id: string;
  readonly range: string;
}

export interface Origin {
  /** The versions whose archives are signed. The index may list more, which are not fetched yet. */
  readonly kept: readonly string[];
  /** Versions that are too young to be listed, and the dist-tags that upstream points at them. */
  readonly waiting: Dict<{ readonly published: string; readonly until: string }>;
  readonly waitingTags: Dict<string>;
  readonly malware: readonly Advisory[];
  /** The entries of versions that were kept until an advisory named them. They return if it is withdrawn. */
  readonly quarantined: Dict<Manifest>;
  /** Revoked by hand, for good. */
  readonly revoked: readonly string[];
  /** Versions for which upstream now states other bytes, and kept versions that it no longer has. */
  readonly changed: readonly string[];
  readonly removed: readonly string[];
}

const list = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);
const strings = (value: unknown): string[] => list(value).flatMap((item) => optionalString(item) ?? []);

export function originFrom(record: Dict): Origin {
  const waiting = Object.entries(dict(record.waiting)).map(
    ([version, times]) =>
      [version, { published: String(dict(times).published), until: String(dict(times).until) }] as const,
  );
  return {
    kept: strings(record.kept),
    waiting: Object.fromEntries(waiting),
    waitingTags: Object.fromEntries(stringEntries(record.waitingTags)),
    malware: list(record.malware).map((item) => ({ id: String(dict(item).id), range: String(dict(item).range) })),
    quarantined: dict(record.quarantined) as Dict<Manifest>,
    revoked: strings(record.revoked),
    changed: strings(record.changed),
    removed: strings(record.removed),
  };
}

/** Undefined for a package that was published to the repository itself. */
export function originOf(index: Packument | undefined): Origin | undefined {
  const record = index?.tufguard;
  return isDict(record) && record.format === 1 ? originFrom(record) : undefined;
}

/** Also for an older mirror, which recorded no origin. Only a registry puts its signatures on a version, so those tell. */
export function mirroredOrigin(index: Packument): Origin | undefined {
  const entries = Object.values(index.versions);
  const isSignedByNpm =
    index.tufguard === undefined && entries.length > 0 && entries.every(({ dist }) => dist.signatures);
  return originOf(index) ?? (isSignedByNpm ? originFrom({ kept: Object.keys(index.versions) }) : undefined);
}

export function withOrigin(index: Packument, origin: Origin): Packument {
  const filled = Object.entries(origin).filter(([, value]) => Object.keys(value as object).length > 0);
  return { ...index, tufguard: { format: 1, ...Object.fromEntries(filled) } };
}

/** The index without the versions that are not fetched yet. */
export function keptOnly(index: Packument, { kept }: Origin): Packument {
  const wanted = new Set(kept);
  return withVersions(index, Object.fromEntries(Object.entries(index.versions).filter(([key]) => wanted.has(key))));
}

const EVERY = { loose: true, includePrerelease: true };

export function advisoriesOn(malware: readonly Advisory[], version: string): Advisory[] {
  return malware.filter(({ range }) => satisfies(version, range, EVERY));
}

export function malwareRefusal(id: string, advisories: readonly Advisory[]): TufguardError {
  return new TufguardError('MALWARE', `${id} is listed as malware by ${advisories.map(({ id }) => id).join(', ')}.`, {
    subject: id,
    hint: 'Use another version. Where this one was installed before, read the advisory and replace the secrets there.',
  });
}

/** Why an index lists no version for a range or tag, if it records a reason. */
export function whyWithheld(index: Packument, range: string): TufguardError | undefined {
  const origin = originOf(index);
  if (!origin || pickVersion(index, range) !== undefined) return undefined;
  const { name } = index;
  const [soonest] = Object.entries(origin.waiting)
    .filter(
      ([version]) =>
        version === own(origin.waitingTags, range) || range === 'latest' || satisfies(version, range, true),
    )
    .sort(([, a], [, b]) => a.until.localeCompare(b.until));
  if (soonest) {
    const [id, { published, until }] = [`${name}@${soonest[0]}`, soonest[1]];
    return new TufguardError(
      'TOO_YOUNG',
      `${id} dates from ${published}, and the registry holds it back until ${until}.`,
      {
        subject: id,
        hint: `Wait, or use an older version. The registry's operator can let it in with "tufguard upstream allow ${id}".`,
      },
    );
  }
  const asked = validRange(range, true) === null ? '*' : range;
  const advisories = isVersion(range)
    ? advisoriesOn(origin.malware, range)
    : origin.malware.filter((advisory) => validRange(advisory.range, true) && intersects(advisory.range, asked, EVERY));
  // A tag that never existed is not the advisory's doing.
  const isBlamed = advisories.length > 0 && (asked === range || Object.keys(index.versions).length === 0);
  return isBlamed ? malwareRefusal(`${name}@${range}`, advisories) : undefined;
}
