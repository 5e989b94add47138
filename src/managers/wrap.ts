import { realpathSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { locateNpm } from './npm/locate.js';
import { findProgram, run } from './programs.js';

export const WRAPPED = ['npm', 'npx', 'pnpm', 'yarn', 'bun', 'deno'];

/**
 * Runs a manager under protection. `bundle` is the path of guard.cjs.
 * Returns its exit code, or undefined if it runs in this process and will set its own.
 */
export async function wrap(program: string, args: readonly string[], bundle: string): Promise<number | undefined> {
  if (program === 'npm' || program === 'npx') {
    const { node, bin } = locateNpm();
    const cli = join(bin, `${program}-cli.js`);
    if (realpathSync(node) !== process.execPath) return run(node, [bundle, 'inside-npm', cli, ...args]);
    const { main } = createRequire(bundle)(bundle) as typeof import('./hook.js');
    await main(['inside-npm', cli, ...args]);
    return undefined;
  }
  return run(findProgram(program), args);
}
