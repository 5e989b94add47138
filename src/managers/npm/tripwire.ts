/** What the committed scripts do when someone runs npm without the wrapper or the shims. */
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { TufguardError } from '../../base/errors.js';
import { notify } from '../../base/terminal.js';
import { findLockProblems } from '../../guard/npm/lock-gate.js';
import { isName } from '../../guard/npm/names.js';
import { readNpmrc } from '../../net/npmrc.js';
import { HOOK_DIR } from '../../project/places.js';
import { requireProject } from '../../project/project.js';
import { ACTIVE, needVersion, run } from '../programs.js';
import { openGate, settingsFromNpmrc } from '../settings.js';
import { PREPARING } from './hook.js';
import { readNpmLocks } from './lockfile.js';

function unverified(reason: string): TufguardError {
  return new TufguardError('UNVERIFIED_INSTALL', `This project is protected, but ${reason}.`, {
    hint: `Run "tufguard npm install", or "node ${HOOK_DIR}/guard.cjs npm install". After "tufguard enable", plain npm is verified.`,
  });
}

/** Holds the lockfile against signed metadata. With `unpacked`, a refusal also clears node_modules. */
async function checkLockfile(dir: string, options: { unpacked: boolean; deep: boolean }): Promise<string | undefined> {
  const gate = openGate(requireProject(dir), settingsFromNpmrc(dir, readNpmrc(dir)), { dir });
  const { report, level } = gate.guard;
  try {
    const locks = readNpmLocks(dir);
    const problems = (await Promise.all(locks.map((lock) => findLockProblems(gate, lock, options)))).flat();
    for (const { error } of problems) report.refuse(error);
    if (problems.length === 0 || level === 'audit') return report.summary();
    const folders = problems.flatMap(({ entry }) => entry?.key?.slice(1, -1) ?? []);
    // A location comes from the lockfile, so it is used only if it plainly lies in a node_modules of this project.
    const nested = folders.filter(
      (folder) => !/(^|\/)\.\.(\/|$)|\\/.test(folder) && isName(folder.split('node_modules/').at(-1) ?? ''),
    );
    for (const folder of options.unpacked ? ['node_modules', ...nested] : [])
      rmSync(join(dir, folder), { recursive: true, force: true });
    return undefined;
  } finally {
    await gate.guard.close();
  }
}

export async function runTripwire(bundle: string): Promise<number> {
  const { env } = process;
  const dir = process.cwd();
  const major = /^npm\/(\d+)/.exec(env.npm_config_user_agent ?? '')?.[1];
  // Other managers have hooks of their own, and pacote sets its variable while it builds somebody's git dependency.
  if (
    env[ACTIVE] === dir ||
    env._PACOTE_NO_PREPARE_ ||
    (major === undefined && /^(pnpm|yarn|bun)\//.test(env.npm_config_user_agent ?? ''))
  )
    return 0;
  const isAudit = (env.TUFGUARD_LEVEL || requireProject(dir).config.level) === 'audit';
  const isFrozen = env.npm_command === 'ci';
  const isBefore = env.npm_lifecycle_event === 'preinstall' && Number(major) >= 12;

  const writesLockfile =
    readNpmrc(dir)['package-lock'] !== false &&
    !['false', ''].includes(env.npm_config_package_lock ?? 'true') &&
    env.npm_config_save !== '';
  if (Number(major) < 12 || major === undefined || !(isFrozen || writesLockfile)) {
    const error = unverified(
      Number(major) >= 12
        ? 'plain npm can be verified only when it writes a lockfile'
        : `plain npm ${major ?? ''} installs before tufguard can verify anything`,
    );
    if (isAudit) return (notify(`audit: would refuse this install (${error.code}): ${error.message}`), 0);
    rmSync(join(dir, 'node_modules'), { recursive: true, force: true });
    throw error;
  }
  needVersion('npm', major, [12]);
  if (!isBefore) {
    // npm resolved from indexes that nobody verified, so their dependency lists are checked too.
    const summary = await checkLockfile(dir, { unpacked: true, deep: !isFrozen });
    if (summary !== undefined) notify(summary);
    return Number(summary === undefined);
  }
  if (isFrozen && (await checkLockfile(dir, { unpacked: false, deep: false })) === undefined) return 1;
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
