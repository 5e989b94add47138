import assert from 'node:assert/strict';
import { cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { SigningRepository } from '../../dist/publisher/signing/repository.js';
import { readHistory } from '../../dist/server/history.js';
import { Database } from '../../dist/server/postgres/database.js';
import { PostgresStorage } from '../../dist/server/postgres/storage.js';
import { exportRepository, importRepository } from '../../dist/server/postgres/transfer.js';
import { openStorage } from '../../dist/server/storage.js';
import { Keyring } from '../../dist/signing/keyring.js';
import { contentsOf, release, view } from '../publisher/support.js';
import { succeeded, tempDir } from '../support/process.js';
import { App } from '../support/world.js';
import {
  cli,
  follower,
  needsPostgres,
  pack,
  passphrase,
  postgres,
  publish,
  repository,
  request,
  serve,
  until,
} from './support.js';

async function using(url, task) {
  const database = await Database.open(url);
  return task(database).finally(() => database.close());
}

describe('on PostgreSQL', needsPostgres, () => {
  let cluster;
  before(async () => void (cluster = await postgres()));

  async function imported(options) {
    const [repo, database] = [await repository(options), await cluster.create()];
    const token = await repo.token();
    await using(database, (opened) => importRepository(repo.dir, opened, 'default'));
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
    const app = App.create('pnpm12', { default: survivor.url }, { dependencies: { p0: '*' } });
    writeFileSync(join(app.home, 'root.json'), root);
    succeeded(await app.tufguard(['protect', survivor.url, '--root', join(app.home, 'root.json')]));

    const acknowledged = [['p0', '0.0.1']];
    let [publishing, killed, lost] = [true, false, 0];
    const states = new Set();
    const verify = async (follow, url) => {
      const [name, version] = acknowledged.at(-1);
      const { state, archive, index } = await follow(url);
      assert.deepEqual(await archive(name, version), pack(name, version));
      assert.ok((await index(name)).versions[version]);
      states.add(state.timestamp.version);
    };
    // Each client alternates between the replicas, as behind a load balancer.
    const verifying = [0, 1].map(async (turn) => {
      for (const follow = follower(root); publishing; turn++) {
        const server = turn % 2 && !killed ? victim : survivor;
        await verify(follow, server.url).catch((error) =>
          assert.ok(server === victim && killed && error instanceof TypeError, error),
        );
        await sleep(100);
      }
    });
    const installing = (async () => {
      // One install for each step of progress, so that a slow machine does not run more of them.
      for (const progress of [0, 100, 200]) {
        await until(() => acknowledged.length > progress || !publishing);
        const fresh = app.clone();
        succeeded(await fresh.plain());
        assert.ok(fresh.installed('p0'));
      }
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
    const { archive, index } = await follower(root)(survivor.url);
    const indexes = new Map();
    for (const [name, version] of acknowledged) {
      assert.deepEqual(await archive(name, version), pack(name, version));
      if (!indexes.has(name)) indexes.set(name, await index(name));
      assert.ok(indexes.get(name).versions[version]);
    }
    const entries = await using(database, (opened) => readHistory(new PostgresStorage(opened, 'default'), 999));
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

  test('a repository moves in and out whole, and its stale folder is not served', async () => {
    const [{ dir, publisher, token }, database] = [await repository(), await cluster.create()];
    await publisher.add(pack('first'));
    await publisher.publish();
    await token();
    const transfer = (...args) => cli(['database', ...args, '--repo', dir], { TUFGUARD_DATABASE_URL: database });
    succeeded(await transfer('import'));
    await assert.rejects(openStorage(dir, undefined, 'default'), { message: /lives in a database/ });
    const backup = tempDir('backup');
    await using(database, async (opened) => {
      await assert.rejects(importRepository(dir, opened, 'default'), { message: /"default" already/ });
      await assert.rejects(exportRepository((await repository()).dir, opened, 'default'), { message: /of its own/ });
      const keyring = new Keyring(join(dir, 'keys'), passphrase);
      await new SigningRepository(new PostgresStorage(opened, 'default'), keyring).commit([await release('second')]);
      await exportRepository(backup, opened, 'default');
    });
    succeeded(await transfer('export', '--remove'));
    for (const part of ['public', 'tokens'])
      assert.deepEqual(contentsOf(join(backup, part)), contentsOf(join(dir, part)));
    assert.deepEqual(await cluster.query(database, 'SELECT path FROM tufguard_files'), []);
    await publisher.add(pack('third'));
    await publisher.publish();
    const { index } = await view(dir);
    for (const name of ['first', 'second', 'third']) assert.ok(await index(name));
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
