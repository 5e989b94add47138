import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { findUpMultipleSync, findUpSync } from 'find-up';

/** The top of the git repository that a directory lies in. In a worktree or submodule, `.git` is a file. */
export function repositoryTop(cwd: string): string | undefined {
  return findUpSync((dir) => (existsSync(join(dir, '.git')) ? dir : undefined), { cwd, type: 'directory' });
}

/** The directory and its parents, up to the top of the repository. Outside a repository, all of them. */
export function directoriesUpward(cwd: string): string[] {
  return findUpMultipleSync('.', { cwd, type: 'directory', stopAt: repositoryTop(cwd) });
}

export const RC_FILES = ['.tufguardrc', '.tufguardrc.json', '.tufguardrc.yaml', '.tufguardrc.yml'];
export const ROOTS_DIR = '.pki/tuf';
export const HOOK_DIR = '.pki/tufguard';

/** The first line of each script that a project commits. The rule always fires, or ESLint would call the line unused. */
export const NO_LINT = '/* eslint-disable */ /* eslint max-lines: [1, 1] */';
