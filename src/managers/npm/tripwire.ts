/** What the committed scripts do when someone runs npm without the wrapper or the shims. */
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { TufguardError } from '../../base/errors.js';
import { isName } from '../../base/npm/names.js';
import { notify } from '../../base/terminal.js';
import { findLockProblems } from '../../guard/npm/lock-gate.js';
import { ACTIVE, needVersion, run } from '../../install/programs.js';
import { RegistryInstall } from '../../install/registry-install.js';
import { settingsFromNpmrc } from '../../install/settings.js';
import { readNpmLocks } from '../../lockfiles/npm.js';
import { readNpmrc } from '../../net/npmrc.js';
import { HOOK_DIR } from '../../project/places.js';
import { requireProject } from '../../project/project.js';
import { PREPARING } from './gates.js';
import { isStrict } from './strict.js';

function unverified(reason: string): TufguardError {
  return new TufguardError('UNVERIFIED_INSTALL', `This project is protected, but ${reason}.`, {
    hint: `Run "tufguard npm install", or "node ${HOOK_DIR}/guard.cjs npm install". After "tufguard enable", plain npm is verified.`,
  });
}

/** Holds the lockfile against signed metadata. With `unpacked`, a refusal also clears node_modules. */
async function lockfilePasses(dir: string, options: { unpacked: boolean; deep: boolean }): Promise<boolean> {
  const { gate } = new RegistryInstall(requireProject(dir), settingsFromNpmrc(dir, readNpmrc(dir)), dir);
  const { report, level } = gate.guard;
  try {
    const locks = readNpmLocks(dir);
    const problems = (await Promise.all(locks.map((lock) => findLockProblems(gate, lock, options)))).flat();
    for (const { error } of problems) report.refuse(error);
    if (problems.length === 0 || level === 'audit') return true;
    const folders = problems.flatMap(({ entry }) => entry?.key?.slice(1, -1) ?? []);
    // A location comes from the lockfile, so it is used only if it plainly lies in a node_modules of this project.
    const nested = folders.filter(
      (folder) => !/(^|\/)\.\.(\/|$)|\\/.test(folder) && isName(folder.split('node_modules/').at(-1) ?? ''),
    );
    for (const folder of options.unpacked ? ['node_modules', ...nested] : [])
      rmSync(join(dir, folder), { recursive: true, force: true });
    return false;
  } finally {
    await gate.guard.close();
  }
}

/** Why this npm cannot be verified from a script, if it cannot. */
function obstacle(dir: string, major: number, isFrozen: boolean): string | undefined {
  if (!(major >= 12)) return 'this npm installs before tufguard can verify anything';
  // npm hands a setting of false to its scripts as an empty variable.
  const isOff = (key: string): boolean =>
    ['false', ''].includes(process.env[`npm_config_${key.replace('-', '_')}`] ?? String(readNpmrc(dir)[key]));
  return !isFrozen && (isOff('package-lock') || isOff('save'))
    ? 'plain npm can be verified only when it writes a lockfile'
    : undefined;
}

export async function runTripwire(bundle: string): Promise<number> {
  const { env } = process;
  const dir = process.cwd();
  const agent = env.npm_config_user_agent ?? '';
  // Other managers have hooks of their own, and pacote sets its variable while it builds somebody's git dependency.
  if (env[ACTIVE] === dir || env._PACOTE_NO_PREPARE_ || /^(pnpm|yarn|bun)\//.test(agent)) return 0;
  const major = /^npm\/(\d+)/.exec(agent)?.[1];
  const isFrozen = env.npm_command === 'ci';
  const isBefore = env.npm_lifecycle_event === 'preinstall' && Number(major) >= 12;

  if (isBefore && isStrict(dir)) throw unverified('it was set up with --strict, which allows no plain npm install');
  const reason = obstacle(dir, Number(major), isFrozen);
  if (reason !== undefined && (env.TUFGUARD_LEVEL || requireProject(dir).config.level) === 'audit') {
    notify(`audit: would refuse this install (UNVERIFIED_INSTALL): ${reason}.`);
    return 0;
  }
  if (reason !== undefined) {
    if (!isBefore) rmSync(join(dir, 'node_modules'), { recursive: true, force: true });
    throw unverified(reason);
  }
  needVersion('npm', major, [12]);
  // Unless it was frozen, npm may have resolved from indexes that nobody verified, so dependency lists are checked too.
  if (!isBefore) return Number(!(await lockfilePasses(dir, { unpacked: true, deep: !isFrozen })));
  if (isFrozen && !(await lockfilePasses(dir, { unpacked: false, deep: false }))) return 1;
  // A verified npm settles the lockfile and fills the cache. The npm that called us then has only that to install.
  const args = [
    'install',
    '--package-lock-only',
    '--ignore-scripts',
    '--no-audit',
    '--no-fund',
    '--loglevel=silent',
    ...(isFrozen ? ['--dry-run'] : []),
  ];
  return run(process.execPath, [bundle, 'inside-npm', env.npm_execpath ?? '', ...args], { ...env, [PREPARING]: '1' });
}
