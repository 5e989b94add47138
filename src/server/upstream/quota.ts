/** How much of the storage packages from upstream take. It is counted in the commits that write them. */
import type { Dict } from '../../base/data.js';
import type { State } from '../../publisher/storage/published-state.js';
import type { StorageReader, Write } from '../../publisher/storage/storage.js';
import { parseStored, storedJson } from '../../publisher/storage/stored-json.js';

const USAGE = 'upstream/usage.json';
const HOUR = 3_600_000;

interface Usage {
  /** Bytes that stay: archives, and the newest indexes. */
  readonly lasting: number;
  /** Bytes of the metadata and indexes that commits have replaced, by the hour at which they are pruned. */
  readonly passing: Dict<number>;
}

async function readUsage(storage: StorageReader): Promise<Usage> {
  const bytes = await storage.read(USAGE);
  const { lasting, passing } = bytes ? parseStored<Usage>(bytes.toString(), USAGE) : { lasting: 0, passing: {} };
  const left = Object.entries<number>(passing).filter(([hour]) => Number(hour) * HOUR > Date.now());
  return { lasting, passing: Object.fromEntries(left) };
}

export async function usedBytes(storage: StorageReader): Promise<number> {
  const { lasting, passing } = await readUsage(storage);
  return Object.values(passing).reduce((sum, bytes) => sum + bytes, lasting);
}

export async function usageWrite(state: State, now: Date, lasting: number, passing: number): Promise<Write> {
  const before = await readUsage(state.parts.storage);
  const hour = Math.ceil((now.getTime() + 1000 * state.settings.grace) / HOUR) + 1;
  const usage = {
    lasting: before.lasting + lasting,
    passing: { ...before.passing, [hour]: (before.passing[hour] ?? 0) + passing },
  };
  return { path: USAGE, content: storedJson(usage) };
}
