/**
 * Every look that one pass takes at the disk. If a later pass takes the same looks and sees the same, the tree is the
 * same, and nothing in it needs to be read or worked out again.
 */
import { existsSync, readdirSync, readFileSync, readlinkSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setImmediate as breathe } from 'node:timers/promises';
import { memo } from '../../base/data.js';
import { realIfPresent } from '../../base/files.js';
import { fileDigest } from './contents.js';
import { type Listings, type OnDisk, readFolder, stampOf } from './files.js';

export interface Entry {
  readonly name: string;
  readonly type: 'file' | 'link' | 'folder';
}

/** What a pass saw: each look, as its kind and path, with what stands for its result. */
export type Sights = readonly (readonly [kind: Kind, path: string, seen: string])[];

/** Bun tags a patched package, and Yarn marks what it has unpacked or cached. */
const APART = /^(node_modules|\.(bun-tag[\w-]*|ready|yarn-metadata\.json|yarn-tarball\.tgz))$/;

function entriesOf(dir: string): Entry[] {
  return (existsSync(`${dir}/.`) ? readdirSync(dir, { withFileTypes: true }) : []).map((entry) => ({
    name: entry.name,
    type: entry.isFile() ? 'file' : entry.isSymbolicLink() ? 'link' : 'folder',
  }));
}

interface Results {
  /** A folder's entries; none if it is absent. */
  entries: Entry[];
  /** Where a path leads, if anywhere. */
  real: string | undefined;
  /** What a link says. */
  link: string;
  /** A file's content, if it exists. */
  bytes: Buffer | undefined;
  /** What stands for a file's content without reading it. */
  stamp: string;
  /** An npm package, less its own node_modules. */
  package: OnDisk;
}
type Kind = keyof Results;

type Looks = { [K in Kind]: [look: (path: string, listings?: Listings) => Results[K], (result: Results[K]) => string] };

const LOOKS: Looks = {
  entries: [entriesOf, (entries) => entries.map(({ name, type }) => `${name}/${type}`).join('/')],
  real: [realIfPresent, (real) => real ?? ''],
  link: [(path) => readlinkSync(path), (text) => text],
  bytes: [
    (file) => (statSync(file, { throwIfNoEntry: false })?.isFile() ? readFileSync(file) : undefined),
    (bytes) => (bytes ? fileDigest(bytes) : ''),
  ],
  stamp: [(file) => (existsSync(file) ? stampOf(statSync(file)) : ''), (stamp) => stamp],
  package: [(path, listings) => readFolder(path, (inner) => APART.test(inner), listings), ({ stamp }) => stamp],
};

/** The look at a package covers its own list of entries, and its manifest. */
const coverOf = (kind: Kind, path: string): string =>
  `package ${kind === 'stamp' ? dirname(path) : kind === 'entries' ? path : ''}`;

export class Survey {
  readonly #listings: Listings | undefined;
  readonly #results = new Map<string, unknown>();
  readonly #sights = new Map<string, Sights[number]>();

  constructor(listings?: Listings) {
    this.#listings = listings;
  }

  look<K extends Kind>(kind: K, path: string): Results[K] {
    const result = this.#take(kind, path);
    memo(this.#sights, `${kind} ${path}`, () => [kind, path, LOOKS[kind][1](result)] as const);
    return result;
  }

  /** In an order that does not depend on that of the looks. */
  sights(): Sights {
    const all = [...this.#sights.keys()].sort().map((key) => this.#sights.get(key) as Sights[number]);
    return all.filter(([kind, path]) => !this.#sights.has(coverOf(kind, path)));
  }

  /** The links in the folders that it listed. */
  links(): string[] {
    return [...this.#sights.values()].flatMap(([kind, dir]) =>
      kind === 'entries'
        ? this.#take(kind, dir).flatMap(({ name, type }) => (type === 'link' ? join(dir, name) : []))
        : [],
    );
  }

  /** Whether it took no look beyond these. */
  isWithin(sights: Sights): boolean {
    const taken = new Set(sights.map(([kind, path]) => `${kind} ${path}`));
    return this.sights().every(([kind, path]) => taken.has(`${kind} ${path}`) || taken.has(coverOf(kind, path)));
  }

  /** Pauses now and then, so that the request for the timestamp goes on meanwhile. */
  async isSameAs(sights: Sights): Promise<boolean> {
    const isSame = <K extends Kind>(kind: K, path: string, seen: string): boolean =>
      LOOKS[kind][1](this.#take(kind, path)) === seen;
    try {
      for (const [i, sight] of sights.entries()) {
        if (i % 64 === 0) await breathe();
        if (!isSame(...sight)) return false;
      }
      return true;
    } catch {
      // What is gone cannot be looked at.
      return false;
    }
  }

  #take<K extends Kind>(kind: K, path: string): Results[K] {
    return memo(this.#results, `${kind} ${path}`, () => LOOKS[kind][0](path, this.#listings)) as Results[K];
  }
}
