/** Whether composer.json asks for the place that a lockfile entry comes from, other than a Composer repository. */
import { posix } from 'node:path';
import { type Dict, dict, optionalString } from '../../base/data.js';
import { pathMatches } from '../../tuf/delegations.js';
import type { LockEntry } from './lock.js';

const VCS_TYPES = ['vcs', 'git', 'github', 'gitlab', 'bitbucket', 'git-bitbucket', 'forgejo', 'hg', 'svn', 'fossil'];
/** Where GitHub, GitLab, Bitbucket and Forgejo serve a project's archives. */
const FORGE_PATHS = ['/repos/', '/api/v3/repos/', '/api/v4/projects/', '/api/v1/repos/', '/'];

const plainPath = (path: string): string => posix.normalize(path.replaceAll('\\', '/')).replace(/\/+$/, '');

/** Expands the `{a,b}` that PHP's glob knows. */
function alternatives(pattern: string): string[] {
  const [, before, options, after] = /^([^{]*)\{([^}]*)\}(.*)$/s.exec(pattern) ?? [];
  if (options === undefined) return [pattern];
  return options.split(',').flatMap((option) => alternatives(`${before}${option}${after}`));
}

/** `host/owner/name`, whichever protocol a URL uses. */
function projectOf(url: string): string {
  const parsed = URL.parse(url.replace(/^(?:[\w.-]+@)?([\w.-]+):(?!\/\/)/, 'ssh://$1/'));
  return (parsed ? parsed.hostname + parsed.pathname : plainPath(url)).replace(/(\.git)?\/*$/, '').toLowerCase();
}

function isForgeArchive(url: string, project: string): boolean {
  const parsed = URL.parse(url);
  const [host, ...rest] = project.split('/');
  if (!parsed || ![host, `api.${host}`].includes(parsed.hostname)) return false;
  const path = parsed.pathname.replace(/%2f/gi, '/').replace(/%2e/gi, '.').toLowerCase();
  return !path.includes('..') && FORGE_PATHS.some((prefix) => path.startsWith(`${prefix}${rest.join('/')}/`));
}

function declares(repository: Dict, { name, dist, source }: LockEntry): boolean {
  const url = optionalString(repository.url) ?? '';
  if (repository.type === 'package') {
    return [repository.package]
      .flat()
      .map(dict)
      .some(
        (inline) =>
          optionalString(inline.name)?.toLowerCase() === name &&
          dict(inline.dist).url === dist?.url &&
          dict(inline.source).url === source?.url,
      );
  }
  if (repository.type === 'path' || repository.type === 'artifact') {
    if (!dist || source || dist.url.includes('://')) return false;
    const path = plainPath(dist.url);
    if (repository.type === 'artifact') return path.startsWith(`${plainPath(url)}/`);
    return dist.type === 'path' && alternatives(url).some((pattern) => pathMatches(plainPath(pattern), path));
  }
  if (!VCS_TYPES.includes(String(repository.type)) || !source) return false;
  return projectOf(source.url) === projectOf(url) && (!dist || isForgeArchive(dist.url, projectOf(url)));
}

/** `local` for the project's own files, `remote` for a git or URL source, and undefined if none is declared. */
export function declaredSource(repositories: readonly Dict[], entry: LockEntry): 'local' | 'remote' | undefined {
  if (entry.dist?.mirrors.length || entry.source?.mirrors.length) return undefined;
  const repository = repositories.find((candidate) => declares(candidate, entry));
  return repository && (repository.type === 'path' || repository.type === 'artifact' ? 'local' : 'remote');
}
