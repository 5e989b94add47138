import type { Pool, PoolClient, QueryResultRow } from 'pg';
import { codeOf, messageOf, TufguardError } from '../../base/errors.js';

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
const QUERY_MS = 300_000;

export type Query = <Row extends QueryResultRow>(text: string, values?: unknown[]) => Promise<Row[]>;

function failed(cause: unknown): TufguardError {
  const hint = 'Check the database URL, and that PostgreSQL is running.';
  return new TufguardError('DATABASE_FAILED', `PostgreSQL failed: ${messageOf(cause) || codeOf(cause)}`, {
    hint,
    cause,
  });
}

function queryOn(client: Pool | PoolClient): Query {
  return async <Row extends QueryResultRow>(text: string, values?: unknown[]) => {
    try {
      return (await client.query<Row>(text, values)).rows;
    } catch (cause) {
      throw failed(cause);
    }
  };
}

/** A pool of connections to a database that has our tables. */
export class Database {
  readonly query: Query;
  readonly #pool: Pool;

  private constructor(pool: Pool) {
    this.#pool = pool;
    this.query = queryOn(pool);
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
    const limits = { max: CONNECTIONS, connectionTimeoutMillis: CONNECT_MS, query_timeout: QUERY_MS };
    const pool = new pg.Pool({
      connectionString: url,
      application_name: 'tufguard',
      allowExitOnIdle: true,
      keepAlive: true,
      ...limits,
    });
    const database = new Database(pool);
    try {
      await database.#migrate();
    } catch (error) {
      await database.close();
      throw error;
    }
    return database;
  }

  async transaction<T>(task: (query: Query) => Promise<T>, mode = 'READ COMMITTED'): Promise<T> {
    const client = await this.#pool.connect().catch((cause: unknown) => Promise.reject(failed(cause)));
    const query = queryOn(client);
    try {
      // A replica that hangs or is cut off loses its locks after this long.
      await query(`BEGIN ISOLATION LEVEL ${mode}; SET LOCAL idle_in_transaction_session_timeout = '60s'`);
      const result = await task(query);
      await query('COMMIT');
      client.release();
      return result;
    } catch (error) {
      // Dropping the connection rolls back, whatever state it is in.
      client.release(true);
      throw error;
    }
  }

  close(): Promise<void> {
    return this.#pool.end();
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
