/**
 * The advisories in force. They are stored with the repository, so every replica holds the same ones, also after a
 * restart without the feed. One ends only when a later copy of it says so: a feed that loses it lifts nothing.
 */
import { memo } from '../../base/data.js';
import type { Advisory } from '../../base/npm/origin.js';
import type { Plan } from '../../publisher/storage/published-state.js';
import type { StorageReader } from '../../publisher/storage/storage.js';
import { parseStored, storedJson } from '../../publisher/storage/stored-json.js';
import { digestOf } from '../../tuf/hashes.js';
import type { Report } from './osv.js';

const LIST = 'upstream/advisories.json';
/** Read before every commit, for which the list itself is too long. */
const DIGEST = 'upstream/advisories-digest.json';

/** An empty range stands for an advisory that no longer holds, so that an older copy of it does not return. */
type Row = readonly [name: string, id: string, range: string, modified: number];

export class Advisories {
  digest: string | undefined;
  #byName = new Map<string, Row[]>();
  /** The number of advisories in force, counted once for each package that they name. */
  size = 0;

  /** Catches up with what any replica has stored. */
  async load(storage: StorageReader): Promise<void> {
    const stamp = await storage.read(DIGEST);
    if (!stamp || parseStored<{ sha256: string }>(stamp.toString(), DIGEST).sha256 === this.digest) return;
    const bytes = (await storage.read(LIST)) ?? Buffer.alloc(0);
    const { rows } = parseStored<{ rows: Row[] }>(bytes.toString(), LIST);
    this.#byName = new Map();
    for (const row of rows) this.#byName.set(row[0], [...(this.#byName.get(row[0]) ?? []), row]);
    this.size = rows.reduce((sum, [, , range]) => sum + (range ? 1 : 0), 0);
    this.digest = digestOf('sha256', bytes);
  }

  /** Whether an advisory names the package, or once did. */
  mentions(name: string): boolean {
    return this.#byName.has(name);
  }

  on(name: string): Advisory[] {
    return (this.#byName.get(name) ?? []).flatMap(([, id, range]) => (range ? { id, range } : []));
  }

  /** The commit that adds a feed's reports to the stored list. */
  async plan(storage: StorageReader, reports: readonly Report[]): Promise<Plan<void>> {
    await this.load(storage);
    const byId = new Map<string, Row[]>();
    for (const rows of this.#byName.values()) for (const row of rows) memo(byId, row[1], () => []).push(row);
    let isChanged = false;
    for (const { id, modified, affects } of reports) {
      const before = byId.get(id) ?? [];
      if (before.some((row) => row[3] > modified)) continue;
      const ranges = new Map(before.map(([name]) => [name, '']));
      for (const [name, range] of affects)
        ranges.set(name, ranges.get(name) ? `${ranges.get(name)} || ${range}` : range);
      const after = [...ranges].map(([name, range]): Row => [name, id, range, modified]);
      if (JSON.stringify(after) === JSON.stringify(before)) continue;
      byId.set(id, after);
      isChanged = true;
    }
    if (!isChanged) return { result: undefined };
    const rows = [...byId.keys()].sort().flatMap((id) => byId.get(id) ?? []);
    const content = Buffer.from(JSON.stringify({ format: 1, rows }));
    const stamp = storedJson({ sha256: digestOf('sha256', content) });
    return { result: undefined, steps: [[{ path: LIST, content }], [{ path: DIGEST, content: stamp }]] };
  }
}
