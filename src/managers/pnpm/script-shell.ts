/**
 * pnpm believes its store about which files an archive holds and what a script once made of them, and has no hook
 * between linking and building. So it gets a shell for scripts that first gives the tree gate a turn.
 */
import { accessSync, constants, rmSync } from 'node:fs';
import { join } from 'node:path';
import { atExit } from '../../base/at-exit.js';
import { writeAtomic } from '../../base/files.js';
import { shellQuote } from '../../install/script-shims.js';
import { readNpmrcFile } from '../../net/npmrc.js';
import { privateDir } from '../../project/cache-dir.js';
import { HOOK_DIR } from '../../project/places.js';
import { LAST_COMMAND, type Start } from './protocol.js';
import { workspaceSettings } from './settings.js';

/** Returns the shell's path, or undefined if pnpm cannot be given one. */
export function writeScriptShell(
  { scriptShell, args, projectDir, pnpmPid, version }: Start,
  url: string,
): string | undefined {
  // A flag outranks the hook.
  if (scriptShell === undefined || args.some((arg) => /^--.*script-?shell/i.test(arg))) return undefined;
  const file = join(privateDir('pnpm'), `shell-${pnpmPid}`);
  const hook = [process.execPath, join(projectDir, HOOK_DIR, 'pnpm.cjs'), 'script'].map(shellQuote).join(' ');
  // See `ScriptGate.after`.
  const toTellItsEnd = [
    'case "$npm_lifecycle_event $PWD" in',
    '  */node_modules/*) ;;',
    `  'preinstall '*) ${shellQuote(scriptShell)} "$@" && echo ${shellQuote(url)} | NODE_OPTIONS= ${hook} ended; exit ;;`,
    'esac',
  ];
  const lines = [
    '#!/bin/sh',
    'case "$npm_lifecycle_event $npm_lifecycle_script" in',
    `  'pnpm:devPreinstall '* | ${shellQuote(`postprepare ${LAST_COMMAND}`)}) ;;`,
    // pnpm's NODE_OPTIONS may load packages, and other users can read a command's arguments.
    `  *) echo ${shellQuote(url)} | NODE_OPTIONS= ${hook} || exit ;;`,
    'esac',
    ...(parseInt(version) >= 11 ? toTellItsEnd : []),
    `exec ${shellQuote(scriptShell)} "$@"\n`,
  ];
  writeAtomic(file, lines.join('\n'), 0o700);
  atExit(() => rmSync(file, { force: true }));
  try {
    accessSync(file, constants.X_OK);
    return file;
  } catch {
    return undefined;
  }
}

/** Whether the project asks for builds from elsewhere. Otherwise the side-effects cache, which nobody signs, is turned off. */
export function sharesBuilds({ topDir, args, hasGlobalStore }: Start): boolean {
  const settings = Object.entries({ ...readNpmrcFile(join(topDir, '.npmrc')), ...workspaceSettings(topDir) });
  const asked = [...settings.flatMap(([key, value]) => (value && value !== 'false' ? `--${key}` : [])), ...args];
  return hasGlobalStore || asked.some((flag) => /^--(?!no-).*side-?effects-?cache(?!.*=false)/i.test(flag));
}
