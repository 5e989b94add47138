// The server's peak memory while one large archive is published and downloaded (Linux): node bench/large-archive.js [MB]
import assert from 'node:assert/strict';
import { createHash, randomBytes } from 'node:crypto';
import { createReadStream, createWriteStream, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { createGzip } from 'node:zlib';
import { Header } from 'tar';
import { request } from 'undici';
import { startBucket } from '../test/server/bucket.js';
import { cli, needsPostgres, postgres, repository, serve } from '../test/server/support.js';
import { succeeded, tempDir } from '../test/support/process.js';
import { machine } from './support/timing.js';

const MB = Number(process.argv[2] ?? 1024);
const cleanUp = [];
const file = join(tempDir(), 'large.tgz');

function* entries() {
  const header = (path, size) => {
    const entry = new Header({ path: `package/${path}`, size, mode: 0o644, type: 'File' });
    entry.encode();
    return entry.block;
  };
  yield* [header('package.json', 512), Buffer.from('{"name":"large","version":"1.0.0"}'.padEnd(512))];
  yield header('noise', MB << 20);
  for (let i = 0; i < MB; i++) yield randomBytes(1 << 20);
  yield Buffer.alloc(1024);
}
await pipeline(entries(), createGzip({ level: 0, chunkSize: 1 << 20 }), createWriteStream(file));

async function measure(label, env, ...importing) {
  const { dir, token } = await repository();
  const [secret, limits] = [await token(), { bodyBytes: 2 ** 33, unpackedBytes: 2 ** 33, requestSeconds: 1800 }];
  if (env.TUFGUARD_DATABASE_URL) succeeded(await cli(['database', 'import', '--repo', dir, ...importing], env));
  const server = await serve({ repo: dir, limits }, env);
  const peak = () =>
    Math.round(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${server.child.pid}/status`, 'utf8'))[1] / 1024);
  const idle = peak();

  // As "npm publish" sends it, though npm itself cannot hold a body of this size.
  async function* body() {
    yield Buffer.from('{"versions":{"1.0.0":{}},"_attachments":{"large.tgz":{"data":"');
    for await (const chunk of createReadStream(file, { highWaterMark: 3 << 18 }))
      yield Buffer.from(chunk.toString('base64'));
    yield Buffer.from('"}}}');
  }
  const headers = { authorization: `Bearer ${secret}` };
  const sent = await request(`${server.url}large`, {
    method: 'PUT',
    headers,
    body: Readable.from(body()),
    headersTimeout: 0,
  });
  assert.equal(sent.statusCode, 201, await sent.body.text());
  const published = peak();

  const hash = createHash('sha512');
  for await (const chunk of (await fetch(`${server.url}large/-/large-1.0.0.tgz`)).body) hash.update(chunk);
  assert.equal(
    `sha512-${hash.digest('base64')}`,
    (await (await fetch(`${server.url}large/latest`)).json()).dist.integrity,
  );
  console.log(`${label}: ${idle} MB idle, ${published} MB after the publish, ${peak()} MB after the download`);
  await server.stop();
  rmSync(dir, { recursive: true });
}

console.log(`${machine()}; an archive of ${MB} MB`);
await measure('Folder', {});
if (!needsPostgres.skip) {
  const [cluster, bucket] = [await postgres(), await startBucket({ after: (task) => cleanUp.push(task) })];
  await measure('PostgreSQL', { TUFGUARD_DATABASE_URL: await cluster.create() });
  await measure(
    'PostgreSQL and a bucket',
    { ...bucket.env, TUFGUARD_DATABASE_URL: await cluster.create() },
    '--objects',
    bucket.url,
  );
}
for (const task of cleanUp) task();
