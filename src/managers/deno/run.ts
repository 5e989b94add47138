import { words } from '../../install/arguments.js';
import { findProgram, run } from '../../install/programs.js';

/** Any other command may fetch a package that a program imports. */
const PASSIVE = words('-V --version -h --help help completions upgrade fmt');

export async function runDeno(args: readonly string[], bundle: string): Promise<number> {
  const program = findProgram('deno');
  if (PASSIVE.has(args[0] ?? '')) return run(program, args);
  return (await import('./install.js')).installWithDeno(program, args, bundle);
}
