import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { type Dict, dict, isDict, optionalString, own } from '../base/data.js';
import { isVersion, splitSpec } from '../base/npm/names.js';
import { dependenciesOf, DEPENDENCY_FIELDS } from '../base/npm/packument.js';
import { readAdoptedLocks } from './adopted.js';
import { type Lock, type LockEdge, type LockEntry, unreadableLock } from './lock.js';
import { readJsonLock } from './strict-json.js';
import { parseClassicLock } from './yarn-classic.js';
import { parseYarnSyntax } from './yarn-syntax.js';

const FILE = 'bun.lock';

/** A key is the chain of names that leads to a package: `a/@scope/b`. */
const namesIn = (key: string): string[] => key.match(/(@[^/]+\/)?[^/]+/g) ?? [];

export function parseBunLock(data: unknown, dir: string): Lock {
  const { lockfileVersion, packages = {}, workspaces } = dict(data);
  if (![0, 1, 2, 3].includes(lockfileVersion as number) || !isDict(packages))
    throw unreadableLock(FILE, 'its lockfileVersion is not 0 to 3');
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
      aliases: chain.slice(-1),
      edges: new Map(edgesOf(manifest, chain)),
      specs: dependenciesOf(manifest),
      key: `"${key}": [`,
    };
    if (!isVersion(reference)) {
      const url = reference.replace(/^workspace:/, 'link:').replace(/^root:$/, 'link:.');
      return { ...common, version: '', url };
    }
    if (typeof fields[1] !== 'string') throw unreadableLock(FILE, `"${key}" names no registry`);
    return { ...common, version: reference, url: fields[1] || undefined, integrity: optionalString(fields[3]) };
  });
  const roots = Object.entries(dict(workspaces)).flatMap(([path, manifest]) =>
    edgesOf(dict(manifest), path === '' ? [] : [optionalString(dict(manifest).name) ?? ''], [
      ...DEPENDENCY_FIELDS,
      'devDependencies',
    ]),
  );
  return { file: FILE, dir, entries, roots };
}

/** Only Bun reads its binary lockfile. `printBinary` has it print that in Yarn 1's format. */
export function readBunLocks(dir: string, printBinary: (dir: string) => string): Lock[] {
  const data = readJsonLock(join(dir, FILE), 'jsonc');
  if (data !== undefined) return [parseBunLock(data, dir)];
  if (!existsSync(join(dir, 'bun.lockb'))) return readAdoptedLocks(dir);
  const lock = parseClassicLock(parseYarnSyntax(printBinary(dir), { repeats: true }), dir, 'bun.lockb');
  const entries = lock.entries.map((entry) => ({ ...entry, url: entry.url?.replace(/^workspace:/, 'link:') }));
  return [{ ...lock, entries }];
}
