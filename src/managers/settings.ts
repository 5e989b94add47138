import { join } from 'node:path';
import { Guard } from '../guard/guard.js';
import { FetchGate } from '../guard/npm/fetch-gate.js';
import type { Routing } from '../guard/npm/routing.js';
import type { Output } from '../guard/report.js';
import { networkFromNpmrc, type Npmrc, readNpmrcFile, registriesIn } from '../net/npmrc.js';
import type { NetworkSettings } from '../net/settings.js';
import type { Project } from '../project/project.js';

/** What the gates need to know of a manager's configuration. */
export interface ManagerSettings {
  readonly routing: Routing;
  readonly network: NetworkSettings;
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

export function openGate(
  project: Project,
  settings: ManagerSettings,
  options: { dir?: string; output?: Output } = {},
): FetchGate {
  return new FetchGate(
    new Guard(project, { network: settings.network, output: options.output }),
    settings.routing,
    options.dir,
  );
}
