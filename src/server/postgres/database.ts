import { setTimeout as sleep } from 'node:timers/promises';
import type { Client, ClientBase, Pool, QueryConfig, QueryResultRow } from 'pg';
import { memo } from '../../base/data.js';
import { codeOf, messageOf, TufguardError } from '../../base/errors.js';
import type { Bucket } from '../../publisher/storage/bucket.js';

/** One for each version of the schema. A step that was released never changes. */
const MIGRATIONS = [
  `CREATE TABLE tufguard_repositories (name text PRIMARY KEY, revision bigint NOT NULL);
   CREATE TABLE tufguard_files (
     repository text NOT NULL REFERENCES tufguard_repositories ON DELETE CASCADE,
     path text COLLATE "C" NOT NULL,
     content bytea NOT NULL,
     PRIMARY KEY (repository, path)
   );
   -- Archives and hashes hardly compress, and trying slows every commit.
   ALTER TABLE tufguard_files ALTER content SET STORAGE EXTERNAL`,
];

const CONNECTIONS = 8;
const CONNECT_MS = 10_000;
const QUERY_MS = 120_000;
/** After this long, a read is asked again on a new connection: its backend may have stopped. */
const PATIENCE_MS = 1500;
const CLOSE_MS = 2000;

export type Query = <Row extends QueryResultRow>(text: string, values?: unknown[]) => Promise<Row[]>;

function failed(cause: unknown): TufguardError {
  const hint = 'Check the database URL, and that PostgreSQL is running.';
  return new TufguardError('DATABASE_FAILED', `PostgreSQL failed: ${messageOf(cause) || codeOf(cause)}`, {
    hint,
    cause,
  });
}

/** A connection, and how to give it up. One that may be in the middle of something is dropped, which rolls back. */
interface Connection {
  readonly client: ClientBase;
  release(drop: boolean): void;
}

interface TransactionOptions {
  readonly mode?: string;
  /** How long one statement may take. */
  readonly answerMs?: number;
}

/** A pool of connections to a database that has our tables. */
export class Database {
  readonly #pool: Pool;
  readonly #spare: () => Client;
  readonly #buckets = new Map<string, Promise<Bucket>>();

  private constructor(pool: Pool, spare: () => Client) {
    this.#pool = pool;
    this.#spare = spare;
    // A connection that breaks fails its next query, and must not end the process as an unhandled event.
    pool.on('error', () => undefined).on('connect', (client) => client.on('error', () => undefined));
  }

  static async open(url: string): Promise<Database> {
    if (!/^postgres(ql)?:\/\//.test(url)) {
      const hint = 'Write it as postgres://user:password@host/database.';
      throw new TufguardError('CONFIG_URL', 'The database URL is not one of PostgreSQL.', { hint });
    }
    const { default: pg } = await import('pg').catch((cause: unknown) => {
      const hint = 'Install it beside tufguard.';
      throw new TufguardError('PEER_MISSING', 'PostgreSQL needs the package pg.', { hint, cause });
    });
    const settings = {
      connectionString: url,
      application_name: 'tufguard',
      keepAlive: true,
      connectionTimeoutMillis: CONNECT_MS,
      query_timeout: QUERY_MS,
    };
    const pool = new pg.Pool({ ...settings, max: CONNECTIONS, allowExitOnIdle: true });
    const database = new Database(pool, () => new pg.Client(settings));
    try {
      await database.#migrate();
    } catch (error) {
      await database.close();
      throw error;
    }
    return database;
  }

  /** For statements that only read, since one may run twice. */
  readonly query: Query = async <Row extends QueryResultRow>(text: string, values?: unknown[]) => {
    const { connection, rows } = await this.#firstAnswer(text, values);
    connection.release(false);
    return rows as Row[];
  };

  async transaction<T>(task: (query: Query) => Promise<T>, options: TransactionOptions = {}): Promise<T> {
    const { mode = 'READ COMMITTED', answerMs = QUERY_MS } = options;
    // A replica that hangs or is cut off loses its locks after this long.
    const begin = `BEGIN ISOLATION LEVEL ${mode}; SET LOCAL idle_in_transaction_session_timeout = '60s'`;
    const { connection } = await this.#firstAnswer(begin);
    const query: Query = async <Row extends QueryResultRow>(text: string, values?: unknown[]) => {
      const statement = { text, values, query_timeout: answerMs } as QueryConfig;
      return (await connection.client.query<Row>(statement).catch((cause) => Promise.reject(failed(cause)))).rows;
    };
    try {
      const result = await task(query);
      await query('COMMIT');
      connection.release(false);
      return result;
    } catch (error) {
      connection.release(true);
      throw error;
    }
  }

  /** The bucket that a repository here names. It is closed with the database. */
  bucket(url: string): Promise<Bucket> {
    return memo(this.#buckets, url, async () => new (await import('../../publisher/storage/bucket.js')).Bucket(url));
  }

  async close(): Promise<void> {
    await Promise.allSettled([...this.#buckets.values()].map(async (bucket) => (await bucket).close()));
    // A backend that has stopped never says goodbye.
    await Promise.race([this.#pool.end(), sleep(CLOSE_MS, undefined, { ref: false })]);
  }

  /**
   * Runs a statement on a pooled connection, and if that is slow on a new one too. The first to answer is kept. A
   * timeout could not tell a stopped backend from a busy database, and would fail honest work on the second.
   */
  async #firstAnswer(text: string, values?: unknown[]): Promise<{ connection: Connection; rows: unknown[] }> {
    const pooled = await this.#pool.connect().catch((cause: unknown) => Promise.reject(failed(cause)));
    const first: Connection = { client: pooled, release: (drop) => pooled.release(drop) };
    const opened = [first];
    let [winner, timer]: [Connection?, NodeJS.Timeout?] = [];
    const ask = async (connection: Connection): Promise<{ connection: Connection; rows: unknown[] }> => ({
      connection,
      rows: (await connection.client.query(text, values)).rows,
    });
    const askAgain = async (): ReturnType<typeof ask> => {
      const client = this.#spare().on('error', () => undefined);
      const connection = { client, release: () => void client.end().catch(() => undefined) };
      opened.push(connection);
      await client.connect();
      return ask(connection);
    };
    try {
      // If the second cannot connect, the first may still answer.
      const second = new Promise<Awaited<ReturnType<typeof ask>>>((resolve) => {
        timer = setTimeout(() => void askAgain().then(resolve, () => undefined), PATIENCE_MS);
      });
      const answer = await Promise.race([ask(first), second]);
      winner = answer.connection;
      return answer;
    } catch (cause) {
      throw failed(cause);
    } finally {
      clearTimeout(timer);
      for (const connection of opened) if (connection !== winner) connection.release(true);
    }
  }

  /** Changes nothing if the schema is current, so a replica's login needs no right to create tables. */
  #migrate(): Promise<void> {
    return this.transaction(async (query) => {
      await query(`SELECT pg_advisory_xact_lock(hashtextextended('tufguard migrations', 0))`);
      const [table] = await query<{ name: unknown }>(`SELECT to_regclass('tufguard_migrations') AS name`);
      if (!table?.name) {
        await query('CREATE TABLE tufguard_migrations (version integer PRIMARY KEY, applied timestamptz NOT NULL)');
      }
      const [row] = await query<{ version: number | null }>('SELECT max(version) AS version FROM tufguard_migrations');
      const version = row?.version ?? 0;
      if (version > MIGRATIONS.length) {
        const message = `The database has schema ${version}; this tufguard knows schema ${MIGRATIONS.length}.`;
        throw new TufguardError('FORMAT_UNSUPPORTED', message, { hint: 'Upgrade tufguard.' });
      }
      for (const [i, step] of MIGRATIONS.slice(version).entries()) {
        await query(step);
        await query('INSERT INTO tufguard_migrations VALUES ($1, now())', [version + i + 1]);
      }
    });
  }
}
