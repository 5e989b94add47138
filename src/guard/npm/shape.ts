/**
 * The shape of a tree: which package lies in each place, and where each link leads. Most managers keep whatever they
 * find in a place and run its scripts, so a tree of signed files can still be a wrong one.
 */
import { basename, dirname, relative, sep } from 'node:path';
import type { Shape } from '../tree/record.js';
import type { Survey } from '../tree/survey.js';
import type { Found } from './installed.js';

/** `survey` has seen the walk that found `packages`, which are given with their labels. `folders` are the project's node_modules. */
export function shapeOf(
  survey: Survey,
  dir: string,
  folders: readonly string[],
  packages: readonly (readonly [Found, string])[],
): Shape {
  const named = (path: string | undefined): string => (path ? relative(dir, path).replaceAll(sep, '/') : '');
  const tops = folders.flatMap((folder) => survey.look('real', folder) ?? []);
  const local = packages.flatMap(([{ path, isLocal }]) => (isLocal ? path : []));
  const holds = (folder: string, file: string): boolean =>
    file.startsWith(folder + sep) && !file.slice(folder.length).split(sep).includes('node_modules');
  // Commands such as `yarn link` make these between installs, so the tree gate judges each by where it leads.
  const isDevelopers = (link: string, target: string): boolean => {
    const [name, above] = [basename(link), basename(dirname(link))];
    if (!tops.includes(/^(@|\.bin$)/.test(above) ? dirname(dirname(link)) : dirname(link))) return false;
    return above === '.bin' ? local.some((path) => holds(path, target)) : !/^[.@]/.test(name) && local.includes(target);
  };

  const places: Record<string, string> = {};
  const spare: Record<string, string> = {};
  for (const link of survey.links()) {
    const [place, target] = [`${named(link)}/.`, survey.look('real', link)];
    const written = (): string => `to ${survey.look('link', link)}`;
    if (target === undefined) places[place] = written();
    // It will lead nowhere once a workspace is cleaned or deleted.
    else if (isDevelopers(link, target)) spare[place] = written();
    else places[place] = named(target);
  }
  for (const [{ path, isLocal, isCached, zip, orphanIn }, label] of packages) {
    if (isLocal || isCached || zip) continue;
    // No link leads to an orphan, and so none shows that a folder above it has become a link.
    places[named(path)] = orphanIn === undefined ? label : `${label} ${named(survey.look('real', path))}`;
  }
  const hasNotes = tops.some((top) => survey.look('entries', top).some(({ type }) => type === 'file'));
  return { places, spare, hasNotes };
}
