import { existsSync } from 'node:fs';
import { join, posix } from 'node:path';
import { type Dict, dict, isDict, memo, optionalString, own } from '../base/data.js';
import { readIfPresent } from '../base/files.js';
import { isName, isVersion, registrySpec, splitSpec } from '../base/npm/names.js';
import { dependenciesOf, type Dependency, DEPENDENCY_FIELDS } from '../base/npm/packument.js';
import { readAdoptedLocks } from './adopted.js';
import { type BinaryPackage, readBinaryLock } from './bun-binary.js';
import { type Lock, type LockEdge, type LockEntry, unreadableLock } from './lock.js';
import { knownSource } from './protocols.js';
import { readJsonLock } from './strict-json.js';

const FILE = 'bun.lock';

/** A key is the chain of names that leads to a package: `a/@scope/b`. */
const namesIn = (key: string): string[] => key.match(/(@[^/]+\/)?[^/]+/g) ?? [];

/** Workspaces by their path, each with its dependencies. */
type Members = readonly (readonly [path: string, dependencies: readonly Dependency[]])[];

const OWN_FIELDS = [...DEPENDENCY_FIELDS, 'devDependencies'];

/** Bun follows an alias for every use of that name, even one that the project overrides. */
const claimOf = ({ name, spec }: Pick<Dependency, 'name' | 'spec'>): NonNullable<LockEntry['specs']>[number] => ({
  name,
  spec,
  ...(spec.includes('npm:') && { mayStand: true }),
});

/** What Bun locks other than a version, with a path made relative to the top. */
function sourceOf(alias: string, reference: string, members: Members): string {
  const archive = /^(?:file:)?([^:]+\.t(?:ar\.)?gz)$/.exec(reference)?.[1];
  if (archive === undefined) return reference.replace(/^workspace:/, 'link:').replace(/^root:$/, 'link:.');
  // An archive's path stays as the workspace that asks for it wrote it.
  const asks = ({ name, spec }: Dependency): boolean => name === alias && spec.replace(/^file:/, '') === archive;
  const [owner = ''] = members.find(([, dependencies]) => dependencies.some(asks)) ?? [];
  return `file:${posix.isAbsolute(archive) ? archive : posix.join(owner, archive)}`;
}

/** Bun checks out the commit in an entry's tag, which also names a folder of its cache. */
function isTagOf(tag: string, source: string): boolean {
  const commit = source.split('#')[1] ?? '';
  const tagged = /^(?:[\w.-]+-)?([0-9a-f]{7,64})$/.exec(tag)?.[1];
  return (
    tagged !== undefined && (!/^[0-9a-f]{7,}$/.test(commit) || commit.startsWith(tagged) || tagged.startsWith(commit))
  );
}

/** A package under one of its names, in either form of the lockfile. */
interface Locked extends Omit<BinaryPackage, 'dependencies' | 'scriptsAt'> {
  readonly alias: string;
  readonly label: string;
}

function entryOf(file: string, locked: Locked, members: Members): LockEntry {
  const { name, reference, alias, label, url, tag, integrity } = locked;
  if (!isVersion(reference)) {
    const source = knownSource(file, label, sourceOf(alias, reference, members));
    if (/^git(hub:|[+:])/.test(source) && tag !== undefined && !isTagOf(tag, source))
      throw unreadableLock(file, `"${label}" does not name one commit`);
    const asked = members.flatMap(([, dependencies]) => dependencies).filter((other) => other.name === alias);
    const askedAs = asked.some((other) => registrySpec(other.name, other.spec))
      ? undefined
      : asked.map(({ spec }) => spec);
    return { name, aliases: [alias], version: '', url: source, askedAs };
  }
  if (!isName(name) || url === undefined || !/^(https?:\/\/|$)/.test(url))
    throw unreadableLock(file, `"${label}" is not a package of a registry`);
  // Bun checks nothing against what it cannot parse, and its versions differ in what they can.
  if (/\s/.test(integrity ?? '')) throw unreadableLock(file, `"${label}" does not have just one digest`);
  // Whatever it is installed as, Bun caches it under its real name.
  return { name, aliases: [...new Set([alias, name])], version: reference, url: url || undefined, integrity };
}

/** The aliases in a table of overrides or a catalog. A key may name parents and a range too, and `.` is the parent. */
function aliasesIn(table: unknown, parent = '', depth = 0): Pick<Dependency, 'name' | 'spec'>[] {
  return Object.entries(dict(table)).flatMap(([key, spec]) => {
    const name = key === '.' ? parent : splitSpec(namesIn(key.split(/>(?=[@a-z])/i).at(-1) ?? '').at(-1) ?? '')[0];
    if (typeof spec === 'string') return spec.includes('npm:') ? { name, spec } : [];
    if (depth > 32) throw unreadableLock(FILE, 'it is nested too deeply');
    return aliasesIn(spec, name, depth + 1);
  });
}

/** A workspace that this copy of the project lacks, as in a Docker layer, and that no install can make appear. */
export const isPruned = (dir: string, path: string): boolean =>
  !/^\/|[\\:~]|\.\.|node_modules/i.test(path) && !existsSync(join(dir, path));

/** Bun passes over pruned workspaces. One that anything else needs stays, to be judged like any link. */
function withoutPruned(dir: string, entries: LockEntry[], members: Members): LockEntry[] {
  const present = members.filter(([path]) => !isPruned(dir, path));
  if (present.length === members.length) return entries;
  const pruned = new Set(members.flatMap(([path]) => (isPruned(dir, path) ? `link:${path}` : [])));
  const kept = ({ url = '' }: LockEntry): boolean => !pruned.has(url);
  const needed = new Set([
    ...present.flatMap(([, dependencies]) => dependencies.map(({ name }) => name)),
    ...entries.filter(kept).flatMap(({ edges }) => [...(edges?.keys() ?? [])]),
  ]);
  return entries.filter((entry) => kept(entry) || entry.aliases?.some((alias) => needed.has(alias)));
}

export function parseBunLock(data: unknown, dir: string): Lock {
  const { lockfileVersion, packages = {}, workspaces, overrides, catalog, catalogs } = dict(data);
  if (![0, 1, 2, 3].includes(lockfileVersion as number) || !isDict(packages))
    throw unreadableLock(FILE, 'its lockfileVersion is not 0 to 3');
  const members = Object.entries(dict(workspaces)).map(([path, manifest]) => [path, dict(manifest)] as const);
  const asked: Members = members.map(([path, manifest]) => [path, dependenciesOf(manifest, OWN_FIELDS)]);
  const identity = (key: string): [name: string, reference: string, fields: unknown[]] => {
    const fields = own(packages, key);
    const [name, reference] = Array.isArray(fields) && typeof fields[0] === 'string' ? splitSpec(fields[0]) : [];
    if (name === undefined || reference === undefined) throw unreadableLock(FILE, `"${key}" is not a package`);
    return [name, reference, fields as unknown[]];
  };
  const edgesOf = (manifest: Dict, chain: string[], fields?: readonly string[]): [string, LockEdge][] =>
    dependenciesOf(manifest, fields).map(({ name }) => {
      const places = Array.from({ length: chain.length + 1 }, (_, up) =>
        [...chain.slice(0, chain.length - up), name].join('/'),
      );
      const key = places.find((place) => own(packages, place));
      const [real, version = ''] = key === undefined ? [] : identity(key);
      return [name, real !== undefined && isVersion(version) ? { name: real, version } : undefined];
    });

  // Entries marked as bundled are judged too: Bun may fetch another use of that version from their URL.
  const entries = Object.keys(packages).map((key): LockEntry => {
    const [name, reference, fields] = identity(key);
    const chain = namesIn(key);
    if (chain.length > 256) throw unreadableLock(FILE, 'it is nested too deeply');
    const manifest = dict(fields.find(isDict));
    const [, url, tag = '', integrity] = fields.map(optionalString);
    return {
      ...entryOf(FILE, { name, reference, alias: chain.at(-1) ?? '', label: key, url, tag, integrity }, asked),
      edges: new Map(edgesOf(manifest, chain)),
      specs: dependenciesOf(manifest).map(claimOf),
      key: `"${key}": [`,
    };
  });
  const roots = members.flatMap(([path, manifest]) =>
    edgesOf(manifest, path === '' ? [] : [optionalString(manifest.name) ?? ''], OWN_FIELDS),
  );
  // Bun links a workspace in the place of its name, whether or not `packages` lists it.
  const links = members.flatMap(([path, manifest]): LockEntry[] => {
    const [name, url] = [optionalString(manifest.name) ?? '', `link:${path}`];
    const isListed = entries.some((entry) => entry.url === url && entry.aliases?.includes(name));
    return path === '' || isListed ? [] : [{ name, version: '', aliases: [name], url, key: `"${path}": {` }];
  });
  const specs = [overrides, catalog, catalogs].flatMap((table) => aliasesIn(table));
  return { file: FILE, dir, entries: withoutPruned(dir, [...entries, ...links], asked), roots, specs };
}

function parseBinaryLock(bytes: Buffer, dir: string): Lock {
  const file = 'bun.lockb';
  const { packages, aliases: claimed } = readBinaryLock(bytes);
  const aliases = new Map<number, Set<string>>();
  for (const { name, target } of packages.flatMap(({ dependencies }) => dependencies))
    memo(aliases, target, () => new Set<string>()).add(name);
  const pathOf = ({ reference }: BinaryPackage): string | undefined => /^(?:root|workspace):(.*)/.exec(reference)?.[1];
  const declared = ({ dependencies }: BinaryPackage): BinaryPackage['dependencies'] =>
    dependencies.filter(({ isMember }) => !isMember);
  const members = packages.flatMap((found): Members => {
    const path = pathOf(found);
    return path === undefined ? [] : [[path, declared(found)]];
  });
  const edgesOf = (found: BinaryPackage): [string, LockEdge][] =>
    declared(found).map(({ name, target }) => {
      const { name: real = '', reference = '' } = packages[target] ?? {};
      return [name, isVersion(reference) ? { name: real, version: reference } : undefined];
    });
  const entries = packages.flatMap((found, i) => {
    const isOwn = pathOf(found) !== undefined;
    const edges = new Map(isOwn ? [] : edgesOf(found));
    const specs = isOwn ? [] : found.dependencies.map(claimOf);
    return [...(aliases.get(i) ?? (i === 0 ? [] : [found.name]))].map((alias): LockEntry => ({
      ...entryOf(file, { ...found, alias, label: alias }, members),
      edges,
      specs,
      // An archive at a URL may be a signed one.
      ...(found.scripts && /^https?:/i.test(found.reference) && { scripts: found.scripts }),
    }));
  });
  const roots = packages.filter((found) => pathOf(found) !== undefined).flatMap(edgesOf);
  return { file, dir, entries: withoutPruned(dir, entries, members), roots, specs: claimed };
}

export function readBunLocks(dir: string): Lock[] {
  const data = readJsonLock(join(dir, FILE), 'jsonc');
  if (data !== undefined) return [parseBunLock(data, dir)];
  const binary = readIfPresent(join(dir, 'bun.lockb'));
  return binary ? [parseBinaryLock(binary, dir)] : readAdoptedLocks(dir);
}
