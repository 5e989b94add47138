import { existsSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';

/** The directory and its parents, up to the top of the repository. Outside a repository, all of them. */
export function directoriesUpward(start: string): string[] {
  const directories: string[] = [];
  for (let dir = resolve(start); !directories.includes(dir); dir = dirname(dir)) {
    directories.push(dir);
    if (existsSync(join(dir, '.git'))) break;
  }
  return directories;
}

export const RC_FILES = ['.tufguardrc', '.tufguardrc.json', '.tufguardrc.yaml', '.tufguardrc.yml'];
export const ROOTS_DIR = '.pki/tuf';
export const HOOK_DIR = '.pki/tufguard';
