import { TufguardError } from '../../base/errors.js';
import { bytesOf } from '../../publisher/asked/content.js';
import type { Storage, Write } from '../../publisher/storage/storage.js';
import type { Database, Query } from './database.js';

const ROWS_PER_STATEMENT = 500;
const BYTES_PER_STATEMENT = 16 * 1024 * 1024;
/** The driver gets a file as one string of hex, and strings end near 512 MiB. */
const FILE_BYTES = 250 * 1024 * 1024;

/** A repository as rows. A commit is one transaction, so no reader sees a part of it. */
export class PostgresStorage implements Storage {
  readonly #database: Database;
  readonly #name: string;

  constructor(database: Database, name: string) {
    this.#database = database;
    this.#name = name;
  }

  static async existing(database: Database, name: string): Promise<PostgresStorage> {
    const storage = new PostgresStorage(database, name);
    if ((await storage.revision()) > 0) return storage;
    throw new TufguardError('CONFIG_NO_REPOSITORY', `The database has no repository "${name}".`, {
      hint: 'Check --name, or move one there with "tufguard database import".',
    });
  }

  async revision(query = this.#database.query): Promise<number> {
    const text = 'SELECT revision FROM tufguard_repositories WHERE name = $1';
    return Number((await query<{ revision: string }>(text, [this.#name]))[0]?.revision ?? 0);
  }

  async read(path: string, query = this.#database.query): Promise<Buffer | undefined> {
    const text = 'SELECT content FROM tufguard_files WHERE repository = $1 AND path = $2';
    return (await query<{ content: Buffer }>(text, [this.#name, path]))[0]?.content;
  }

  async list(folder: string, query = this.#database.query): Promise<string[]> {
    const text = 'SELECT path FROM tufguard_files WHERE repository = $1 AND path >= $2 AND path < $3 ORDER BY path';
    return (await query<{ path: string }>(text, [this.#name, folder, `${folder}\u{10ffff}`])).map(({ path }) => path);
  }

  commit(expected: number, steps: readonly (readonly Write[])[]): Promise<boolean> {
    return this.#database.transaction(async (query) => {
      const swapped = await (expected === 0
        ? query('INSERT INTO tufguard_repositories VALUES ($1, 1) ON CONFLICT DO NOTHING RETURNING 1', [this.#name])
        : query('UPDATE tufguard_repositories SET revision = $2 + 1 WHERE name = $1 AND revision = $2 RETURNING 1', [
            this.#name,
            expected,
          ]));
      if (swapped.length > 0) await this.#write(query, steps.flat());
      return swapped.length > 0;
    });
  }

  /** Only saves wasted signing. It is the swap in `commit` that keeps the repository whole, so losing the lock is no failure. */
  async exclusive<T>(task: () => Promise<T>): Promise<T> {
    let outcome: Promise<T> | undefined;
    try {
      await this.#database.transaction(async (query) => {
        await query('SELECT pg_advisory_xact_lock(hashtextextended($1, 0))', [`tufguard repository ${this.#name}`]);
        await (outcome = task()).catch(() => undefined);
      });
    } catch (error) {
      if (!outcome) throw error;
    }
    return outcome as Promise<T>;
  }

  /** Hands over every file as of one moment, and resolves to the revision that they belong to. */
  snapshot(take: (path: string, bytes: Buffer) => Promise<void>): Promise<number> {
    return this.#database.transaction(async (query) => {
      for (const path of await this.list('', query)) await take(path, (await this.read(path, query)) as Buffer);
      return this.revision(query);
    }, 'REPEATABLE READ READ ONLY');
  }

  /** Deletes the repository, unless it has moved on from that revision. */
  async remove(revision: number): Promise<boolean> {
    const text = 'DELETE FROM tufguard_repositories WHERE name = $1 AND revision = $2 RETURNING 1';
    return (await this.#database.query(text, [this.#name, revision])).length > 0;
  }

  async #write(query: Query, writes: readonly Write[]): Promise<void> {
    const removed = writes.filter(({ content }) => !content).map(({ path }) => path);
    if (removed.length > 0) {
      await query('DELETE FROM tufguard_files WHERE repository = $1 AND path = ANY($2)', [this.#name, removed]);
    }
    const rows: [string, Buffer][] = [];
    let size = 0;
    const flush = async (): Promise<void> => {
      // Each file is a parameter of its own, since only those travel as binary.
      const tuples = rows.map((_, i) => `($1, $${2 * i + 2}, $${2 * i + 3})`).join();
      const upsert = 'ON CONFLICT (repository, path) DO UPDATE SET content = excluded.content';
      await query(`INSERT INTO tufguard_files VALUES ${tuples} ${upsert}`, [this.#name, ...rows.splice(0).flat()]);
      size = 0;
    };
    for (const { path, content } of writes) {
      if (!content) continue;
      const bytes = await bytesOf(content);
      if (bytes.length > FILE_BYTES) {
        const hint = 'Keep a repository with such files in a folder.';
        throw new TufguardError('TOO_LARGE', `${path} is over the 250 MiB that a file in PostgreSQL may have.`, {
          hint,
        });
      }
      if (rows.push([path, bytes]) >= ROWS_PER_STATEMENT || (size += bytes.length) > BYTES_PER_STATEMENT) await flush();
    }
    if (rows.length > 0) await flush();
  }
}
