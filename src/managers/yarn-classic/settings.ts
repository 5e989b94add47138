import { homedir } from 'node:os';
import { join } from 'node:path';
import { type Dict, dict, stringEntries } from '../../base/data.js';
import { readData } from '../../base/text.js';
import { type ManagerSettings, settingsFromNpmrc } from '../../install/settings.js';
import { parseYarnSyntax } from '../../lockfiles/yarn-syntax.js';
import { type Npmrc, npmrcFromArguments, npmrcFromEnvironment, readNpmrc, readNpmrcFile } from '../../net/npmrc.js';
import { directoriesUpward } from '../../project/places.js';

const DEFAULT_REGISTRY = 'https://registry.yarnpkg.com';

/** Where the project's own `yarn-path` is kept while ours takes its place. */
export const OWN_YARN_KEY = 'tufguard-yarn-path';

export function readYarnrc(dir: string): Dict {
  return dict(readData(join(dir, '.yarnrc'), (text) => parseYarnSyntax(text, { repeats: true })));
}

/** A .yarnrc can also hold flags, such as `--install.registry`. */
function asNpmrc(yarnrc: Dict): Npmrc {
  return Object.fromEntries(stringEntries(yarnrc).map(([key, value]) => [key.replace(/^--(\w+\.)?/, ''), value]));
}

export function classicSettings(dir: string, args: readonly string[] = []): ManagerSettings {
  const folders = [homedir(), ...directoriesUpward(dir).reverse()];
  // `yarn run` puts Yarn's default into the environment of its scripts, as if somebody had chosen it.
  if (process.env.npm_config_registry === DEFAULT_REGISTRY) delete process.env.npm_config_registry;
  const effective = Object.assign(
    { registry: DEFAULT_REGISTRY },
    ...folders.map((folder) => asNpmrc(readYarnrc(folder))),
    ...folders.map((folder) => readNpmrcFile(join(folder, '.npmrc'))),
    readNpmrc(dir),
    asNpmrc(readYarnrc(dir)),
    npmrcFromEnvironment('npm_config_'),
    npmrcFromEnvironment('yarn_'),
    npmrcFromArguments(args),
  ) as Npmrc;
  return settingsFromNpmrc(dir, effective, asNpmrc(readYarnrc(dir)));
}
