import { spawnSync } from 'node:child_process';
import { existsSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { dict } from '../../base/data.js';
import { readData } from '../../base/text.js';
import { commandLine, findProgram, needHookPoint, run } from '../../install/programs.js';

interface NpmInstallation {
  readonly node: string;
  /** npm's bin/ folder. */
  readonly bin: string;
}

/** Asks an npm that hides behind a version manager's or corepack's shim where it really is. */
function askNpm(program: string): NpmInstallation {
  const empty = mkdtempSync(join(tmpdir(), 'tufguard-'));
  try {
    writeFileSync(join(empty, 'package.json'), '{}');
    const { stdout } = spawnSync(
      ...commandLine(program, ['run', 'env', '--prefix', empty], { encoding: 'utf8' as const }),
    );
    const [node = '', cli = ''] = ['npm_node_execpath', 'npm_execpath'].map(
      (name) => new RegExp(`^${name}=(.+?)\\r?$`, 'm').exec(stdout)?.[1],
    );
    needHookPoint('npm', 'npm-cli.js that can be found', node && basename(cli) === 'npm-cli.js');
    return { node, bin: dirname(cli) };
  } finally {
    rmSync(empty, { recursive: true, force: true });
  }
}

/** The npm that typing `npm` would run, and the Node that would run it. */
function locateNpm(): NpmInstallation {
  const program = findProgram('npm');
  const cli = [realpathSync(program), join(dirname(program), 'node_modules/npm/bin/npm-cli.js')].find(
    (file) => basename(file) === 'npm-cli.js' && existsSync(file),
  );
  return cli === undefined ? askNpm(program) : { node: findProgram('node'), bin: dirname(cli) };
}

/** The major version of the npm that typing `npm` would run, or 0 if there is none. */
export function localNpmMajor(): number {
  try {
    return parseInt(String(dict(readData(join(locateNpm().bin, '../package.json'))).version)) || 0;
  } catch {
    return 0;
  }
}

/** Starts npm or npx inside the bundle at `bundle`: in this process, unless npm would run on another Node. */
export async function runNpm(program: string, args: readonly string[], bundle: string): Promise<number | undefined> {
  const { node, bin } = locateNpm();
  const cli = join(bin, `${program}-cli.js`);
  if (realpathSync(node) !== process.execPath) return run(node, [bundle, 'inside-npm', cli, ...args]);
  (await import('./hook.js')).runInsideNpm(cli, args, bundle, 'wrapper');
  return undefined;
}
