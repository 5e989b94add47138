import { realpathSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { findProgram, run } from './programs.js';

export const WRAPPED = ['npm', 'npx', 'pnpm', 'yarn', 'bun', 'deno'];

async function runNpm(program: string, args: readonly string[], bundle: string): Promise<number | undefined> {
  const { node, bin } = (await import('./npm/locate.js')).locateNpm();
  const cli = join(bin, `${program}-cli.js`);
  if (realpathSync(node) !== process.execPath) return run(node, [bundle, 'inside-npm', cli, ...args]);
  await (createRequire(bundle)(bundle) as typeof import('./hook.js')).main(['inside-npm', cli, ...args]);
  return undefined;
}

/**
 * Runs a manager under protection. `bundle` is the path of guard.cjs.
 * Returns its exit code, or undefined if it runs in this process and will set its own.
 */
export async function wrap(program: string, args: readonly string[], bundle: string): Promise<number | undefined> {
  if (program === 'npm' || program === 'npx') return runNpm(program, args, bundle);
  if (program === 'bun') return (await import('./bun/run.js')).runBun(args);
  if (program === 'deno') return (await import('./deno/run.js')).runDeno(args);
  return (await import('./hooked.js')).runHooked(program, args);
}

/** For the PATH shims: outside a protected project, the manager runs as it is. */
export async function wrapIfProtected(
  program: string,
  args: readonly string[],
  bundle: string,
): Promise<number | undefined> {
  const { findProject } = await import('../project/project.js');
  return findProject(process.cwd()) ? wrap(program, args, bundle) : run(findProgram(program), args);
}
