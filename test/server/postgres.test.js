import assert from 'node:assert/strict';
import { cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { Database } from '../../dist/server/postgres/database.js';
import { PostgresStorage } from '../../dist/server/postgres/storage.js';
import { contentsOf } from '../publisher/support.js';
import { succeeded, tempDir } from '../support/process.js';
import { App } from '../support/world.js';
import { cli, follower, needsPostgres, pack, postgres, publish, repository, request, serve } from './support.js';

describe('on PostgreSQL', needsPostgres, () => {
  let cluster;
  before(async () => void (cluster = await postgres()));

  async function imported(options) {
    const [repo, database] = [await repository(options), await cluster.create()];
    const token = await repo.token();
    succeeded(await cli(['database', 'import', '--repo', repo.dir, '--database', database]));
    /** A server that has the keys, and nothing else of its own. */
    const replica = async (t) => {
      const dir = tempDir('replica');
      cpSync(join(repo.dir, 'keys'), join(dir, 'keys'), { recursive: true, filter: (file) => !file.includes('root-') });
      const server = await serve({ repo: dir }, { TUFGUARD_DATABASE_URL: database });
      t.after(() => server.stop());
      return server;
    };
    return { ...repo, database, token, replica };
  }

  test('200 concurrent publishes and a killed replica lose no release, and clients see only valid states', async (t) => {
    // Small bins, so that they are resized on the way.
    const { root, token, database, replica } = await imported({ binSize: 40 });
    const [survivor, victim] = await Promise.all([replica(t), replica(t)]);
    await publish(victim.url, token, 'p0', '0.0.1');
    const app = App.create('pnpm10', { default: survivor.url }, { dependencies: { p0: '*' } });
    writeFileSync(join(app.home, 'root.json'), root);
    succeeded(await app.tufguard(['protect', survivor.url, '--root', join(app.home, 'root.json')]));

    const acknowledged = [['p0', '0.0.1']];
    let [publishing, killed, lost] = [true, false, 0];
    const states = new Set();
    const verify = async (view, url) => {
      const [name, version] = acknowledged.at(-1);
      const { state, archive, index } = await view(url);
      assert.deepEqual(await archive(name, version), pack(name, version));
      assert.ok((await index(name)).versions[version]);
      states.add(state.timestamp.version);
    };
    // Each client alternates between the replicas, as behind a load balancer.
    const verifying = [0, 1].map(async (turn) => {
      for (const view = follower(root); publishing; turn++) {
        const server = turn % 2 && !killed ? victim : survivor;
        await verify(view, server.url).catch((error) =>
          assert.ok(server === victim && killed && error instanceof TypeError, error),
        );
      }
    });
    const installing = (async () => {
      do {
        const fresh = app.clone();
        succeeded(await fresh.plain());
        assert.ok(fresh.installed('p0'));
      } while (publishing);
    })();

    const send = async (release, server) => {
      const first = await publish(server.url, token, ...release).catch(() => void lost++);
      const { status } = first ?? (await publish(survivor.url, token, ...release));
      assert.ok(status === 201 || (status === 200 && !first), `${release}: ${status}`);
      if (acknowledged.push(release) !== 150) return;
      killed = true;
      victim.child.kill('SIGKILL');
    };
    // Each of 200 publishers sends one release to each replica, so that 200 are still under way at the kill.
    const publisher = async (_, i) => {
      const servers = i % 2 ? [victim, survivor] : [survivor, victim];
      for (const [minor, server] of servers.entries()) await send([`p${i % 50}`, `1.${minor}.${i}`], server);
    };
    try {
      await Promise.all(Array.from({ length: 200 }, publisher));
    } finally {
      publishing = false;
      await Promise.all([...verifying, installing]);
    }

    t.diagnostic(`${lost} requests met the dead replica; clients verified ${states.size} states`);
    assert.ok(lost > 0 && victim.logs.some(({ status }) => status === 201));
    const { archive, index } = await follower(root)((await replica(t)).url);
    for (const [name, version] of acknowledged) {
      assert.deepEqual(await archive(name, version), pack(name, version));
      assert.ok((await index(name)).versions[version]);
    }
    const { entries } = JSON.parse((await cli(['history', '--database', database, '--last', '999', '--json'])).stdout);
    assert.deepEqual(
      entries.map(({ change }) => change).sort(),
      acknowledged.map((id) => `add ${id.join('@')}`).sort(),
    );
  });

  test('a commit is whole or absent, and only one of two on a revision is made', async (t) => {
    const url = await cluster.create();
    const opened = await Promise.all([Database.open(url), Database.open(url)]);
    t.after(() => Promise.all(opened.map((database) => database.close())));
    const [a, b] = opened.map((database) => new PostgresStorage(database, 'a'));
    const write = (path, text) => ({ path, content: text && Buffer.from(text) });
    for (const revision of [0, 1]) {
      const won = await Promise.all([a, b].map((storage, i) => storage.commit(revision, [[write('d/x', `${i}`)]])));
      assert.deepEqual([...won].sort(), [false, true]);
      assert.equal(String(await a.read('d/x')), `${won.indexOf(true)}`);
    }
    await assert.rejects(a.commit(2, [[write('d/x')], [{ path: 'y', content: { file: join(tempDir(), 'none') } }]]));
    assert.ok(await a.commit(2, [[write("d/'%_é", 'odd'), write('d0', 'beside')]]));
    assert.deepEqual(await b.list('d/'), ["d/'%_é", 'd/x']);
    assert.equal(await new PostgresStorage(opened[0], 'other').read('d/x'), undefined);
    await cluster.query(url, 'INSERT INTO tufguard_migrations VALUES (99, now())');
    await assert.rejects(Database.open(url), { code: 'FORMAT_UNSUPPORTED' });
  });

  test('a repository moves in and out whole, and its stale folder is not served', async (t) => {
    const { dir, root, database, token, replica } = await imported();
    const transfer = (...args) => cli(['database', ...args], { TUFGUARD_DATABASE_URL: database });
    await assert.rejects(serve({ repo: dir }), { message: /lives in a database/ });
    assert.match((await transfer('import', '--repo', dir)).stderr, /has a repository "default" already/);
    assert.match((await transfer('export', '--repo', (await repository()).dir)).stderr, /repository of its own/);
    const server = await replica(t);
    await publish(server.url, token, 'moved');
    await server.stop();
    const backup = tempDir('backup');
    succeeded(await transfer('export', '--repo', backup));
    succeeded(await transfer('export', '--repo', dir, '--remove'));
    assert.deepEqual(contentsOf(join(backup, 'public')), contentsOf(join(dir, 'public')));
    assert.deepEqual(await cluster.query(database, 'SELECT path FROM tufguard_files'), []);
    const again = await serve({ repo: dir });
    t.after(() => again.stop());
    assert.equal((await publish(again.url, token, 'moved', '2.0.0')).status, 201);
    assert.deepEqual(Object.keys((await (await follower(root)(again.url)).index('moved')).versions), [
      '1.0.0',
      '2.0.0',
    ]);
  });

  test('a replica reports a database that is down, and carries on when it is back', async (t) => {
    const { token, replica } = await imported();
    const server = await replica(t);
    assert.equal((await publish(server.url, token, 'before')).status, 201);
    cluster.stop();
    const health = await request(`${server.url}-/health`);
    assert.deepEqual([health.status, health.json.storage], [503, 'DATABASE_FAILED']);
    assert.equal((await publish(server.url, token, 'after')).status, 503);
    cluster.start();
    assert.equal((await publish(server.url, token, 'after')).status, 201);
    assert.equal((await request(`${server.url}before`)).status, 200);
    assert.doesNotMatch(JSON.stringify(server.logs), /hunter2/);
  });
});
