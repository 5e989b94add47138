import { TufguardError } from '../../base/errors.js';
import type { Bucket } from '../../publisher/storage/bucket.js';
import { inMemory, replacedMeanwhile, type StoredFile } from '../../publisher/storage/storage.js';
import { parseStored } from '../../publisher/storage/stored-json.js';
import type { Query } from './database.js';
import { APART, BUCKET_FILE, PIECE_BYTES, piecePath, PIECES, type Pointer, unchanged } from './large-files.js';

interface Row {
  readonly path: string;
  readonly length: number;
  /** The transaction that wrote it. */
  readonly xmin: string;
  readonly content: Buffer | null;
}

export interface StoredRow extends StoredFile {
  /** Undefined for a file that is one row. */
  readonly pointer?: Pointer;
}

const OF_PATH = 'FROM tufguard_files WHERE repository = $1 AND path = $2';

/** Reads a repository's files, on the pool or inside one transaction. */
export class PostgresReader {
  readonly name: string;
  readonly #query: Query;
  readonly #bucketAt: (url: string) => Promise<Bucket>;

  constructor(query: Query, name: string, bucketAt: (url: string) => Promise<Bucket>) {
    this.name = name;
    this.#query = query;
    this.#bucketAt = bucketAt;
  }

  on(query: Query): PostgresReader {
    return new PostgresReader(query, this.name, this.#bucketAt);
  }

  async revision(): Promise<number> {
    const text = 'SELECT revision FROM tufguard_repositories WHERE name = $1';
    return Number((await this.#query<{ revision: string }>(text, [this.name]))[0]?.revision ?? 0);
  }

  async read(path: string): Promise<Buffer | undefined> {
    const row = await this.#row(path, 2 ** 30);
    if (!row || row.path === path) return row?.content ?? undefined;
    const chunks: Uint8Array[] = [];
    for await (const chunk of (await this.#keptApart(path, row)).chunks()) chunks.push(chunk);
    return Buffer.concat(chunks);
  }

  async open(path: string): Promise<StoredRow | undefined> {
    const row = await this.#row(path, PIECE_BYTES);
    if (!row) return undefined;
    if (row.path !== path) return this.#keptApart(path, row);
    const { length, xmin, content } = row;
    if (content) return inMemory(content, xmin);
    // The column is stored uncompressed, so PostgreSQL reads only the part that is asked for.
    const text = `SELECT substring(content FROM $3 FOR ${PIECE_BYTES}) AS content ${OF_PATH} AND xmin::text = $4`;
    return { length, tag: xmin, chunks: this.#pieces(path, length, text, (n) => [path, n * PIECE_BYTES + 1, xmin]) };
  }

  async list(folder: string): Promise<string[]> {
    const text = `SELECT path FROM tufguard_files
      WHERE repository = $1 AND (path >= $2 AND path < $3 OR path >= $4 AND path < $5)`;
    const bounds = [folder, APART + folder].flatMap((start) => [start, `${start}\u{10ffff}`]);
    return (await this.#query<{ path: string }>(text, [this.name, ...bounds]))
      .filter(({ path }) => !path.startsWith(PIECES) && path !== BUCKET_FILE)
      .map(({ path }) => (path.startsWith(APART) ? path.slice(APART.length) : path))
      .sort();
  }

  /** Undefined if archives are kept in the database. */
  async bucket(): Promise<Bucket | undefined> {
    const bytes = await this.read(BUCKET_FILE);
    return bytes && this.#bucketAt(parseStored<{ url: string }>(bytes.toString(), BUCKET_FILE).url);
  }

  /** The file's own row or its pointer, with the content if that is no longer than `most`. */
  async #row(path: string, most: number): Promise<Row | undefined> {
    const text = `SELECT path, octet_length(content) AS length, xmin::text,
        CASE WHEN octet_length(content) <= $4 THEN content END AS content
      FROM tufguard_files WHERE repository = $1 AND path IN ($2, $3)`;
    return (await this.#query<Row>(text, [this.name, path, APART + path, most]))[0];
  }

  async #keptApart(path: string, row: Row): Promise<StoredRow> {
    const pointer = parseStored<Pointer>(String(row.content), row.path);
    const { length, sha256 } = pointer;
    const file = { length, tag: sha256, pointer };
    if (pointer.in === 'pieces') {
      const values = (n: number): unknown[] => [piecePath(path, pointer, n)];
      return { ...file, chunks: this.#pieces(path, length, `SELECT content ${OF_PATH}`, values) };
    }
    const bucket = await this.bucket();
    if (!bucket) {
      const hint = 'Name it again with "tufguard database objects".';
      throw new TufguardError('REPOSITORY_DAMAGED', `${path} is in a bucket, and the database names none.`, { hint });
    }
    const chunks: StoredFile['chunks'] = (start = 0, end = length) => {
      const part = bucket.chunks(sha256, start, end);
      return end - start === length ? unchanged(part, path, pointer) : part;
    };
    return { ...file, chunks };
  }

  /** A query for each piece, so that a slow reader holds no connection. */
  #pieces(path: string, length: number, text: string, values: (n: number) => unknown[]): StoredFile['chunks'] {
    const piece = (n: number): Promise<{ content: Buffer }[]> => this.#query(text, [this.name, ...values(n)]);
    return async function* (start = 0, end = length) {
      for (let at = start; at < end;) {
        const n = Math.floor(at / PIECE_BYTES);
        const chunk = (await piece(n))[0]?.content.subarray(at - n * PIECE_BYTES, end - n * PIECE_BYTES);
        if (!chunk?.length) throw replacedMeanwhile(path);
        at += chunk.length;
        yield chunk;
      }
    };
  }
}
