import { findProgram, run } from '../install/programs.js';

async function runYarn(args: readonly string[], bundle: string): Promise<number | undefined> {
  const { dir } = (await import('../project/project.js')).requireProject(process.cwd());
  if ((await import('./yarn-generation.js')).isClassicYarn(dir))
    return (await import('../managers/yarn-classic/run.js')).runClassicYarn(args, bundle);
  return (await import('../managers/yarn/run.js')).runModernYarn(dir, args);
}

/**
 * Runs a manager under protection. `bundle` is the path of guard.cjs.
 * Returns its exit code, or undefined if it runs in this process and will set its own.
 */
export async function wrap(program: string, args: readonly string[], bundle: string): Promise<number | undefined> {
  if (program === 'npm' || program === 'npx')
    return (await import('../managers/npm/run.js')).runNpm(program, args, bundle);
  if (program === 'bun') return (await import('../managers/bun/run.js')).runBun(args, bundle);
  if (program === 'deno') return (await import('../managers/deno/run.js')).runDeno(args, bundle);
  return program === 'pnpm' ? (await import('../managers/pnpm/run.js')).runPnpm(args) : runYarn(args, bundle);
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
