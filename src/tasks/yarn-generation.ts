import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { dict, optionalString } from '../base/data.js';
import { readData, readText } from '../base/text.js';

/** Whether the project uses Yarn 1: by its own files, else by the Yarn on the PATH. */
export function isClassicYarn(dir: string): boolean {
  const declared = /^yarn@(\d+)/.exec(
    optionalString(dict(readData(join(dir, 'package.json'))).packageManager) ?? '',
  )?.[1];
  if (declared !== undefined) return declared === '1';
  if (existsSync(join(dir, '.yarnrc.yml'))) return false;
  const lockfile = readText(join(dir, 'yarn.lock'));
  if (lockfile?.trim()) return !/^__metadata:/m.test(lockfile);
  if (existsSync(join(dir, '.yarnrc'))) return true;
  const { stdout } = spawnSync('yarn --version', { cwd: dir, encoding: 'utf8', shell: true });
  return !/^([2-9]|\d\d)\./.test(stdout);
}
