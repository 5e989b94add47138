/**
 * bun.lockb holds the install scripts of workspaces, folders, archives and git sources, and Bun runs those in place of
 * the package's own. Where it holds none, Bun reads the package's manifest, as it always does with bun.lock.
 */
import { existsSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { dict } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { readIfPresent } from '../../base/files.js';
import { notify } from '../../base/terminal.js';
import { manifestIn } from '../../guard/npm/tree-layout.js';
import { type BinaryPackage, readBinaryLock } from '../../lockfiles/bun-binary.js';

/** Blanks the scripts that no manifest on disk bears out, and returns what puts them back unless Bun has saved. */
export function hideLockedScripts(dir: string): (() => void) | undefined {
  const file = join(dir, 'bun.lockb');
  const bytes = existsSync(join(dir, 'bun.lock')) ? undefined : readIfPresent(file);
  if (!bytes) return undefined;
  const isUnproven = ({ folder, scripts = {} }: BinaryPackage): boolean => {
    const own = folder === undefined ? {} : dict(manifestIn(resolve(dir, folder)).scripts);
    return Object.entries(scripts).some(([event, command]) => own[event] !== command);
  };
  // Bun always reads the project's own scripts afresh.
  const unproven = readBinaryLock(bytes).packages.slice(1).filter(isUnproven);
  if (unproven.length === 0) return undefined;
  const blanked = Buffer.from(bytes);
  for (const { scriptsAt } of unproven) blanked.fill(0, ...scriptsAt);
  const { atime, mtime } = statSync(file);
  try {
    writeFileSync(file, blanked);
  } catch (cause) {
    const wrong = unproven.find(({ folder }) => folder !== undefined);
    if (wrong)
      throw new TufguardError('LOCKFILE_INVALID', `bun.lockb gives ${wrong.name} a script that it does not have.`, {
        hint: 'Install once where bun.lockb can be written, and commit it.',
        cause,
      });
    notify('warning: bun.lockb is read-only, so its scripts for git sources and unsigned archives are believed.');
    return undefined;
  }
  return () => {
    if (!readIfPresent(file)?.equals(blanked)) return;
    writeFileSync(file, bytes);
    utimesSync(file, atime, mtime);
  };
}
