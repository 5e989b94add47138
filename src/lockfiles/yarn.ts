import { join, posix } from 'node:path';
import { dict, isDict, optionalString, stringEntries } from '../base/data.js';
import { jsrName, withoutJsr } from '../base/npm/jsr.js';
import { isVersion, registrySpec, splitSpec } from '../base/npm/names.js';
import { patchPaths } from '../base/npm/patch-spec.js';
import { readData } from '../base/text.js';
import { parseYaml } from '../project/yaml.js';
import { type Lock, type LockEdge, type LockEntry, type LockPatch, unreadableLock } from './lock.js';

const FILE = 'yarn.lock';

/** A resolved package as Yarn 4 has it, in its lockfile or in memory. */
export interface Resolution {
  readonly locator: string;
  readonly version: string;
  /** The `name@range` requests that it answers. */
  readonly descriptors: readonly string[];
  readonly dependencies: readonly (readonly [name: string, range: string])[];
  readonly commands: readonly (readonly [name: string, file: string])[];
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw unreadableLock(FILE, `"${text}" is badly encoded`);
  }
}

const REMOTE = /^(https?|git|ssh|git\+\w+|github):|^git@/;
/** Yarn lets a scope hold an `@`, and would then split a locator elsewhere than we do. */
const IDENT = /^(@[^@/]+\/)?[^@/]+$/;
const OUTSIDE = /^(\/|\w:|\.\.(\/|$))/;
/** Yarn writes a command's path into a shell or batch file unescaped, between double quotes. */
const SHELL_SYNTAX = /["$`%\p{Cc}]/u;
const LOCAL = ['file', 'link', 'portal', 'exec'];

interface Source extends Pick<LockEntry, 'name' | 'url'> {
  readonly version?: string;
  readonly patches: readonly LockPatch[];
  /** The packages that Yarn fetches in order to find a relative path in them. */
  readonly parents: readonly string[];
}

interface Parts {
  readonly name: string;
  readonly reference: string;
  readonly protocol: string;
  readonly source: string;
  readonly selector: string | undefined;
  readonly params: URLSearchParams;
}

/** Splits `protocol:source#selector::params` as Yarn does. */
function partsOf(locator: string): Parts {
  const [name, wrapped] = splitSpec(locator);
  const [reference = '', query, extra] = wrapped?.replace(/^virtual:[^#]*#/, '').split('::') ?? [];
  const params = new URLSearchParams(query);
  if (wrapped === undefined || !IDENT.test(name) || extra !== undefined || new Set(params.keys()).size !== params.size)
    throw unreadableLock(FILE, `"${locator}" is not a locator`);
  const [, protocol = '', source = '', selector] = /^(\w+):([^#]*)(?:#(.*))?$/s.exec(reference) ?? [];
  return { name, protocol, source, selector, reference, params };
}

const folderOf = (source: Source | undefined): string | undefined =>
  source ? /^(?:link|file):(.*)/.exec(source.url ?? '')?.[1] : '.';

function patchesOf(selector: string, patched: string, parent: Source | undefined): LockPatch[] {
  return patchPaths(decode(selector)).flatMap((path): LockPatch[] => {
    // Yarn's own patches come with Yarn.
    if (path === `builtin<compat/${patched}>`) return [];
    if (path.startsWith('~/') || posix.isAbsolute(path)) return [{ path: path.replace(/^~\//, '') }];
    const folder = folderOf(parent);
    if (folder !== undefined) return [{ path: posix.join(folder, path) }];
    return [{ path, inside: { name: parent?.name ?? '', version: parent?.version ?? '' } }];
  });
}

/** What a locator installs, seen through any patches and virtual wrappers. */
export function sourceOf(locator: string, depth = 0): Source {
  if (depth > 16) throw unreadableLock(FILE, `"${locator}" is not a locator`);
  const { name, protocol, source, selector, reference, params } = partsOf(locator);
  const plain = { name, patches: [], parents: [] };
  if (protocol === 'workspace' && selector === undefined) return { ...plain, url: `link:${source}` };
  if (protocol === 'npm' || protocol === 'jsr') {
    if (!isVersion(decode(source)) || selector !== undefined)
      throw unreadableLock(FILE, `"${locator}" names no version`);
    const url = params.get('__archiveUrl') ?? undefined;
    if (url !== undefined && !/^https?:/.test(url)) throw unreadableLock(FILE, `"${locator}" names no archive's URL`);
    return { ...plain, name: protocol === 'jsr' ? jsrName(name) : name, version: decode(source), url };
  }
  if (REMOTE.test(reference)) return { ...plain, url: reference };

  const parents = params.getAll('locator');
  const [parent] = parents.map((other) => sourceOf(other, depth + 1));
  if (protocol === 'patch' && selector !== undefined) {
    const inner = sourceOf(decode(source), depth + 1);
    const patches = [...inner.patches, ...patchesOf(selector, inner.name, parent)];
    return { ...inner, patches, parents: [...inner.parents, ...parents] };
  }
  if (!LOCAL.includes(protocol)) throw unreadableLock(FILE, `"${locator}" has a protocol that tufguard does not know`);
  // A path is written twice, and Yarn reads the second.
  const path = decode(selector ?? source);
  const folder = folderOf(parent);
  // A path inside another package is that package's own content.
  const base = folder ?? posix.join('node_modules', parent?.name ?? '');
  const url = `${protocol === 'exec' ? 'exec' : 'file'}:${posix.isAbsolute(path) ? path : posix.join(base, path)}`;
  return { ...plain, url, parents };
}

/** `asWritten`: the dependencies are the lockfile's claims, from which Yarn has yet to resolve. */
export function lockOf(resolutions: readonly Resolution[], dir: string, asWritten = false): Lock {
  const locators = new Set(resolutions.map(({ locator }) => locator));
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
    const { name, url, version = resolution.version, patches, parents } = sourceOf(resolution.locator);
    const stranger = parents.find((parent) => !isWorkspace(parent) && !locators.has(parent));
    if (stranger !== undefined)
      throw unreadableLock(FILE, `"${name}" is taken out of "${stranger}", which has no entry`);
    // Yarn reads a local package's manifest from the disk.
    const isLocal = /^(file|link|exec):/.test(url ?? '');
    // It puts a package's commands on the PATH of scripts, so this could make `node` run any file.
    const commands = isLocal ? [] : resolution.commands;
    const files = commands.map(([, file]) => file);
    const outside =
      files.find((path) => OUTSIDE.test(posix.normalize(path.replaceAll('\\', '/')))) ??
      // On Windows, Yarn would write the command's wrapper over any file that such a name leads to.
      commands.find(([command]) => command.includes('\\'))?.[0];
    if (outside !== undefined) throw unreadableLock(FILE, `"${name}" has the command "${outside}" outside itself`);
    const claims = asWritten && !isLocal ? resolution.dependencies : [];
    const specs = claims.flatMap(([dependency, spec]) =>
      registrySpec(dependency, withoutJsr(dependency, spec)) ? [] : [{ name: dependency, spec }],
    );
    const aliases = [...new Set(descriptors.map((descriptor) => splitSpec(descriptor)[0]))];
    // Any of its names may become a folder in that path. A local one, such as `$lib`, is named by a manifest.
    const folders = isLocal ? [] : [splitSpec(resolution.locator)[0], ...aliases];
    const code = [...folders, ...files].find((text) => SHELL_SYNTAX.test(text));
    if (code !== undefined) throw unreadableLock(FILE, `"${name}" has "${code}" in a path, which a shell would run`);
    // Yarn adds node-gyp to packages whose scripts mention it.
    const edges = edgesOf(resolution).filter(
      ([dependency]) =>
        dependency !== 'node-gyp' ||
        !resolution.dependencies.some(([other, range]) => other === dependency && range === 'npm:latest'),
    );
    return [{ name, version, url, aliases, edges: new Map(edges), specs, patches, key: resolution.locator }];
  });
  const roots = resolutions.filter(({ locator }) => isWorkspace(locator)).flatMap(edgesOf);
  return { file: FILE, dir, entries, roots, withoutIntegrity: true };
}

export function parseYarnLock(data: unknown, dir: string): Lock {
  const { __metadata, ...packages } = dict(data);
  if (!isDict(__metadata)) throw unreadableLock(FILE, 'it has no __metadata');
  const resolutions = Object.entries(packages).map(([key, entry]): Resolution => {
    const { resolution, version, dependencies, optionalDependencies, bin } = dict(entry);
    if (typeof resolution !== 'string') throw unreadableLock(FILE, `"${key}" has no resolution`);
    const ranges = Object.entries({ ...dict(dependencies), ...dict(optionalDependencies) }).map(
      ([name, range]) => [name, typeof range === 'number' ? String(range) : range] as const,
    );
    return {
      locator: resolution,
      version: optionalString(version) ?? '',
      descriptors: key.split(/ *, */),
      dependencies: stringEntries(Object.fromEntries(ranges)),
      commands: typeof bin === 'string' ? [['', bin]] : stringEntries(bin),
    };
  });
  return lockOf(resolutions, dir, true);
}

export function readYarnLocks(dir: string): Lock[] {
  const data = readData(join(dir, FILE), parseYaml, 'LOCKFILE_INVALID');
  return data === undefined || data === null ? [] : [parseYarnLock(data, dir)];
}
