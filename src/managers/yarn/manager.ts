import { join } from 'node:path';
import { dict } from '../../base/data.js';
import { npmFamily } from '../../install/npm-family.js';
import { readYarnLocks } from '../../lockfiles/yarn.js';
import { setYaml } from '../../project/edit-yaml.js';
import { HOOK_DIR } from '../../project/places.js';
import { parseYaml } from '../../project/yaml.js';
import { YARNRC, yarnSettings } from './settings.js';

const PLUGIN = `${HOOK_DIR}/yarn.cjs`;

function pluginsIn(text: string): unknown[] {
  return [dict(parseYaml(text)).plugins ?? []].flat().map((plugin) => dict(plugin).path ?? plugin);
}

export const yarnModern = npmFamily({
  installCommand: 'yarn install',
  hookFiles: () => ['guard.cjs', 'yarn.cjs'],
  settings: yarnSettings,
  readLocks: readYarnLocks,
  hook(edits, dir) {
    edits.text(join(dir, YARNRC), (text) =>
      pluginsIn(text).includes(PLUGIN) ? text : setYaml(text, ['plugins', pluginsIn(text).length], { path: PLUGIN }),
    );
  },
  unhook(edits, dir) {
    edits.set(join(dir, PLUGIN), undefined);
    edits.text(join(dir, YARNRC), (text) =>
      pluginsIn(text).includes(PLUGIN) ? setYaml(text, ['plugins', pluginsIn(text).indexOf(PLUGIN)], undefined) : text,
    );
  },
  writeRoute(edits, dir, scope, registry) {
    const path = scope === 'default' ? ['npmRegistryServer'] : ['npmScopes', scope.slice(1), 'npmRegistryServer'];
    edits.text(join(dir, YARNRC), (text) => setYaml(text, path, registry));
  },
});
