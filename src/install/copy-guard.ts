/**
 * A Dockerfile often copies only package.json, the lockfile and .npmrc, which leaves every hook behind. package.json
 * always comes along, so a script in it fails such an install.
 */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { dict, optionalString, stringEntries } from '../base/data.js';
import { readData } from '../base/text.js';
import { getJson, pruneJson, setJson } from '../project/edit-json.js';
import type { Edits } from '../project/edit.js';

/** Another way for a manager to miss its hook: an expression that is true then, in the folder `d`, and what to do. */
export interface Unhooked {
  readonly test: string;
  readonly hint: string;
}

/** Managers echo the script on every install, so this must be true of one that passes. */
const OPENING = "'tufguard: installs here must be verified. '";
const FIRST_OPENING = "'tufguard: this install is not verified. '";

/** It reads alike in sh, cmd.exe and Bun's shell. Below node_modules the package is somebody's dependency. */
function commandFor(files: readonly string[], unhooked?: Unhooked): string {
  const otherwise = unhooked ? `${unhooked.test}&&'${unhooked.hint}'` : '0';
  const script = [
    'a=process.argv.slice(1);d=process.cwd()',
    `m=a.every(require('fs').existsSync)?${otherwise}:'Copy '+a.join(' and ')+' along with package.json.'`,
    `if(m&&!/node_modules/.test(d)){console.error(${OPENING}+m);process.exit(1)}`,
  ];
  return [`node -e "${script.join(';')}"`, '.pki/', ...files].join(' ');
}

/** Whether others may install this package. Their managers would warn about a preinstall script or an odd engine. */
export function isLibrary(dir: string): boolean {
  const manifest = dict(readData(join(dir, 'package.json')));
  const hasContent =
    ['exports', 'main', 'bin', 'files', 'types', 'publishConfig'].some((key) => key in manifest) ||
    existsSync(join(dir, 'index.js'));
  return manifest.private !== true && Boolean(manifest.name && manifest.version) && hasContent;
}

/** The first wording still protects, so `status` does not ask for this. */
export function renewCopyGuard(edits: Edits, dir: string): void {
  edits.text(join(dir, 'package.json'), (text) => text.replaceAll(FIRST_OPENING, OPENING));
}

/** `current`, in either wording, taken out of a chain of commands. */
function without(script: string, current: string): string {
  const command = script.includes(FIRST_OPENING) ? current.replace(OPENING, FIRST_OPENING) : current;
  const rest = script.replace(`${command} && `, '');
  return rest === command ? '' : rest.endsWith(` && ${command}`) ? rest.slice(0, -command.length - 4) : rest;
}

/**
 * Puts the guard first in the script `event` and in no other; undefined removes it. `files` are what the hook needs
 * besides .pki/. A library must use an event that managers neither run nor report for a dependency.
 */
export function setCopyGuard(
  edits: Edits,
  dir: string,
  event: string | undefined,
  files: readonly string[] = [],
  unhooked?: Unhooked,
): void {
  const file = join(dir, 'package.json');
  if (!edits.read(file)) return;
  const command = commandFor(files, unhooked);
  edits.text(file, (original) => {
    let text = original;
    for (const [name, script] of stringEntries(getJson(text, ['scripts']))) {
      const rest = name === event ? script : without(script, command);
      if (rest !== script) text = rest ? setJson(text, ['scripts', name], rest) : pruneJson(text, ['scripts', name]);
    }
    if (event === undefined) return text;
    const script = optionalString(getJson(text, ['scripts', event])) ?? '';
    if (without(script, command) !== script) return text;
    return setJson(text, ['scripts', event], script ? `${command} && ${script}` : command);
  });
}
