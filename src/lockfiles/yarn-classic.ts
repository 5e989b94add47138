import { join } from 'node:path';
import { type Dict, dict, isDict, optionalString, own, stringEntries } from '../base/data.js';
import { isName, registrySpec, splitSpec } from '../base/npm/names.js';
import { isSameSource, localPath } from '../base/npm/sources.js';
import { readData } from '../base/text.js';
import { toSri } from '../tuf/hashes.js';
import { type Lock, type LockEdge, type LockEntry, unreadableLock } from './lock.js';
import { knownSource } from './protocols.js';
import { idleRequests, withoutRequests } from './yarn-requests.js';
import { parseLockSyntax } from './yarn-syntax.js';

/** Yarn makes a folder of its cache from several fields, and takes an archive with `prebuiltVariants` from elsewhere. */
function isPlain({ name, version, uid, registry, resolved, integrity, prebuiltVariants }: Dict): boolean {
  const isWord = (field: unknown): boolean => field === undefined || /^[\w.+-]*$/.test(optionalString(field) ?? '/');
  return (
    [version, uid, registry].every(isWord) &&
    ![name, resolved, integrity, prebuiltVariants].some(isDict) &&
    (name === undefined || isName(optionalString(name) ?? '')) &&
    !/#.*\.\./.test(optionalString(resolved) ?? '')
  );
}

/**
 * A local folder's own local dependency, which Yarn locks by a path into a copy that it makes anew at each install.
 * It reads a folder's dependencies from its manifest, so the path counts only if another kind of entry claims it.
 */
const IN_COPY = /(^|@)file:.*\/npm-[^/]+-\d{13}\/node_modules\//;

/**
 * Yarn first tries all of `name@range` as a source, and installs that under the name in its manifest.
 * Its hoister reads `a#b` as the folder `a/node_modules/b`.
 */
const DEPENDENCY_NAME = /^(?!git\+)(@[^@/\\:#]+\/)?[^@/\\:#]+$/;

/** Yarn 1 reads `name@range: {version, resolved}` and takes the real name from the range, never from the entry. */
export function parseClassicLock(data: Dict, dir: string): Lock {
  const file = 'yarn.lock';
  const edgeTo = (name: string, spec: string): LockEdge => {
    const version = optionalString(dict(own(data, `${name}@${spec}`)).version);
    const wanted = registrySpec(name, spec);
    return wanted && version !== undefined ? { name: wanted.name, version } : undefined;
  };
  const used = Object.entries(data).filter(
    ([pattern, entry]) => dict(entry).resolved !== undefined || !IN_COPY.test(pattern),
  );
  const entries = used.map(([pattern, entry]): LockEntry => {
    const [alias, spec = ''] = splitSpec(pattern);
    if (!isDict(entry) || typeof entry.version !== 'string' || !isPlain(entry)) {
      throw unreadableLock(file, `"${pattern}" is not a package as Yarn writes one`);
    }
    const wanted = registrySpec(alias, spec);
    const resolved = optionalString(entry.resolved) || (wanted ? undefined : spec);
    if (resolved !== undefined) knownSource(file, pattern, resolved);
    const isArchive = resolved !== undefined && (wanted !== undefined || /\.t(ar\.)?gz(#|$)/.test(resolved));
    const [url, sha1] = isArchive ? resolved.split('#') : [resolved];
    const isFolder = spec.startsWith('file:') && !isArchive && entry.resolved === undefined;
    const dependencies = [...stringEntries(entry.dependencies), ...stringEntries(entry.optionalDependencies)];
    const odd = dependencies.find(([name]) => !DEPENDENCY_NAME.test(name));
    if (odd) throw unreadableLock(file, `"${pattern}" depends on "${odd[0]}", which is not a name`);
    // A left-over entry is not judged, but Yarn would use it for a package that is being added and asks the same.
    const isAsAsked =
      [url, url?.split('#')[0]].some((source = '') => isSameSource({ url: source, dir }, spec, dir)) &&
      (isFolder || dependencies.every(([name, range]) => registrySpec(name, range)));
    return {
      name: wanted?.name ?? alias,
      version: entry.version,
      // Yarn installs an entry under its `name`, if it has one, and caches it under the real one.
      aliases: [...new Set([alias, optionalString(entry.name) ?? alias, wanted?.name ?? alias])],
      // A path in a pattern is relative to the top, whichever workspace wrote it.
      url: url !== undefined && localPath(url, dir) !== undefined && !/^\w+:/.test(url) ? `file:${url}` : url,
      integrity: optionalString(entry.integrity) ?? (sha1 ? toSri('sha1', sha1) : undefined),
      edges: new Map(dependencies.map(([name, range]) => [name, edgeTo(name, range)])),
      specs: dependencies
        .filter(([, range]) => !(isFolder && IN_COPY.test(range)))
        .map(([name, range]) => ({ name, spec: range })),
      askedAs: wanted || !isAsAsked ? undefined : [spec],
      key: pattern,
    };
  });
  return { file, dir, entries };
}

export function writtenClassicLocks(dir: string): Lock[] {
  const data = readData(join(dir, 'yarn.lock'), parseLockSyntax, 'LOCKFILE_INVALID');
  return data === undefined ? [] : [parseClassicLock(dict(data), dir)];
}

/** For `check` and others that do not run Yarn. */
export function readClassicLocks(dir: string): Lock[] {
  return writtenClassicLocks(dir).map((lock) => withoutRequests(lock, idleRequests(lock)));
}
