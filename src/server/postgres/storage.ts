import { stat } from 'node:fs/promises';
import { codeOf, TufguardError } from '../../base/errors.js';
import { inParallel } from '../../base/parallel.js';
import { bytesOf, chunksOf, type Content, digestOfChunks } from '../../publisher/asked/content.js';
import type { Bucket } from '../../publisher/storage/bucket.js';
import type { Storage, Write } from '../../publisher/storage/storage.js';
import { storedJson } from '../../publisher/storage/stored-json.js';
import { digestOf } from '../../tuf/hashes.js';
import type { Database, Query } from './database.js';
import { APART, belongsInBucket, inPieces, piecePath, piecesOf, type Pointer, ROW_BYTES } from './large-files.js';
import { PostgresReader } from './reader.js';

const ROWS_PER_STATEMENT = 500;
const BYTES_PER_STATEMENT = 4 * 1024 * 1024;
/** A replica whose backend has stopped keeps its turn for ever. */
const TURN_SECONDS = 15;
const PROBE = Buffer.from('tufguard keeps archives here, named by their sha256.\n');

const lengthOf = async (content: Content): Promise<number> =>
  content instanceof Uint8Array ? content.length : (await stat(content.file)).size;

/** Throws unless the bucket takes objects, and leaves the one that later probes read. */
export function markBucket(bucket: Bucket, key = 'README'): Promise<void> {
  return bucket.put(key, { length: PROBE.length, sha256: digestOf('sha256', PROBE), chunks: () => [PROBE] });
}

/** A repository as rows. A commit is one transaction, so no reader sees a part of it. */
export class PostgresStorage extends PostgresReader implements Storage {
  readonly database: Database;

  constructor(database: Database, name: string) {
    super(database.query, name, (url) => database.bucket(url));
    this.database = database;
  }

  static async existing(database: Database, name: string): Promise<PostgresStorage> {
    const storage = new PostgresStorage(database, name);
    if ((await storage.revision()) > 0) return storage;
    throw new TufguardError('CONFIG_NO_REPOSITORY', `The database has no repository "${name}".`, {
      hint: 'Check --name, or move one there with "tufguard database import".',
    });
  }

  /** `into` is the bucket of a repository that this commit creates. */
  async commit(expected: number, steps: readonly (readonly Write[])[], into?: Bucket): Promise<boolean> {
    const writes = steps.flat();
    // Objects go first, so that no row ever points at one that is not there.
    const pointers = await this.#pointers(writes, into);
    return this.database.transaction(async (query) => {
      const swapped = await (expected === 0
        ? query('INSERT INTO tufguard_repositories VALUES ($1, 1) ON CONFLICT DO NOTHING RETURNING 1', [this.name])
        : query('UPDATE tufguard_repositories SET revision = $2 + 1 WHERE name = $1 AND revision = $2 RETURNING 1', [
            this.name,
            expected,
          ]));
      if (swapped.length > 0) await this.write(query, writes, pointers);
      return swapped.length > 0;
    });
  }

  /** Only saves wasted signing. It is the swap in `commit` that keeps the repository whole, so losing the lock is no failure. */
  async exclusive<T>(task: () => Promise<T>): Promise<T> {
    let outcome: Promise<T> | undefined;
    const turn = this.database.transaction(
      async (query) => {
        await query(`SET LOCAL lock_timeout = '${TURN_SECONDS}s'`);
        await query('SELECT pg_advisory_xact_lock(hashtextextended($1, 0))', [`tufguard repository ${this.name}`]);
        await (outcome = task()).catch(() => undefined);
      },
      { answerMs: (TURN_SECONDS + 5) * 1000 },
    );
    try {
      await turn;
    } catch (error) {
      const isLockTimeout = codeOf((error as Error).cause) === '55P03';
      if (!outcome && !isLockTimeout) throw error;
    }
    return outcome ?? task();
  }

  async probe(use: 'read' | 'write'): Promise<void> {
    const bucket = await this.bucket();
    if (use === 'read') {
      for await (const chunk of bucket?.chunks('README', 0, 1) ?? []) void chunk;
      return;
    }
    // A standby, a read-only database and a login without the right each refuse this.
    await this.database.transaction(async (query) => {
      await query('UPDATE tufguard_repositories SET revision = revision WHERE false');
      const row = { path: `probes/${crypto.randomUUID()}`, content: PROBE };
      await this.write(query, [row]);
      await this.write(query, [{ ...row, content: undefined }]);
    });
    // Under another name, or a bucket that was emptied would seem to mend itself.
    if (bucket) await markBucket(bucket, 'probe');
  }

  /** Runs a task on the files as of one moment. */
  snapshot<T>(task: (reader: PostgresReader) => Promise<T>): Promise<T> {
    return this.database.transaction((query) => task(this.on(query)), { mode: 'REPEATABLE READ READ ONLY' });
  }

  /** Deletes the repository, unless it has moved on from that revision. */
  async remove(revision: number): Promise<boolean> {
    const text = 'DELETE FROM tufguard_repositories WHERE name = $1 AND revision = $2 RETURNING 1';
    return (await this.database.transaction((query) => query(text, [this.name, revision]))).length > 0;
  }

  /** Replaces files, however they were kept. One with a pointer into the bucket needs no content. */
  async write(query: Query, writes: readonly Write[], pointers = new Map<string, Pointer>()): Promise<void> {
    const gone = writes.flatMap(({ path, content }) => [
      APART + path,
      ...(content && !pointers.has(path) ? [] : [path]),
    ]);
    const removal = 'DELETE FROM tufguard_files WHERE repository = $1 AND';
    for (const { path } of await query<{ path: string }>(`${removal} path = ANY($2) RETURNING path`, [
      this.name,
      gone,
    ])) {
      if (!path.startsWith(APART)) continue;
      const folder = piecesOf(path.slice(APART.length));
      await query(`${removal} path >= $2 AND path < $3`, [this.name, folder, `${folder}~`]);
    }
    const rows: [string, Buffer][] = [];
    let size = 0;
    const flush = async (): Promise<void> => {
      // Each file is a parameter of its own, since only those travel as binary.
      const tuples = rows.map((_, i) => `($1, $${2 * i + 2}, $${2 * i + 3})`).join();
      const upsert = 'ON CONFLICT (repository, path) DO UPDATE SET content = excluded.content';
      await query(`INSERT INTO tufguard_files VALUES ${tuples} ${upsert}`, [this.name, ...rows.splice(0).flat()]);
      size = 0;
    };
    const add = async (path: string, bytes: Buffer): Promise<void> => {
      if (rows.push([path, bytes]) >= ROWS_PER_STATEMENT || (size += bytes.length) > BYTES_PER_STATEMENT) await flush();
    };
    for (const { path, content } of writes) {
      const pointer = pointers.get(path);
      if (pointer) await add(APART + path, storedJson({ ...pointer }));
      else if (content) await add(path, await bytesOf(content));
      if (!content || pointer?.in !== 'pieces') continue;
      let n = 0;
      for await (const piece of inPieces(chunksOf(content))) await add(piecePath(path, pointer, n++), piece);
    }
    if (rows.length > 0) await flush();
  }

  /** Decides which files are kept apart, and uploads those that go to the bucket. */
  async #pointers(writes: readonly Write[], into: Bucket | undefined): Promise<Map<string, Pointer>> {
    const hasArchives = writes.some(({ path, content }) => content && belongsInBucket(path));
    const bucket = into ?? (hasArchives ? await this.bucket() : undefined);
    const pointers = new Map<string, Pointer>();
    await inParallel(writes, 8, async ({ path, content }) => {
      if (!content) return;
      const [length, target] = [await lengthOf(content), belongsInBucket(path) ? bucket : undefined];
      if (!target && length <= ROW_BYTES) return;
      const sha256 = await digestOfChunks(chunksOf(content));
      pointers.set(path, { in: target ? 'bucket' : 'pieces', length, sha256 });
      // A commit that lost a race has sent it already. Small ones cost no more to send than to ask about.
      if (length > ROW_BYTES && (await target?.length(sha256)) === length) return;
      await target?.put(sha256, { length, sha256, chunks: () => chunksOf(content) });
    });
    return pointers;
  }
}
