import { spawnSync } from 'node:child_process';
import { createRequire } from 'node:module';
import { basename } from 'node:path';
import { keepRecord } from './extension-record.js';
import { SHRINKWRAP, type ShrinkwrapClass } from './internals.js';

/** Tells the project's extension that this very process is verified. No other process can inherit that. */
export const INSIDE = Symbol.for('tufguard.npm');
/** The commands that have changed nothing by the time they load the extension, and so can start again. */
const RESTARTABLE = ['install', 'install-test', 'update', 'uninstall', 'dedupe', 'prune'];

/** Called by the extension, inside a plain npm 12: runs the same command verified, and ends this process with it. */
export function takeOver(bundle: string): void {
  const { npm_execpath: cli = '', npm_command: command = '' } = process.env;
  // Other programs use npm's libraries, and may have inherited its variables.
  const isNpm = basename(cli) === 'npm-cli.js' && /^npm( |$)/.test(process.title);
  if (INSIDE in globalThis || !isNpm) return;
  if (!RESTARTABLE.includes(command)) return keepRecord(createRequire(cli)(SHRINKWRAP) as ShrinkwrapClass);
  // Synchronous, so that this npm does nothing more.
  const args = [bundle, 'resuming-npm', cli, ...process.argv.slice(2)];
  const { status } = spawnSync(process.execPath, args, { stdio: 'inherit' });
  process.removeAllListeners('exit');
  process.exit(status ?? 1);
}
