/**
 * With a relative lockfileDir, pnpm before 10.13 looks for its pnpmfiles from the current folder, and goes on if it
 * finds none. The copy guard is no help, since pnpm runs that of the package.json beside the lockfile. So .npmrc holds
 * a value with which pnpm cannot open its store, and which it quotes in the error. The hook takes it away.
 */
import { join } from 'node:path';
import { type Dict, dict, optionalString } from '../../base/data.js';
import { readText } from '../../base/text.js';

const SETTING = 'network-concurrency';
const MESSAGE = 'tufguard: pnpm did not load the hook. Run "tufguard pnpm install" in the top folder.';
const LATCH = `# tufguard: this stops a pnpm 9 or 10 that misses the hook. Keep it last.\n${SETTING}=${MESSAGE}\n`;

const lastValueIn = (npmrc = ''): string | undefined =>
  [...npmrc.matchAll(/^[ \t]*network-concurrency[ \t]*=[ \t]*(.*)$/gm)].at(-1)?.[1];

export const withoutLatch = (npmrc: string): string => npmrc.replace(LATCH, '');
export const withLatch = (npmrc: string): string =>
  lastValueIn(npmrc) === MESSAGE ? npmrc : withoutLatch(npmrc).replace(/([^\n])$/, '$1\n') + LATCH;

/** Gives pnpm the value that the project or the user has set, if any. */
export function liftLatch(config: Dict, projectDir: string): void {
  if (config.networkConcurrency !== MESSAGE) return;
  const raw = dict(config.rawConfig);
  const files = [join(projectDir, '.npmrc'), optionalString(raw.userconfig) ?? []].flat();
  const values = files.map((file) =>
    parseInt(lastValueIn(readText(file)?.replaceAll(`${SETTING}=${MESSAGE}`, '')) ?? ''),
  );
  Object.assign(config, { networkConcurrency: values.find((value) => value > 0) });
  // pnpm hands these to scripts, which may run pnpm in another project.
  Reflect.deleteProperty(raw, SETTING);
}
