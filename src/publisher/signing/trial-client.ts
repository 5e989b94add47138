import { TufguardError } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { type MetadataSource, type MetadataStore, TufClient } from '../../tuf/client.js';
import type { Ecosystem } from '../ecosystems/contract.js';
import { metadataPath, type State } from '../storage/published-state.js';
import { PUBLIC } from '../storage/storage.js';

export function sourceOver(ecosystem: Ecosystem, read: (path: string) => Promise<Buffer | undefined>): MetadataSource {
  const url = PUBLIC + ecosystem.metadataPath;
  return {
    url,
    async fetch(file, maxBytes) {
      const bytes = await read(url + decodeURIComponent(file));
      if (!bytes) throw new TufguardError('NOT_FOUND', `${url}${file} is missing.`, { hint: 'Restore it.' });
      if (bytes.length <= maxBytes) return bytes;
      throw new TufguardError('TOO_LARGE', `${url}${file} is longer than clients allow.`, { hint: 'Restore it.' });
    },
  };
}

/**
 * Runs the real client over new metadata before any of it is written: once from the first root, and once as a client
 * that knows the present state. Resolves to the roles that are expired, which a publish of other roles cannot mend.
 */
export async function prove(state: State, files: ReadonlyMap<string, Buffer>, now: Date): Promise<TufguardError[]> {
  const { ecosystem, parts } = state;
  const read = async (path: string): Promise<Buffer | undefined> => files.get(path) ?? parts.storage.read(path);
  const source = sourceOver(ecosystem, read);
  const rootAt = (version: number): Promise<Uint8Array> => source.fetch(`${version}.root.json`, LIMITS.rootBytes);
  const expired: TufguardError[] = [];
  await new TufClient({ root: await rootAt(1), source, now, onExpired: (error) => expired.push(error) }).refresh();
  if (!parts.snapshot) return expired;

  const known = new Map<string, Buffer | undefined>();
  for (const role of ['timestamp', 'snapshot']) {
    known.set(role, await parts.storage.read(metadataPath(ecosystem, role, parts.snapshot.version)));
  }
  const store: MetadataStore = {
    read: (role) => [known.get(role) ?? []].flat(),
    write: () => undefined,
    forget: (role) => void known.delete(role),
  };
  await new TufClient({
    root: await rootAt(parts.root.version),
    source,
    store,
    now,
    onExpired: () => undefined,
  }).refresh();
  return expired;
}
