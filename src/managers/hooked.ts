import { join } from 'node:path';
import { TufguardError } from '../base/errors.js';
import { readText } from '../base/text.js';
import { HOOK_DIR } from '../project/places.js';
import { requireProject } from '../project/project.js';
import { pnpmCommand } from './pnpm/command.js';
import { findProgram, run } from './programs.js';
import { runClassicYarn } from './yarn-classic/run.js';
import { isClassicYarn } from './yarn/generation.js';

const PNPM_ESCAPE = /^(--(config\.)?(ignore-pnpmfile|ignore-workspace|pnpmfile|global)(=.*)?|-g)$/;

/** Runs pnpm or Yarn, whose committed hook does the work, after making sure that the hook will load. */
export function runHooked(program: string, args: readonly string[]): Promise<number | undefined> {
  const { dir } = requireProject(process.cwd());
  if (program === 'yarn' && isClassicYarn(dir)) return runClassicYarn(args);
  if (!readText(join(dir, program === 'pnpm' ? 'pnpm-workspace.yaml' : '.yarnrc.yml'))?.includes(`${HOOK_DIR}/`)) {
    throw new TufguardError('CONFIG_NO_HOOK', `${program} is not hooked in ${dir}.`, {
      hint: `Run "tufguard protect --update --manager ${program}".`,
    });
  }
  const command = program === 'pnpm' ? pnpmCommand(args) : undefined;
  const variable = Object.keys(process.env).find((name) => /^p?npm_config_(ignore.)?pnpmfile$/i.test(name));
  const escape =
    command &&
    (['dlx', 'create'].includes(command) ? command : (args.find((arg) => PNPM_ESCAPE.test(arg)) ?? variable));
  if (escape) {
    throw new TufguardError('UNVERIFIED_INSTALL', `With ${escape}, pnpm does not load the project's hook.`, {
      hint: 'Leave it out. To run a package once, use "tufguard npx".',
    });
  }
  return run(findProgram(program), args);
}
