import { join } from 'node:path';
import { RegistryInstall } from '../../install/registry-install.js';
import { settingsBelow, settingsFromNpmrc } from '../../install/settings.js';
import type { Npmrc } from '../../net/npmrc.js';
import type { Project } from '../../project/project.js';

export const NPM_MAJORS = [10, 11, 12];

/** `cache` is npm's _cacache folder. The archives that npm has there need not be downloaded again to be compared. */
export function openInstall(project: Project, dir: string, effective: Npmrc, cache: string): RegistryInstall {
  // A folder outside the project, such as the global one, has no say in where a name belongs.
  const routedFrom = dir.startsWith(join(project.dir, '/')) ? dir : project.dir;
  const settings = settingsBelow(project, routedFrom, (folder) => settingsFromNpmrc(folder, effective));
  const install = new RegistryInstall(project, settings, dir);
  install.places = { rearranges: true };
  install.gate.cachedAt = ({ sha512: hex }) =>
    hex && join(cache, 'content-v2/sha512', hex.slice(0, 2), hex.slice(2, 4), hex.slice(4));
  return install;
}
