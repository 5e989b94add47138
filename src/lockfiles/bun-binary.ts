/**
 * bun.lockb, which is Bun's own memory written out. What Bun prints of it will not do: that leaves out scripts and the
 * names that packages are installed under.
 */
import { TufguardError } from '../base/errors.js';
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
  readonly integrity?: string;
  readonly scripts?: Readonly<Record<string, string>>;
  readonly dependencies: readonly BinaryDependency[];
}

const HEADER = '#!/usr/bin/env bun\nbun-lockfile-format-v0\n';
/** The table of packages is described after the format, a digest and the file's size. */
const TABLE_AT = HEADER.length + 4 + 32 + 8;
/** The table is stored column by column. These are their widths, but format 2 has shorter numbers in `source`. */
const COLUMNS = { name: 8, nameHash: 8, source: 72, dependencies: 8, targets: 8, meta: 88, bin: 20, scripts: 49 };
const SCRIPTS = ['preinstall', 'install', 'postinstall', 'preprepare', 'prepare', 'postprepare'];
const DEPENDENCY_BYTES = 26;
/** By a source's first byte. */
const [ROOT, REGISTRY, GITHUB, GIT] = [1, 2, 16, 32];
const PREFIXES: Record<number, string | undefined> = { 4: 'file:', 8: 'file:', 64: 'link:', 72: 'workspace:', 80: '' };
/** Flags of a dependency. */
const [OPTIONAL, PEER, WORKSPACE] = [4, 16, 32];
const DIGESTS = [undefined, ['sha1', 20], ['sha256', 32], ['sha384', 48], ['sha512', 64]] as const;

const invalid = (problem: string): TufguardError => unreadableLock('bun.lockb', problem);
const numberAt = (bytes: Buffer, at: number): number => Number(bytes.readBigUInt64LE(at));

function slice(bytes: Buffer, at: number, length: number): Buffer {
  if (length < 0 || at + length > bytes.length) throw new RangeError();
  return bytes.subarray(at, at + length);
}

/** Eight bytes hold a short string itself, or else where it is in `strings`. */
function textAt(strings: Buffer, bytes: Buffer, at: number): string {
  const [offset, length] = [bytes.readUInt32LE(at), bytes.readUInt32LE(at + 4) - 2 ** 31];
  if (length > 2 ** 13) throw invalid('it has a name or a source that is too long');
  if (length >= 0) return slice(strings, offset, length).toString();
  return bytes.toString('utf8', at, at + 8).replace(/\0.*/s, '');
}

function sourceIn(cell: Buffer, strings: Buffer): Pick<BinaryPackage, 'reference' | 'url' | 'tag'> {
  const text = (at: number): string => textAt(strings, cell, at);
  const kind = cell.readUInt8(0);
  if (kind === ROOT) return { reference: 'root:' };
  if (kind === REGISTRY) {
    const isWide = cell.length === COLUMNS.source;
    const numbers = [0, 1, 2].map((i) => (isWide ? cell.readBigUInt64LE(16 + 8 * i) : cell.readUInt32LE(16 + 4 * i)));
    const [pre, build] = [text(cell.length - 32), text(cell.length - 16)];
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
  return { reference: prefix + text(8) };
}

/** The six arrays after the table. Each begins with where its content starts and ends. */
function arraysAt(bytes: Buffer, at: number): { targets: Buffer; dependencies: Buffer; strings: Buffer } {
  const next = (): Buffer => {
    const start = numberAt(bytes, at);
    at = numberAt(bytes, at + 8);
    return slice(bytes, start, at - start);
  };
  const [, , targets, dependencies, , strings] = [next(), next(), next(), next(), next(), next()] as const;
  return { targets, dependencies, strings };
}

function readTable(bytes: Buffer): BinaryPackage[] {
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
  const { strings } = arrays;
  let unread = arrays.dependencies.length / DEPENDENCY_BYTES;

  return Array.from({ length: count }, (_, i): BinaryPackage => {
    const cell = (column: keyof typeof COLUMNS): Buffer =>
      slice(bytes, (starts[column] ?? 0) + i * widths[column], widths[column]);
    const source = sourceIn(cell('source'), strings);
    if (i === 0 && source.reference !== 'root:') throw invalid('its first package is not the project');
    // Bun runs these in place of a package's own, though it never writes any for a registry's. The last byte is a flag.
    const scripts = hasScripts ? cell('scripts').subarray(0, -1) : Buffer.of();
    if (source.url !== undefined && scripts.some(Boolean))
      throw invalid("it gives a registry's package an install script");
    // It does write those of an archive at a URL, which may be a signed one.
    const commands = scripts.some(Boolean) && /^https?:/i.test(source.reference) ? SCRIPTS : [];
    const locked = commands
      .map((event, k) => [event, textAt(strings, scripts, 8 * k)] as const)
      .filter(([, text]) => text);
    // Bun pairs the two lists by place, at times through either.
    const [first, length] = [cell('dependencies').readUInt32LE(0), cell('dependencies').readUInt32LE(4)];
    const isPaired = cell('targets').equals(cell('dependencies')) || length + cell('targets').readUInt32LE(4) === 0;
    if (!isPaired || (unread -= length) < 0) throw new RangeError();
    const dependencies = Array.from({ length }, (_, k): BinaryDependency => {
      const row = slice(arrays.dependencies, (first + k) * DEPENDENCY_BYTES, DEPENDENCY_BYTES);
      const flags = row.readUInt8(16);
      return {
        name: textAt(strings, row, 0),
        spec: textAt(strings, row, 18),
        optional: (flags & (OPTIONAL | PEER)) !== 0,
        isMember: (flags & WORKSPACE) !== 0,
        target: arrays.targets.readUInt32LE((first + k) * 4),
      };
    });
    const digest = DIGESTS[cell('meta').readUInt8(20)];
    const integrity = digest && `${digest[0]}-${slice(cell('meta'), 21, digest[1]).toString('base64')}`;
    return {
      name: textAt(strings, cell('name'), 0),
      ...source,
      integrity,
      dependencies,
      ...(locked.length > 0 && { scripts: Object.fromEntries(locked) }),
    };
  });
}

/** The first package is the project. */
export function readBinaryPackages(bytes: Buffer): BinaryPackage[] {
  try {
    return readTable(bytes);
  } catch (error) {
    throw error instanceof TufguardError ? error : invalid('it is cut short, or its parts do not fit together');
  }
}
