import { join } from 'node:path';
import { dict } from '../../base/data.js';
import { npmFamily, writeNpmrcRoute } from '../../install/npm-family.js';
import { setYaml } from '../../project/edit-yaml.js';
import { parseYaml } from '../../project/yaml.js';
import { projectPlaces, readProjectLocks } from './lockfiles.js';
import { pnpmGaps } from './pnpmfiles.js';
import { pnpmSettings, WORKSPACE_FILE, workspaceRoutes } from './settings.js';
import { hookPnpm, unhookPnpm } from './setup.js';

export const pnpm = npmFamily({
  installCommand: 'pnpm install',
  hookFiles: () => ['guard.cjs', 'pnpm.cjs'],
  settings: pnpmSettings,
  readLocks: readProjectLocks,
  places: ({ dir }) => projectPlaces(dir),
  hook: hookPnpm,
  unhook: unhookPnpm,
  gaps: pnpmGaps,

  writeRoute(edits, dir, scope, registry) {
    if (!((scope === 'default' ? 'registry' : `${scope}:registry`) in workspaceRoutes(dir)))
      return writeNpmrcRoute(edits, dir, scope, registry);
    edits.text(join(dir, WORKSPACE_FILE), (text) => {
      const inMap = scope in dict(dict(parseYaml(text)).registries);
      return setYaml(text, inMap ? ['registries', scope] : ['registry'], registry);
    });
  },
});
