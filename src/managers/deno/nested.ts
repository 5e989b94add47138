/** In a task or script, `deno` is always the running program and never a shim, so we must see such an install coming. */
import { dirname, join } from 'node:path';
import { globSync } from 'tinyglobby';
import { type Dict, dict, own } from '../../base/data.js';
import { readData } from '../../base/text.js';
import { readDenoConfig, readDenoLocks } from '../../lockfiles/deno.js';
import type { Lock } from '../../lockfiles/lock.js';
import { denoCommand } from './command.js';

export const INSTALL_SCRIPTS = ['preinstall', 'install', 'postinstall', 'prepare'];

/** Whether one of these tasks in these folders, or a task that it names, has Deno install. */
export function tasksInstall(dirs: readonly string[], names: readonly string[]): boolean {
  const tables = dirs.flatMap((dir): Dict[] => [
    dict(readDenoConfig(dir).tasks),
    dict(dict(readData(join(dir, 'package.json'))).scripts),
  ]);
  const reached = new Set(names.flatMap((name) => [name, `pre${name}`, `post${name}`]));
  for (const name of reached) {
    const text = JSON.stringify(tables.map((table) => own(table, name) ?? ''));
    const calls = [...text.matchAll(/(?<!(?:tufguard|guard\.cjs) )\bdeno +([^"&|;)]*)/g)];
    if (calls.some(([, line = '']) => denoCommand(line.trim().split(/ +/)).kind !== 'run')) return true;
    for (const word of text.split(/[^\w:.-]+/)) reached.add(word);
  }
  return false;
}

/** The lockfiles of the project's other folders, any of which such an install may use. */
export function otherLocks(projectDir: string, dir: string): Lock[] {
  const files = globSync('**/deno.lock', { cwd: projectDir, ignore: ['**/node_modules/**'] });
  return files
    .map((file) => dirname(join(projectDir, file)))
    .filter((other) => other !== dir)
    .flatMap((other) => readDenoLocks(other));
}
