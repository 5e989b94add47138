/** Whether composer.json asks for the place that a lockfile entry comes from, other than a Composer repository. */
import { homedir } from 'node:os';
import { isAbsolute, posix } from 'node:path';
import { lowerCase } from '../../base/composer/names.js';
import { type Dict, dict, optionalString } from '../../base/data.js';
import { readData } from '../../base/text.js';
import type { Location, LockEntry } from '../../lockfiles/composer.js';
import { pathMatches } from '../../tuf/delegations.js';

/** A path repository's package comes with its composer.json. For the others only the place is known. */
export interface DeclaredSource {
  readonly local?: Dict;
}

const VCS_TYPES = ['vcs', 'git', 'github', 'gitlab', 'bitbucket', 'git-bitbucket', 'forgejo', 'hg', 'svn', 'fossil'];
/** Where GitHub, GitLab, Bitbucket and Forgejo serve a project's archives. */
const FORGE_PATHS = ['/repos/', '/api/v3/repos/', '/api/v4/projects/', '/api/v1/repos/', '/'];

const plainPath = (path: string): string => posix.normalize(path.replaceAll('\\', '/')).replace(/\/+$/, '');

/** Composer expands `~/`, `$NAME` and `%NAME%` at the start of a folder's path. */
export function expandPath(path: string): string {
  const variable = (_: string, posixName?: string, windowsName?: string): string => {
    const name = posixName ?? windowsName ?? '';
    return process.env[name] ?? (name === 'HOME' ? homedir() : '');
  };
  return path.replace(/^~(?=[\\/])/, () => '$HOME').replace(/^(?:\$(\w+)|%(\w+)%)/, variable);
}

/** Expands the `{a,b}` that PHP's glob knows. */
function alternatives(pattern: string): string[] {
  const [, before, options, after] = /^([^{]*)\{([^}]*)\}(.*)$/s.exec(pattern) ?? [];
  if (options === undefined) return [pattern];
  return options.split(',').flatMap((option) => alternatives(`${before}${option}${after}`));
}

/** `host/owner/name`, whichever protocol a URL uses. A folder cannot be taken for that. */
function projectOf(url: string): string {
  const parsed = URL.parse(url.replace(/^(?:[\w.-]+@)?([\w.-]+):(?!\/\/)/, 'ssh://$1/'));
  return (parsed?.hostname ? parsed.hostname + parsed.pathname : `:${plainPath(url.replace(/^file:\/\//, ''))}`)
    .replace(/(\.git)?\/*$/, '')
    .toLowerCase();
}

function isForgeArchive(url: string, project: string): boolean {
  const parsed = URL.parse(url);
  const [host, ...rest] = project.split('/');
  if (!parsed || ![host, `api.${host}`].includes(parsed.hostname)) return false;
  const path = parsed.pathname.replace(/%2f/gi, '/').replace(/%2e/gi, '.').toLowerCase();
  return !path.includes('..') && FORGE_PATHS.some((prefix) => path.startsWith(`${prefix}${rest.join('/')}/`));
}

/**
 * Whether Composer, curl and git would all go where the URL seems to point. Composer fills in placeholders, and appends
 * the reference to a forge's URL. They do not take a backslash for a slash, or drop a tab, as `URL` does.
 */
function isPlain(location: Location | undefined): boolean {
  if (!location) return true;
  const { url, reference = '', mirrors } = location;
  const isFooling = /%(package|version|prettyVersion|reference|type)%|^[^/]*:\/\/.*[\\\s]|\p{Cc}/u.test(url);
  return mirrors.length === 0 && !isFooling && !/\.\.|%2e|\\|^-/i.test(reference);
}

function declares(repository: Dict, { name, dist, source }: LockEntry): boolean {
  if (repository.type === 'package') {
    return [repository.package]
      .flat()
      .map(dict)
      .some(
        (inline) =>
          lowerCase(String(inline.name)) === name &&
          dict(inline.dist).url === dist?.url &&
          dict(inline.source).url === source?.url &&
          ![dist, source].some((location) => location?.mirrors.length),
      );
  }
  if (!isPlain(dist) || !isPlain(source)) return false;
  const url = optionalString(repository.url) ?? '';
  if (repository.type === 'path' || repository.type === 'artifact') {
    if (!dist || source || dist.url.includes('://')) return false;
    const path = plainPath(dist.url);
    if (repository.type === 'artifact') return path.startsWith(`${plainPath(expandPath(url))}/`);
    return (
      dist.type === 'path' && alternatives(expandPath(url)).some((pattern) => pathMatches(plainPath(pattern), path))
    );
  }
  if (!VCS_TYPES.includes(String(repository.type)) || !source) return false;
  return projectOf(source.url) === projectOf(expandPath(url)) && (!dist || isForgeArchive(dist.url, projectOf(url)));
}

/** Undefined if none of these repositories, of the project in `dir`, could have given the entry. */
export function declaredSource(
  repositories: readonly Dict[],
  entry: LockEntry,
  dir: string,
): DeclaredSource | undefined {
  const repository = repositories.find((candidate) => declares(candidate, entry));
  if (repository?.type !== 'path') return repository && {};
  // Not normalised, so that `..` after a symbolic link leads where it does for Composer.
  const file = `${entry.dist?.url}/composer.json`;
  const local = dict(readData(isAbsolute(file) ? file : `${dir}/${file}`));
  return lowerCase(String(local.name)) === entry.name ? { local } : undefined;
}
