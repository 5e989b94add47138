/** The operator's word. It is written to the storage, as tokens are, so no token can give it. */
import type { Storage, StorageReader } from '../../publisher/storage/storage.js';
import { parseStored, storedJson } from '../../publisher/storage/stored-json.js';

const DECISIONS = 'upstream/decisions.json';

export interface Decisions {
  /** Each `name@version` that need not wait. */
  readonly allowed: readonly string[];
  /** Names that are no longer upstream's. */
  readonly claimed: readonly string[];
}

export async function readDecisions(storage: StorageReader): Promise<Decisions> {
  const bytes = await storage.read(DECISIONS);
  return bytes ? parseStored<Decisions>(bytes.toString(), DECISIONS) : { allowed: [], claimed: [] };
}

export async function decide(storage: Storage, kind: keyof Decisions, subjects: readonly string[]): Promise<void> {
  const commit = async (): Promise<void> => {
    for (;;) {
      const revision = await storage.revision();
      const before = await readDecisions(storage);
      const content = storedJson({ ...before, [kind]: [...new Set([...before[kind], ...subjects])] });
      if (await storage.commit(revision, [[{ path: DECISIONS, content }]])) return;
    }
  };
  await (storage.exclusive ? storage.exclusive(commit) : commit());
}
