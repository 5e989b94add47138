import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, readdir, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { readIfPresent } from '../../base/files.js';
import { inParallel } from '../../base/parallel.js';
import { writeDurably } from '../storage/on-disk.js';
import type { Write } from '../storage/storage.js';
import { parseStored, storedJson } from '../storage/stored-json.js';
import type { Change } from './changes.js';
import type { Blob } from './content.js';

const BATCH = /^(\d+-[0-9a-f]+)\.json$/;

/** The changes that one command staged. */
export interface Batch {
  readonly id: string;
  readonly changes: readonly Change[];
  /** The names of the files that hold their bytes. */
  readonly files: readonly string[];
}

function withBlobs(change: Change, convert: (blob: Blob) => Blob): Change {
  if (!('blob' in change)) return change;
  const attestations = Object.entries(change.attestations ?? {}).map(([type, blob]) => [type, convert(blob)] as const);
  return { ...change, blob: convert(change.blob), attestations: Object.fromEntries(attestations) };
}

/** Changes that wait in staged/. Each batch is a file of its own, so commands that run at once need no lock. */
export class Staging {
  readonly #dir: string;

  constructor(repository: string) {
    this.#dir = join(repository, 'staged');
  }

  async ids(): Promise<string[]> {
    const names = existsSync(this.#dir) ? await readdir(this.#dir) : [];
    return names
      .flatMap((name) => BATCH.exec(name)?.[1] ?? [])
      .sort((a, b) => parseInt(a) - parseInt(b) || (a < b ? -1 : 1));
  }

  /** Oldest first. A batch that was published meanwhile is left out. */
  async batches(ids?: readonly string[]): Promise<Batch[]> {
    const located = (blob: Blob): Blob =>
      blob.content && 'file' in blob.content
        ? { ...blob, content: { file: join(this.#dir, blob.content.file) } }
        : blob;
    return (ids ?? (await this.ids())).flatMap((id) => {
      const file = join(this.#dir, `${id}.json`);
      const text = BATCH.test(`${id}.json`) ? readIfPresent(file)?.toString() : undefined;
      if (text === undefined) return [];
      const { changes, files } = parseStored<Batch>(text, file);
      return { id, files, changes: changes.map((change) => withBlobs(change, located)) };
    });
  }

  /** Copies the changes' bytes, so that their sources may change or go. */
  async add(changes: readonly Change[]): Promise<string> {
    await mkdir(this.#dir, { recursive: true });
    const id = `${parseInt((await this.ids()).at(-1) ?? '0') + 1}-${randomBytes(8).toString('hex')}`;
    const copies = new Map<string, NonNullable<Blob['content']>>();
    const staged = changes.map((change) =>
      withBlobs(change, (blob) => {
        if (!blob.content) return blob;
        copies.set(`${id}.${blob.sha256}`, blob.content);
        return { ...blob, content: { file: `${id}.${blob.sha256}` } };
      }),
    );
    await inParallel(copies, 8, ([name, content]) => writeDurably(join(this.#dir, name), content));
    const file = join(this.#dir, `${id}.json`);
    await writeDurably(`${file}.tmp`, storedJson({ changes: staged, files: [...copies.keys()] }));
    await rename(`${file}.tmp`, file);
    return id;
  }

  /** The steps that unstage batches in the commit that publishes them, so that none is lost or published twice. */
  removal(batches: readonly Batch[]): Write[] {
    const names = batches.flatMap(({ id, files }) => [`${id}.json`, ...files]);
    return names.map((name) => ({ path: `staged/${name}`, content: undefined }));
  }

  async remove(batches: readonly Batch[]): Promise<void> {
    for (const { path } of this.removal(batches)) await rm(join(this.#dir, '..', path), { force: true });
  }

  async clear(): Promise<void> {
    // Batches first: one whose bytes were gone could not be published.
    for (const id of await this.ids()) await rm(join(this.#dir, `${id}.json`), { force: true });
    await rm(this.#dir, { recursive: true, force: true });
  }
}
