/** The branches' lockfiles that pnpm tries ahead of the main one, under `gitBranchLockfile`. */
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { readText } from '../../base/text.js';

// pnpm asks in the folder where it was started, also under `--dir`, and so do the processes that it starts for us.
function git(...args: string[]): string[] {
  const { stdout, status } = spawnSync('git', args, { encoding: 'utf8' });
  return status === 0 ? stdout.split('\n').filter(Boolean) : [];
}

function branchesAt(major: number, orContaining = true): string[] {
  if (major < 11) return git('symbolic-ref', '--short', 'HEAD');
  // From 11 on, pnpm needs no git for this, and on a detached HEAD it takes any branch that has the commit.
  const text = existsSync('.git/HEAD') ? readText('.git/HEAD') : git('symbolic-ref', 'HEAD')[0];
  const named = /^(?:ref:\s*)?refs\/heads\/(.+)/s.exec(text?.trim() ?? '')?.[1];
  if (named !== undefined) return [named];
  if (!orContaining) return [];
  return git('for-each-ref', '--contains', 'HEAD', '--format=%(refname) %(symref)')
    .flatMap((line) => /^refs\/(?:heads|remotes\/[^/]+)\/([^ ]+) $/.exec(line)?.[1] ?? [])
    .sort();
}

/** Whether `mergeGitBranchLockfilesBranchPattern` names the current branch. The last pattern that fits decides. */
export function isMergingBranch(major: number, patterns: readonly string[]): boolean {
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
    branchesAt(major, false).some((branch) => {
      const last = patterns.findLast((pattern) => fits(pattern, branch));
      return last === undefined ? patterns.every(isExclusion) : !isExclusion(last);
    })
  );
}

export const branchLockfiles = (major: number): string[] =>
  branchesAt(major).map((branch) => `pnpm-lock.${branch.replace(/[^\w.-]/g, '!').toLowerCase()}.yaml`);
