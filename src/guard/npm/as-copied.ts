/** Yarn's copy of a package may lack some files, spell a link otherwise, or hold a link's file in its place. */
import { existsSync, lstatSync, readlinkSync } from 'node:fs';
import { join, posix } from 'node:path';
import { own } from '../../base/data.js';
import { type Contents, LINK } from '../tree/contents.js';

/** Yarn 1 always skips these, and Yarn 4 skips `.bin` in a second copy of a package. */
const SKIPPED = /(^|\/)(\.bin|\.yarn-metadata\.json|\.yarn-tarball\.tgz)(\/|$)/;
const YARN_NOTES = ['.yarn-integrity', '.yarn-state.yml'];

/** The path in the package to which a signed link leads. */
function targetOf(files: Contents['files'], file: string): string | undefined {
  const signed = own(files, file);
  if (!signed?.startsWith(LINK) || signed.startsWith(`${LINK}/`)) return undefined;
  const target = posix.join(posix.dirname(file), signed.slice(LINK.length)).replace(/\/$/, '');
  return Object.keys(files).some((other) => `${other}/`.startsWith(`${target}/`)) ? target : undefined;
}

const isShortest = (link: string, file: string, target: string): boolean =>
  lstatSync(link).isSymbolicLink() && readlinkSync(link) === posix.relative(posix.dirname(`/${file}`), `/${target}`);

/** What the package at `path` must hold, if Yarn copied it there. `folders` are the project's node_modules. */
export function asCopied(contents: Contents, path: string, folders: () => readonly string[]): Contents {
  const { files } = contents;
  const odd = Object.entries(files).filter(([file, signed]) => SKIPPED.test(file) || signed.startsWith(LINK));
  const isYarns = (folder: string): boolean => YARN_NOTES.some((note) => existsSync(join(folder, note)));
  if (odd.length === 0 || !folders().some(isYarns)) return contents;
  const copied = new Map(Object.entries(files));
  for (const [file, signed] of odd) {
    const target = targetOf(files, file);
    const isThere = existsSync(join(path, file));
    if (!isThere && !signed.startsWith(LINK)) copied.delete(file);
    if (!isThere || target === undefined) continue;
    if (lstatSync(join(path, file)).isFile()) copied.set(file, own(files, target) ?? signed);
    else if (isShortest(join(path, file), file, target)) copied.set(file, LINK + readlinkSync(join(path, file)));
  }
  return { ...contents, files: Object.fromEntries(copied) };
}
