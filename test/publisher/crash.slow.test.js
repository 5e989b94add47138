import assert from 'node:assert/strict';
import { cpSync, mkdirSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { tempDir } from '../support/process.js';
import { intercepting, stopAt } from './fail-writes.js';
import {
  archiveOf,
  commitAll,
  contentsOf,
  create,
  Follower,
  init,
  pack,
  release,
  releases,
  repo,
  saved,
  view,
} from './support.js';

function copyOf(dir) {
  const copy = tempDir('copy');
  cpSync(dir, copy, { recursive: true });
  return copy;
}

/** Whether a client sees the state after "add new, revoke p0". It must see all of that or none. */
async function seesChange(follower) {
  const { read, index } = await follower.update();
  const signs = [
    await read(archiveOf('new')),
    await index('new'),
    !(await read(archiveOf('p0'))),
    !(await index('p0')).versions['1.0.0'],
  ];
  assert.equal(new Set(signs.map(Boolean)).size, 1);
  return Boolean(signs[0]);
}

const base = await create({ binSize: 4 });
await base.commit(await releases(2));
const earlier = new Follower(base.dir);
await earlier.update();
const change = [await release('new'), { type: 'revoke', name: 'p0', version: '1.0.0' }];
const rotations = Object.keys(base.top).map((role) => ({
  type: 'rotate',
  role,
  addKeys: [base.keys.make()],
  replaceKeys: true,
}));

test('a publish that dies at any write leaves a valid repository, and can be run again', async () => {
  const seen = new Set();
  for (let n = 0; ; n++) {
    const dir = copyOf(base.dir);
    const publish = () => commitAll(base.open(base.keys, dir), [...change, ...rotations]);
    if (!(await stopAt(n, publish))) break;
    const follower = earlier.clone(dir);
    seen.add(await seesChange(follower));
    await seesChange(new Follower(dir));
    await publish();
    assert.ok(await seesChange(follower), `after write ${n}`);
    assert.deepEqual(readdirSync(join(dir, 'journal')), ['head']);
  }
  assert.deepEqual([...seen], [false, true]);
});

test('a publisher that is held up at any write loses no release, and undoes nobody else', async () => {
  const others = [await release('other'), await release('new', '2.0.0')];
  for (let n = 0; ; n++) {
    const dir = copyOf(base.dir);
    const slow = await stopAt(n, () => commitAll(base.open(base.keys, dir), change));
    if (!slow) break;
    await commitAll(base.open(base.keys, dir), others);
    const follower = earlier.clone(dir);
    await follower.update();
    await slow.resume();
    const { read, index } = await follower.update();
    assert.ok((await read(archiveOf('other'))) && !(await read(archiveOf('p0'))), `at write ${n}`);
    assert.deepEqual(Object.keys((await index('new')).versions).sort(), ['1.0.0', '2.0.0']);
  }
});

test('a full disk or a folder in the way changes nothing', async () => {
  const dir = copyOf(base.dir);
  const before = contentsOf(dir);
  const publish = () => commitAll(base.open(base.keys, dir), change);
  const full = Object.assign(new Error('no space left on device'), { code: 'ENOSPC' });
  const fill = (proceed, name, [path]) =>
    name === 'open' && path.endsWith('steps.json') ? Promise.reject(full) : proceed();
  await assert.rejects(intercepting(fill, publish), full);
  mkdirSync(join(dir, 'public', archiveOf('new')), { recursive: true });
  await assert.rejects(publish(), { code: 'IO_FAILED' });
  assert.deepEqual(contentsOf(dir), before);
});

test('publishers that start together lose no release', async () => {
  const dir = copyOf(base.dir);
  const versions = Array.from({ length: 8 }, (_, i) => `1.0.${i}`);
  await Promise.all(
    versions.map(async (version) => commitAll(base.open(base.keys, dir), [await release('shared', version)])),
  );
  assert.deepEqual(Object.keys((await (await view(dir)).index('shared')).versions).sort(), versions);
});

test('real processes: killed publishes and simultaneous ones publish each staged change once', async () => {
  const { dir, publisher } = await init();
  await publisher.add(pack('p0'));
  await publisher.publish();
  await publisher.add(pack('new'));
  await publisher.remove('p0', '1.0.0');
  const follower = new Follower(dir);
  for (const at of ['0', '3']) {
    const env = { KILL_AT: at, NODE_OPTIONS: `--import=${new URL('fail-writes.js', import.meta.url)}` };
    assert.equal((await repo(dir, ['publish'], env)).signal, 'SIGKILL');
    assert.equal(await seesChange(follower), false);
  }
  const names = ['a', 'b', 'c'];
  const addAndPublish = async (name) => {
    for (const args of [['add', saved(`${name}.tgz`, pack(name))], ['publish']]) {
      const { code, output } = await repo(dir, args);
      assert.equal(code, 0, output);
    }
  };
  await Promise.all(names.map(addAndPublish));
  assert.ok(await seesChange(follower));
  for (const name of names) assert.ok(await (await follower.update()).read(archiveOf(name)));
  assert.deepEqual((await publisher.status()).staged, []);
});
