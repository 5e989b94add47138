import { TufguardError } from '../../base/errors.js';
import { needHook } from '../../install/committed-hook.js';
import { findProgram, run } from '../../install/programs.js';
import { requireProject } from '../../project/project.js';
import { pnpmCommand } from './command.js';

const ESCAPE = /^(--(config\.)?(ignore-pnpmfile|ignore-workspace|pnpmfile|global)(=.*)?|-g)$/;

export function runPnpm(args: readonly string[]): Promise<number> {
  needHook('pnpm', requireProject(process.cwd()).dir, 'pnpm-workspace.yaml');
  const command = pnpmCommand(args);
  const variable = Object.keys(process.env).find((name) => /^p?npm_config_(ignore.)?pnpmfile$/i.test(name));
  const escape =
    command && (['dlx', 'create'].includes(command) ? command : (args.find((arg) => ESCAPE.test(arg)) ?? variable));
  if (!escape) return run(findProgram('pnpm'), args);
  throw new TufguardError('UNVERIFIED_INSTALL', `With ${escape}, pnpm does not load the project's hook.`, {
    hint: 'Leave it out. To run a package once, use "tufguard npx".',
  });
}
