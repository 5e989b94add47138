/** Yarn's lockfile names the patches that it applies. One rewrites signed code, so a manifest must ask for it. */
import { resolve } from 'node:path';
import type { Dict } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { dependenciesOf } from '../../base/npm/packument.js';
import { parsePatchSpec } from '../../base/npm/patch-spec.js';
import type { Lock, LockEntry, LockPatch } from '../../lockfiles/lock.js';
import type { Declaration } from './manifests.js';

/** `declared` is what the project's manifests ask for, and `manifestOf` reads a signed index. */
export async function checkPatches(
  lock: Lock,
  entry: LockEntry,
  declared: readonly Pick<Declaration, 'name' | 'spec' | 'dir'>[],
  manifestOf: (id: Pick<LockEntry, 'name' | 'version'>) => Promise<Dict | undefined>,
): Promise<void> {
  const names = [entry.name, ...(entry.aliases ?? [])];
  const isAskedFor = async ({ path, inside }: LockPatch): Promise<boolean> => {
    const askers = inside
      ? dependenciesOf(await manifestOf(inside)).map((dependency) => ({ ...dependency, dir: lock.dir }))
      : declared;
    return askers.some(
      ({ name, spec, dir }) =>
        names.includes(name) && parsePatchSpec(spec, dir, lock.dir).files.includes(resolve(lock.dir, path)),
    );
  };
  for (const patch of entry.patches ?? []) {
    if (await isAskedFor(patch)) continue;
    const file = patch.inside ? `${patch.path} from ${patch.inside.name}` : patch.path;
    throw new TufguardError('LOCK_SOURCE', `${lock.file} patches ${entry.name} with ${file}.`, {
      details: ['No manifest or signed index asks for this patch.'],
      hint: 'Find out who changed the lockfile. Restore it, or delete the entry and install again.',
    });
  }
}
