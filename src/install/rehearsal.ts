/**
 * Under npm's signatures an index is not signed, so its host could add a dependency to it. Only the lock gate sees that
 * in full, and Bun and Deno write their lockfile after scripts have run. So they first resolve without installing.
 */
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { readIfPresent } from '../base/files.js';
import type { FetchGate } from '../guard/npm/fetch-gate.js';
import { LOCKFILE_NAMES } from '../lockfiles/names.js';

const WRITTEN = ['package.json', 'deno.json', 'deno.jsonc', ...LOCKFILE_NAMES];

export const hasUnsignedIndexes = ({ router }: FetchGate): boolean =>
  router.scopes().some((scope) => router.routeScope(scope).source?.signsIndexes === false);

/** Undoes what `work` writes, so that the real run starts from the same files. It is served the same indexes. */
export async function rehearse<T>(gate: FetchGate, alsoWritten: readonly string[], work: () => Promise<T>): Promise<T> {
  const dirs = new Set([gate.dir, process.cwd(), ...gate.declarations().map(({ dir }) => dir)]);
  const files = [...alsoWritten, ...[...dirs].flatMap((dir) => WRITTEN.map((name) => join(dir, name)))];
  const saved = files.map((file) => [file, readIfPresent(file)] as const);
  try {
    return await work();
  } finally {
    for (const [file, bytes] of saved) {
      if (!bytes) rmSync(file, { force: true });
      else if (!readIfPresent(file)?.equals(bytes)) writeFileSync(file, bytes);
    }
    gate.forgetDeclarations();
  }
}
