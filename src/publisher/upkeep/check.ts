import { codeOf, TufguardError } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { inParallel } from '../../base/parallel.js';
import { attestationsOf } from '../../guard/requirements.js';
import { type TrustedRole, TufClient } from '../../tuf/client.js';
import type { Signed, TargetFile } from '../../tuf/metadata.js';
import { attestationPath, storedPath } from '../ecosystems/contract.js';
import { binNames, layoutOf, ownerOf } from '../roles/layout.js';
import { isSigned } from '../signing/target-files.js';
import { sourceOver } from '../signing/trial-client.js';
import type { State } from '../storage/published-state.js';
import { isDue, outlives } from '../storage/settings.js';
import { openFile } from '../storage/storage.js';

export interface CheckReport {
  /** False if a client would refuse anything. */
  readonly ok: boolean;
  readonly roles: number;
  readonly targets: number;
  /** Archives that are signed here and not stored here, as in a mirror of metadata only. */
  readonly elsewhere: number;
  /** Roles that are past half their time. */
  readonly expiring: string[];
  readonly problems: TufguardError[];
  readonly warnings: string[];
}

/** Verifies every role with the real client from the first root, and every file against its target. */
export async function checkRepository(state: State, now: Date): Promise<CheckReport> {
  const { ecosystem, settings, parts } = state;
  const problems = new Map<string, TufguardError>();
  const warnings = new Map<string, string>();
  const expiring: string[] = [];
  const counts = { roles: 0, targets: 0, elsewhere: 0 };
  const source = sourceOver(ecosystem, (path) => parts.storage.read(path));
  const root = await source.fetch('1.root.json', LIMITS.rootBytes);
  const client = new TufClient({ root, source, now, onExpired: () => undefined });

  const checkTime = (file: string, { expires }: Signed): void => {
    const role = ownerOf(file);
    const hint = `Run "tufguard repo renew${role === 'timestamp' || role === 'snapshot' ? '' : ` ${role}`}".`;
    counts.roles++;
    if (Date.parse(expires) <= now.getTime()) {
      problems.set(role, new TufguardError('EXPIRED', `Role "${role}" expired at ${expires}.`, { hint }));
    } else if (isDue(now, settings, role, expires) && !warnings.has(role)) {
      expiring.push(role);
      const why = outlives(now, settings, role, expires) ? ', which is beyond its lifetime' : '';
      warnings.set(role, `Role "${role}" expires at ${expires}${why}. ${hint}`);
    }
  };
  const checkFile = async (path: string, signed: TargetFile, mayBeElsewhere = false): Promise<void> => {
    const file = await openFile(parts.storage, path);
    const hint = 'Restore it from a backup or from your host.';
    // A bucket notices these two itself. One bad object must not hide the next.
    const isLost = (error: unknown): false => {
      if (codeOf(error) === 'CONTENT_CHANGED' || codeOf(error) === 'OBJECT_MISSING') return false;
      throw error;
    };
    if (!file) {
      if (mayBeElsewhere) counts.elsewhere++;
      else problems.set(path, new TufguardError('CONTENT_MISSING', `${path} is missing.`, { hint }));
    } else if (!(await isSigned(file.chunks(), signed).catch(isLost))) {
      problems.set(path, new TufguardError('CONTENT_MISMATCH', `${path} is not the file that was signed.`, { hint }));
    }
  };
  const checkRole = async (role: TrustedRole): Promise<void> => {
    const { name } = role.authority;
    checkTime(name, role.signed);
    await inParallel(Object.entries(role.signed.targets), 8, async ([path, file]) => {
      counts.targets++;
      await checkFile(storedPath(ecosystem, path, file), file, ecosystem.kindOf(path) === 'archive');
      for (const attestation of attestationsOf({ ...file, path, role: name, chain: [] }).values()) {
        await checkFile(attestationPath(ecosystem, attestation.hashes.sha256 ?? ''), attestation);
      }
    });
    const { delegates, bins } = layoutOf(role.signed.delegations);
    for (const child of [...delegates, ...(bins ? binNames(name, bins).map((bin) => ({ ...bins, name: bin })) : [])]) {
      if (state.role(child.name) && state.versionOf(child.name) === undefined) {
        warnings.set(
          child.name,
          `Role "${child.name}" has not been signed yet; clients refuse new names below its paths.`,
        );
        continue;
      }
      try {
        await checkRole(await client.delegate(role, child));
      } catch (error) {
        if (!(error instanceof TufguardError)) throw error;
        problems.set(child.name, error);
      }
    }
  };

  const trusted = await client.refresh();
  for (const name of ['root', 'timestamp', 'snapshot'] as const) checkTime(name, trusted[name]);
  await checkRole(trusted.targets);
  if (counts.elsewhere > 0) {
    warnings.set(
      '',
      `${counts.elsewhere} of the archives are not in public/, which is right only if another host has them.`,
    );
  }
  return {
    ok: problems.size === 0,
    ...counts,
    expiring,
    problems: [...problems.values()],
    warnings: [...warnings.values()],
  };
}
