/** Yarn unpacks straight into its cache, and an offline Yarn trips over a folder that a killed one left unfinished. */
import fs from 'node:fs';
import { join, sep } from 'node:path';
import { readIfPresent } from '../../base/files.js';

/** For the hook, when Yarn preloads it: the file in which to list the folders that this Yarn starts on, after its pid. */
export const JOURNAL = 'TUFGUARD_YARN_JOURNAL';
const PACKAGE_FOLDER = /^(.*[\\/]v\d+[\\/][^\\/]+)[\\/]node_modules[\\/](?:@[^\\/]+[\\/])?[^@\\/][^\\/]*$/;

/** Inside Yarn. Only it knows which folders are its own, and not those of an install that runs beside it. */
export function keepJournal(): void {
  const journal = process.env[JOURNAL];
  if (journal === undefined) return;
  const mkdir = fs.mkdir as (...args: unknown[]) => void;
  const noting = (path: unknown, ...rest: unknown[]): void => {
    if (typeof path === 'string' && PACKAGE_FOLDER.test(path)) fs.appendFileSync(journal, `${process.pid} ${path}\n`);
    mkdir(path, ...rest);
  };
  Object.assign(fs, { mkdir: noting });
}

const readJournal = (journal: string): { pid: number; path: string }[] =>
  [...(readIfPresent(journal)?.toString() ?? '').matchAll(/^(\d+) (.+)$/gm)].map(([, pid, path = '']) => ({
    pid: Number(pid),
    path,
  }));

/** `yarn workspace` hands its work to a second Yarn, which outlives the one that was killed. */
export function killFetching(journal: string): void {
  const pid = readJournal(journal).at(-1)?.pid;
  try {
    if (pid) process.kill(pid, 'SIGKILL');
  } catch {
    // It was the one that was killed.
  }
}

export function removeHalfMade(journal: string, cacheDir: string): void {
  for (const path of new Set(readJournal(journal).map((line) => line.path))) {
    const folder = PACKAGE_FOLDER.exec(path)?.[1];
    // Yarn writes this file last.
    const isWhole = (): boolean =>
      readIfPresent(join(path, '.yarn-metadata.json'))?.toString().endsWith('\n}') ?? false;
    if (folder?.startsWith(cacheDir + sep) && !isWhole()) fs.rmSync(folder, { recursive: true, force: true });
  }
}
