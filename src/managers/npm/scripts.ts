/** The scripts in package.json that start the tripwire, for an npm that runs without the wrapper. */
import { isUtf8 } from 'node:buffer';
import { join, relative } from 'node:path';
import { optionalString } from '../../base/data.js';
import { readIfPresent } from '../../base/files.js';
import { getJson, pruneJson, setJson } from '../../project/edit-json.js';
import type { Edits } from '../../project/edit.js';
import { HOOK_DIR } from '../../project/places.js';

const GUARD = `${HOOK_DIR}/guard.cjs`;
const IF_TOP = 'if(process.env.npm_config_local_prefix===process.cwd())';
// A Dockerfile may have left .pki/ behind. The quoting reads alike in sh, cmd.exe and Bun's shell.
const START = `g='./${GUARD}';if(!require('fs').existsSync(g))throw'To install this, copy .pki/ too';require(g).main(['tripwire'])`;

const COMMANDS = {
  /** Before the install on npm 12, after it on 10 and 11. It does nothing in a package that is somebody's dependency. */
  preinstall: `node -e "${IF_TOP}{${START}}"`,
  /** After any change to node_modules, for the top package only. */
  predependencies: `node -e "${START}"`,
  /** After `install` and `ci`, even if they changed nothing. No manager runs or reports it for a published package. */
  preprepare: `node ${GUARD} tripwire`,
};
export type ScriptEvent = keyof typeof COMMANDS;
export const SCRIPT_EVENTS = Object.keys(COMMANDS) as ScriptEvent[];

/** Node 24's `require` fails beside a package.json that is not UTF-8. The hook's folder has one of its own. */
const fromHookDir = (command: string): string =>
  command.replace('require(g)', "g=require('path').resolve(g);require('module').createRequire(g)(g)");

/** Format 1 had this as `preinstall`, and today's `preprepare` as `predependencies`. */
const FORMAT_1 = `node -e "${IF_TOP}require('./${GUARD}').main(['tripwire'])"`;
const OURS = new Set([FORMAT_1, ...Object.values(COMMANDS).flatMap((command) => [command, fromHookDir(command)])]);

const isOurs = (step: string): boolean => OURS.has(step.replace(/(\.\.\/)+(?=\.pki\/)/, ''));

export function withoutTripwire(script: string): string {
  return script
    .split(' && ')
    .filter((step) => !isOurs(step))
    .join(' && ');
}

/** Puts the tripwire into these scripts of the package in `dir`, and takes it out of the others. True if that is a change. */
export function setTripwire(edits: Edits, projectDir: string, dir: string, events: readonly ScriptEvent[]): boolean {
  const file = join(dir, 'package.json');
  const before = edits.read(file)?.toString();
  const guard = relative(dir, join(projectDir, GUARD)).replaceAll('\\', '/');
  const isReadable = isUtf8(readIfPresent(file) ?? Buffer.alloc(0));
  for (const event of SCRIPT_EVENTS) {
    const command = isReadable ? COMMANDS[event] : fromHookDir(COMMANDS[event]);
    edits.text(file, (text) => {
      const path = ['scripts', event];
      const script = optionalString(getJson(text, path)) ?? '';
      const ours = events.includes(event) ? command.replace(GUARD, guard) : '';
      if (ours && script.split(' && ').includes(ours)) return text;
      const wanted = [ours, withoutTripwire(script)].filter(Boolean).join(' && ');
      return wanted === script ? text : wanted ? setJson(text, path, wanted) : pruneJson(text, path);
    });
  }
  return edits.read(file)?.toString() !== before;
}
