/**
 * bun.lockb holds the install scripts of workspaces, folders, archives and git sources, and Bun runs those in place of
 * the package's own. Where it holds none, Bun reads the package's manifest, as it always does with bun.lock.
 */
import { existsSync, readdirSync, realpathSync, rmSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { dict } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { readIfPresent, writeAtomic } from '../../base/files.js';
import { isRunning } from '../../base/process.js';
import { notify } from '../../base/terminal.js';
import { manifestIn } from '../../guard/npm/tree-layout.js';
import { type BinaryPackage, readBinaryLock } from '../../lockfiles/bun-binary.js';
import { isPruned } from '../../lockfiles/bun.js';
import { privateDir } from '../../project/cache-dir.js';
import { digestOf } from '../../tuf/hashes.js';

/** In place and at the same length, since the file may be mounted, and others may be reading it. */
function overwrite(file: string, bytes: Buffer): void {
  const { atime, mtime } = statSync(file);
  writeFileSync(file, bytes, { flag: 'r+' });
  try {
    utimesSync(file, atime, mtime);
  } catch {
    // Only its owner may.
  }
}

/** Blanks the scripts that no manifest on disk bears out. `keep` is given the result and the original first. */
function blank(dir: string, file: string, keep: (blanked: Buffer, bytes: Buffer) => void): void {
  const bytes = readIfPresent(file);
  if (!bytes) return;
  const { packages } = readBinaryLock(bytes);
  const isAbsent = ({ reference, folder = '' }: BinaryPackage): boolean =>
    reference.startsWith('workspace:') && isPruned(dir, folder);
  const needed = new Set(
    packages
      .flatMap((found) => (isAbsent(found) ? [] : found.dependencies))
      .flatMap(({ isMember, target }) => (isMember ? [] : packages[target])),
  );
  const isUnproven = ({ folder, scripts = {} }: BinaryPackage): boolean => {
    const own = folder === undefined ? {} : dict(manifestIn(resolve(dir, folder)).scripts);
    return Object.entries(scripts).some(([event, command]) => own[event] !== command);
  };
  // Bun always reads the project's own scripts afresh.
  // It runs none of a pruned workspace, but a frozen install fails if they change.
  const unproven = packages.slice(1).filter((found) => (!isAbsent(found) || needed.has(found)) && isUnproven(found));
  if (unproven.length === 0) return;
  const blanked = Buffer.from(bytes);
  for (const { scriptsAt } of unproven) blanked.fill(0, ...scriptsAt);
  keep(blanked, bytes);
  try {
    overwrite(file, blanked);
  } catch (cause) {
    const wrong = unproven.find(({ folder }) => folder !== undefined);
    if (wrong)
      throw new TufguardError('LOCKFILE_INVALID', `bun.lockb gives ${wrong.name} a script that it does not have.`, {
        hint: 'Run "tufguard bun install --lockfile-only" where bun.lockb can be written, and commit it.',
        cause,
      });
    notify('warning: bun.lockb is read-only, so its scripts for git sources and unsigned archives are believed.');
  }
}

/**
 * Returns what puts the scripts back, unless Bun has saved. The original waits in the cache under the digest of its
 * blanked form, beside a mark for each install. The last of them restores it, also for one that was killed.
 */
export function hideLockedScripts(dir: string): (() => void) | undefined {
  const file = join(dir, 'bun.lockb');
  if (existsSync(join(dir, 'bun.lock')) || !existsSync(file)) return undefined;
  const folder = privateDir('bun', `lockb-${digestOf('sha256', realpathSync(file)).slice(0, 32)}`);
  const originalOf = (blanked: Buffer): string => join(folder, digestOf('sha256', blanked));
  const [using, leaving] = [join(folder, `${process.pid}.using`), join(folder, `${process.pid}.leaving`)];
  const isAnyone = (state: string): boolean =>
    readdirSync(folder).some((name) => name.endsWith(state) && isRunning(parseInt(name)));
  writeAtomic(using, '');
  // One that looked before our mark was there is restoring now. A dead one's number may be reused, so not for ever.
  for (let i = 0; i < 200 && isAnyone('.leaving'); i++)
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
  blank(dir, file, (blanked, bytes) => writeAtomic(originalOf(blanked), bytes));
  return () => {
    writeAtomic(leaving, '');
    rmSync(using, { force: true });
    try {
      const names = readdirSync(folder);
      if (isAnyone('.using')) return;
      const present = readIfPresent(file);
      const original = present && readIfPresent(originalOf(present));
      if (original) overwrite(file, original);
      for (const name of names) rmSync(join(folder, name), { force: true });
    } finally {
      rmSync(leaving, { force: true });
    }
  };
}
