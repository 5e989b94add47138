import { join, posix } from 'node:path';
import { dict, isDict, optionalString, stringEntries } from '../base/data.js';
import { isVersion, splitSpec } from '../base/npm/names.js';
import { readData } from '../base/text.js';
import { parseYaml } from '../project/yaml.js';
import { type Lock, type LockEdge, type LockEntry, unreadableLock } from './lock.js';

const FILE = 'yarn.lock';

/** A resolved package as Yarn 4 has it, in its lockfile or in memory. */
export interface Resolution {
  readonly locator: string;
  readonly version: string;
  /** The `name@range` requests that it answers. */
  readonly descriptors: readonly string[];
  readonly dependencies: readonly (readonly [name: string, range: string])[];
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw unreadableLock(FILE, `"${text}" is badly encoded`);
  }
}

/** What a locator installs, seen through any patches and virtual wrappers. */
export function sourceOf(locator: string, depth = 0): Pick<LockEntry, 'name' | 'url'> & { version?: string } {
  const [name, wrapped] = splitSpec(locator);
  if (wrapped === undefined || depth > 16) throw unreadableLock(FILE, `"${locator}" is not a locator`);
  const [reference = '', query] = wrapped.replace(/^virtual:[^#]*#/, '').split('::');
  const params = new URLSearchParams(query);
  const [, protocol, rest = ''] = /^(\w+):([^#]*)/.exec(reference) ?? [];
  if (protocol === 'patch') return sourceOf(decode(rest), depth + 1);
  if (protocol === 'workspace') return { name, url: `link:${rest}` };
  if (protocol === 'npm') {
    if (!isVersion(decode(rest)) || reference.includes('#'))
      throw unreadableLock(FILE, `"${locator}" names no version`);
    return { name, version: decode(rest), url: params.get('__archiveUrl') ?? undefined };
  }
  if (protocol !== 'file' && protocol !== 'link' && protocol !== 'portal') return { name, url: reference };
  const parent = params.get('locator');
  const base = parent === null ? '.' : /^(?:link|file):(.*)/.exec(sourceOf(parent, depth + 1).url ?? '')?.[1];
  // A path inside another package is that package's own content.
  if (base === undefined)
    return { name, url: `file:${posix.join('node_modules', splitSpec(parent ?? '')[0], decode(rest))}` };
  return { name, url: `file:${posix.isAbsolute(rest) ? decode(rest) : posix.join(base, decode(rest))}` };
}

export function lockOf(resolutions: readonly Resolution[], dir: string): Lock {
  const byDescriptor = new Map(
    resolutions.flatMap((resolution) => resolution.descriptors.map((descriptor) => [descriptor, resolution] as const)),
  );
  const edgesOf = ({ dependencies }: Resolution): [string, LockEdge][] =>
    dependencies.map(([dependency, range]) => {
      const target = byDescriptor.get(`${dependency}@${range}`) ?? byDescriptor.get(`${dependency}@npm:${range}`);
      const { name, version } = target ? sourceOf(target.locator) : {};
      return [dependency, name !== undefined && version !== undefined ? { name, version } : undefined];
    });
  const isWorkspace = (text: string): boolean => splitSpec(text)[1]?.startsWith('workspace:') ?? false;
  const entries = resolutions.flatMap((resolution): LockEntry[] => {
    // Yarn answers a `workspace:` request from the disk, whatever the lockfile says.
    const descriptors = resolution.descriptors.filter(
      (descriptor) => !(isWorkspace(descriptor) && isWorkspace(resolution.locator)),
    );
    if (descriptors.length === 0) return [];
    const { name, url, version = resolution.version } = sourceOf(resolution.locator);
    const aliases = [...new Set(descriptors.map((descriptor) => splitSpec(descriptor)[0]))];
    // Yarn adds node-gyp to packages whose scripts mention it.
    const edges = edgesOf(resolution).filter(
      ([dependency]) =>
        dependency !== 'node-gyp' ||
        !resolution.dependencies.some(([other, range]) => other === dependency && range === 'npm:latest'),
    );
    return [{ name, version, url, aliases, edges: new Map(edges), key: resolution.locator }];
  });
  const roots = resolutions.filter(({ locator }) => isWorkspace(locator)).flatMap(edgesOf);
  return { file: FILE, dir, entries, roots, withoutIntegrity: true };
}

export function parseYarnLock(data: unknown, dir: string): Lock {
  const { __metadata, ...packages } = dict(data);
  if (!isDict(__metadata)) throw unreadableLock(FILE, 'it has no __metadata');
  const resolutions = Object.entries(packages).map(([key, entry]): Resolution => {
    const { resolution, version, dependencies } = dict(entry);
    if (typeof resolution !== 'string') throw unreadableLock(FILE, `"${key}" has no resolution`);
    const ranges = Object.entries(dict(dependencies)).map(
      ([name, range]) => [name, typeof range === 'number' ? String(range) : range] as const,
    );
    return {
      locator: resolution,
      version: optionalString(version) ?? '',
      descriptors: key.split(/ *, */),
      dependencies: stringEntries(Object.fromEntries(ranges)),
    };
  });
  return lockOf(resolutions, dir);
}

export function readYarnLocks(dir: string): Lock[] {
  const data = readData(join(dir, FILE), parseYaml, 'LOCKFILE_INVALID');
  return data === undefined || data === null ? [] : [parseYarnLock(data, dir)];
}
