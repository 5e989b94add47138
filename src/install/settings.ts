import { join } from 'node:path';
import type { Routing } from '../guard/npm/routing.js';
import { networkFromNpmrc, type Npmrc, readNpmrcFile, registriesIn } from '../net/npmrc.js';
import type { NetworkSettings } from '../net/settings.js';
import type { Project } from '../project/project.js';

/** What the gates need to know of a manager's configuration. */
export interface ManagerSettings {
  readonly routing: Routing;
  readonly network: NetworkSettings;
  /** How a command is taken offline, if not by --offline. */
  readonly offlineSwitch?: string;
}

/** `committed` holds what project files other than .npmrc set. */
export function settingsFromNpmrc(dir: string, effective: Npmrc, committed: Npmrc = {}): ManagerSettings {
  return {
    routing: {
      committed: registriesIn({ ...readNpmrcFile(join(dir, '.npmrc')), ...committed }),
      effective: registriesIn(effective),
    },
    network: networkFromNpmrc(effective, dir),
  };
}

/** The settings for a folder below a project. The project's own routes still say where a name belongs. */
export function settingsBelow(project: Project, dir: string, read: (dir: string) => ManagerSettings): ManagerSettings {
  const { routing, ...rest } = read(dir);
  const above = dir === project.dir ? {} : read(project.dir).routing.committed;
  return { routing: { ...routing, committed: { ...above, ...routing.committed } }, ...rest };
}
