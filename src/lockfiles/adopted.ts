import type { Lock } from './lock.js';
import { readNpmLocks } from './npm.js';
import { readPnpmLocks } from './pnpm.js';
import { readClassicLocks } from './yarn-classic.js';

/** Without a lockfile of their own, Bun and Deno adopt another manager's. */
export function readAdoptedLocks(dir: string): Lock[] {
  return [readNpmLocks, readClassicLocks, readPnpmLocks].flatMap((read) => read(dir));
}
