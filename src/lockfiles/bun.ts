import { join, posix } from 'node:path';
import { type Dict, dict, isDict, optionalString, own } from '../base/data.js';
import { readIfPresent } from '../base/files.js';
import { isName, isVersion, registrySpec, splitSpec } from '../base/npm/names.js';
import { dependenciesOf, type Dependency, DEPENDENCY_FIELDS } from '../base/npm/packument.js';
import { readAdoptedLocks } from './adopted.js';
import { refuseLockedScripts } from './bun-binary.js';
import { type Lock, type LockEdge, type LockEntry, unreadableLock } from './lock.js';
import { knownSource } from './protocols.js';
import { readJsonLock } from './strict-json.js';
import { parseClassicLock } from './yarn-classic.js';
import { parseYarnSyntax } from './yarn-syntax.js';

const FILE = 'bun.lock';

/** A key is the chain of names that leads to a package: `a/@scope/b`. */
const namesIn = (key: string): string[] => key.match(/(@[^/]+\/)?[^/]+/g) ?? [];

/** Workspaces by their path, each with its lists of dependencies. */
type Members = readonly (readonly [path: string, manifest: Dict])[];

const OWN_FIELDS = [...DEPENDENCY_FIELDS, 'devDependencies'];

/** What Bun locks other than a version, with a path made relative to the top. */
function sourceOf(alias: string, reference: string, members: Members): string {
  const archive = /^(?:file:)?([^:]+\.t(?:ar\.)?gz)$/.exec(reference)?.[1];
  if (archive === undefined) return reference.replace(/^workspace:/, 'link:').replace(/^root:$/, 'link:.');
  // An archive's path stays as the workspace that asks for it wrote it.
  const asks = ({ name, spec }: Dependency): boolean => name === alias && spec.replace(/^file:/, '') === archive;
  const [owner = ''] = members.find(([, manifest]) => dependenciesOf(manifest, OWN_FIELDS).some(asks)) ?? [];
  return `file:${posix.isAbsolute(archive) ? archive : posix.join(owner, archive)}`;
}

/** Bun checks out the commit in an entry's tag, which also names a folder of its cache. */
function isTagOf(tag: unknown, source: string): boolean {
  const commit = source.split('#')[1] ?? '';
  const tagged = /^(?:[\w.-]+-)?([0-9a-f]{7,64})$/.exec(optionalString(tag) ?? '')?.[1];
  return (
    tagged !== undefined && (!/^[0-9a-f]{7,}$/.test(commit) || commit.startsWith(tagged) || tagged.startsWith(commit))
  );
}

export function parseBunLock(data: unknown, dir: string): Lock {
  const { lockfileVersion, packages = {}, workspaces } = dict(data);
  if (![0, 1, 2, 3].includes(lockfileVersion as number) || !isDict(packages))
    throw unreadableLock(FILE, 'its lockfileVersion is not 0 to 3');
  const members = Object.entries(dict(workspaces)).map(([path, manifest]) => [path, dict(manifest)] as const);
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
    const common = {
      name,
      edges: new Map(edgesOf(manifest, chain)),
      specs: dependenciesOf(manifest),
      key: `"${key}": [`,
    };
    if (!isVersion(reference)) {
      const url = knownSource(FILE, key, sourceOf(chain.at(-1) ?? '', reference, members));
      if (/^git(hub:|[+:])/.test(url) && !isTagOf(fields[2], url))
        throw unreadableLock(FILE, `"${key}" does not name one commit`);
      const asked = members
        .flatMap(([, member]) => dependenciesOf(member, OWN_FIELDS))
        .filter((other) => other.name === chain.at(-1));
      const askedAs = asked.some((other) => registrySpec(other.name, other.spec))
        ? undefined
        : asked.map(({ spec }) => spec);
      return { ...common, aliases: chain.slice(-1), version: '', url, askedAs };
    }
    const url = optionalString(fields[1]);
    if (!isName(name) || url === undefined || !/^(https?:\/\/|$)/.test(url))
      throw unreadableLock(FILE, `"${key}" is not a package of a registry`);
    // Bun checks nothing against what it cannot parse, and its versions differ in what they can.
    const integrity = optionalString(fields[3]);
    if (/\s/.test(integrity ?? '')) throw unreadableLock(FILE, `"${key}" does not have just one digest`);
    // Whatever it is installed as, Bun caches it under its real name.
    const aliases = [...new Set([...chain.slice(-1), name])];
    return { ...common, aliases, version: reference, url: url || undefined, integrity };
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
  return { file: FILE, dir, entries: [...entries, ...links], roots };
}

/** In print, an entry from outside a registry has its source where Yarn has a version. */
function asYarnWrites(printed: Dict): Dict {
  const entries = Object.entries(printed).map(([pattern, entry]) => [pattern, dict(entry)] as const);
  const members = entries.flatMap(([, entry]): Members => {
    const path = /^workspace:(.*)/.exec(optionalString(entry.resolved) ?? '')?.[1];
    return path === undefined ? [] : [[path, entry]];
  });
  const rewritten = entries.map(([pattern, entry]): [string, Dict] => {
    if (isVersion(optionalString(entry.version) ?? '')) return [pattern, entry];
    const source = sourceOf(splitSpec(pattern)[0], optionalString(entry.resolved) ?? '', members);
    return [pattern, { ...entry, version: '', resolved: source.includes(':') ? source : `file:${source}` }];
  });
  return Object.fromEntries(rewritten);
}

/** One range may lead to several packages, each in a block of its own under the same key. */
function parsePrintedLock(text: string, dir: string): Lock {
  const blocks = text.split('\n\n').map((block) => parseYarnSyntax(block, { repeats: true }));
  const last = Object.assign({}, ...blocks) as Dict;
  const parse = (data: Dict): Lock => parseClassicLock(asYarnWrites(data), dir, 'bun.lockb');
  const hidden = blocks
    .filter((block) => Object.keys(block).some((key) => last[key] !== block[key]))
    .flatMap((block) => parse({ ...last, ...block }).entries.filter(({ key = '' }) => key in block));
  const lock = parse(last);
  return { ...lock, entries: [...lock.entries, ...hidden] };
}

/** Only Bun reads its binary lockfile. `printBinary` has it print that in Yarn 1's format. */
export function readBunLocks(dir: string, printBinary: (dir: string) => string): Lock[] {
  const data = readJsonLock(join(dir, FILE), 'jsonc');
  if (data !== undefined) return [parseBunLock(data, dir)];
  const binary = readIfPresent(join(dir, 'bun.lockb'));
  if (!binary) return readAdoptedLocks(dir);
  refuseLockedScripts(binary);
  return [parsePrintedLock(printBinary(dir), dir)];
}
