import { spawnSync } from 'node:child_process';
import { join, resolve } from 'node:path';
import { TufguardError } from '../../base/errors.js';
import { readText } from '../../base/text.js';
import { flagValue, withoutFlags, words } from '../../install/arguments.js';
import { commandLine, findProgram, run } from '../../install/programs.js';
import { HOOK_DIR } from '../../project/places.js';
import { YARNRC } from './settings.js';

const CLASSIC_INSTALLS = words('install add remove upgrade upgrade-interactive import');

/** Yarn 1 loads no plugin, and it is what runs in a folder below the project that pins it or has no other. */
function needPluginYarn(dir: string, args: readonly string[]): void {
  const cwd = resolve(flagValue(args, '--cwd') ?? '.');
  const operands = withoutFlags(args, '--cwd').filter((arg) => !arg.startsWith('-'));
  if (cwd === dir || (operands.length > 0 && !operands.some((word) => CLASSIC_INSTALLS.has(word)))) return;
  const { stdout } = spawnSync(...commandLine(findProgram('yarn'), ['--version'], { cwd }));
  const version = String(stdout).trim();
  if (!version.startsWith('1.')) return;
  throw new TufguardError(
    'UNVERIFIED_INSTALL',
    `${cwd} installs with Yarn ${version}, which does not load the project's hook.`,
    {
      hint: 'Run "tufguard protect" in that folder too.',
    },
  );
}

/** The committed plugin does the work, so this only makes sure that Yarn loads it. */
export function runModernYarn(dir: string, args: readonly string[]): Promise<number> {
  if (!readText(join(dir, YARNRC))?.includes(`${HOOK_DIR}/`)) {
    throw new TufguardError('CONFIG_NO_HOOK', `yarn is not hooked in ${dir}.`, {
      hint: 'Run "tufguard protect --update --manager yarn".',
    });
  }
  needPluginYarn(dir, args);
  const variable = Object.keys(process.env).find((name) => name.toUpperCase() === 'YARN_RC_FILENAME');
  if (variable === undefined || process.env[variable] === YARNRC) return run(findProgram('yarn'), args);
  throw new TufguardError('UNVERIFIED_INSTALL', `With ${variable}, Yarn does not load the project's hook.`, {
    hint: 'Unset it.',
  });
}
