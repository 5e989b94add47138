/** Yarn 1, Bun and Deno go by manifests, never by lockfiles, to find the folder that they install. */
import { existsSync, realpathSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { globSync } from 'tinyglobby';
import { dict, isDict } from '../base/data.js';
import { readData } from '../base/text.js';

/** Unlike the search for a project, theirs does not stop at the top of a repository. */
const upward = (dir: string): string[] => (dirname(dir) === dir ? [dir] : [dir, ...upward(dirname(dir))]);

export const patternsIn = (value: unknown): string[] | undefined =>
  Array.isArray(value) ? value.filter((pattern) => typeof pattern === 'string') : undefined;

export function packageWorkspaces(dir: string): string[] | undefined {
  const { workspaces } = dict(readData(join(dir, 'package.json')));
  return patternsIn(isDict(workspaces) ? workspaces.packages : workspaces);
}

/** The nearest folder with a manifest; or the nearest workspace above that, if it has that folder as a member. */
export function installDir(cwd: string, manifests = ['package.json'], workspacesIn = packageWorkspaces): string {
  const start = existsSync(cwd) ? realpathSync(cwd) : cwd;
  const own = upward(start).find((dir) => manifests.some((file) => existsSync(join(dir, file))));
  const top = own && upward(own).find((dir) => workspacesIn(dir));
  if (!top || top === own) return own ?? start;
  const patterns = (workspacesIn(top) ?? []).flatMap((glob) =>
    manifests.map((file) => `${glob.replace(/\/$/, '')}/${file}`),
  );
  const members = globSync(patterns, { cwd: top, ignore: ['**/node_modules/**'] });
  return members.some((file) => realpathSync(resolve(top, file, '..')) === own) ? top : own;
}
