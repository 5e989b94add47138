import { join } from 'node:path';
import { dict } from '../../base/data.js';
import { setYaml } from '../../project/edit-yaml.js';
import { HOOK_DIR } from '../../project/places.js';
import { parseYaml } from '../../project/yaml.js';
import type { Manager } from '../manager.js';
import { npmFamily } from '../npm-family.js';
import { yarnClassic } from '../yarn-classic/manager.js';
import { isClassicYarn } from './generation.js';
import { readYarnLocks } from './lockfile.js';
import { YARNRC, yarnSettings } from './settings.js';

const PLUGIN = `${HOOK_DIR}/yarn.cjs`;

function pluginsIn(text: string): unknown[] {
  return [dict(parseYaml(text)).plugins ?? []].flat().map((plugin) => dict(plugin).path ?? plugin);
}

const modern = npmFamily({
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
    edits.text(join(dir, YARNRC), (text) =>
      pluginsIn(text).includes(PLUGIN) ? setYaml(text, ['plugins', pluginsIn(text).indexOf(PLUGIN)], undefined) : text,
    );
  },
  writeRoute(edits, dir, scope, registry) {
    const path = scope === 'default' ? ['npmRegistryServer'] : ['npmScopes', scope.slice(1), 'npmRegistryServer'];
    edits.text(join(dir, YARNRC), (text) => setYaml(text, path, registry));
  },
});

const inUse = (dir: string): Manager => (isClassicYarn(dir) ? yarnClassic : modern);

/** Yarn 1 and Yarn 4 share a name and little else. */
export const yarn: Manager = {
  ...modern,
  hookFiles: (dir) => inUse(dir).hookFiles(dir),
  hook: (edits, dir, options) => inUse(dir).hook(edits, dir, options),
  route: (edits, dir, registry, scopes) => inUse(dir).route(edits, dir, registry, scopes),
  view: (project, options) => inUse(project.dir).view(project, options),
  unhook(edits, dir) {
    edits.set(join(dir, PLUGIN), undefined);
    for (const generation of [modern, yarnClassic]) generation.unhook(edits, dir);
  },
};
