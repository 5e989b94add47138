import { TufguardError } from '../errors.js';

// As npm allows for existing packages, upper case included. Nothing that matches can leave a folder or a URL path.
const NAME = /^(@[\w~!*'()-][\w.~!*'()-]*\/[\w.~!*'()-]+|[\w~!*'()-][\w.~!*'()-]*)$/;
const VERSION = /^\d+\.\d+\.\d+[\w.+-]*$/;

export const METADATA_PATH = '-/tuf/';
export const NPM_REGISTRY = 'https://registry.npmjs.org/';
/** Yarn's name for the same registry. */
export const YARN_REGISTRY = 'https://registry.yarnpkg.com/';
/** Stands for the configured registry in a signed index's `dist.tarball`, so that one index serves every mirror. */
export const ANY_REGISTRY = 'https://registry.invalid/';

export function isName(name: string): boolean {
  return name.length <= 214 && NAME.test(name) && !/\/\.\.?$/.test(name);
}

export function isVersion(version: string): boolean {
  return version.length <= 256 && VERSION.test(version);
}

function invalid(what: string): TufguardError {
  return new TufguardError('NAME_INVALID', `${what} is not valid on an npm registry.`, { hint: 'Check its spelling.' });
}

export function scopeOf(name: string): string | undefined {
  return name.startsWith('@') ? name.split('/')[0] : undefined;
}

export function indexTarget(name: string): string {
  if (!isName(name)) throw invalid(`The name "${name}"`);
  return `${name}/index.json`;
}

/** Also the archive's usual path below its registry. */
export function archiveTarget(name: string, version: string): string {
  if (!isName(name) || !isVersion(version)) throw invalid(`"${name}@${version}"`);
  return `${name}/-/${name.slice(name.indexOf('/') + 1)}-${version}.tgz`;
}

/** The inverse of `archiveTarget`. */
export function parseArchiveTarget(path: string): { name: string; version: string } | undefined {
  const [name = '', file = ''] = path.split('/-/');
  const version = file.slice(name.length - name.indexOf('/'), -'.tgz'.length);
  return isName(name) && isVersion(version) && archiveTarget(name, version) === path ? { name, version } : undefined;
}

/** Whether a URL is where some registry, whichever it is, would keep that version. Artifactory repeats the scope. */
export function isOnSomeRegistry(name: string, version: string, url: string): boolean {
  if (!/^https?:/i.test(url) || !isName(name) || !isVersion(version)) return false;
  const paths = [archiveTarget(name, version), `${name}/-/${name}-${version}.tgz`];
  return paths.some((path) => plainUrl(url).endsWith(`/${path}`));
}

/** Splits `name@rest`, where the name may have a scope. */
export function splitSpec(spec: string): [name: string, rest: string | undefined] {
  const at = spec.indexOf('@', 1);
  return at < 0 ? [spec, undefined] : [spec.slice(0, at), spec.slice(at + 1)];
}

/** The package and range that a dependency asks a registry for, seeing through `npm:` aliases. */
export function registrySpec(name: string, spec: string): { name: string; range: string } | undefined {
  const rest = spec.replace(/^npm:/, '');
  const [alias, aliasRange = '*'] = splitSpec(rest);
  const isAlias = rest !== spec && isName(alias) && (alias !== rest || !/^(v?\d|[*~x]$|~\d)/.test(rest));
  const wanted = isAlias ? { name: alias, range: aliasRange } : { name, range: rest || '*' };
  return isName(wanted.name) && !/[:/]|\.t(ar\.)?gz$|^\./.test(wanted.range) ? wanted : undefined;
}

/** A URL's path with its escapes undone, so that `@scope%2fname` and `@scope/name` compare alike. */
export function plainUrl(text: string): string {
  const url = URL.parse(text);
  try {
    return url && /^https?:$/.test(url.protocol) ? url.origin + decodeURIComponent(url.pathname) + url.search : text;
  } catch {
    return text;
  }
}
