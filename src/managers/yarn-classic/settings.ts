import { homedir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { type Dict, stringEntries } from '../../base/data.js';
import type { TreePlaces } from '../../guard/npm/tree.js';
import { flagValue } from '../../install/arguments.js';
import { type ManagerSettings, settingsFromNpmrc } from '../../install/settings.js';
import { type Npmrc, npmrcFromArguments, npmrcFromEnvironment, readNpmrc, readNpmrcFile } from '../../net/npmrc.js';
import { directoriesUpward } from '../../project/places.js';
import { readYarnrc } from './real-yarn.js';

const DEFAULT_REGISTRY = 'https://registry.yarnpkg.com';

/** Set for a Yarn that runs behind the gateway, to the folder that it installs. The guard in package.json reads it. */
export const VERIFIED = 'TUFGUARD_YARN';

/** A path in a settings file starts from that file. */
function anchored(dir: string, settings: Dict): Dict {
  const paths = stringEntries(settings).filter(
    ([key, value]) => /(^|[-.])(yarn-offline-mirror|modules-folder|cwd)$/.test(key) && value !== 'false',
  );
  return {
    ...settings,
    ...Object.fromEntries(paths.map(([key, path]) => [key, resolve(dir, path.replace(/^~(?=[\\/])/, homedir()))])),
  };
}

function namedYarnrcs(args: readonly string[]): Dict[] {
  const files = args.filter((_, i) => args[i - 1] === '--use-yarnrc');
  return files.map((file) => anchored(dirname(resolve(file)), readYarnrc('.', file)));
}

/** The flags that .yarnrc files add to a command, such as `--install.modules-folder`. Here the user's file ranks first. */
export function yarnrcFlags(cwd: string, command: string, args: readonly string[]): string[] {
  const folders = args.includes('--no-default-rc') ? [] : [...directoriesUpward(cwd).reverse(), homedir()];
  const settings = Object.assign(
    {},
    ...folders.map((dir) => anchored(dir, readYarnrc(dir))),
    ...namedYarnrcs(args),
  ) as Dict;
  return ['*', command].flatMap((wanted) =>
    stringEntries(settings).flatMap(([key, value]) => {
      const [, only = '*', flag] = /^--(?:([^.]+)\.)?(.*)$/.exec(key) ?? [];
      if (flag === undefined || only !== wanted || value === 'false') return [];
      return value === 'true' ? [`--${flag}`] : [`--${flag}`, value];
    }),
  );
}

export function classicPlaces(cwd: string, flags = yarnrcFlags(cwd, 'install', [])): TreePlaces {
  const modules = flagValue(flags, '--modules-folder');
  return { folders: modules === undefined ? [] : [resolve(cwd, modules)] };
}

/** A flag in a .yarnrc, such as `--install.registry`, counts as that setting. */
function asNpmrc(yarnrc: Dict): Npmrc {
  return Object.fromEntries(stringEntries(yarnrc).map(([key, value]) => [key.replace(/^--(\w+\.)?/, ''), value]));
}

/** Yarn's settings for a command in `cwd`. */
export function classicConfig(cwd: string, args: readonly string[]): Npmrc {
  const folders = [homedir(), ...directoriesUpward(cwd).reverse()];
  const yarnrcIn = (dir: string): Npmrc => asNpmrc(anchored(dir, readYarnrc(dir)));
  const npmrcIn = (dir: string): Npmrc => anchored(dir, readNpmrcFile(join(dir, '.npmrc')));
  // `yarn run` puts Yarn's default into the environment of its scripts, as if somebody had chosen it.
  if (process.env.npm_config_registry === DEFAULT_REGISTRY) delete process.env.npm_config_registry;
  return Object.assign(
    { registry: DEFAULT_REGISTRY },
    ...folders.map(yarnrcIn),
    readNpmrc(cwd),
    ...folders.slice(1).map((dir) => (dir === homedir() ? npmrcIn(dir) : { ...npmrcIn(dir), ...yarnrcIn(dir) })),
    ...namedYarnrcs(args).map(asNpmrc),
    npmrcFromEnvironment('npm_config_'),
    npmrcFromEnvironment('yarn_'),
    npmrcFromArguments(args),
  ) as Npmrc;
}

/** `dir` holds the lockfile. A workspace member that the command runs in, `cwd`, may have settings of its own. */
export function classicSettings(dir: string, args: readonly string[] = [], cwd = dir): ManagerSettings {
  return settingsFromNpmrc(dir, classicConfig(cwd, args), asNpmrc(readYarnrc(dir)));
}
