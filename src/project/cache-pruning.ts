/** Removes from the cache what has not been used for a long time. A use is recorded as the time of modification. */
import { randomUUID } from 'node:crypto';
import { lstatSync, lutimesSync, mkdirSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { writeAtomic } from '../base/files.js';

const DAY = 86_400_000;
const EVERY = 7 * DAY;

/**
 * The days for which each folder keeps an entry that is not used. Rollbacks are measured against metadata/, so that
 * and the pinned roots that it starts from stay. So does a folder that is not listed, since it may not be ours.
 */
export const KEPT_DAYS: Readonly<Record<string, number>> = {
  metadata: Infinity,
  pinned: Infinity,
  targets: 30,
  code: 30,
  parsed: 30,
  ...Object.fromEntries(
    'contents trees receipts signatures provenance versions sha1 script-shims npm pnpm yarn bun deno'
      .split(' ')
      .map((folder) => [folder, 90]),
  ),
};

/** pnpm keeps all projects' indexes below one folder, so the entries that age lie deeper. */
const SHARED = /^pnpm\/cache(\/(v\d+|metadata[^/]*))*$/;

/** A cache that cannot be pruned, or that another process is changing, stops nothing. */
function quietly(work: () => void): void {
  try {
    work();
  } catch {
    // The next round tries again.
  }
}

export function markUsed(path: string, lastUsed = 0): void {
  if (Date.now() - lastUsed > DAY) quietly(() => lutimesSync(path, new Date(), new Date()));
}

function isIdle(path: string, since: number): boolean {
  const stat = lstatSync(path);
  // The hooks of tufguard 0.1 mark nothing, but write in the folders that they use.
  const inside = stat.mtimeMs < since && stat.isDirectory() ? readdirSync(path) : [];
  return stat.mtimeMs < since && inside.every((name) => lstatSync(join(path, name)).mtimeMs < since);
}

function pruneFolder(dir: string, folder: string, since: number): void {
  // A restored cache may hold a link that leads outside.
  if (!lstatSync(join(dir, folder)).isDirectory()) return;
  for (const name of readdirSync(join(dir, folder))) {
    const path = join(dir, folder, name);
    quietly(() => {
      if (SHARED.test(`${folder}/${name}`)) return pruneFolder(dir, `${folder}/${name}`, since);
      if (!isIdle(path, since)) return;
      // An install finds a folder whole or not at all, and gets it back if it marked it just now.
      const moved = join(dir, 'pruning', randomUUID());
      renameSync(path, moved);
      if (!isIdle(moved, since)) renameSync(moved, path);
    });
  }
}

/** Costs one look at a file, unless a week has passed. */
export function pruneCache(dir: string): void {
  quietly(() => {
    const [stamp, trash, now] = [join(dir, 'pruned'), join(dir, 'pruning'), Date.now()];
    if (Math.abs(now - (lstatSync(stamp, { throwIfNoEntry: false })?.mtimeMs ?? 0)) < EVERY) return;
    // Throws if the cache was deleted meanwhile, so that it is not made anew.
    lstatSync(dir);
    writeAtomic(stamp, '');
    rmSync(trash, { recursive: true, force: true });
    mkdirSync(trash);
    for (const [folder, days] of Object.entries(KEPT_DAYS))
      if (days < Infinity) quietly(() => pruneFolder(dir, folder, now - days * DAY));
    rmSync(trash, { recursive: true, force: true });
  });
}

const due = new Set<string>();

/** At the end, because by then this run has marked all that it needs. */
export function pruneAtExit(dir: string): void {
  if (due.size === 0) process.once('exit', () => due.forEach(pruneCache));
  due.add(dir);
}
