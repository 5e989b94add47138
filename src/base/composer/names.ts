/** Composer's names and versions, and the targets that php-tuf's plugin derives from them. */
import { globMatches } from '../glob.js';

export const METADATA_PATH = 'metadata/';
/** The package that `protect` adds to a project, from the hook's folder. */
export const PLUGIN_NAME = 'tufguard/composer-plugin';

/** As PHP has it. JavaScript would also turn the Kelvin sign into a `k`, and so take one name or type for another. */
export function lowerCase(text: string): string {
  return text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
}

/**
 * Whether a lower-case name has a folder of its own below vendor/. One without a vendor would get the folder of all that
 * vendor's packages, and Windows drops a dot from the end of a folder's name.
 */
export function isName(name: string): boolean {
  return name.length <= 512 && /^\w[\w.-]*(?<!\.)\/\w[\w.-]*(?<!\.)$/.test(name) && name === lowerCase(name);
}

const STABILITIES: Record<string, string> = { a: 'alpha', b: 'beta', p: 'patch', pl: 'patch', rc: 'RC' };
const SUFFIX = String.raw`[._-]?(?:(stable|beta|b|rc|alpha|a|patch|pl|p)((?:[.-]?\d)*))?([.-]?dev)?$`;
const NUMBERED = new RegExp(String.raw`^v?(\d{1,5}(?:\.\d+){0,3})${SUFFIX}`, 'i');
const DATED = new RegExp(String.raw`^v?(\d{4}(?:[.:-]?\d{2}){1,6}(?:[.:-]?\d{1,3}){0,2})${SUFFIX}`, 'i');
const BRANCH = /^v?(\d+(?:\.(?:\d+|[x*])){0,3})[.-]?dev$/i;
/** What Composer puts for an `x` in a branch's version. */
const ANY = '9999999';

const fourParts = (text: string, filler: string): string =>
  [...text.split('.'), filler, filler, filler].slice(0, 4).join('.');

/** A version as Composer normalises it, such as `1.2.0.0-beta1` for `v1.2-b1`. Undefined if it is none. */
export function normalizeVersion(written: string): string | undefined {
  if (written.length > 256) return undefined;
  const text = written
    .trim()
    .replace(/^([^,\s]+) +as +[^,\s]+$/, '$1')
    .replace(/@(stable|rc|beta|alpha|dev)$/i, '');
  if (['master', 'trunk', 'default'].includes(text)) return `dev-${text}`;
  if (/^dev-/i.test(text)) return `dev-${text.slice(4)}`;

  const version = text.replace(/^([^,\s+]+)\+\S+$/, '$1');
  const numbered = NUMBERED.exec(version);
  const [, digits, stability, serial = '', dev] = numbered ?? DATED.exec(version) ?? [];
  if (digits === undefined) {
    const branch = BRANCH.exec(version)?.[1];
    return branch && `${fourParts(branch, 'x').replace(/[x*]/gi, ANY)}-dev`;
  }
  const base = numbered ? fourParts(digits, '0') : digits.replace(/\D/g, '.');
  if (stability === 'stable') return base;
  const word = stability?.toLowerCase();
  const label = word === undefined ? '' : `-${STABILITIES[word] ?? word}${serial.replace(/^[.-]/, '')}`;
  return `${base}${label}${dev ? '-dev' : ''}`;
}

/** The normalised version of an index or lockfile entry. As in Composer, one that the entry states comes first. */
export function versionOf(entry: { version?: unknown; version_normalized?: unknown }): string | undefined {
  const { version, version_normalized: stated } = entry;
  if (typeof stated === 'string' && stated !== `${ANY}-dev`) return stated;
  return typeof version === 'string' || typeof version === 'number' ? normalizeVersion(String(version)) : undefined;
}

/**
 * A normalised version for policy ranges and messages: `1.2.0` for `1.2.0.0`. It is never taken from an entry's own
 * `version`, which need not agree with what Composer installs.
 */
export function releaseVersion(normalized: string): string {
  return (
    normalized
      .replace(new RegExp(`(\\.${ANY})+-dev$`), '.x-dev')
      .replace(/^(\d+\.\d+\.\d+)\.0(?=-|$)/, '$1')
      // A patch release comes after its base, where semver would put a suffix before it.
      .replace(/^(\d+\.\d+\.\d+)-patch/, '$1+patch')
  );
}

export function isDevVersion(normalized: string): boolean {
  return normalized.startsWith('dev-') || normalized.endsWith('-dev');
}

export function archiveTarget(name: string, normalized: string): string {
  return `${name}/${normalized}`;
}

/** An index's target: its URL less the repository's, or else its whole path. */
export function indexTarget(registry: string, url: string): string | undefined {
  const parsed = URL.parse(url);
  if (!parsed) return undefined;
  const plain = parsed.origin + parsed.pathname;
  try {
    return decodeURIComponent(plain.startsWith(registry) ? plain.slice(registry.length) : parsed.pathname.slice(1));
  } catch {
    return undefined;
  }
}

/** Matches a name against one of Composer's patterns, in which only `*` is special. */
export function nameMatches(pattern: string, name: string): boolean {
  return globMatches(pattern.toLowerCase().replace(/[?[]/g, '[$&]'), name);
}
