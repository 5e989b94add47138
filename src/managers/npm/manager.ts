import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { dict, optionalString } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { readData } from '../../base/text.js';
import { npmFamily, writeNpmrcRoute } from '../../install/npm-family.js';
import { settingsFromNpmrc } from '../../install/settings.js';
import { readNpmLocks } from '../../lockfiles/npm.js';
import { readNpmrc } from '../../net/npmrc.js';
import { getJson, pruneJson, setJson } from '../../project/edit-json.js';
import type { Edits } from '../../project/edit.js';
import { HOOK_DIR } from '../../project/places.js';
import { STRICT_ENGINE, STRICT_NPMRC } from './strict.js';

/** The start of each manifest field that we own, and what joins it to the user's own value. */
const FIELDS = {
  // It does nothing unless the package is the top of the install, so it is harmless in a git or file dependency.
  preinstall: {
    path: ['scripts', 'preinstall'],
    join: ' && ',
    ours: `node -e "if(process.env.npm_config_local_prefix===process.cwd())require('./${HOOK_DIR}/guard.cjs').main(['tripwire'])"`,
  },
  // npm runs this for the top package only, after any change to node_modules.
  afterChange: { path: ['scripts', 'predependencies'], join: ' && ', ours: `node ${HOOK_DIR}/guard.cjs tripwire` },
  engine: { path: ['engines', 'npm'], join: ' ', ours: STRICT_ENGINE },
};

function setField(edits: Edits, dir: string, field: (typeof FIELDS)['engine'], present: boolean): void {
  edits.text(join(dir, 'package.json'), (text) => {
    const value = optionalString(getJson(text, field.path));
    if ((value?.includes(field.ours) ?? false) === present) return text;
    if (present) return setJson(text, field.path, value ? field.ours + field.join + value : field.ours);
    return value === field.ours
      ? pruneJson(text, field.path)
      : setJson(text, field.path, value?.replace(field.ours + field.join, ''));
  });
}

/** Whether others may install this package. Their managers would warn about a preinstall script or an odd engine. */
function isLibrary(dir: string): boolean {
  const manifest = dict(readData(join(dir, 'package.json')));
  const hasContent =
    ['exports', 'main', 'bin', 'files', 'types', 'publishConfig'].some((key) => key in manifest) ||
    existsSync(join(dir, 'index.js'));
  return manifest.private !== true && Boolean(manifest.name && manifest.version) && hasContent;
}

export const npm = npmFamily({
  installCommand: 'tufguard npm install',
  hookFiles: () => ['guard.cjs'],
  writeRoute: writeNpmrcRoute,
  settings: (dir) => settingsFromNpmrc(dir, readNpmrc(dir)),
  readLocks: readNpmLocks,

  hook(edits, dir, { strict }) {
    const library = isLibrary(dir);
    if (library && strict) {
      throw new TufguardError(
        'USAGE',
        '--strict sets "engines", which would reach everyone who installs this package.',
        {
          hint: 'If it is never published, set "private": true in package.json. Otherwise leave --strict out.',
        },
      );
    }
    if (library)
      edits.notes.push(
        'This package can be published, so a plain npm install is checked only after it unpacks. Set "private": true if it never is.',
      );
    setField(edits, dir, FIELDS.preinstall, !library);
    setField(edits, dir, FIELDS.afterChange, true);
    if (!strict) return;
    setField(edits, dir, FIELDS.engine, true);
    edits.text(join(dir, '.npmrc'), (text) =>
      /^engine-strict\s*=\s*true\s*$/m.test(text) ? text : text.replace(/([^\n])$/, '$1\n') + STRICT_NPMRC,
    );
  },

  unhook(edits, dir) {
    for (const field of Object.values(FIELDS)) setField(edits, dir, field, false);
    edits.text(join(dir, '.npmrc'), (text) => text.replace(STRICT_NPMRC, ''));
  },
});
