import { spawnSync } from 'node:child_process';
import { realpathSync } from 'node:fs';
import { createRequire } from 'node:module';
import { basename, join } from 'node:path';
import { realIfPresent } from '../../base/files.js';
import { HOOK_DIR } from '../../project/places.js';
import { keepRecord } from './extension-record.js';
import { SHRINKWRAP, type ShrinkwrapClass } from './internals.js';

/** Tells the project's extension that this very process is verified. No other process can inherit that. */
export const INSIDE = Symbol.for('tufguard.npm');
/** The commands that have changed nothing by the time they load the extension, and so can start again. */
const RESTARTABLE = ['install', 'install-test', 'update', 'uninstall', 'dedupe', 'prune'];

/** Whether the project is somebody's git dependency, which npm is building in its cache. */
export const isGitDependency = (dir: string): boolean =>
  Boolean(process.env._PACOTE_NO_PREPARE_) && basename(dir).startsWith('git-clone');

/** npm also loads the extension of a folder or repository that it packs, in the middle of somebody else's install. */
function isOwnInstall(bundle: string): boolean {
  const { npm_config_local_prefix: top = '', npm_config_global: global, npm_config_location: location } = process.env;
  if (global === 'true' || location === 'global' || isGitDependency(top)) return false;
  return realIfPresent(join(top, HOOK_DIR, 'guard.cjs')) === realpathSync.native(bundle);
}

/** Called by the extension, inside a plain npm 12: runs the same command verified, and ends this process with it. */
export function takeOver(bundle: string): void {
  const { npm_execpath: cli = '', npm_command: command = '' } = process.env;
  // Other programs use npm's libraries, and may have inherited its variables.
  const isNpm = basename(cli) === 'npm-cli.js' && /^npm( |$)/.test(process.title);
  if (INSIDE in globalThis || !isNpm || !isOwnInstall(bundle)) return;
  if (!RESTARTABLE.includes(command)) return keepRecord(createRequire(cli)(SHRINKWRAP) as ShrinkwrapClass);
  // Synchronous, so that this npm does nothing more.
  const args = [bundle, 'resuming-npm', cli, ...process.argv.slice(2)];
  const { status } = spawnSync(process.execPath, args, { stdio: 'inherit' });
  process.removeAllListeners('exit');
  process.exit(status ?? 1);
}
