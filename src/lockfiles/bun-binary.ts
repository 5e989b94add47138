/**
 * bun.lockb, which is Bun's own memory written out. What Bun prints of it will not do: that leaves out scripts and the
 * names that packages are installed under.
 */
import { memo } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { bunHash } from './bun-hash.js';
import { unreadableLock } from './lock.js';

export interface BinaryDependency {
  readonly name: string;
  readonly spec: string;
  readonly optional: boolean;
  /** It may only say that the top has this workspace. */
  readonly isMember: boolean;
  /** The place of its package in the table. Past the end if it has none. */
  readonly target: number;
}

export interface BinaryPackage {
  readonly name: string;
  /** A version or a source, as bun.lock writes it. */
  readonly reference: string;
  readonly url?: string;
  /** For git, what Bun checks out. */
  readonly tag?: string;
  /** For a workspace or a folder, its path. */
  readonly folder?: string;
  readonly integrity?: string;
  readonly scripts?: Readonly<Record<string, string>>;
  /** Where in the file its scripts start and end. */
  readonly scriptsAt: readonly [number, number];
  readonly dependencies: readonly BinaryDependency[];
}

export interface BinaryLock {
  /** The first is the project. */
  readonly packages: readonly BinaryPackage[];
  /** The aliases that it has other than as a dependency's dependencies: in overrides and catalogs, above all. */
  readonly aliases: readonly Pick<BinaryDependency, 'name' | 'spec'>[];
}

const HEADER = '#!/usr/bin/env bun\nbun-lockfile-format-v0\n';
/** The table of packages is described after the format, a digest and the file's size. */
const TABLE_AT = HEADER.length + 4 + 32 + 8;
/** The table is stored column by column. These are their widths, but format 2 has shorter numbers in `source`. */
const COLUMNS = { name: 8, nameHash: 8, source: 72, dependencies: 8, targets: 8, meta: 88, bin: 20, scripts: 49 };
const SCRIPTS = ['preinstall', 'install', 'postinstall', 'preprepare', 'prepare', 'postprepare'];
const DEPENDENCY_BYTES = 26;
/** By a source's first byte. */
const [ROOT, REGISTRY, FOLDER, GITHUB, GIT, MEMBER] = [1, 2, 4, 16, 32, 72];
const PREFIXES: Record<number, string | undefined> = { 4: 'file:', 8: 'file:', 64: 'link:', 72: 'workspace:', 80: '' };
/** Flags of a dependency. */
const [OPTIONAL, PEER, WORKSPACE] = [4, 16, 32];
const DIGESTS = [undefined, ['sha1', 20], ['sha256', 32], ['sha384', 48], ['sha512', 64]] as const;
/** Of the sections that end the file, which arrays hold dependencies: overrides, catalogs and nested overrides. */
const SECTIONS: Record<string, ((array: number) => boolean) | undefined> = {
  oVeRriDs: (array) => array === 1,
  cAtAlOgS: (array) => array === 1 || (array > 2 && array % 2 === 0),
  sCoPdOvR: () => true,
};

const invalid = (problem: string): TufguardError => unreadableLock('bun.lockb', problem);
const numberAt = (bytes: Buffer, at: number): number => Number(bytes.readBigUInt64LE(at));

function slice(bytes: Buffer, at: number, length: number): Buffer {
  if (length < 0 || at + length > bytes.length) throw new RangeError();
  return bytes.subarray(at, at + length);
}

class Strings {
  readonly #all: Buffer;
  readonly #hashes = new Map<string, bigint>();
  /** Cells can share a string, so a small file could otherwise stand for gigabytes. */
  #allowance: number;

  constructor(all: Buffer, fileSize: number) {
    this.#all = all;
    this.#allowance = 16 * fileSize;
  }

  /** Eight bytes hold a short string itself, or else say where it is. */
  text(bytes: Buffer, at: number): string {
    const [offset, length] = [bytes.readUInt32LE(at), bytes.readUInt32LE(at + 4) - 2 ** 31];
    if (length < 0) return bytes.toString('utf8', at, at + 8).replace(/\0.*/s, '');
    if ((this.#allowance -= length) < 0) throw invalid('it repeats more text than a real one could');
    return slice(this.#all, offset, length).toString();
  }

  /** Bun finds packages, and a version's suffix in its cache, by the hash stored beside them. It could be another's. */
  hashed(bytes: Buffer, at: number, hash = bytes.readBigUInt64LE(at + 8)): string {
    const text = this.text(bytes, at);
    if (text.length > 2 ** 11) throw invalid('it has a name that is too long');
    if (hash === memo(this.#hashes, text, () => bunHash(text)) || (text === '' && hash === 0n)) return text;
    throw invalid(`it files "${text}" under another name`);
  }
}

function sourceIn(cell: Buffer, strings: Strings): Pick<BinaryPackage, 'reference' | 'url' | 'tag' | 'folder'> {
  const text = (at: number): string => strings.text(cell, at);
  const kind = cell.readUInt8(0);
  if (kind === ROOT) return { reference: 'root:', folder: '.' };
  if (kind === REGISTRY) {
    const isWide = cell.length === COLUMNS.source;
    const numbers = [0, 1, 2].map((i) => (isWide ? cell.readBigUInt64LE(16 + 8 * i) : cell.readUInt32LE(16 + 4 * i)));
    const [pre, build] = [strings.hashed(cell, cell.length - 32), strings.hashed(cell, cell.length - 16)];
    return { reference: numbers.join('.') + (pre && `-${pre}`) + (build && `+${build}`), url: text(8) };
  }
  if (kind === GIT || kind === GITHUB) {
    const [owner, repository, asked, tag] = [text(8), text(16), text(24), text(32)];
    const scheme = kind === GITHUB ? 'github:' : /^[^:/]+:(?!\/\/)/.test(repository) ? 'git+ssh://' : 'git+';
    const commit = tag.slice(tag.lastIndexOf('-') + 1) || asked;
    return {
      reference: scheme + (owner && `${owner}/`) + repository + (commit && `#${commit}`),
      tag: tag || undefined,
    };
  }
  const prefix = PREFIXES[kind];
  if (prefix === undefined) throw invalid('it has a package from an unknown kind of source');
  return { reference: prefix + text(8), ...((kind === FOLDER || kind === MEMBER) && { folder: text(8) }) };
}

const rowsIn = (array: Buffer): Buffer[] =>
  Array.from({ length: array.length / DEPENDENCY_BYTES }, (_, i) =>
    slice(array, i * DEPENDENCY_BYTES, DEPENDENCY_BYTES),
  );

/** What follows the table: six arrays, then sections of them. An array begins with where its content starts and ends. */
function arraysAt(bytes: Buffer, at: number): { targets: Buffer; rows: Buffer[]; strings: Buffer; later: Buffer[] } {
  const next = (): Buffer => {
    const start = numberAt(bytes, at);
    if (start < at + 16) throw new RangeError();
    at = numberAt(bytes, at + 8);
    return slice(bytes, start, at - start);
  };
  const [, , targets, dependencies, , strings] = [next(), next(), next(), next(), next(), next()] as const;
  const later: Buffer[] = [];
  for (let [section, i] = ['', 0]; at + 16 <= bytes.length;) {
    const word = numberAt(bytes, at);
    // A section's name is too large to be a place in the file, and padding and the configuration's version too small.
    if (word > bytes.length) [section, i] = [bytes.toString('latin1', at, at + 8), 0];
    if (word > bytes.length || word < TABLE_AT) {
      at += 8;
      continue;
    }
    const array = next();
    if (SECTIONS[section]?.(i++)) later.push(array);
  }
  return { targets, rows: rowsIn(dependencies), strings, later: later.flatMap(rowsIn) };
}

function readTable(bytes: Buffer): BinaryLock {
  const format = bytes.toString('latin1', 0, HEADER.length) === HEADER ? bytes.readUInt32LE(HEADER.length) : 0;
  if (format !== 2 && format !== 3) throw invalid('its format is not 2 or 3');
  const widths = { ...COLUMNS, source: format === 2 ? 64 : COLUMNS.source };
  const [count, end] = [numberAt(bytes, TABLE_AT), numberAt(bytes, TABLE_AT + 32)];
  const starts: Record<string, number> = {};
  let at = numberAt(bytes, TABLE_AT + 24);
  for (const [column, width] of Object.entries(widths)) [starts[column], at] = [at, at + count * width];
  // The earliest files have no column of scripts. The table's length tells, since it could misstate its columns.
  const hasScripts = at === end;
  if (end > bytes.length || (!hasScripts && starts.scripts !== end)) throw new RangeError();
  const arrays = arraysAt(bytes, end);
  const strings = new Strings(arrays.strings, bytes.length);
  const unclaimed = new Set(arrays.rows);
  let unread = arrays.rows.length;

  const packages = Array.from({ length: count }, (_, i): BinaryPackage => {
    const cell = (column: keyof typeof COLUMNS): Buffer =>
      slice(bytes, (starts[column] ?? 0) + i * widths[column], widths[column]);
    const source = sourceIn(cell('source'), strings);
    if (i === 0 && source.reference !== 'root:') throw invalid('its first package is not the project');
    // Bun runs these in place of a package's own, though it never writes any for a registry's. The last byte is a flag.
    const scripts = hasScripts ? cell('scripts').subarray(0, -1) : Buffer.of();
    if (source.url !== undefined && scripts.some(Boolean))
      throw invalid("it gives a registry's package an install script");
    const locked = (scripts.some(Boolean) ? SCRIPTS : [])
      .map((event, k) => [event, strings.text(scripts, 8 * k)] as const)
      .filter(([, text]) => text);
    const scriptsAt = (starts.scripts ?? 0) + i * widths.scripts;
    // Bun pairs the two lists by place, at times through either.
    const [first, length] = [cell('dependencies').readUInt32LE(0), cell('dependencies').readUInt32LE(4)];
    const isPaired = cell('targets').equals(cell('dependencies')) || length + cell('targets').readUInt32LE(4) === 0;
    if (!isPaired || (unread -= length) < 0) throw new RangeError();
    const dependencies = Array.from({ length }, (_, k): BinaryDependency => {
      const row = arrays.rows[first + k];
      if (!row) throw new RangeError();
      if (!/^(root|workspace):/.test(source.reference)) unclaimed.delete(row);
      const flags = row.readUInt8(16);
      return {
        name: strings.hashed(row, 0),
        spec: strings.text(row, 18),
        optional: (flags & (OPTIONAL | PEER)) !== 0,
        // Bun 1.1 sets this flag on all of a workspace's dependencies too.
        isMember: i === 0 && (flags & WORKSPACE) !== 0,
        target: arrays.targets.readUInt32LE((first + k) * 4),
      };
    });
    const digest = DIGESTS[cell('meta').readUInt8(20)];
    const integrity = digest && `${digest[0]}-${slice(cell('meta'), 21, digest[1]).toString('base64')}`;
    return {
      name: strings.hashed(cell('name'), 0, cell('nameHash').readBigUInt64LE()),
      ...source,
      integrity,
      dependencies,
      scriptsAt: [scriptsAt, scriptsAt + widths.scripts],
      ...(locked.length > 0 && { scripts: Object.fromEntries(locked) }),
    };
  });
  const aliases = [...unclaimed, ...arrays.later].flatMap((row) => {
    const spec = strings.text(row, 18);
    return spec.includes('npm:') ? { name: strings.hashed(row, 0), spec } : [];
  });
  return { packages, aliases };
}

export function readBinaryLock(bytes: Buffer): BinaryLock {
  try {
    return readTable(bytes);
  } catch (error) {
    throw error instanceof TufguardError ? error : invalid('it is cut short, or its parts do not fit together');
  }
}
