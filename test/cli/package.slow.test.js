// tufguard as its users get it: installed outside the checkout, from a tarball and from git.
import assert from 'node:assert/strict';
import { cpSync, existsSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { serve } from '../../dist/testing/index.js';
import { needs, run, succeeded, tempDir, TOP, which, writeFiles } from '../support/process.js';
import { tarball } from '../support/tarball.js';
import { App } from '../support/world.js';

// The machine's own npm configuration, for tufguard's dependencies, without the variables of `npm test`.
const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^npm_(config_local_prefix|package_|lifecycle_|command)/.test(name)),
);
const npm = async (cwd, ...args) =>
  succeeded(await run('npm', [...args, '--prefer-offline', '--no-audit', '--no-fund'], { cwd, env, timeout: 600_000 }));

function checkout() {
  const dir = tempDir('checkout');
  const left = ['.git', 'dist', 'node_modules', 'test', 'bench'];
  for (const name of readdirSync(TOP).filter((entry) => !left.includes(entry)))
    cpSync(join(TOP, name), join(dir, name), { recursive: true });
  return dir;
}

async function doesTheMainJob(t, spec) {
  const home = writeFiles(tempDir('user'), {
    'package.json': {},
    'leaf.tgz': tarball({ name: 'leaf', version: '1.0.0' }, { 'index.js': "module.exports = 'honest';" }),
  });
  await npm(home, 'install', spec, '--allow-git=all');
  assert.ok(existsSync(join(home, 'node_modules/tufguard/dist/index.d.ts')));
  assert.ok(existsSync(join(home, 'node_modules/tufguard/deploy/alerts.yml')));
  const exported =
    "for (const entry of ['', '/publisher', '/testing']) if (Object.keys(await import('tufguard' + entry)).length === 0) process.exit(1);";
  succeeded(await run(process.execPath, ['--input-type=module', '-e', exported], { cwd: home }));

  const cli = join(home, 'node_modules/.bin/tufguard');
  const host = await serve();
  t.after(() => host.close());
  host.route(/./, (request, response, next) => {
    const file = join(home, 'repo/public', decodeURIComponent(request.url));
    return existsSync(file) ? response.end(readFileSync(file)) : next();
  });
  const app = App.create('pnpm12', { default: host.url }, { dependencies: { leaf: '1.0.0' } });
  for (const args of [['init'], ['add', join(home, 'leaf.tgz')], ['publish']]) {
    succeeded(
      await app.exec(cli, ['repo', ...args, '--repo', join(home, 'repo')], {
        env: { TUFGUARD_PASSPHRASE: 'throwaway' },
      }),
    );
  }
  succeeded(await app.exec(cli, ['protect', host.url, '--root', join(home, 'repo/public/-/tuf/1.root.json')]));
  const victim = app.clone();
  succeeded(await app.run());
  assert.equal(app.installed('leaf'), 'honest');
  host.route('leaf/-/leaf-1.0.0.tgz', tarball({ name: 'leaf', version: '1.0.0' }));
  assert.match((await victim.run()).output, /refused leaf@1\.0\.0 \(ARCHIVE_MISMATCH\)/);
}

test('installed from a packed tarball, it does the main job', async (t) => {
  const dir = checkout();
  symlinkSync(join(TOP, 'node_modules'), join(dir, 'node_modules'));
  await npm(dir, 'pack');
  await doesTheMainJob(
    t,
    join(
      dir,
      readdirSync(dir).find((name) => name.endsWith('.tgz')),
    ),
  );
});

test('installed from a git URL, it does the main job', needs('git', which('git')), async (t) => {
  const dir = checkout();
  for (const args of [
    ['init', '-q'],
    ['add', '.'],
    ['-c', 'user.name=test', '-c', 'user.email=test@example.com', 'commit', '-qm', 'one'],
  ]) {
    succeeded(await run('git', args, { cwd: dir }));
  }
  await doesTheMainJob(t, `git+file://${dir}`);
});
