/** In a task or script, `deno` is always the running program and never a shim, so we must see such an install coming. */
import { dirname, join } from 'node:path';
import { globSync } from 'tinyglobby';
import { type Dict, dict } from '../../base/data.js';
import { readData } from '../../base/text.js';
import { readDenoConfig, readDenoLocks } from '../../lockfiles/deno.js';
import type { Lock } from '../../lockfiles/lock.js';

export const INSTALL_SCRIPTS = ['preinstall', 'install', 'postinstall', 'prepare'];

/** What follows a wildcard is let be, which errs towards more tasks. */
const isNamed = (task: string, pattern: string): boolean =>
  pattern.includes('*') ? task.startsWith(pattern.slice(0, pattern.indexOf('*'))) : task === pattern;

/** The arguments of each `deno` in these tasks of these folders, and in the tasks that they name. */
export function denoCallsIn(dirs: readonly string[], names: readonly string[]): string[][] {
  const tables = dirs.flatMap((dir): Dict[] => [
    dict(readDenoConfig(dir).tasks),
    dict(dict(readData(join(dir, 'package.json'))).scripts),
  ]);
  const reached = new Set(names.flatMap((name) => [name, `pre${name}`, `post${name}`]));
  const calls: string[][] = [];
  for (const name of reached) {
    const text = JSON.stringify(
      tables.flatMap((table) => Object.entries(table).flatMap(([key, task]) => (isNamed(key, name) ? [task] : []))),
    );
    for (const [, line = ''] of text.matchAll(/(?<!(?:tufguard|guard\.cjs) )\bdeno +([^"&|;)]*)/g))
      calls.push(line.trim().split(/ +/));
    for (const word of text.split(/[^\w:.*-]+/)) reached.add(word);
  }
  return calls;
}

/** The lockfiles of the project's other folders, any of which such an install may use. */
export function otherLocks(projectDir: string, dir: string): Lock[] {
  const files = globSync('**/deno.lock', { cwd: projectDir, ignore: ['**/node_modules/**'] });
  return files
    .map((file) => dirname(join(projectDir, file)))
    .filter((other) => other !== dir)
    .flatMap((other) => readDenoLocks(other));
}
