/** The files of a Composer repository: packages.json, its includes, and the files per package. All have `packages`. */
import { type Dict, dict, isDict, optionalString } from '../data.js';
import { TufguardError } from '../errors.js';
import { lowerCase, versionOf } from './names.js';

/** One version of a package in an index. */
export interface Listed {
  readonly name: string;
  /** Normalised. */
  readonly version: string;
  readonly manifest: Dict;
}

export interface IndexFile {
  readonly bytes: Buffer;
  readonly data: Dict;
  /** Versions by lower-case name. A name without versions still belongs to the repository. */
  readonly packages: ReadonlyMap<string, readonly Listed[]>;
}

/** In a minified list each version holds only what differs from the one before. */
function expand(versions: readonly Dict[]): Dict[] {
  let previous: Dict = {};
  return versions.map((changes) => {
    const merged: Record<string, unknown> = { ...previous, ...changes };
    for (const key of Object.keys(changes)) if (changes[key] === '__unset') delete merged[key];
    return (previous = merged);
  });
}

export function parseIndex(bytes: Buffer, label: string): IndexFile {
  const invalid = (problem: string): TufguardError =>
    new TufguardError('INDEX_INVALID', `${label} ${problem}.`, { hint: "Tell the repository's owner." });
  let data: unknown;
  try {
    data = JSON.parse(bytes.toString());
  } catch {
    throw invalid('is not JSON');
  }
  if (!isDict(data)) throw invalid('is not a Composer index');
  const packages = new Map<string, Listed[]>();
  for (const [key, listing] of Object.entries(dict(data.packages))) {
    const name = lowerCase(key);
    const written = Array.isArray(listing) ? (listing as unknown[]) : Object.values(dict(listing));
    if (!written.every(isDict)) throw invalid(`has a version of ${name} that is not an object`);
    const versions = (data.minified === 'composer/2.0' ? expand(written) : written).map((manifest) => {
      const version = versionOf(manifest);
      if (version === undefined) throw invalid(`has an invalid version of ${name}`);
      if (lowerCase(optionalString(manifest.name) ?? '') !== name) throw invalid(`lists another package under ${name}`);
      return { name, version, manifest };
    });
    packages.set(name, versions);
  }
  return { bytes, data, packages };
}

/** The file without some of its versions. */
export function indexWithout({ bytes, data, packages }: IndexFile, dropped: ReadonlySet<Listed>): Buffer {
  if (dropped.size === 0) return bytes;
  const kept = [...packages].map(([name, versions]) => [
    name,
    versions.filter((listed) => !dropped.has(listed)).map(({ manifest }) => manifest),
  ]);
  return Buffer.from(JSON.stringify({ ...data, minified: undefined, packages: Object.fromEntries(kept) as Dict }));
}

/** A package's type, as Composer reads it. */
export function typeOf(manifest: Dict): string {
  return lowerCase(optionalString(manifest.type) ?? 'library');
}

/** Metapackages have no files, and some branches can only be cloned. */
export function hasArchive(manifest: Dict): boolean {
  return typeOf(manifest) !== 'metapackage' && isDict(manifest.dist);
}

/** When a version was released, by its index entry. Composer takes a time without a zone for UTC. */
export function releaseTime({ time, extra }: Dict): string | undefined {
  const written = String(optionalString(time) ?? dict(dict(extra).drupal).datestamp);
  const zoned = written.replace(/^([\d-]{10})[ T]([\d:]{8})$/, '$1T$2Z');
  const date = new Date(/^\d+$/.test(written) ? Number(written) * 1000 : zoned);
  return Number.isNaN(date.getTime()) ? undefined : date.toISOString();
}

/** The lower-case names in a `require`, `replace` or like field. */
export function linkNames(links: unknown): string[] {
  return Object.keys(dict(links)).map(lowerCase);
}
