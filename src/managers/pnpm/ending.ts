/**
 * pnpm 12 waits for nothing of ours at its end. Where neither `afterAllResolved` nor the project's last script gives the
 * tree gate its turn, the gateway outlives pnpm to take it. The wrapper and the next install wait for that.
 */
import { readdirSync, rmSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { dict } from '../../base/data.js';
import { readIfPresent, writeAtomic } from '../../base/files.js';
import { isRunning } from '../../base/process.js';
import { privateDir } from '../../project/cache-dir.js';
import { digestOf } from '../../tuf/hashes.js';
import { lockfilesFor, projectsOf } from './lockfiles.js';
import type { Start } from './protocol.js';
import { stateFileOf } from './recorded-routes.js';
import { WORKSPACE_FILE } from './settings.js';

/** Names a file that the gateway creates if it refuses the tree after pnpm has ended. */
export const LATE_REFUSAL = 'TUFGUARD_LATE_REFUSAL';

const markerPrefix = (projectDir: string): string => `running-${digestOf('sha256', projectDir).slice(0, 32)}-`;
const changedAt = (file: string): number => statSync(file, { throwIfNoEntry: false })?.mtimeMs ?? 0;

export function markRunning({ projectDir, pnpmPid }: Start): void {
  const file = join(privateDir('pnpm'), `${markerPrefix(projectDir)}${pnpmPid}-${process.pid}`);
  const renew = (): void => writeAtomic(file, '', 0o600);
  renew();
  setInterval(renew, 10_000).unref();
  process.once('exit', () => rmSync(file, { force: true }));
}

/** Waits for the project's gateways whose pnpm has ended. A marker that is not renewed is that of a killed one. */
export async function lateGateways(projectDir: string): Promise<void> {
  const [folder, prefix] = [privateDir('pnpm'), markerPrefix(projectDir)];
  for (const name of readdirSync(folder).filter((other) => other.startsWith(prefix))) {
    const [pnpm = 0, gateway = 0] = name.slice(prefix.length).split('-').map(Number);
    if (isRunning(pnpm)) continue;
    while (isRunning(gateway) && Date.now() - changedAt(join(folder, name)) < 120_000) await sleep(5);
    rmSync(join(folder, name), { force: true });
  }
}

/** When pnpm last completed a tree. */
export function completedAt(start: Start): number {
  const state = stateFileOf(start);
  return Math.max(changedAt(state), changedAt(join(dirname(state), '.modules.yaml')));
}

/** Whether pnpm is about to say "Already up to date" and end. A wrong guess only moves the closing line. */
export function looksUpToDate(start: Start): boolean {
  const { command, topDir, writesTree } = start;
  if (command !== 'install' || !writesTree || start.args.some((arg) => /^(--force|--prod|-P|--dev|-D)$/.test(arg)))
    return false;
  try {
    const { lastValidatedTimestamp } = dict(JSON.parse(readIfPresent(stateFileOf(start))?.toString() ?? '{}'));
    const inputs = [
      join(topDir, WORKSPACE_FILE),
      ...projectsOf(start).map((dir) => join(dir, 'package.json')),
      ...lockfilesFor(start).map(({ dir, name }) => join(dir, name)),
    ];
    return inputs.every((file) => Math.floor(changedAt(file)) <= Number(lastValidatedTimestamp));
  } catch {
    return false;
  }
}
