/** pnpm 9 renames the packages of a lockfile without `snapshots`, so their keys do not say what they stand in for. */
import { type Dict, dict, isDict, optionalString } from '../base/data.js';
import { unreadableLock } from './lock.js';

const FIELDS = ['dependencies', 'devDependencies', 'optionalDependencies'];

const withoutPeers = (key: string): string => key.replace(/\(.*$/s, '');
const mapValues = (map: unknown, change: (value: unknown) => unknown): Dict =>
  Object.fromEntries(Object.entries(dict(map)).map(([key, value]) => [key, change(value)]));

/** The key that pnpm 9 gives an entry. Undefined if it would drop a first letter that is no slash. */
function newKeyOf(key: string, { name, resolution }: Dict): string | undefined {
  if (!name) return key.startsWith('/') ? key.slice(1) : undefined;
  if (typeof name !== 'string') return undefined;
  const [tarball, repo, commit, directory, path] = ['tarball', 'repo', 'commit', 'directory', 'path'].map((field) =>
    optionalString(dict(resolution)[field]),
  );
  const git = repo && `${repo.includes('://') ? '' : 'https://'}${repo}#${commit}`.replace(/^(git\+)?/, 'git+');
  if (tarball !== undefined) return `${name}@${tarball}${path ? `#path:${path}` : ''}`;
  if (git !== undefined) return `${name}@${git}${path ? `&path:${path}` : ''}`;
  return directory === undefined ? key : `${name}@${key}`;
}

/** A lockfile from disk, with the keys and references that pnpm 9 would use. Later versions ignore such packages. */
export function withNewKeys(data: unknown, file: string): unknown {
  const lock = dict(data);
  const importers = [lock, ...Object.values(dict(lock.importers))];
  const installs = importers.some((importer) => FIELDS.some((field) => field in dict(importer)));
  if (lock.snapshots || !isDict(lock.packages) || !installs) return data;

  const renamed = new Map<string, string>();
  const packages = Object.entries(lock.packages).map(([fullKey, entry]) => {
    const old = withoutPeers(fullKey);
    const key = newKeyOf(old, dict(entry));
    // pnpm 12 would merge an entry of version 9 into another lockfile under the key that it has.
    const isAmbiguous = Boolean(dict(entry).name) && !String(lock.lockfileVersion).startsWith('6');
    if (key === undefined || isAmbiguous || (renamed.get(old) ?? key) !== key)
      throw unreadableLock(file, `"${fullKey}" is no key of a lockfile without snapshots`);
    renamed.set(old, key);
    return [key + fullKey.slice(old.length), entry] as const;
  });
  const follow = (reference: unknown): unknown => {
    if (isDict(reference)) return { ...reference, version: follow(reference.version) };
    return typeof reference === 'string' ? (renamed.get(withoutPeers(reference)) ?? reference) : reference;
  };
  const following = (owner: unknown): Dict => {
    const fields = FIELDS.filter((field) => field in dict(owner));
    return {
      ...dict(owner),
      ...Object.fromEntries(fields.map((field) => [field, mapValues(dict(owner)[field], follow)])),
    };
  };
  // pnpm 9 takes these for the top's, unless that has an importer too.
  const hasTop = FIELDS.some((field) => field in lock);
  return {
    ...lock,
    importers: mapValues({ ...(hasTop && { '.': lock }), ...dict(lock.importers) }, following),
    packages: mapValues(Object.fromEntries(packages), following),
  };
}
