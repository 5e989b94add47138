import { join } from 'node:path';
import { type Dict, dict, isDict, optionalString, own, stringEntries } from '../../base/data.js';
import { readData } from '../../base/text.js';
import { type Lock, type LockEdge, type LockEntry, unreadableLock } from '../../guard/npm/lock.js';
import { registrySpec, splitSpec } from '../../guard/npm/names.js';
import { localPath } from '../../guard/npm/sources.js';
import { toSri } from '../../tuf/hashes.js';
import { parseYarnSyntax } from './syntax.js';

/** Yarn 1 reads `name@range: {version, resolved}` and takes the real name from the range, never from the entry. */
export function parseClassicLock(data: Dict, dir: string, file = 'yarn.lock'): Lock {
  const edgeTo = (name: string, spec: string): LockEdge => {
    const version = optionalString(dict(own(data, `${name}@${spec}`)).version);
    const wanted = registrySpec(name, spec);
    return wanted && version !== undefined ? { name: wanted.name, version } : undefined;
  };
  const entries = Object.entries(data).map(([pattern, entry]): LockEntry => {
    const [alias, spec = ''] = splitSpec(pattern);
    if (!isDict(entry) || typeof entry.version !== 'string' || [entry.resolved, entry.integrity].some(isDict)) {
      throw unreadableLock(file, `"${pattern}" is not a package`);
    }
    const wanted = registrySpec(alias, spec);
    const resolved = optionalString(entry.resolved) || (wanted ? undefined : spec);
    const isArchive = resolved !== undefined && (wanted !== undefined || /\.t(ar\.)?gz(#|$)/.test(resolved));
    const [url, sha1] = isArchive ? resolved.split('#') : [resolved];
    const dependencies = [...stringEntries(entry.dependencies), ...stringEntries(entry.optionalDependencies)];
    return {
      name: wanted?.name ?? alias,
      version: entry.version,
      aliases: [alias],
      // A path in a pattern is relative to the top, whichever workspace wrote it.
      url: url !== undefined && localPath(url, dir) !== undefined && !/^\w+:/.test(url) ? `file:${url}` : url,
      integrity: optionalString(entry.integrity) ?? (sha1 ? toSri('sha1', sha1) : undefined),
      edges: new Map(dependencies.map(([name, range]) => [name, edgeTo(name, range)])),
      key: pattern,
    };
  });
  return { file, dir, entries };
}

export function readClassicLocks(dir: string): Lock[] {
  const data = readData(join(dir, 'yarn.lock'), parseYarnSyntax, 'LOCKFILE_INVALID');
  return data === undefined ? [] : [parseClassicLock(dict(data), dir)];
}
