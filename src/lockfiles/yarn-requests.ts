/** Yarn 1 chooses how to fetch by a request's own text, unless one of the project's `resolutions` takes its place. */
import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import validRange from 'semver/ranges/valid.js';
import { type Dict, dict, optionalString, stringEntries } from '../base/data.js';
import { registrySpec, splitSpec } from '../base/npm/names.js';
import { dependenciesOf } from '../base/npm/packument.js';
import { isSameSource } from '../base/npm/sources.js';
import { readData } from '../base/text.js';
import { membersOf, packageWorkspaces } from '../project/workspaces.js';
import type { Lock, LockEntry } from './lock.js';

const GIT =
  /^(git:|git\+.+:|ssh:|gist:)|^https?:.+\.git(#|$)|\/\/([^/]*@)?(github|gitlab|bitbucket)\.(com|org)(:\d+)?\//i;

const FIELDS = ['dependencies', 'devDependencies', 'optionalDependencies'];

type Request = { readonly name: string; readonly spec: string };
export const requestOf = ({ name, spec }: Request): string => `${name}@${spec}`;
const manifestIn = (dir: string): Dict => dict(readData(join(dir, 'package.json')));

/** A request in words that no one could take for another kind of source than Yarn does. */
export function asRead({ name, spec }: Request, cwd: string): string {
  // Even a fragment that ends in `.git` makes it clone an archive's URL.
  if (/^https?:[^#]*#.*\.git(#|$)/i.test(spec)) return `git+${spec}`;
  // It takes a tag for a folder, if that has a manifest.
  const isTag = /^[^:@]+$/.test(spec) && registrySpec(name, spec) && validRange(spec) === null;
  return isTag && existsSync(resolve(cwd, spec, 'package.json')) ? `file:${resolve(cwd, spec)}` : spec;
}

/** A git request makes Yarn clone its entry's URL, under no digest. Only a resolution locks one to an archive. */
function urlOf({ key = '', url }: LockEntry, dir: string): string | undefined {
  const [name, spec = ''] = splitSpec(key);
  if (url === undefined || !/^https?:/i.test(url) || !GIT.test(spec)) return url;
  return isSameSource({ url, dir }, asRead({ name, spec }, dir), dir) ? url : `git+${url}`;
}

/** What an entry leads to, if Yarn makes its request and those of its dependencies. Its `key` is its request. */
export function asRequested(entry: LockEntry, dir: string, cwd: string): LockEntry {
  const specs = entry.specs?.map((request) => ({ name: request.name, spec: asRead(request, cwd), mayStand: true }));
  return { ...entry, url: urlOf(entry, dir), specs };
}

/**
 * The lockfile's requests that Yarn may never make, because a resolution may replace them wherever they are asked.
 * With `orUnasked`, also those to which no manifest leads. This is a forecast, which an install must hold Yarn to.
 */
export function idleRequests({ dir, entries }: Lock, orUnasked = false): Set<string> {
  const manifest = manifestIn(dir);
  const resolutions = stringEntries(manifest.resolutions).flatMap(([glob, spec]) => {
    const path = glob.match(/(@[^/]+\/)?[^/]+/g) ?? [];
    // Yarn ignores a resolution to a tag.
    if (validRange(spec) === null && !/[:/]/.test(spec)) return [];
    return { name: path.at(-1) ?? '', spec, parent: path.at(-2) ?? '**' };
  });
  const mayBeReplaced = (asker: string, wanted: string): boolean =>
    !manifest.flat &&
    resolutions.some(({ name, parent }) => name === wanted && (parent === asker || /[*?[{(]/.test(parent)));

  // No resolution replaces the project's own requests.
  const made = new Set([...dependenciesOf(manifest, FIELDS), ...resolutions].map(requestOf));
  const replaced = new Set<string>();
  const ask = (asker: string, requests: readonly Request[] = []): void => {
    for (const request of requests) (mayBeReplaced(asker, request.name) ? replaced : made).add(requestOf(request));
  };
  for (const member of membersOf(dir, packageWorkspaces(dir) ?? [], ['package.json']).map(manifestIn))
    ask(optionalString(member.name) ?? '', dependenciesOf(member, FIELDS));
  const byRequest = new Map(entries.map(({ key = '', specs = [] }) => [key, specs]));
  for (const key of orUnasked ? made : byRequest.keys()) ask(splitSpec(key)[0], byRequest.get(key));

  const all = orUnasked ? [...byRequest].flatMap(([key, specs]) => [key, ...specs.map(requestOf)]) : [...replaced];
  return new Set(all.filter((request) => !made.has(request)));
}

/** The lockfile as Yarn will use it if it makes none of the `idle` requests. */
export function withoutRequests(lock: Lock, idle: ReadonlySet<string>, cwd = lock.dir): Lock {
  const entries = lock.entries.map((entry) => {
    const specs = entry.specs?.filter((request) => !idle.has(requestOf(request)));
    const requested = asRequested({ ...entry, specs }, lock.dir, cwd);
    return idle.has(entry.key ?? '') ? { ...requested, url: entry.url } : requested;
  });
  return { ...lock, entries };
}
