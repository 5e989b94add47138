/** Lockfile entries that nothing depends on. npm 10 installs them and runs their scripts, though no edge leads there. */
import { own } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import type { Lock, LockEntry } from '../../lockfiles/lock.js';
import type { FetchGate } from './fetch-gate.js';
import type { LockProblem } from './lock-gate.js';

/** npm also locks what lies unused in an archive, or in the shrinkwrap of one. */
async function isBroughtAlong(gate: FetchGate, { strayIn = [] }: LockEntry): Promise<boolean> {
  for (const { path, url, ...id } of strayIn) {
    // A holder that is refused has a problem of its own, and one that is not verified could hold anything.
    if (url !== undefined && !gate.router.isUsualUrl(id.name, id.version, url)) return true;
    const target = await gate.admit(id).catch(() => undefined);
    if (!target) return true;
    const { files } = await gate.contents(id, target);
    if (own(files, 'npm-shrinkwrap.json') ?? own(files, `${path}/package.json`)) return true;
  }
  return false;
}

/** For `check --deep` only: a merge can leave such entries honestly, and later npms drop them as they install. */
export async function findStrays(gate: FetchGate, { file, entries }: Lock): Promise<LockProblem[]> {
  const problems: LockProblem[] = [];
  for (const entry of entries.filter(({ strayIn }) => strayIn)) {
    if (gate.declarations().some(({ name }) => name === entry.name) || (await isBroughtAlong(gate, entry))) continue;
    const subject = `${entry.name}@${entry.version}`;
    const error = new TufguardError('LOCK_DEPENDENCY', `${file} has ${subject}, but nothing depends on it.`, {
      subject,
      hint: 'Find out who added the entry, and delete it.',
    });
    problems.push({ entry, error });
  }
  return problems;
}
