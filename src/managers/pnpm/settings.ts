import { join } from 'node:path';
import { dict, stringEntries } from '../../base/data.js';
import { readData } from '../../base/text.js';
import { type ManagerSettings, settingsFromNpmrc } from '../../install/settings.js';
import { type Npmrc, npmrcFromEnvironment, readNpmrc } from '../../net/npmrc.js';
import { parseYaml } from '../../project/yaml.js';

export const WORKSPACE_FILE = 'pnpm-workspace.yaml';

/** The routes in pnpm-workspace.yaml, which outrank the project's .npmrc. */
export function workspaceRoutes(dir: string): Npmrc {
  const { registry, registries } = dict(readData(join(dir, WORKSPACE_FILE), parseYaml));
  const routes = stringEntries({ default: registry, ...dict(registries) });
  return Object.fromEntries(
    routes.map(([scope, url]) => [scope === 'default' ? 'registry' : `${scope}:registry`, url]),
  );
}

/** `effective` is what a running pnpm reports; without it, the files are read. */
export function pnpmSettings(dir: string, effective?: Npmrc): ManagerSettings {
  const committed = workspaceRoutes(dir);
  return settingsFromNpmrc(
    dir,
    effective ?? { ...readNpmrc(dir), ...committed, ...npmrcFromEnvironment('pnpm_config_') },
    committed,
  );
}
