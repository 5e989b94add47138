/** The files of one installed package, and how they differ from an archive's. */
import { lstatSync, readdirSync, readFileSync, readlinkSync, type Stats } from 'node:fs';
import { own } from '../../base/data.js';
import { type Contents, fileDigest, LINK, readZip } from './contents.js';

/** Contents by path. A link's content is `link:` and its target, as a string. */
export type Files = Map<string, () => Buffer | string>;

export interface OnDisk {
  /** Changes whenever a file is written, replaced, added or removed, and costs no reading. */
  readonly stamp: string;
  /** When the folder last gained or lost a file. */
  readonly changedAt: number;
  files(): Promise<Files>;
}

export interface Difference {
  readonly file: string;
  readonly kind: 'changed' | 'added' | 'missing';
  /** Of what is on disk. */
  readonly digest?: string;
}

// Each new hard link from a manager's store changes the ctime of all the others.
const stampOf = (stat: Stats): string =>
  `${stat.ino} ${stat.size} ${stat.mtimeMs} ${stat.nlink > 1 ? stat.birthtimeMs : stat.ctimeMs}\n`;

/** A folder, less the entries that `isApart` says belong to other packages. A lone file has the path ''. */
export function readFolder(top: string, isApart: (path: string) => boolean = () => false): OnDisk {
  const files: Files = new Map();
  let stamps = '';
  const visit = (path: string, full: string): Stats => {
    const stat = lstatSync(full);
    if (stat.isDirectory()) {
      for (const name of readdirSync(full)) {
        const child = path ? `${path}/${name}` : name;
        if (!isApart(child)) visit(child, `${full}/${name}`);
      }
    } else {
      stamps += `${path} ${stampOf(stat)}`;
      // Reading a pipe or a device might never end.
      files.set(path, () =>
        stat.isFile() ? readFileSync(full) : LINK + (stat.isSymbolicLink() ? readlinkSync(full) : ''),
      );
    }
    return stat;
  };
  const changedAt = visit('', top).ctimeMs;
  return { stamp: fileDigest(stamps), changedAt, files: () => Promise.resolve(files) };
}

/** The files below `prefix` in a zip. */
export function readZipped(zip: string, prefix: string): OnDisk {
  const stat = lstatSync(zip);
  const files = async (): Promise<Files> => {
    const found: Files = new Map();
    await readZip(readFileSync(zip), (name, read, isLink) => {
      const path = name.startsWith(prefix) ? name.slice(prefix.length) : `/${name}`;
      found.set(path, isLink ? () => LINK + read().toString() : read);
    });
    return found;
  };
  return { stamp: fileDigest(stampOf(stat)), changedAt: stat.ctimeMs, files };
}

/** File systems and managers differ in case, Unicode form and separator, and npm renames .gitignore. */
const loose = (path: string): string =>
  path
    .normalize()
    .toLowerCase()
    .replaceAll('\\', '/')
    .replace(/\.gitignore$/, '.npmignore');

function isSigned(content: Buffer | string, digest: string, signed: string | undefined): boolean {
  if (signed === digest || signed === LINK + digest) return true;
  // npm and pnpm take the carriage return out of a command's first line.
  if (typeof content === 'string' || content[0] !== 0x23) return false;
  return signed === fileDigest(Buffer.from(content.toString('latin1').replace(/^(#![^\n]*)\n/, '$1\r\n'), 'latin1'));
}

/** Reads every file. */
export function compare(files: Files, signed: Contents['files']): Difference[] {
  const differences: Difference[] = [];
  const unmatched = new Set(Object.keys(signed));
  const spellings = (file: string): string[] => Object.keys(signed).filter((other) => loose(other) === loose(file));
  let known: Set<string> | undefined;
  for (const [file, read] of files) {
    const content = read();
    const digest = typeof content === 'string' ? content : fileDigest(content);
    unmatched.delete(file);
    if (isSigned(content, digest, own(signed, file))) continue;
    const others = (known ??= new Set(Object.keys(signed).map(loose))).has(loose(file)) ? spellings(file) : [];
    if (!others.some((other) => isSigned(content, digest, signed[other])))
      differences.push({ file, kind: others.length > 0 ? 'changed' : 'added', digest });
  }
  const present = new Set(unmatched.size > 0 ? [...files.keys()].map(loose) : []);
  for (const file of unmatched)
    if (!present.has(loose(file)) && !signed[file]?.startsWith(LINK)) differences.push({ file, kind: 'missing' });
  return differences;
}
