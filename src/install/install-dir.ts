/** Yarn 1, Bun and Deno go by manifests, never by lockfiles, to find the folder that they install. */
import { existsSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { membersOf, packageWorkspaces } from '../project/workspaces.js';

/** Unlike the search for a project, theirs does not stop at the top of a repository. */
const upward = (dir: string): string[] => (dirname(dir) === dir ? [dir] : [dir, ...upward(dirname(dir))]);

/** The nearest folder with a manifest; or the nearest workspace above that, if it has that folder as a member. */
export function installDir(cwd: string, manifests = ['package.json'], workspacesIn = packageWorkspaces): string {
  const start = existsSync(cwd) ? realpathSync(cwd) : cwd;
  const own = upward(start).find((dir) => manifests.some((file) => existsSync(join(dir, file))));
  const top = own && upward(own).find((dir) => workspacesIn(dir));
  if (!top || top === own) return own ?? start;
  return membersOf(top, workspacesIn(top) ?? [], manifests).some((dir) => realpathSync(dir) === own) ? top : own;
}
