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
import { isHiddenFolder, type Lock, type LockEntry } from './lock.js';

export interface ClassicRun {
  readonly cwd?: string;
  /** With `--flat`, resolutions only choose among the versions that were fetched. */
  readonly isFlat?: boolean;
}

const GIT =
  /^(git:|git\+.+:|ssh:|gist:)|^https?:.+\.git(#|$)|\/\/([^/]*@)?(github|gitlab|bitbucket)\.(com|org)(:\d+)?\//i;

const FIELDS = ['dependencies', 'devDependencies', 'optionalDependencies'];

type Request = { name: string | undefined; spec: string };
const requestOf = ({ name, spec }: Request): string => `${name}@${spec}`;
const manifestIn = (dir: string): Dict => dict(readData(join(dir, 'package.json')));

/** Adds what Yarn will make of a lockfile's requests. Each entry's `key` is its request. */
export function withClassicRequests(lock: Lock, { cwd = lock.dir, isFlat = false }: ClassicRun): Lock {
  const manifest = manifestIn(lock.dir);
  const resolutions = stringEntries(manifest.resolutions).flatMap(([glob, spec]) => {
    const path = glob.match(/(@[^/]+\/)?[^/]+/g) ?? [];
    // Yarn ignores a resolution to a tag.
    if (validRange(spec) === null && !/[:/]/.test(spec)) return [];
    return { name: path.at(-1), spec, parents: path.length === 1 ? ['**'] : path.slice(0, -1) };
  });
  const resolutionsFor = (name: string): typeof resolutions =>
    isFlat || manifest.flat ? [] : resolutions.filter((resolution) => resolution.name === name);
  // No resolution replaces these.
  const own = new Set([...dependenciesOf(manifest, FIELDS), ...resolutions].map(requestOf));
  let members: Dict[] | undefined;
  /** The names of the members and locked packages that make a request. */
  const askersOf = (request: string): string[] => {
    const asks = (specs: readonly Request[] = []): boolean => specs.some((other) => requestOf(other) === request);
    members ??= membersOf(lock.dir, packageWorkspaces(lock.dir) ?? [], ['package.json']).map(manifestIn);
    return [
      ...members.filter((member) => asks(dependenciesOf(member, FIELDS))).map(({ name }) => optionalString(name) ?? ''),
      ...lock.entries.filter(({ specs }) => asks(specs)).map(({ key = '' }) => splitSpec(key)[0]),
    ];
  };
  // A wildcard does not match such a name in the path.
  const hasHidden = lock.entries.some(({ aliases = [] }) => aliases.some(isHiddenFolder));

  /** Whether a resolution holds for this entry's dependency, by whatever path Yarn comes to the entry. */
  const isSurelyReplaced = ({ key = '' }: LockEntry, name: string): boolean =>
    resolutionsFor(name).some(({ parents }) => {
      const [alias, spec = ''] = splitSpec(key);
      if (parents.join('/') !== alias) return !hasHidden && ['**', `**/${alias}`].includes(parents.join('/'));
      // A package that is resolved afresh may ask for the same range, and the lockfile would not show it.
      return own.has(key) && !registrySpec(alias, spec) && askersOf(key).length === 0;
    });

  /** Yarn takes a tag for a folder, if that has a manifest. */
  const asRead = (name: string, spec: string): string =>
    /^[^:@]+$/.test(spec) &&
    registrySpec(name, spec) &&
    validRange(spec) === null &&
    existsSync(resolve(cwd, spec, 'package.json'))
      ? `file:${resolve(cwd, spec)}`
      : spec;

  /** A git request makes Yarn clone its entry's URL, under no digest. Only a resolution locks one to an archive. */
  const urlOf = ({ key = '', url }: LockEntry): string | undefined => {
    const [name, spec = ''] = splitSpec(key);
    if (url === undefined || !/^https?:/i.test(url) || !GIT.test(spec)) return url;
    if (isSameSource({ url, dir: lock.dir }, spec, lock.dir)) return url;
    const mayBeReplaced = (asker: string): boolean =>
      resolutionsFor(name).some(({ parents }) => ['**', asker].includes(parents.at(-1) ?? ''));
    const isReplaced = !own.has(key) && resolutionsFor(name).length > 0 && askersOf(key).every(mayBeReplaced);
    return isReplaced ? url : `git+${url}`;
  };

  const entries = lock.entries.map((entry) => ({
    ...entry,
    url: urlOf(entry),
    specs: entry.specs?.map(({ name, spec }) => ({
      name,
      spec: asRead(name, spec),
      mayStand: !isSurelyReplaced(entry, name),
    })),
  }));
  return { ...lock, entries };
}
