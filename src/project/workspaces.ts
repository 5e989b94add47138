/** Which folders a workspace has as its members. */
import { dirname, join, resolve } from 'node:path';
import { globSync } from 'tinyglobby';
import { dict, isDict } from '../base/data.js';
import { readData } from '../base/text.js';

export const patternsIn = (value: unknown): string[] | undefined =>
  Array.isArray(value) ? value.filter((pattern) => typeof pattern === 'string') : undefined;

export function packageWorkspaces(dir: string): string[] | undefined {
  const { workspaces } = dict(readData(join(dir, 'package.json')));
  return patternsIn(isDict(workspaces) ? workspaces.packages : workspaces);
}

/** The folders that match the patterns and hold one of the manifests. */
export function membersOf(dir: string, patterns: readonly string[], manifests: readonly string[]): string[] {
  if (patterns.length === 0) return [];
  const globs = patterns.flatMap((glob) => manifests.map((file) => `${glob.replace(/\/$/, '')}/${file}`));
  return globSync(globs, { cwd: dir, ignore: ['**/node_modules/**'] }).map((file) => dirname(resolve(dir, file)));
}
