import { join } from 'node:path';
import { dict, optionalString } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { hasBundle } from '../../base/npm/packument.js';
import { readData } from '../../base/text.js';
import { readDeclarations } from '../../guard/npm/manifests.js';
import { isLibrary } from '../../install/copy-guard.js';
import type { HookOptions, Manager } from '../../install/manager.js';
import { foldersInScripts } from '../../install/nested-folders.js';
import { npmFamily, writeNpmrcRoute } from '../../install/npm-family.js';
import { settingsFromNpmrc } from '../../install/settings.js';
import { readNpmLocks } from '../../lockfiles/npm.js';
import { readNpmrc, readNpmrcFile } from '../../net/npmrc.js';
import { hasDependabot } from '../../project/bots.js';
import { getJson, pruneJson, setJson } from '../../project/edit-json.js';
import type { Edits } from '../../project/edit.js';
import { settleRecord } from './extension-record.js';
import { asksForNpm12, canHaveExtension, EXTENSION, hasExtension, setExtension } from './extension.js';
import { isStrict, renewStrict, setNpmrcSetting, STRICT_ENGINE } from './npmrc-settings.js';
import { localNpmMajor } from './run.js';
import { SCRIPT_EVENTS, setTripwire } from './scripts.js';

const manifestIn = (dir: string): Readonly<Record<string, unknown>> => dict(readData(join(dir, 'package.json')));

function setStrict(edits: Edits, dir: string, present: boolean): void {
  const path = ['engines', 'npm'];
  edits.text(join(dir, 'package.json'), (text) => {
    const range = optionalString(getJson(text, path)) ?? '';
    if (range.includes(STRICT_ENGINE) === present) return text;
    const wanted = (present ? `${STRICT_ENGINE} ${range}` : range.replace(STRICT_ENGINE, '')).trim();
    return wanted ? setJson(text, path, wanted) : pruneJson(text, path);
  });
  renewStrict(edits, dir);
  setNpmrcSetting(edits, dir, 'engine-strict', present);
}

/** The folders in which the project's own scripts install, as in `cd client && npm install`. npm looks for no hook above them. */
function nestedFolders(dir: string): string[] {
  const named = foldersInScripts(dir, 'npm');
  if (named.length === 0) return [];
  const members = readDeclarations(dir).flatMap((member) => (member.kind === 'workspace' ? member.dir : []));
  return named.filter((folder) => !members.includes(folder));
}

/** Why a plain npm would install here without being verified or refused, though the hook is in place. */
function gaps(dir: string): string[] {
  if (String(readNpmrcFile(join(dir, '.npmrc'))['ignore-scripts']) !== 'true') return [];
  // npm does not look at the engines of a project that has devEngines.
  if (isStrict(dir) && !manifestIn(dir).devEngines) return [];
  const cure = isLibrary(dir) || manifestIn(dir).devEngines ? 'Remove it' : 'Run "tufguard protect --update --strict"';
  return [`With ignore-scripts=true in .npmrc, plain npm is not verified. ${cure}, or install only through tufguard.`];
}

/** Dependabot has no npm 12, so each of its pull requests would lose the lockfile's record of the extension. */
const usesNpm12 = (dir: string, { byMachine }: HookOptions): boolean =>
  hasExtension(dir) || asksForNpm12(dir) || (byMachine === true && !hasDependabot(dir) && localNpmMajor() >= 12);

/** npm 10 and 11 pack the extension, and npm 12 runs the one in a dependency that bundles, where .pki/ is missing. */
function packingNotes(dir: string): string[] {
  const manifest = manifestIn(dir);
  if (!isLibrary(dir) || !hasBundle(manifest) || manifest.files) return [];
  return [`Publish with npm 12, or leave ${EXTENSION} out with "files". With it, npm 12 cannot install this package.`];
}

function notesFor(dir: string, strict: boolean, extended: boolean): string[] {
  if (strict) return manifestIn(dir).devEngines ? ['npm ignores --strict in a project with "devEngines".'] : [];
  if (isLibrary(dir)) {
    const advice = 'If it never is, set "private": true and run "tufguard protect --update --strict".';
    return [
      ...gaps(dir),
      `This package can be published, so plain npm is verified only after install scripts ran. ${advice}`,
    ];
  }
  const late = extended ? 'Plain npm 10 and 11 are' : 'Plain npm 10 and 11, and "npm install <package>" on 12, are';
  const advice = 'To refuse plain installs instead, run "tufguard protect --update --strict".';
  const on12 = extended ? '' : ' To cover npm 12, run "tufguard protect --update" with it, or require it in "engines".';
  return [...gaps(dir), `${late} verified only after install scripts ran.${on12} ${advice}`];
}

const family = npmFamily({
  installCommand: 'tufguard npm install',
  hookFiles: () => ['guard.cjs'],
  writeRoute: writeNpmrcRoute,
  settings: (dir) => settingsFromNpmrc(dir, readNpmrc(dir)),
  readLocks: readNpmLocks,
  gaps,

  hook(edits, dir, options) {
    if (options.strict && isLibrary(dir)) {
      const hint = 'If it is never published, set "private": true in package.json. Otherwise leave --strict out.';
      throw new TufguardError(
        'USAGE',
        '--strict sets "engines", which would reach everyone who installs this package.',
        { hint },
      );
    }
    const strict = options.strict || isStrict(dir);
    for (const folder of [dir, ...nestedFolders(dir)]) {
      const events = SCRIPT_EVENTS.filter((event) => event !== 'preinstall' || !isLibrary(folder));
      // It is written along with the scripts only, so that a user can take it out for good.
      if (setTripwire(edits, dir, folder, events) && folder === dir && !strict)
        setNpmrcSetting(edits, dir, 'foreground-scripts', true);
    }
    if (options.strict) setStrict(edits, dir, true);
    const extended = !strict && canHaveExtension(dir) && usesNpm12(dir, options);
    if (extended && !hasExtension(dir)) edits.notes.push(`A Dockerfile must copy ${EXTENSION} too.`);
    if (extended) edits.notes.push(...packingNotes(dir));
    setExtension(edits, dir, extended);
    edits.notes.push(...notesFor(dir, strict, extended));
  },

  unhook(edits, dir) {
    for (const folder of [dir, ...nestedFolders(dir)]) setTripwire(edits, dir, folder, []);
    setStrict(edits, dir, false);
    setNpmrcSetting(edits, dir, 'foreground-scripts', false);
    setExtension(edits, dir, false);
  },
});

export const npm: Manager = {
  ...family,
  settle(edits, dir) {
    renewStrict(edits, dir);
    settleRecord(edits, dir);
  },
};
