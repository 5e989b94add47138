/** Yarn's copy of a package may lack some files, spell a link otherwise, or hold a link's file in its place. */
import { existsSync, lstatSync, readdirSync, readlinkSync } from 'node:fs';
import { dirname, join, posix, relative, resolve } from 'node:path';
import { type Dict, dict, optionalString, own } from '../../base/data.js';
import { type Contents, LINK } from '../tree/contents.js';

/** Yarn 1 always skips these, and Yarn 4 skips `.bin` in a second copy of a package. */
const SKIPPED = /(^|\/)(\.bin|\.yarn-metadata\.json|\.yarn-tarball\.tgz)(\/|$)/;
const YARN_NOTES = ['.yarn-integrity', '.yarn-state.yml', '../.pnp.js'];
const MAX_LINKS = 40;

function statOf(path: string): ReturnType<typeof lstatSync> {
  try {
    return lstatSync(path);
  } catch {
    return undefined;
  }
}

const textOf = (path: string): string | undefined => (statOf(path)?.isSymbolicLink() ? readlinkSync(path) : undefined);

/** The digest of the signed file to which signed links lead from `file`. */
function digestBehind(files: Contents['files'], file: string, hops = 0): string | undefined {
  const signed = own(files, file);
  if (!signed?.startsWith(LINK)) return signed;
  if (signed.startsWith(`${LINK}/`) || hops > MAX_LINKS) return undefined;
  return digestBehind(files, posix.join(posix.dirname(file), signed.slice(LINK.length)), hops + 1);
}

/** Yarn 4 writes the shortest way to a link's target. Yarn 1 writes the way from the package's top, and never leaves it. */
function spellings(path: string, file: string, text: string): string[] {
  const folder = dirname(join(path, file));
  return [relative(folder, resolve(folder, text)), posix.relative('/', posix.join('/', posix.dirname(file), text))];
}

/** Where a manifest says that a command's file is. */
function fileOfCommand({ name, bin, directories }: Dict, command: string): string | undefined {
  if (typeof bin === 'string') return posix.basename(optionalString(name) ?? '') === command ? bin : undefined;
  const folder = bin ? undefined : optionalString(dict(directories).bin);
  return folder ? posix.join(folder, command) : optionalString(own(dict(bin), command));
}

/** In its cache, from which Plug'n'Play loads a package, Yarn 1 links the package's commands into a `.bin` of its own. */
function commandLinks(path: string, manifest: Dict): [string, string][] {
  const bin = join(path, '.bin');
  if (!existsSync(join(path, '.yarn-metadata.json')) || !statOf(bin)?.isDirectory()) return [];
  return readdirSync(bin).flatMap((command): [string, string][] => {
    const file = fileOfCommand(manifest, command);
    const text = file === undefined ? undefined : relative(bin, join(path, join('/', file)));
    return text !== undefined && textOf(join(bin, command)) === text ? [[`.bin/${command}`, LINK + text]] : [];
  });
}

/** What the package at `path` must hold, if Yarn copied it there. `folders` are the project's node_modules. */
export function asCopied(contents: Contents, path: string, folders: () => readonly string[]): Contents {
  const { files, manifest } = contents;
  const odd = Object.entries(files).filter(([file, signed]) => SKIPPED.test(file) || signed.startsWith(LINK));
  const commands = commandLinks(path, manifest);
  const isYarns = (folder: string): boolean => YARN_NOTES.some((note) => existsSync(join(folder, note)));
  if (commands.length === 0 && (odd.length === 0 || !folders().some(isYarns))) return contents;
  const copied = new Map(Object.entries(files));
  for (const [file, signed] of odd) {
    const text = textOf(join(path, file));
    if (!signed.startsWith(LINK)) {
      if (!statOf(join(path, file))) copied.delete(file);
    } else if (text === undefined) {
      if (statOf(join(path, file))?.isFile()) copied.set(file, digestBehind(files, file) ?? signed);
    } else if (spellings(path, file, signed.slice(LINK.length)).includes(text)) copied.set(file, LINK + text);
  }
  return { ...contents, files: Object.fromEntries([...copied, ...commands]) };
}
