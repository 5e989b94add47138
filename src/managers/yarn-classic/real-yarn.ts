/** Finds and starts the Yarn that the project would run without us. */
import childProcess, { type SpawnOptions } from 'node:child_process';
import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { type Dict, dict, optionalString } from '../../base/data.js';
import { readData } from '../../base/text.js';
import { findProgram, run } from '../../install/programs.js';
import { parseYarnSyntax } from '../../lockfiles/yarn-syntax.js';
import { loadBundle } from '../../project/load-bundle.js';

export type Program = readonly [string, ...string[]];

/** Where the project's own `yarn-path` is kept while ours takes its place. */
export const OWN_YARN_KEY = 'tufguard-yarn-path';
export const HOOK_BUNDLE = 'yarn-classic.cjs';
/** For the hook, when Yarn preloads it: variables as its scripts are to see them, with null for one that is not set. */
const SCRIPT_ENV = 'TUFGUARD_SCRIPT_ENV';

export function readYarnrc(dir: string, file = '.yarnrc'): Dict {
  return dict(readData(resolve(dir, file), (text) => parseYarnSyntax(text, { repeats: true })));
}

export function realYarn(projectDir: string): Program {
  const own = optionalString(readYarnrc(projectDir)[OWN_YARN_KEY]);
  if (own !== undefined) return [process.execPath, resolve(projectDir, own)];
  const found = findProgram('yarn');
  // Inside a script, Yarn puts a stand-in for itself first on the PATH.
  const script =
    /[\\/]yarn--[^\\/]+[\\/]yarn/.test(found) && /"([^"]+)" (?:"\$@"|%\*)/.exec(readFileSync(found, 'utf8'))?.[1];
  return script ? [process.execPath, script] : [found];
}

/**
 * `changed`, plus what keeps those variables from Yarn's scripts, which see `forScripts` or else our own values.
 * A script that inherited YARN_IGNORE_PATH could install without coming back through us.
 */
export function forYarnAlone(
  bundle: string,
  changed: NodeJS.ProcessEnv,
  forScripts: NodeJS.ProcessEnv = {},
): NodeJS.ProcessEnv {
  const preload = `--require ${JSON.stringify(join(dirname(bundle), HOOK_BUNDLE))}`;
  const env = { ...changed, YARN_IGNORE_PATH: '1', NODE_OPTIONS: `${process.env.NODE_OPTIONS ?? ''} ${preload}` };
  const before = [...Object.keys(env), SCRIPT_ENV].map((name) => [name, process.env[name]]);
  const seen = { ...Object.fromEntries(before), ...forScripts, YARN_IGNORE_PATH: undefined } as NodeJS.ProcessEnv;
  return {
    ...env,
    npm_config_argv: undefined,
    [SCRIPT_ENV]: JSON.stringify(seen, (_, value: unknown) => value ?? null),
  };
}

/** The other half of `forYarnAlone`, inside Yarn. */
export function restoreForScripts(): void {
  const text = process.env[SCRIPT_ENV];
  if (text === undefined) return;
  const values = Object.entries(JSON.parse(text) as Dict<string | null>);
  const { spawn } = childProcess;
  const restoring = (command: string, args: string[], options?: SpawnOptions): unknown => {
    // Yarn sets this one for scripts and nothing else.
    if (options?.env?.npm_config_argv === undefined) return spawn(command, args, options as SpawnOptions);
    const env = { ...options.env };
    for (const [name, value] of values) {
      // Under Plug'n'Play, Yarn has put a preload of its own in front.
      const isAddedTo = name === 'NODE_OPTIONS' && env[name] !== process.env[name];
      env[name] = isAddedTo ? env[name]?.replace(process.env[name] ?? '', () => value ?? '') : (value ?? undefined);
    }
    return spawn(command, args, { ...options, env });
  };
  Object.assign(childProcess, { spawn: restoring });
}

/** Runs a command that installs nothing: in this process if possible, and then Yarn sets the exit code itself. */
export function runPassive(program: Program, args: readonly string[], bundle: string): Promise<number> | undefined {
  const script = realpathSync(program.at(-1) ?? '').replace(/bin\/yarn$/, 'bin/yarn.js');
  if (!/yarn[^\\/]*\.c?js$/.test(script) || script.includes('corepack'))
    return run(program[0], [...program.slice(1), ...args], { ...process.env, ...forYarnAlone(bundle, {}) });
  process.env.YARN_IGNORE_PATH = '1';
  process.env.npm_execpath ||= script;
  process.argv = [process.execPath, script, ...args];
  const cli = join(script, '../../lib/cli.js');
  // `yarn-path` makes Yarn start twice. Its own code cache holds only what is compiled before it runs; ours holds all.
  const file = /bin[\\/]yarn\.js$/.test(script) && existsSync(cli) ? cli : script;
  const yarn = loadBundle<{ default?: () => Promise<void>; autoRun?: boolean }>(file, 'run');
  if (yarn.default && !yarn.autoRun) void yarn.default();
  delete process.env.YARN_IGNORE_PATH;
  return undefined;
}
