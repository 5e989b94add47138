import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { cpSync, existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { Bucket } from '../../dist/publisher/storage/bucket.js';
import { listen, saved, sha256 } from '../publisher/support.js';
import { succeeded, tempDir } from '../support/process.js';
import { tarball } from '../support/tarball.js';
import { startBucket } from './bucket.js';
import {
  cli,
  follower,
  needsPostgres,
  pack,
  postgres,
  publish,
  quickKey,
  repository,
  request,
  serve,
  until,
} from './support.js';

const sized = (name, bytes) => tarball({ name, version: '1.0.0' }, { noise: randomBytes(bytes) });
const pathOf = (name) => `${name}/-/${name}-1.0.0.tgz`;

test('archives move from rows to a bucket while they are served, and outlast its faults', needsPostgres, async (t) => {
  const [cluster, bucket, repo] = [await postgres(), await startBucket(t), await repository()];
  const database = await cluster.create();
  const env = { ...bucket.env, TUFGUARD_DATABASE_URL: database, TMPDIR: tempDir('spool') };
  const command = (...args) => cli([...args, '--repo', repo.dir], env);
  const token = await repo.token();
  succeeded(await command('database', 'import'));
  const server = await serve({ repo: repo.dir }, env);
  t.after(() => server.stop());
  const get = (name, headers) => request(server.url + pathOf(name), { headers });
  const stored = async () =>
    Number((await cluster.query(database, 'SELECT sum(length(content)) FROM tufguard_files'))[0].sum);
  // One row that is read whole, one that is read in parts, and rows of pieces.
  const archives = { small: pack('small'), medium: sized('medium', 3 << 20), large: sized('large', 17 << 20) };
  const served = async () => {
    for (const [name, bytes] of Object.entries(archives)) {
      assert.ok((await get(name)).bytes.equals(bytes), name);
      const start = bytes.length >> 1;
      const part = await get(name, { range: `bytes=${start}-${start + 600_000}` });
      assert.ok(part.status === 206 && part.bytes.equals(bytes.subarray(start, start + 600_001)), name);
    }
  };

  await t.test('in the database', async () => {
    for (const name of ['small', 'medium'])
      assert.equal((await publish(server.url, token, name, '1.0.0', archives[name])).status, 201);
    succeeded(await command('repo', 'add', saved('large.tgz', archives.large)));
    succeeded(await cli(['repo', 'publish', '--repo', repo.dir, '--server', server.url], { TUFGUARD_TOKEN: token }));
    await served();
    assert.deepEqual(readdirSync(env.TMPDIR), []);
  });

  await t.test('a move that fails loses nothing, and the next completes it', async () => {
    bucket.fault = ({ method, key }) => (method === 'PUT' && key === sha256(archives.medium) ? 500 : undefined);
    assert.match((await command('database', 'objects', bucket.url)).stderr, /OBJECTS_FAILED/);
    await served();
    bucket.fault = () => undefined;
    succeeded(await command('database', 'objects', bucket.url));
    assert.ok((await stored()) < 200_000);
    await served();
    assert.match((await command('database', 'objects', `${bucket.url}/other`)).stderr, /Copy the objects/);
  });

  await t.test('a publish is acknowledged only once its object is stored', async () => {
    archives.later = sized('later', 3 << 20);
    const send = async () => (await publish(server.url, token, 'later', '1.0.0', archives.later)).status;
    bucket.fault = ({ method }) => (method === 'PUT' ? 503 : undefined);
    assert.equal(await send(), 503);
    assert.equal((await request(`${server.url}later`)).status, 404);
    const { json } = await request(`${server.url}-/health`);
    assert.deepEqual([json.install, json.publish, json.writes], [true, false, 'OBJECTS_FAILED']);
    const passing = [500, 503];
    bucket.fault = () => passing.shift();
    assert.equal(await send(), 201);
    assert.ok((await (await follower(repo.root)(server.url)).archive('later')).equals(archives.later));
  });

  await t.test('a download goes on after a cut, and never ends well with other bytes', async () => {
    const cuts = ['cut', 'cut'];
    bucket.fault = () => cuts.shift();
    assert.ok((await get('medium')).bytes.equals(archives.medium));
    bucket.fault = () => 500;
    assert.equal((await get('medium')).json.code, 'OBJECTS_FAILED');
    bucket.fault = () => undefined;
    const replace = (body) => bucket.fetch(sha256(archives.medium), { method: 'PUT', body });
    await replace(Buffer.alloc(archives.medium.length));
    await assert.rejects(get('medium'));
    await until(() => server.logs.some(({ error }) => error?.code === 'CONTENT_CHANGED'));
    assert.match((await command('repo', 'check')).stderr, /CONTENT_MISMATCH[^]*medium-1.0.0.tgz/);
    await replace(archives.medium);
  });

  await t.test('every verb works on the database, and those that look also on an export', async () => {
    succeeded(await command('repo', 'remove', 'small@1.0.0'));
    succeeded(await command('repo', 'publish'));
    assert.match(succeeded(await command('repo', 'status')).stdout, /Nothing is staged/);
    assert.equal((await get('small')).status, 404);
    assert.match(succeeded(await command('repo', 'configure', '--grace', '1h')).stdout, /grace +1h/);
    succeeded(await command('repo', 'renew'));
    const mirrored = await repository();
    await mirrored.publisher.add(pack('elsewhere'));
    await mirrored.publisher.publish();
    const upstream = await serve({ repo: mirrored.dir });
    succeeded(await command('repo', 'mirror', 'elsewhere', '--from', upstream.url).finally(() => upstream.stop()));
    assert.deepEqual((await get('elsewhere')).bytes, pack('elsewhere'));

    const backup = tempDir('backup');
    succeeded(await cli(['database', 'export', '--repo', backup], env));
    assert.ok(readFileSync(join(backup, 'public', pathOf('large'))).equals(archives.large));
    assert.match(succeeded(await cli(['repo', 'check', '--repo', backup])).stdout, /9 targets/);
    assert.equal(
      succeeded(await cli(['repo', 'list', '--repo', backup])).stdout,
      (await command('repo', 'list')).stdout,
    );

    const other = { ...env, TUFGUARD_DATABASE_URL: await cluster.create() };
    succeeded(await cli(['database', 'import', '--repo', mirrored.dir, '--objects', bucket.url], other));
    assert.match((await cli(['repo', 'renew', '--repo', repo.dir], other)).stderr, /PIN_MISMATCH/);
  });
});

test('a static repository is uploaded so that a client accepts it at every moment', async (t) => {
  const [bucket, { dir, publisher, root }] = [await startBucket(t), await repository({ grace: 0 })];
  const upload = (verb, from = dir) => cli(['repo', verb, '--repo', from, '--upload', bucket.url], bucket.env);
  const host = await listen(t, async ({ url }, response) => {
    const found = await bucket.fetch(url.slice(1));
    response.writeHead(found.status).end(Buffer.from(await found.arrayBuffer()));
  });
  const follow = follower(root);
  await bucket.fetch('site/index.json', { method: 'PUT', body: 'kept' });
  await publisher.add([pack('a'), pack('@acme/b'), pack("odd~'(name)")]);
  succeeded(await upload('publish'));
  const older = tempDir('older');
  cpSync(dir, older, { recursive: true });
  assert.equal((await (await bucket.fetch('@acme%2fb')).json()).name, '@acme/b');
  for (const [key, policy] of [
    ['-/tuf/timestamp.json', /no-cache/],
    [pathOf('a'), /immutable/],
  ]) {
    assert.match((await bucket.fetch(key)).headers.get('cache-control'), policy);
  }

  await publisher.add(pack('a', '2.0.0'));
  await publisher.remove('a', '1.0.0');
  await publisher.rotate('timestamp', { keys: [quickKey(dir, 'timestamp').keyid], replace: true });
  bucket.fault = ({ method, key }) => (method === 'PUT' && key.endsWith('2.0.0.tgz') ? 403 : undefined);
  assert.match((await upload('publish')).stderr, /OBJECTS_FAILED[^]*next --upload/);
  // Before each write, one client that follows along and one that is new read all that the index lists.
  const seen = [];
  let turn = Promise.resolve();
  const look = async () => {
    for (const client of [follow, follower(root)]) {
      const { index, archive } = await client(host);
      const [version] = Object.keys((await index('a')).versions);
      assert.deepEqual(await archive('a', version), pack('a', version));
      seen.push(version);
    }
  };
  bucket.fault = ({ method }) =>
    method === 'GET' ? undefined : (turn = turn.then(look).catch((error) => void seen.push(error)));
  succeeded(await upload('publish'));
  assert.deepEqual([...new Set(seen)], ['1.0.0', '2.0.0']);
  assert.equal((await follow(host)).state.root.version, 2);

  bucket.fault = () => undefined;
  bucket.log.length = 0;
  succeeded(await upload('renew'));
  assert.deepEqual(
    bucket.log.filter((line) => line.startsWith('PUT')),
    ['PUT -/tuf/timestamp.json'],
  );
  const keys = [...(await new Bucket(bucket.url, bucket.env).list()).keys()];
  assert.deepEqual(
    keys.filter((key) => !existsSync(join(dir, 'public', key))),
    ['site/index.json'],
  );
  assert.match((await upload('publish', older)).stderr, /ROLLBACK/);
  assert.match((await upload('renew', (await repository()).dir)).stderr, /another repository/);
});

test('a listing is followed past its first page, and a bucket needs a URL and a login', async (t) => {
  const pages = {
    '': '<IsTruncated>true</IsTruncated><Contents><Key>npm/a &amp; b</Key><Size>1</Size></Contents>',
    'npm/a & b':
      '<IsTruncated>false</IsTruncated><Contents><Key>npm/c</Key><ETag>&quot;e&quot;</ETag><Size>2</Size></Contents>',
  };
  const host = await listen(t, ({ url }, response) =>
    response.end(pages[new URL(url, host).searchParams.get('marker') ?? '']),
  );
  const env = { AWS_ENDPOINT_URL: host, AWS_ACCESS_KEY_ID: 'a', AWS_SECRET_ACCESS_KEY: 'b' };
  assert.deepEqual(Object.fromEntries(await new Bucket('s3://any/npm', env).list()), {
    'a & b': { length: 1, etag: '' },
    c: { length: 2, etag: 'e' },
  });
  assert.throws(() => new Bucket('s3://any/../x', env), { code: 'CONFIG_URL' });
  assert.throws(() => new Bucket('s3://any', { AWS_ENDPOINT_URL: host }), { code: 'CONFIG_OBJECTS' });
});
