import assert from 'node:assert/strict';
import { test } from 'node:test';
import { gunzipSync, gzipSync } from 'node:zlib';
import { Guard } from '../../dist/guard/guard.js';
import { SILENT } from '../../dist/guard/report.js';
import { BATCH_HEADER, packBatch } from '../../dist/net/role-batch.js';
import { requireProject } from '../../dist/project/project.js';
import { serve as host, TestRepository } from '../../dist/testing/index.js';
import { tempDir, writeFiles } from '../support/process.js';
import { pack, repository, request, serve } from './support.js';

/** The length of each target, or the code of its refusal, for a new user. */
async function lookUp(url, root, paths) {
  process.env.TUFGUARD_CACHE_DIR = tempDir('cache');
  const dir = writeFiles(tempDir(), { '.git': '', [`.pki/tuf/127.0.0.1_${new URL(url).port}.json`]: root });
  const guard = new Guard(requireProject(dir), { output: SILENT });
  const signed = guard.repository(url, { metadata: '-/tuf/' });
  const found = paths.map((path) =>
    signed.find(path).then(
      (target) => target?.length,
      ({ code }) => code,
    ),
  );
  return Promise.all(found).finally(() => guard.close());
}

test('the server sends the bins of many lookups in one answer, and nothing but metadata', async (t) => {
  const { dir, publisher, root } = await repository({ binSize: 4 });
  const names = Array.from({ length: 20 }, (_, i) => `p${i}`);
  await publisher.add(names.map((name) => pack(name)));
  await publisher.publish();
  const server = await serve({ repo: dir, logReads: true });
  t.after(() => server.stop());
  const found = await lookUp(
    server.url,
    root,
    names.map((name) => `${name}/-/${name}-1.0.0.tgz`),
  );
  assert.deepEqual(
    found,
    names.map((name) => pack(name).length),
  );

  const ask = (files) => request(`${server.url}-/tuf/roles`, { method: 'POST', body: { files } });
  const { bytes } = await ask(['../../../repository.json', 'missing.json', '1.root.json']);
  assert.deepEqual(bytes.subarray(0, 8), Buffer.alloc(8));
  assert.deepEqual(gunzipSync(bytes.subarray(12)), root);
  assert.equal((await ask(Array(257).fill('1.root.json'))).status, 400);
  await server.stop();
  const served = server.logs.filter(({ event }) => event === 'request').slice(0, -2);
  assert.equal(served.filter(({ route }) => route === 'roles').length, 1);
  assert.ok(served.length <= 6, JSON.stringify(served.map(({ path }) => path)));
});

test('each file of a batch is verified, and a host that fails at batches is asked file by file', async (t) => {
  const repo = new TestRepository().delegate('a', { paths: ['a/*'] }).delegate('b', { paths: ['b/*'] });
  repo.addTarget('a/1', 'one', { role: 'a' }).addTarget('b/1', 'four', { role: 'b' }).publish();
  const server = await host(repo);
  t.after(() => server.close());
  server.route('-/tuf/timestamp.json', (_, response, next) => (response.setHeader(BATCH_HEADER, '1'), next()));
  const [a, b] = ['a', 'b'].map(
    (role) => [...repo.published.metadata].findLast(([file]) => file.endsWith(`.${role}.json`))[1],
  );
  const forged = Buffer.from(String(b).replace(/("length": ?)4/, '$15'));
  const answers = [
    [packBatch([a, b].map((file) => gzipSync(file))), [3, 4], 0],
    [packBatch([a, forged].map((file) => gzipSync(file))), [3, 'METADATA_MISMATCH'], 0],
    [packBatch([gzipSync(a), undefined]), [3, 4], 1],
    [packBatch([gzipSync(Buffer.alloc(1e7)), gzipSync(b)]), [3, 4], 2],
    ['no', [3, 4], 2],
  ];
  for (const [answer, expected, singly] of answers) {
    server.route('-/tuf/roles', (_, response) => response.end(answer));
    server.requests.length = 0;
    assert.deepEqual(await lookUp(server.url, repo.root(), ['a/1', 'b/1']), expected);
    assert.equal(server.requests.filter(({ path }) => /\.[ab]\.json$/.test(path)).length, singly);
  }
});
