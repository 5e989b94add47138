import { realpathSync } from 'node:fs';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { dict, optionalString } from '../../base/data.js';
import { readData } from '../../base/text.js';
import { flagValue, operandsOf, withoutFlags } from '../../install/arguments.js';
import { run } from '../../install/programs.js';
import { requireProject } from '../../project/project.js';
import { classicCommand, realYarn } from './command.js';
import { classicSettings, OWN_YARN_KEY, readYarnrc } from './settings.js';

/**
 * Runs a command that installs nothing. In this process if possible, so that YARN_IGNORE_PATH can be dropped once
 * Yarn has read it: a script that runs `yarn install` must come back through us.
 */
function runPassive(program: readonly [string, ...string[]], args: readonly string[]): Promise<number> | undefined {
  process.env.YARN_IGNORE_PATH = '1';
  const script = realpathSync(program.at(-1) ?? '').replace(/bin\/yarn$/, 'bin/yarn.js');
  if (!/yarn[^\\/]*\.c?js$/.test(script) || script.includes('corepack'))
    return run(program[0], [...program.slice(1), ...args]);
  process.argv = [process.execPath, script, ...args];
  const yarn = createRequire(script)(script) as { default?: () => Promise<void>; autoRun?: boolean };
  if (yarn.default && !yarn.autoRun) void yarn.default();
  delete process.env.YARN_IGNORE_PATH;
  return undefined;
}

/** The version of a Yarn that is installed as a package. Asking Yarn takes as long as a small install. */
function packageVersion(script: string): string | undefined {
  const file = realpathSync(script);
  const manifest = /[\\/]bin[\\/]yarn(\.js)?$/.test(file) ? dict(readData(resolve(file, '../../package.json'))) : {};
  return manifest.name === 'yarn' ? optionalString(manifest.version) : undefined;
}

export async function runClassicYarn(args: readonly string[]): Promise<number | undefined> {
  const cwd = resolve(flagValue(args, '--cwd') ?? '.');
  const { dir } = requireProject(cwd);
  const program = realYarn(dir, readYarnrc(dir)[OWN_YARN_KEY]);
  const command = classicCommand(args);
  if (command === undefined) return runPassive(program, args);

  const [{ runProxied }, { readClassicLocks }] = await Promise.all([
    import('../../install/behind-proxy.js'),
    import('../../lockfiles/yarn-classic.js'),
  ]);
  return runProxied({
    name: 'yarn',
    majors: [1],
    version: packageVersion(program.at(-1) ?? ''),
    program,
    cwd,
    kind: ['licenses', 'audit', 'global', 'create'].includes(command)
      ? 'run'
      : args.includes('--frozen-lockfile')
        ? 'frozen'
        : 'install',
    adding: command === 'add' ? operandsOf(args, command) : [],
    lockfiles: ['yarn.lock'],
    settings: (folder) => classicSettings(folder, args),
    readLocks: readClassicLocks,
    launch({ proxy, caFile, cacheDir, gate }) {
      // Yarn is told the routes that the gateway watches, so that no source of settings that we missed can differ.
      const routes = gate.router
        .scopes()
        .map(
          (scope) =>
            [scope === 'default' ? 'registry' : `${scope}:registry`, gate.router.routeScope(scope).registry] as const,
        );
      const settings = [['proxy', proxy], ['https_proxy', proxy], ['cafile', caFile], ...routes] as const;
      const inherited = Object.keys(process.env).filter((name) =>
        settings.some(([key]) => [`yarn_${key}`, `npm_config_${key}`].includes(name.toLowerCase())),
      );
      return {
        args: [
          '--cache-folder',
          cacheDir,
          ...withoutFlags(args, '--cache-folder', '--preferred-cache-folder', '--proxy', '--https-proxy'),
        ],
        env: {
          ...Object.fromEntries(inherited.map((name) => [name, undefined])),
          ...Object.fromEntries(
            settings.flatMap(
              ([key, value]) =>
                [
                  [`yarn_${key}`, value],
                  [`npm_config_${key}`, value],
                ] as const,
            ),
          ),
          YARN_IGNORE_PATH: '1',
        },
      };
    },
  });
}
