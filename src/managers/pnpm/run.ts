import { existsSync, realpathSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { TufguardError } from '../../base/errors.js';
import { flagValue } from '../../install/arguments.js';
import { findProgram, run } from '../../install/programs.js';
import { privateDir } from '../../project/cache-dir.js';
import { directoriesUpward, HOOK_DIR } from '../../project/places.js';
import { requireProject } from '../../project/project.js';
import { pnpmCommand } from './command.js';
import { LATE_REFUSAL, lateGateways } from './ending.js';
import { variablesPastLatch } from './latch.js';
import { lockfileDirs, memberDirs, relativeLockfileDir } from './lockfiles.js';
import { isPnpmHooked, pnpmGaps } from './pnpmfiles.js';
import { WORKSPACE_FILE, workspaceSettings } from './settings.js';

const ESCAPE = /^(--(config\.)?(ignore-pnpmfile|(global-)?pnpmfile|global)(=.*)?|-g)$/;
const MOVES_PNPMFILE = /^--(config\.|no-)?(ignore-workspace|lockfile-dir|shared-workspace-lockfile)(=.*)?$/;
const TOP_FILES = ['package.json', 'package.json5', 'package.yaml', WORKSPACE_FILE];

function refuseEscapes(command: string, args: readonly string[], isTop: boolean): void {
  // Below the top, this flag is how pnpm 10 installs a folder that is no member.
  const isEscape = (arg: string): boolean =>
    ESCAPE.test(arg) || (isTop && /^--(config\.)?ignore-workspace\b(?!-)/.test(arg));
  const variable = Object.keys(process.env).find((name) => /^p?npm_config_(ignore.)?pnpmfile$/i.test(name));
  const escape = ['dlx', 'create'].includes(command) ? command : (args.find(isEscape) ?? variable);
  if (escape === undefined) return;
  throw new TufguardError('UNVERIFIED_INSTALL', `With ${escape}, pnpm does not load the project's hook.`, {
    hint: 'Leave it out. To run a package once, use "tufguard npx".',
  });
}

/** Whether pnpm is sure to find the committed hook from this folder. */
function findsHook(top: string, cwd: string, args: readonly string[]): boolean {
  const dir = directoriesUpward(cwd).find((folder) => TOP_FILES.some((file) => existsSync(join(folder, file)))) ?? cwd;
  if (args.some((arg) => MOVES_PNPMFILE.test(arg))) return false;
  return dir === top || (lockfileDirs(top).length === 1 && memberDirs(top).includes(dir));
}

/** pnpm 9 and 10 can load no pnpmfile through a relative path. */
function absoluteLockfileDir(top: string, cwd: string): string[] {
  const folder = relativeLockfileDir(top);
  return folder === undefined || cwd !== top ? [] : [`--config.lockfile-dir=${resolve(top, folder)}`];
}

export async function runPnpm(args: readonly string[]): Promise<number> {
  const named = resolve(flagValue(args, '-C', '--dir', '--prefix') ?? '.');
  const command = pnpmCommand(args);
  const cwd = command !== undefined && existsSync(named) ? realpathSync(named) : process.cwd();
  const { dir } = requireProject(cwd);
  if (!isPnpmHooked(dir)) {
    throw new TufguardError('CONFIG_NO_HOOK', `pnpm is not hooked in ${dir}.`, {
      hint: 'Run "tufguard protect --update --manager pnpm".',
    });
  }
  // The project's .npmrc then finds the hook through this variable, which Windows lacks.
  const env = { ...process.env, ...(relativeLockfileDir(dir) !== undefined && { PWD: dir }) };
  if (command === undefined) return run(findProgram('pnpm'), args, env);
  refuseEscapes(command, args, cwd === dir);
  const [gap] = pnpmGaps(dir);
  if (gap !== undefined) throw new TufguardError('UNVERIFIED_INSTALL', gap);
  const hook = findsHook(dir, cwd, args) ? [] : [`--config.global-pnpmfile=${join(dir, HOOK_DIR, 'pnpm.cjs')}`];
  const verdict = join(privateDir('pnpm'), `refusal-${process.pid}`);
  rmSync(verdict, { force: true });
  const code = await run(findProgram('pnpm'), [...hook, ...absoluteLockfileDir(dir, cwd), ...args], {
    ...(cwd === dir && variablesPastLatch(dir, workspaceSettings(dir).networkConcurrency)),
    ...env,
    [LATE_REFUSAL]: verdict,
  });
  await lateGateways(dir);
  const isRefused = existsSync(verdict);
  rmSync(verdict, { force: true });
  return code || Number(isRefused);
}
