/** Bun, Deno and Yarn 1 may keep whatever they find in a package's place, and the first two run its scripts. */
import { join, relative, sep } from 'node:path';
import { visit } from 'jsonc-parser';
import { readIfPresent } from '../../base/files.js';
import type { Survey } from '../tree/survey.js';

export interface Reuse {
  /** Below a folder of this name, the manager unpacks each package under its real name, and asks no more of it. */
  readonly realNamesIn?: string;
  /** Where its `link` command registers packages, which no manifest then declares. */
  readonly linksIn: readonly string[];
}

/** Whether the target of a link is none of the project's own files, and the manager's `link` command does not know it. */
export function leadsOut({ linksIn }: Reuse, survey: Survey, dir: string, target: string, name: string): boolean {
  const isOwn = (target + sep).startsWith(dir + sep) && !target.includes('node_modules', dir.length);
  return !isOwn && !linksIn.some((folder) => survey.look('real', join(folder, name)) === target);
}

/** The other package that the manager would take the one at `path` for, which calls itself `name`. */
export function mistakenFor({ realNamesIn }: Reuse, dir: string, path: string, name: string): string | undefined {
  const parts = relative(dir, path).split(sep);
  const place = parts.slice(parts.lastIndexOf('node_modules') + 1).join('/');
  if (place === name || !parts.includes('node_modules')) return undefined;
  if (realNamesIn !== undefined && parts.includes(realNamesIn)) return place;
  // Elsewhere it may be an alias. Bun reads its name, but of two it takes the first, and JavaScript the last.
  const values: unknown[] = [];
  visit(readIfPresent(join(path, 'package.json'))?.toString() ?? '', {
    onLiteralValue: (value) => void values.push(value),
  });
  return values.includes(place) ? place : undefined;
}
