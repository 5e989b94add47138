/**
 * Composer leaves a package in vendor/ alone if its version and references are the locked ones, and goes on using its
 * entry in installed.json. So what came from an edited lockfile, or from git, would outlive a lockfile that is sound.
 */
import { lowerCase } from '../../base/composer/names.js';
import { type Dict, dict } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { redact } from '../../base/urls.js';
import { difference, EFFECTS, type Fields } from './fields.js';
import type { Verdict } from './verdict.js';

const ORIGIN: Fields = {
  'installation-source': (manifest) => manifest['installation-source'] ?? 'dist',
  dist: ({ dist }) => [dict(dist).type, dict(dist).url],
};

/** Refuses each verified entry whose copy in vendor/ was installed as something else. `kept` are those copies' entries. */
export function judgeInstalled(verdicts: readonly Verdict[], kept: readonly Dict[]): Verdict[] {
  const byName = new Map(kept.map((manifest) => [lowerCase(String(manifest.name)), manifest]));
  return verdicts.map((verdict) => {
    const { entry, isSigned } = verdict;
    const installed = isSigned ? byName.get(entry.name) : undefined;
    const locked = { ...entry.manifest, 'installation-source': 'dist' };
    const change = installed && difference({ ...ORIGIN, ...EFFECTS }, locked, installed);
    if (!change) return verdict;
    const error = new TufguardError('STALE_INSTALL', `${entry.id} was installed with another "${change.field}".`, {
      details: [`signed    ${redact(change.expected)}`, `installed ${redact(change.found)}`],
      hint: 'Delete vendor/ and install again. To keep a git checkout, add an "allow" rule for it.',
    });
    return { entry, error: error.about(entry.id) };
  });
}
