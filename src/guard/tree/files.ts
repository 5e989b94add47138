/** The files of one installed package, and how they differ from an archive's. */
import { isUtf8 } from 'node:buffer';
import { existsSync, lstatSync, readdirSync, readFileSync, readlinkSync, type Stats, statSync } from 'node:fs';
import { posix } from 'node:path';
import { own } from '../../base/data.js';
import { type Contents, fileDigest, type Files, LINK, readZip } from './contents.js';

export interface OnDisk {
  /** Changes whenever a file is written, replaced, added or removed, and costs no reading. */
  readonly stamp: string;
  /** When the folder last gained or lost a file. */
  readonly changedAt: number;
  files(): Promise<Files>;
  /** Whether the file system finds a file at this path, however it is listed. */
  readonly has?: (path: string) => boolean;
}

export interface Difference {
  readonly file: string;
  readonly kind: 'changed' | 'added' | 'missing';
  /** Of what is on disk. */
  readonly digest?: string;
}

/** The names in a folder, and the stamp that it had. Listing a folder costs ten times as much as taking its stamp. */
export type Listing = readonly [stamp: string, names: readonly string[]];

export interface Listings {
  get(dir: string): Listing | undefined;
  set(dir: string, listing: Listing): unknown;
}

// Each new hard link from a manager's store changes the ctime of all the others.
export const stampOf = (stat: Stats): string =>
  `${stat.ino} ${stat.size} ${stat.mtimeMs} ${stat.nlink > 1 ? stat.birthtimeMs : stat.ctimeMs}\n`;

/** Longer than a tick of the clock that stamps files. */
const SETTLED_MS = 20;

function namesIn(dir: string, { ino, ctimeMs }: Stats, listings?: Listings): readonly string[] {
  const [stamp, known] = [`${ino} ${ctimeMs}`, listings?.get(dir)];
  if (known?.[0] === stamp) return known[1];
  // Only a later tick shows a change, and a file system that counts in whole milliseconds may not stamp folders at all.
  const isSettled = Date.now() - ctimeMs > SETTLED_MS && !Number.isInteger(ctimeMs);
  const names = readdirSync(dir);
  if (isSettled) listings?.set(dir, [stamp, names]);
  return names;
}

/** A folder, less the entries that `isApart` says belong to other packages. A lone file has the path ''. */
export function readFolder(top: string, isApart: (path: string) => boolean = () => false, listings?: Listings): OnDisk {
  const [plain, others, stamps]: [string[], string[], string[]] = [[], [], []];
  const raw = new Map<string, Buffer>();
  const full = (path: string): string | Buffer => raw.get(path) ?? (path ? `${top}/${path}` : top);
  const below = (path: string, name: string): string => (path ? `${path}/${name}` : name);
  const children = (path: string, stat: Stats): string[] => {
    const dir = full(path);
    const names = typeof dir === 'string' ? namesIn(dir, stat, listings) : undefined;
    if (names && !names.some((name) => name.includes('\ufffd'))) return names.map((name) => below(path, name));
    // unzip may write names that are not UTF-8, which only their bytes can open.
    return readdirSync(dir, 'buffer').map((name) => {
      let child = below(path, name.toString(isUtf8(name) ? 'utf8' : 'latin1'));
      while (raw.has(child)) child += '\ufffd';
      raw.set(child, Buffer.concat([Buffer.from(dir), Buffer.from('/'), name]));
      return child;
    });
  };
  const visit = (path: string): Stats => {
    const stat = lstatSync(full(path));
    if (stat.isDirectory()) {
      for (const child of children(path, stat)) if (!isApart(child)) visit(child);
    } else {
      stamps.push(`${path} ${stampOf(stat)}`);
      (stat.isFile() ? plain : others).push(path);
    }
    return stat;
  };
  const changedAt = visit('').ctimeMs;
  // Reading a pipe or a device might never end.
  const target = (file: string | Buffer): string => (lstatSync(file).isSymbolicLink() ? readlinkSync(file) : '');
  const files = (): Files =>
    new Map<string, () => Buffer | string>([
      ...plain.map((path) => [path, () => readFileSync(full(path))] as const),
      ...others.map((path) => [path, () => LINK + target(full(path))] as const),
    ]);
  const has = (path: string): boolean => existsSync(full(path));
  return { stamp: fileDigest(stamps.splice(0).join('')), changedAt, files: () => Promise.resolve(files()), has };
}

/** The files below `prefix` in a zip. */
export function readZipped(zip: string, prefix: string): OnDisk {
  const stat = statSync(zip);
  const files = async (): Promise<Files> => {
    const found: Files = new Map();
    await readZip(readFileSync(zip), (name, read, isLink) => {
      if (name.endsWith('/')) return;
      const path = name.startsWith(prefix) ? name.slice(prefix.length) : `/${name}`;
      found.set(path, isLink ? () => LINK + read().toString() : read);
    });
    return found;
  };
  return { stamp: fileDigest(stampOf(stat)), changedAt: stat.ctimeMs, files };
}

/** File systems differ in Unicode form, and npm renames .gitignore. */
const plainName = (path: string): string => path.normalize().replace(/\.gitignore$/, '.npmignore');

const withCarriageReturn = (content: Buffer): Buffer =>
  Buffer.from(content.toString('latin1').replace(/^(#![^\n]*)\n/, '$1\r\n'), 'latin1');

/** What the archive may have held, if npm or pnpm changed these files as it unpacked them. */
export function beforeUnpacking(files: Files): Files[] {
  const renamed: Files = new Map([...files].map(([path, read]) => [path.replace(/\.npmignore$/, '.gitignore'), read]));
  const restored = (content: Buffer | string): Buffer | string =>
    typeof content === 'string' ? content : withCarriageReturn(content);
  const withReturns = (some: Files): Files => new Map([...some].map(([path, read]) => [path, () => restored(read())]));
  // A rename must hide no file.
  return [withReturns(files), ...(renamed.size === files.size ? [renamed, withReturns(renamed)] : [])];
}

function isSigned(content: Buffer | string, digest: string, signed: string | undefined): boolean {
  if (signed === digest || signed === LINK + digest) return true;
  // npm and pnpm take the carriage return out of a command's first line.
  if (typeof content === 'string' || content[0] !== 0x23) return false;
  return signed === fileDigest(withCarriageReturn(content));
}

/** Whether a file is also found under a name that differs in case, and is not listed. */
function ignoresCase(files: Files, has: OnDisk['has']): boolean {
  const file = [...files.keys()].find((path) => /^[ -~]*[a-z][ -~]*$/i.test(path)) ?? '';
  return [file.toUpperCase(), file.toLowerCase()].some((other) => other && !files.has(other) && has?.(other));
}

/** Reads every file. A signed link may be missing, unless the manager `keepsLinks`. */
export function compare(
  files: Files,
  signed: Contents['files'],
  has?: OnDisk['has'],
  keepsLinks = false,
): Difference[] {
  let isCaseless: boolean | undefined;
  const loose = (path: string): string => {
    isCaseless ??= ignoresCase(files, has);
    return plainName(isCaseless ? path.toLowerCase() : path);
  };
  // An archive's backslash may become a separator, but no separator becomes a backslash.
  const forms = (path: string): string[] => {
    if (!path.includes('\\')) return [loose(path)];
    // To npm, package\a.js lies beside the top folder, and is left out. To pnpm it lies inside.
    const isBeside = !keepsLinks && signed[path]?.startsWith(LINK);
    const names = isBeside ? [path, path.replace(/^[^\\/]*\\/, '')] : [path];
    return names.flatMap((name) => [name, posix.resolve('/', name.replaceAll('\\', '/')).slice(1)]).map(loose);
  };
  const differences: Difference[] = [];
  const unmatched = new Set(Object.keys(signed));
  const spellings = (file: string): string[] =>
    Object.keys(signed).filter((other) => forms(other).includes(loose(file)));
  let known: Set<string> | undefined;
  for (const [file, read] of files) {
    const content = read();
    const digest = typeof content === 'string' ? content : fileDigest(content);
    unmatched.delete(file);
    if (isSigned(content, digest, own(signed, file))) continue;
    const others = (known ??= new Set(Object.keys(signed).flatMap(forms))).has(loose(file)) ? spellings(file) : [];
    if (!others.some((other) => isSigned(content, digest, signed[other])))
      differences.push({ file, kind: others.length > 0 ? 'changed' : 'added', digest });
  }
  const present = new Set(unmatched.size > 0 ? [...files.keys()].map(loose) : []);
  for (const file of unmatched)
    if (!forms(file).some((form) => present.has(form)) && (keepsLinks || !signed[file]?.startsWith(LINK)))
      differences.push({ file, kind: 'missing' });
  return differences;
}
