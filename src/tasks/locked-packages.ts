import { existsSync } from 'node:fs';
import { basename, dirname, resolve } from 'node:path';
import { TufguardError } from '../base/errors.js';
import { readText } from '../base/text.js';
import { readBunLocks } from '../lockfiles/bun.js';
import { readDenoLocks } from '../lockfiles/deno.js';
import type { Lock, LockEntry } from '../lockfiles/lock.js';
import { parseNpmLock } from '../lockfiles/npm.js';
import { readPnpmLocks } from '../lockfiles/pnpm.js';
import { readJsonLock } from '../lockfiles/strict-json.js';
import { readClassicLocks } from '../lockfiles/yarn-classic.js';
import { readYarnLocks } from '../lockfiles/yarn.js';

function locksIn(file: string): Lock[] {
  const [dir, name] = [dirname(file), basename(file)];
  if (!existsSync(file)) throw new TufguardError('USAGE', `${file} does not exist.`, { hint: 'Check --lockfile.' });
  if (name.endsWith('.json')) return [parseNpmLock(readJsonLock(file), name, dir)];
  if (name === 'pnpm-lock.yaml') return readPnpmLocks(dir);
  if (name === 'yarn.lock') return (/^__metadata:/m.test(readText(file) ?? '') ? readYarnLocks : readClassicLocks)(dir);
  if (name === 'bun.lock' || name === 'bun.lockb') return readBunLocks(dir);
  if (name === 'deno.lock') return readDenoLocks(dir, file);
  const hint = 'Give package-lock.json, pnpm-lock.yaml, yarn.lock, bun.lock or deno.lock.';
  throw new TufguardError('USAGE', `${name} is not the name of a lockfile.`, { hint });
}

/** The packages in any manager's lockfile, which is told by its name. */
export function lockedPackages(file: string): LockEntry[] {
  return locksIn(resolve(file)).flatMap(({ entries, withoutIntegrity }) =>
    entries
      .filter(({ bundledIn, url }) => !bundledIn || url !== undefined)
      .map((entry) => (withoutIntegrity ? { ...entry, integrity: undefined } : entry)),
  );
}
