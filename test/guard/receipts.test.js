// Each input of a receipt is changed in turn, and the next run must notice.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { Guard } from '../../dist/guard/guard.js';
import { SILENT } from '../../dist/guard/report.js';
import { requireProject } from '../../dist/project/project.js';
import { serve, TestRepository } from '../../dist/testing/index.js';
import { digestOf } from '../../dist/tuf/hashes.js';
import { tempDir, writeFiles } from '../support/process.js';

const DAY = 86_400_000;

async function start(t) {
  const cache = join((process.env.TUFGUARD_CACHE_DIR = tempDir('cache')), 'v1');
  const repo = new TestRepository();
  repo
    .delegate('first', { paths: ['a/*'] })
    .delegate('a', { paths: ['a/*'] })
    .delegate('b', { paths: ['b/*'] });
  repo.addTarget('a/1', 'one', { role: 'a' }).addTarget('b/1', 'one', { role: 'b' }).publish();
  const host = await serve(repo);
  t.after(() => host.close());
  const rootFile = `.pki/tuf/127.0.0.1_${new URL(host.url).port}.json`;
  const dir = writeFiles(tempDir(), { '.git': '', [rootFile]: repo.root() });
  /** One run. With the stored roles gone, the roles that it requests are those that no receipt spared it. */
  const run = async (paths = ['a/1', 'b/1', 'a/2'], afresh = false) => {
    for (const name of readdirSync(cache, { recursive: true }).filter((path) => path.endsWith('/roles')))
      rmSync(join(cache, name), { recursive: true });
    host.requests.length = 0;
    const guard = Object.assign(new Guard(requireProject(dir), { output: SILENT }), { afresh });
    const repository = guard.repository(host.url, { metadata: '-/tuf/' });
    const find = (path) =>
      repository.find(path).then(
        (target) => target?.length ?? 'unsigned',
        ({ code }) => code,
      );
    const found = await Promise.all(paths.map(find));
    await guard.close();
    const roles = host.requests.flatMap(({ path }) => /\d\.(first|a|b)\.json$/.exec(path)?.[1] ?? []);
    return `${found.join()} after reading ${roles.sort().join() || 'nothing'}`;
  };
  writeFiles(cache, { '.keep': '' });
  assert.equal(await run(), '3,3,unsigned after reading a,b,first');
  return { repo, run, cache, dir, rootFile };
}

test('an unchanged repository is not verified twice, unless that is asked for', async (t) => {
  const { repo, run } = await start(t);
  repo.publish();
  assert.equal(await run(), '3,3,unsigned after reading nothing');
  assert.equal(await run(undefined, true), '3,3,unsigned after reading a,b,first');
});

test('a revocation takes effect at once, and only the role that changed is read', async (t) => {
  const { repo, run } = await start(t);
  repo.removeTarget('b/1').publish();
  assert.equal(await run(), '3,unsigned,unsigned after reading b');
});

test('a new target is seen where a receipt said that there was none', async (t) => {
  const { repo, run } = await start(t);
  repo.addTarget('a/2', 'second', { role: 'a' }).publish();
  assert.equal(await run(['a/2']), '6 after reading a,first');
});

test('a role that was only passed on the way counts too', async (t) => {
  const { repo, run } = await start(t);
  repo.addTarget('a/1', 'other bytes', { role: 'first' }).publish();
  assert.equal(await run(['a/1']), '11 after reading first');
});

test("a delegator's change of keys, and a new root, void the receipts below them", async (t) => {
  const { repo, run } = await start(t);
  repo.spoil('b', 'revoked-key');
  assert.equal(await run(['b/1']), 'SIGNATURE_THRESHOLD after reading b');
  repo.publish();
  await run();
  repo.rotate('root').publish();
  assert.equal(await run(), '3,3,unsigned after reading a,b,first');
});

test('a receipt ends when one of its roles expires, though the snapshot is the same', async (t) => {
  const { repo, run } = await start(t);
  const expires = new Date(Date.now() + DAY).toISOString().replace(/\.\d+/, '');
  repo.spoil('b', { beforeSigning: (signed) => void (signed.expires = expires) });
  assert.equal(await run(['b/1']), '3 after reading b');
  t.mock.timers.enable({ apis: ['Date'], now: Date.now() + 2 * DAY });
  assert.equal(await run(['a/1', 'b/1']), '3,EXPIRED after reading b');
});

test('a receipt does not stand in for the timestamp, or for the committed root', async (t) => {
  const { repo, run, dir, rootFile } = await start(t);
  repo.spoil('timestamp', 'expired');
  assert.equal(await run(['a/1']), 'EXPIRED after reading nothing');
  repo.publish();
  writeFiles(dir, { [rootFile]: new TestRepository().root() });
  assert.equal(await run(['a/1']), 'SIGNATURE_THRESHOLD after reading nothing');
});

test("damaged receipts, and another build's, are not believed", async (t) => {
  const { run, cache } = await start(t);
  const file = join(cache, 'receipts', readdirSync(join(cache, 'receipts'))[0]);
  const forged = readFileSync(file, 'utf8').slice(64).replaceAll('"length":3', '"length":4');
  for (const head of [readFileSync(file, 'utf8').slice(0, 64), digestOf('sha256', `0.0.1${forged}`)]) {
    writeFileSync(file, head + forged);
    assert.equal(await run(), '3,3,unsigned after reading a,b,first');
  }
});
