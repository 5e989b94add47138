/** The branches' lockfiles that pnpm tries ahead of the main one, under `gitBranchLockfile`. */
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { readText } from '../../base/text.js';

function git(cwd: string, ...args: string[]): string[] {
  const { stdout, status } = spawnSync('git', args, { cwd, encoding: 'utf8' });
  return status === 0 ? stdout.split('\n').filter(Boolean) : [];
}

function branchesAt(cwd: string, major: number, orContaining = true): string[] {
  const current = (): string[] => git(cwd, 'symbolic-ref', '--short', 'HEAD');
  if (major < 11) return current();
  // From 11 on, pnpm needs no git for this, and on a detached HEAD it takes any branch that has the commit.
  const head = join(cwd, '.git/HEAD');
  const text = existsSync(head) ? readText(head) : undefined;
  const named = /^ref:\s*refs\/heads\/(\S+)/.exec(text ?? '')?.[1] ?? current()[0];
  if (named !== undefined) return [named];
  if (!orContaining) return [];
  return git(cwd, 'for-each-ref', '--contains', 'HEAD', '--format=%(refname) %(symref)')
    .flatMap((line) => /^refs\/(?:heads|remotes\/[^/]+)\/(\S+)\s*$/.exec(line)?.[1] ?? [])
    .sort();
}

/** Whether `mergeGitBranchLockfilesBranchPattern` names the current branch. The last pattern that fits decides. */
export function isMergingBranch(cwd: string, major: number, patterns: readonly string[]): boolean {
  const fits = (pattern: string, branch: string): boolean =>
    new RegExp(
      `^${pattern
        .replace(/^!/, '')
        .replace(/[^\w*]/g, '\\$&')
        .replaceAll('*', '.*')}$`,
    ).test(branch);
  const isExclusion = (pattern: string): boolean => pattern.startsWith('!');
  return (
    patterns.length > 0 &&
    branchesAt(cwd, major, false).some((branch) => {
      const last = patterns.findLast((pattern) => fits(pattern, branch));
      return last === undefined ? patterns.every(isExclusion) : !isExclusion(last);
    })
  );
}

export const branchLockfiles = (cwd: string, major: number): string[] =>
  branchesAt(cwd, major).map((branch) => `pnpm-lock.${branch.replace(/[^\w.-]/g, '!').toLowerCase()}.yaml`);
