import { join } from 'node:path';
import { optionalString } from '../../base/data.js';
import { isLibrary, setCopyGuard } from '../../install/copy-guard.js';
import { npmFamily, writeNpmrcRoute } from '../../install/npm-family.js';
import { readClassicLocks } from '../../lockfiles/yarn-classic.js';
import { parseYarnSyntax } from '../../lockfiles/yarn-syntax.js';
import { setLine } from '../../project/edit.js';
import { HOOK_DIR, NO_LINT } from '../../project/places.js';
import { HOOK_BUNDLE, OWN_YARN_KEY, readYarnrc } from './real-yarn.js';
import { classicPlaces, classicSettings, VERIFIED } from './settings.js';

const STUB_FILE = `${HOOK_DIR}/yarn-classic.js`;
// A .js file, which every Yarn 1 hands to Node. It reads alike as CommonJS and as a module.
const STUB = `${NO_LINT}
const load = process.getBuiltinModule('node:module').createRequire(process.argv[1]);
load('./${HOOK_BUNDLE}').main(process.argv.slice(2));
`;
// Yarn passes over `yarn-path` if it is started outside the project with --cwd, or if the user's .yarnrc sets one.
// In a folder named *.prepare, it is building somebody's git dependency.
const UNHOOKED = {
  test: `/^yarn.1/.test(process.env.npm_config_user_agent)&&!/.prepare$/.test(d)&&!d.startsWith(process.env.${VERIFIED})`,
  hint: 'Run yarn inside the project, or tufguard yarn.',
};

function setKey(text: string, key: string, value: string | undefined): string {
  const matches = (line: string): boolean => line.split(/:?\s/)[0]?.replaceAll('"', '') === key;
  return setLine(
    text,
    matches,
    value === undefined ? undefined : `${key.startsWith('@') ? `"${key}"` : key} ${JSON.stringify(value)}`,
  );
}

const getKey = (text: string, key: string): string | undefined =>
  optionalString(parseYarnSyntax(text, { repeats: true })[key]);

export const yarnClassic = npmFamily({
  installCommand: 'yarn install',
  hookFiles: () => ['guard.cjs', HOOK_BUNDLE],
  settings: classicSettings,
  readLocks: readClassicLocks,
  places: ({ dir }) => classicPlaces(dir),

  hook(edits, dir) {
    edits.text(join(dir, STUB_FILE), () => STUB);
    // Yarn runs `prepublish` after an install, and no manager runs it for a dependency.
    setCopyGuard(edits, dir, isLibrary(dir) ? 'prepublish' : 'preinstall', ['.yarnrc'], UNHOOKED);
    edits.text(join(dir, '.yarnrc'), (text) => {
      const own = getKey(text, 'yarn-path');
      return own === STUB_FILE ? text : setKey(setKey(text, 'yarn-path', STUB_FILE), OWN_YARN_KEY, own);
    });
  },

  unhook(edits, dir) {
    edits.set(join(dir, STUB_FILE), undefined);
    setCopyGuard(edits, dir, undefined, ['.yarnrc'], UNHOOKED);
    edits.text(join(dir, '.yarnrc'), (text) =>
      text.includes(STUB_FILE)
        ? setKey(setKey(text, 'yarn-path', getKey(text, OWN_YARN_KEY)), OWN_YARN_KEY, undefined)
        : text,
    );
  },

  writeRoute(edits, dir, scope, registry) {
    const key = scope === 'default' ? 'registry' : `${scope}:registry`;
    if (key in readYarnrc(dir)) edits.text(join(dir, '.yarnrc'), (text) => setKey(text, key, registry));
    else writeNpmrcRoute(edits, dir, scope, registry);
  },
});
