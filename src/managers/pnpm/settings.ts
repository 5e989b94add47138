import { join } from 'node:path';
import { type Dict, dict, isDict, stringEntries } from '../../base/data.js';
import { readData } from '../../base/text.js';
import { type ManagerSettings, settingsFromNpmrc } from '../../install/settings.js';
import { type Npmrc, npmrcFromEnvironment, readNpmrc } from '../../net/npmrc.js';
import { parseYaml } from '../../project/yaml.js';

export const WORKSPACE_FILE = 'pnpm-workspace.yaml';
export const PNPM_MAJORS = [9, 10, 11, 12];

export const workspaceSettings = (dir: string): Dict => dict(readData(join(dir, WORKSPACE_FILE), parseYaml));

/** `registries` maps scopes to URLs, or in its newer form URLs to their scopes and prefix. */
function declaredRegistries(settings: Dict): [url: string, declared: Dict][] {
  return Object.entries(dict(settings.registries)).flatMap(([url, value]) => (isDict(value) ? [[url, value]] : []));
}

/** The routes in pnpm-workspace.yaml, which outrank the project's .npmrc. */
export function workspaceRoutes(dir: string): Npmrc {
  const settings = workspaceSettings(dir);
  const byUrl = declaredRegistries(settings).flatMap(([url, { scopes }]) =>
    stringEntries({ ...[scopes].flat() }).map(([, scope]) => [scope === '@' ? 'default' : scope, url] as const),
  );
  const routes = [...stringEntries({ default: settings.registry, ...dict(settings.registries) }), ...byUrl];
  return Object.fromEntries(
    routes.map(([scope, url]) => [scope === 'default' ? 'registry' : `${scope}:registry`, url]),
  );
}

/** The registries that a dependency can name, as in `work:^1.0.0`. */
export function prefixesIn(settings: Dict): Dict<string> {
  const declared = declaredRegistries(settings).flatMap(([url, { prefix }]) =>
    typeof prefix === 'string' ? [[prefix, url] as const] : [],
  );
  return Object.fromEntries([...stringEntries(settings.namedRegistries), ...declared]);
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
