import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { Agent, fetch } from 'undici';
import { Database } from '../../dist/server/postgres/database.js';
import { importRepository } from '../../dist/server/postgres/transfer.js';
import { moveKeys } from '../publisher/support.js';
import { needs, tempDir, which, writeFiles } from '../support/process.js';
import { follower, needsPostgres, postgres, publish, repository, request, serve, until } from './support.js';

const inDays = (days) => () => new Date(Date.now() + days * 86_400_000);

async function started(t, settings, env) {
  const server = await serve(settings, env);
  t.after(() => server.stop());
  return server;
}

/** The statuses of live, installs and publishing, and the parts that are not ok. */
async function health({ url }) {
  const answers = [];
  for (const use of ['/live', '', '/publish']) answers.push(await request(`${url}-/health${use}`));
  const failing = Object.entries(answers[2].json).filter(([, value]) => typeof value === 'string' && value !== 'ok');
  return [...answers.map(({ status }) => status), Object.fromEntries(failing)];
}

test('health fails with a root that has expired, and the server stays in the load balancer', async (t) => {
  const server = await started(t, { repo: (await repository({ now: inDays(-400) })).dir });
  assert.deepEqual(await health(server), [200, 503, 503, { metadata: 'EXPIRED' }]);
  await until(() => server.logs.some(({ event, error }) => event === 'health' && /"root" expired/.test(error.message)));
  assert.match((await request(`${server.url}-/metrics`)).bytes.toString(), /^tufguard_can_install 0$/m);
});

test('a server without its keys serves installs, and says that it cannot publish', async (t) => {
  const repo = await repository();
  moveKeys(repo.dir, 'timestamp');
  const server = await started(t, { repo: repo.dir });
  assert.deepEqual(await health(server), [200, 200, 503, { signer: 'KEY_MISSING' }]);
  assert.ok((await follower(repo.root)(server.url)).state);
  assert.equal((await publish(server.url, await repo.token(), 'a')).json.code, 'SIGNER_UNAVAILABLE');
});

test('a disk that takes no writes shows, and with it the timestamp that could not be renewed', async (t) => {
  const { dir } = await repository({ now: inDays(-2) });
  const source = `import fs from 'node:fs/promises'; import { syncBuiltinESMExports } from 'node:module';
    const { open } = fs;
    const full = () => Promise.reject(Object.assign(new Error('ENOSPC'), { code: 'ENOSPC', syscall: 'write' }));
    fs.open = (file, flags) => (flags === 'r' ? open(file, flags) : full());
    syncBuiltinESMExports();`;
  const full = join(writeFiles(tempDir(), { 'full.mjs': source }), 'full.mjs');
  const server = await started(t, { repo: dir }, { NODE_OPTIONS: `--import=${full}` });
  const failing = { metadata: 'EXPIRED', writes: 'IO_FAILED', renewal: 'IO_FAILED' };
  assert.deepEqual(await health(server), [200, 503, 503, failing]);
});

test('what a clock that was ahead signed is renewed, and told of', async (t) => {
  const repo = await repository({ now: inDays(100) });
  const server = await started(t, { repo: repo.dir });
  await until(() => server.logs.some(({ event }) => event === 'renewed'));
  const { timestamp, snapshot, targets } = (await follower(repo.root)(server.url)).state;
  const days = [timestamp, snapshot, targets.signed].map(
    ({ expires }) => (Date.parse(expires) - Date.now()) / 86_400_000,
  );
  assert.deepEqual(days.map(Math.round), [1, 7, 90]);
  assert.match(server.logs.find(({ event }) => event === 'renewed').warnings.join(), /"root" was signed until.*clocks/);
});

test(
  'SIGHUP brings new certificates and settings, and keeps the old if they are wrong',
  needs('openssl', which('openssl')),
  async (t) => {
    const [a, b, dir] = [await repository(), await repository(), tempDir('tls')];
    const tls = { cert: join(dir, 'cert'), key: join(dir, 'key') };
    const certify = (name, key = tls.key) => {
      const kind = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-addext', 'subjectAltName=IP:127.0.0.1'];
      execFileSync(
        'openssl',
        ['req', '-x509', '-nodes', '-subj', `/CN=${name}`, ...kind, '-keyout', key, '-out', tls.cert],
        { stdio: 'pipe' },
      );
      return readFileSync(tls.cert);
    };
    const settings = { listen: '127.0.0.1:0', tls, repositories: { a: { repo: a.dir } } };
    const first = certify('first');
    const server = await started(t, settings);
    // It trusts one certificate alone.
    const get = (ca, path) => fetch(server.url + path, { dispatcher: new Agent({ connect: { ca }, pipelining: 0 }) });
    const reload = async (changes) => {
      const seen = server.logs.length;
      writeFileSync(server.config, JSON.stringify({ ...settings, ...changes }));
      server.child.kill('SIGHUP');
      const outcome = () => server.logs.slice(seen).find(({ event }) => event.startsWith('reload'));
      await until(outcome);
      return outcome().error?.message ?? 'reloaded';
    };
    const both = { repositories: { a: { repo: a.dir, read: 'token' }, b: { repo: b.dir } } };

    certify('half renewed', join(dir, 'other'));
    assert.match(await reload(both), /TLS cannot be set up/);
    const second = certify('second');
    assert.match(await reload({ ...both, raed: 1 }), /not known/);
    assert.match(await reload({ ...both, listen: '127.0.0.1:1' }), /"listen" cannot change/);
    assert.match(await reload({ repositories: { ...both.repositories, c: { repo: tempDir() } } }), /no repository/);
    assert.equal((await get(first, 'a/-/ping')).status, 200);
    assert.match(
      await (await get(first, '-/metrics')).text(),
      /^tufguard_reload_ok 0\n[^]*^tufguard_tls_expiry_seconds 2\d{6}$/m,
    );

    assert.equal(await reload(both), 'reloaded');
    assert.deepEqual([(await get(second, 'a/-/ping')).status, (await get(second, 'b/-/ping')).status], [401, 200]);
    assert.equal(await reload({ repositories: { b: { repo: a.dir } } }), 'reloaded');
    assert.deepEqual(Buffer.from(await (await get(second, 'b/-/tuf/1.root.json')).arrayBuffer()), a.root);
    assert.deepEqual(await server.stop(), [0, null]);
  },
);

describe('on PostgreSQL', needsPostgres, () => {
  let cluster, repo, database, token;
  before(async () => {
    [cluster, repo] = [await postgres(), await repository()];
    [database, token] = [await cluster.create(), await repo.token()];
    const opened = await Database.open(database);
    await importRepository(repo.dir, opened, 'default').finally(() => opened.close());
  });

  test('backends that have stopped hold up neither reads nor writes', async (t) => {
    const server = await started(t, { repo: repo.dir, database });
    assert.equal((await publish(server.url, token, 'before')).status, 201);
    const backends = await cluster.query(
      database,
      `SELECT pid FROM pg_stat_activity WHERE application_name = 'tufguard' AND state = 'idle'`,
    );
    assert.ok(backends.length > 0);
    const signal = (name) => backends.forEach(({ pid }) => process.kill(pid, name));
    signal('SIGSTOP');
    try {
      // They stay stopped, so any answer at all shows that the server went around them.
      const started = performance.now();
      assert.equal((await request(`${server.url}before`, { signal: AbortSignal.timeout(60_000) })).status, 200);
      t.diagnostic(`answered after ${Math.round(performance.now() - started)} ms, with ${backends.length} stopped`);
      assert.equal((await publish(server.url, token, 'after')).status, 201);
    } finally {
      signal('SIGCONT');
    }
  });

  test('a server starts on a read-only database, serves installs, and says that it cannot publish', async (t) => {
    await cluster.query(
      database,
      `ALTER DATABASE ${database.split('/').at(-1)} SET default_transaction_read_only = on`,
    );
    const server = await started(t, { repo: repo.dir, database });
    const [live, install, publishing, { writes }] = await health(server);
    assert.deepEqual([live, install, publishing, writes], [200, 200, 503, 'DATABASE_FAILED']);
    assert.ok((await follower(repo.root)(server.url)).state);
  });
});
