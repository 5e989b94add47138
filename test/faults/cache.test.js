import assert from 'node:assert/strict';
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { TestRepository } from 'tufguard/testing';
import { privateDir } from '../../dist/project/cache-dir.js';
import { Cache, metadataStore } from '../../dist/project/cache.js';
import { isolatedEnv, run, succeeded, tempDir, TOP, writeFiles } from '../support/process.js';
import { filesOf, hosted, install, machine, newClient, protectedProject } from '../testing/support.js';

const POSIX = { skip: process.platform === 'win32' && 'needs POSIX permissions and limits' };
const entriesIn = (dir) => fs.readdirSync(dir, { recursive: true }).map((name) => join(dir, name));
const filesIn = (dir) => entriesIn(dir).filter((path) => fs.statSync(path).isFile());

/** Kills an update at each of its changes to the cache in turn, and hands `check` a client on what is left. */
async function killAtEachWrite(repo, cache, check) {
  const files = filesOf(repo);
  for (let killAt = 0; ; killAt++) {
    const dir = tempDir();
    fs.cpSync(cache, dir, { recursive: true });
    const input = JSON.stringify({ dir, files, killAt });
    const result = await run(process.execPath, [join(TOP, 'test/faults/update-until-killed.js')], { input });
    if (result.signal !== 'SIGKILL') return succeeded(result) && killAt;
    await check(() => newClient(repo, { store: metadataStore(new Cache(dir, assert.fail), 'key') }));
  }
}

test('a kill at any cache write loses neither the next update nor rollback protection', POSIX, async () => {
  const repo = new TestRepository();
  const old = repo.published;
  const update = machine(repo.addTarget('a', 'one').publish());
  await update().refresh();
  const current = repo.addTarget('a', 'three').publish().published;
  const kills = await killAtEachWrite(repo, update.dir, async (client) => {
    repo.published = old;
    await assert.rejects(client().refresh(), { code: 'ROLLBACK' });
    repo.published = current;
    assert.equal((await client().find('a')).length, 5);
  });
  // The last four are those of pruning.
  assert.equal(kills, 12);
});

test('a kill at any cache write does not undo the recovery from a fast-forward attack', POSIX, async () => {
  const repo = new TestRepository().addTarget('a', 'one').spoil('timestamp', { versionOffset: 1000 });
  const update = machine(repo);
  await update().refresh();
  repo.rotate('snapshot').publish();
  assert.equal(await killAtEachWrite(repo, update.dir, async (client) => assert.ok(await client().find('a'))), 12);
});

test('stored versions never go backwards, and a slower install is not accused of a rollback', async () => {
  const repo = new TestRepository().addTarget('a', 'one').publish();
  const update = machine(repo);
  const old = repo.published;
  // This install's answers are held up while another sees a newer state.
  let release;
  const held = new Promise((resolve) => (release = resolve));
  const fetch = (...args) => held.then(() => repo.source.fetch(...args));
  const slow = update({ source: { url: '', fetch } }).refresh();
  repo.addTarget('a', 'three').publish();
  await update().refresh();
  repo.published = old;
  release();
  assert.equal((await slow).timestamp.version, 2);
  await assert.rejects(update().refresh(), { code: 'ROLLBACK' });
});

async function warmCache(t) {
  const repo = new TestRepository().rotate('root').addTarget('a', 'content').publish();
  const host = await hosted(t, repo);
  const dir = protectedProject(repo);
  const use = async (cache) => {
    const { guard, repository, output } = install(dir, host.url, { cache });
    t.after(() => guard.close());
    assert.equal(String(await repository.readStored('a', await repository.find('a'), 'index')), 'content');
    return output;
  };
  const cache = tempDir();
  await use(cache);
  return { host, dir, cache, use };
}

test('a cached file that is cut short, corrupt or not a file is fetched again and mended', async (t) => {
  const { host, cache, use } = await warmCache(t);
  const files = filesIn(cache);
  assert.equal(files.length, 5);
  for (const damage of [
    (file) => fs.truncateSync(file, 3),
    (file) => fs.writeFileSync(file, String(fs.readFileSync(file)).replace(/"version":|content/, '$&1')),
    (file) => (fs.rmSync(file), writeFiles(file, { inside: '' })),
  ]) {
    for (const file of files) {
      const sound = fs.readFileSync(file);
      damage(file);
      assert.deepEqual(await use(cache), []);
      assert.deepEqual(fs.readFileSync(file), sound);
    }
  }
  host.requests.length = 0;
  await use(cache);
  assert.equal(host.requests.length, 2);
});

test('a link in the cache is neither read nor written through', POSIX, async (t) => {
  const { host, cache, use } = await warmCache(t);
  for (const path of entriesIn(join(cache, 'v1'))) {
    const outside = tempDir();
    fs.renameSync(path, join(outside, 'moved'));
    fs.symlinkSync(join(outside, 'moved'), path);
    const state = () => filesIn(outside).map((file) => [file, fs.statSync(file).ino]);
    const before = state();
    host.requests.length = 0;
    assert.deepEqual(await use(cache), []);
    assert.ok(host.requests.length > 2 || path.includes('timestamp'), path);
    assert.ok(!fs.lstatSync(path).isSymbolicLink(), path);
    assert.deepEqual(state(), before);
  }
});

test('with a read-only home an install works from memory and warns once', POSIX, async (t) => {
  const { dir, use } = await warmCache(t);
  const home = tempDir();
  for (const folder of [dirname(home), dir]) fs.chmodSync(folder, 0o755);
  fs.chmodSync(home, 0o555);
  // Permissions do not bind root.
  const isRoot = process.geteuid() === 0;
  if (isRoot) process.seteuid(65534);
  try {
    const [warning, ...more] = await use(join(home, '.cache'));
    assert.match(warning, /cache cannot be written \(EACCES.*TUFGUARD_CACHE_DIR/);
    assert.deepEqual([more, fs.readdirSync(home)], [[], []]);
  } finally {
    if (isRoot) process.seteuid(0);
  }
});

test('without a writable cache, private files go to a temporary folder that nobody else can reach', POSIX, (t) => {
  const [temporary, before] = [writeFiles(tempDir(), { file: '' }), { ...process.env }];
  t.after(() => (process.env.TMPDIR = before.TMPDIR ?? ''));
  Object.assign(process.env, { TMPDIR: temporary, TUFGUARD_CACHE_DIR: join(temporary, 'file/cache') });
  const base = dirname(privateDir('x'));
  assert.deepEqual([dirname(base), fs.statSync(base).mode & 0o777], [temporary, 0o700]);
  fs.chmodSync(base, 0o777);
  assert.throws(() => privateDir('x'), { code: 'IO_FAILED' });
});

test(
  'on a full disk a small archive passes with a warning, a large one fails, and nothing is left',
  POSIX,
  async (t) => {
    const repo = new TestRepository().addTarget('small', 'content').addTarget('large', Buffer.alloc(5e6)).publish();
    const host = await hosted(t, repo);
    const home = tempDir();
    const options = { cwd: protectedProject(repo), env: isolatedEnv(home, { TMPDIR: home }) };
    const fetch = async (path) => {
      // With no room for any file, each write fails in the kernel.
      const args = [
        '-c',
        'ulimit -f 0; exec "$@"',
        'sh',
        process.execPath,
        join(TOP, 'test/faults/fetch.js'),
        host.url,
        path,
      ];
      const { stdout, stderr } = succeeded(await run('sh', args, options));
      assert.equal(stderr.match(/cache cannot be written/g).length, 1);
      assert.deepEqual(filesIn(home), []);
      return JSON.parse(stdout);
    };
    assert.equal((await fetch('small')).length, 7);
    const { error, length } = await fetch('large');
    assert.deepEqual([error.code, length], ['IO_FAILED', 0]);
    assert.match(error.hint, /disk has room/);
  },
);
