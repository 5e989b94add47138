// bun.lockb is the user's file, and is blanked in part while Bun runs.
import assert from 'node:assert/strict';
import { chmodSync, existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout } from 'node:timers/promises';
import { readBinaryLock } from '../../dist/lockfiles/bun-binary.js';
import { readBunLocks } from '../../dist/lockfiles/bun.js';
import { succeeded, tempDir } from '../support/process.js';
import { tarball } from '../support/tarball.js';
import { managerIds, World } from '../support/world.js';

const BINARY = { 'bunfig.toml': '[install]\nsaveTextLockfile = false\n' };
const bytesOf = (app) => readFileSync(join(app.dir, 'bun.lockb'));

/** Starts a frozen install, and returns once it is about to run Bun, which it does on `go()`. */
async function paused(t, app) {
  const dir = tempDir('pause');
  const wait = `touch ${dir}/ready; until [ -e ${dir}/go ] || [ ! -e ${dir} ]; do sleep 0.05; done`;
  const script = `#!/bin/sh\nif [ "$1" = install ]; then ${wait}; fi\nexec ${app.manager.programs.bun} "$@"\n`;
  writeFileSync(join(dir, 'bun'), script, { mode: 0o755 });
  const running = app.run(app.manager.frozen, { env: { PATH: `${dir}:${app.env.PATH}` } });
  const go = () => (writeFileSync(join(dir, 'go'), ''), running);
  t.after(go);
  while (!existsSync(join(dir, 'ready')) && running.child.exitCode === null) await setTimeout(20);
  return { child: running.child, go };
}

for (const id of managerIds('bun')) {
  test(`${id}: bun.lockb stays blank for every install, and is put back after the last`, async (t) => {
    const world = await World.start(t, id);
    const near = tarball({ name: 'near', version: '1.0.0', scripts: { postinstall: '>~/own' } });
    const manifest = { dependencies: { near: 'file:./near.tgz' }, trustedDependencies: ['near'] };
    const app = await world.app(manifest, { files: { ...BINARY, 'near.tgz': near } });
    succeeded(await app.plain(['install', '--lockfile-only']));
    const bytes = bytesOf(app);
    bytes.write('>~/evil\0', readBinaryLock(bytes).packages[1].scriptsAt[0] + 16);
    app.write({ 'bun.lockb': bytes });
    const { ino } = statSync(join(app.dir, 'bun.lockb'));

    await t.test('twice at once', async () => {
      const [first, second] = [await paused(t, app), await paused(t, app)];
      succeeded(await first.go());
      app.remove('node_modules');
      succeeded(await second.go());
      assert.deepEqual([existsSync(join(app.home, 'own')), existsSync(join(app.home, 'evil'))], [true, false]);
      assert.deepEqual(bytesOf(app), bytes);
    });

    await t.test('interrupted', async () => {
      const { child, go } = await paused(t, app);
      child.kill('SIGTERM');
      await new Promise((resolve) => child.once('exit', resolve));
      assert.notEqual((await go()).code, 0);
      assert.deepEqual(bytesOf(app), bytes);
    });

    await t.test('killed, and mended by the next', async () => {
      const { child, go } = await paused(t, app);
      child.kill('SIGKILL');
      await go();
      assert.notDeepEqual(bytesOf(app), bytes);
      succeeded(await app.run(app.manager.frozen));
      assert.deepEqual(bytesOf(app), bytes);
      assert.equal(statSync(join(app.dir, 'bun.lockb')).ino, ino, 'a mounted file cannot be replaced');
    });
  });

  test(`${id}: a read-only bun.lockb is refused for a folder's old script, until it is brought up to date`, async (t) => {
    const world = await World.start(t, id);
    const folder = (mark) => ({ 'f/package.json': { name: 'f', scripts: { postinstall: `>~/${mark}` } } });
    const dependencies = { f: 'file:./f', near: 'file:./near.tgz' };
    const near = tarball({ name: 'near', version: '1.0.0', scripts: { postinstall: 'true' } });
    const files = { ...BINARY, ...folder('old'), 'near.tgz': near };
    const app = await world.app({ dependencies, trustedDependencies: ['f'] }, { files });
    succeeded(await app.plain(['install', '--lockfile-only']));
    app.write(folder('new'));
    const readOnly = async () => {
      chmodSync(join(app.dir, 'bun.lockb'), 0o444);
      // Root writes to any file unless it gives that up.
      const asUser = process.getuid() === 0 ? ['setpriv', '--bounding-set=-dac_override'] : [];
      const result = await app.exec('env', [...asUser, 'tufguard', 'bun', ...app.manager.frozen]);
      chmodSync(join(app.dir, 'bun.lockb'), 0o644);
      return result;
    };
    assert.match((await readOnly()).output, /LOCKFILE_INVALID[^]*bun install --lockfile-only/);
    succeeded(await app.run(['install', '--lockfile-only']));
    const result = await readOnly();
    succeeded(result);
    assert.match(result.output, /bun.lockb is read-only/);
    assert.deepEqual([existsSync(join(app.home, 'new')), existsSync(join(app.home, 'old'))], [true, false]);
  });

  for (const [file, files] of Object.entries({ 'bun.lock': {}, 'bun.lockb': BINARY }))
    test(`${id}: ${file} may list a workspace that a copy lacks, unless something needs it`, async (t) => {
      const world = await World.start(t, id);
      const members = {
        'packages/a/package.json': { name: 'a', dependencies: { b: 'workspace:*' }, scripts: { postinstall: 'true' } },
        'packages/b/package.json': { name: 'b' },
      };
      const app = await world.app({ workspaces: ['packages/*'] }, { files: { ...files, ...members } });
      succeeded(await app.plain(['install', '--lockfile-only']));
      app.remove('packages/b');
      assert.ok(readBunLocks(app.dir)[0].entries.some(({ name }) => name === 'b'));
      app.remove('packages/a');
      world.assertInstalled(app, await app.run(app.manager.frozen));
    });
}
