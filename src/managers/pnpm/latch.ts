/**
 * With a relative lockfileDir, pnpm before 10.13 looks for its pnpmfiles from the current folder, and goes on if it
 * finds none. The copy guard is no help, since pnpm runs that of the package.json beside the lockfile. So .npmrc holds
 * a value with which pnpm cannot open its store, and which it quotes in the error. The hook takes it away.
 */
import { homedir } from 'node:os';
import { join } from 'node:path';
import { type Dict, dict, optionalString } from '../../base/data.js';
import { readText } from '../../base/text.js';
import { appendLines } from '../../project/edit.js';

const SETTING = 'network-concurrency';
const MESSAGE = 'tufguard: pnpm did not load the hook. Run "tufguard pnpm install" in the top folder.';
/** Nobody sets this variable. Renovate and Dependabot, which go without the hook, drop a line that has one. */
const VALUE = `\${TUFGUARD_UNSET:-${MESSAGE}}`;
const LATCH = `# tufguard: this stops a pnpm 9 or 10 that misses the hook. Keep it last.\n${SETTING}=${VALUE}\n`;

const lastValueIn = (npmrc = ''): string | undefined =>
  [...npmrc.matchAll(/^[ \t]*network-concurrency[ \t]*=[ \t]*(.*)$/gm)].at(-1)?.[1];

export const withoutLatch = (npmrc: string): string => npmrc.replace(LATCH, '');
export const withLatch = (npmrc: string): string =>
  lastValueIn(npmrc) === VALUE ? npmrc : appendLines(withoutLatch(npmrc), LATCH);

/** The value that the first of these .npmrc files has besides ours. */
const ownValue = (files: readonly string[]): number | undefined =>
  files
    .map((file) => parseInt(lastValueIn(readText(file)?.replaceAll(`${SETTING}=${VALUE}`, '')) ?? ''))
    .find((value) => value > 0);

/** Gives pnpm the value that the project or the user has set, if any. */
export function liftLatch(config: Dict, projectDir: string): void {
  if (config.networkConcurrency !== MESSAGE) return;
  const raw = dict(config.rawConfig);
  const files = [join(projectDir, '.npmrc'), optionalString(raw.userconfig) ?? []].flat();
  Object.assign(config, { networkConcurrency: ownValue(files) });
  // pnpm hands these to scripts, which may run pnpm in another project.
  Reflect.deleteProperty(raw, SETTING);
}

/** For the wrapper. pnpm 10.0 to 10.7 open their store before they load the hook. `set` is pnpm-workspace.yaml's value. */
export function variablesPastLatch(projectDir: string, set: unknown): Dict<string> {
  const file = join(projectDir, '.npmrc');
  if (lastValueIn(readText(file)) !== VALUE) return {};
  const value = typeof set === 'number' ? set : (ownValue([file, join(homedir(), '.npmrc')]) ?? 16);
  return { npm_config_network_concurrency: String(value) };
}
