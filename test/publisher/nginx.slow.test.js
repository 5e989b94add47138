import assert from 'node:assert/strict';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { Upstream } from '../../dist/publisher/mirror/upstream.js';
import { managerEnv, MANAGERS } from '../support/managers.js';
import { needs, run, succeeded, tempDir, TOP, tufguard, which, writeFiles } from '../support/process.js';
import { archiveOf, init, pack, passphrase } from './support.js';

const NGINX = which('nginx');
const options = needs('nginx-light', NGINX);

/** Runs nginx with the lines that the operator's guide gives. */
async function host(t, dir) {
  const probe = createServer();
  await new Promise((resolve) => probe.listen(0, '127.0.0.1', resolve));
  const { port } = probe.address();
  await new Promise((resolve) => probe.close(resolve));
  const [, lines] = /```nginx\n(.*?)```/s.exec(readFileSync(join(TOP, 'docs/operations.md'), 'utf8'));
  const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${name};`);
  const prefix = writeFiles(tempDir('nginx'), {
    'nginx.conf': `daemon off; master_process off; pid nginx.pid; events {}
      http { access_log off; ${paths.join(' ')} server { listen 127.0.0.1:${port}; ${lines.replace('/srv/registry', dir)} } }`,
  });
  const nginx = run(NGINX, ['-p', prefix, '-c', 'nginx.conf', '-e', 'stderr'], { timeout: 600_000 });
  t.after(() => nginx.child.kill() && nginx);
  const url = `http://127.0.0.1:${port}/`;
  while (!(await fetch(url).catch(() => false))) {
    if (nginx.child.exitCode !== null) succeeded(await nginx);
    await sleep(50);
  }
  return url;
}

test("the guide's nginx lines set the cache headers, and serve clients without tufguard", options, async (t) => {
  const { dir, publisher } = await init();
  await publisher.add([pack('@acme/app', '1.0.0', { dependencies: { leaf: '1' } }), pack('leaf')]);
  await publisher.publish();
  const url = await host(t, dir);
  const answer = async (path) => {
    const { status, headers } = await fetch(url + path);
    return `${status} ${headers.get('cache-control')}`;
  };
  const forever = '200 max-age=31536000, immutable';
  const paths = [
    '-/tuf/timestamp.json',
    '-/tuf/2.root.json',
    '-/tuf/2.snapshot.json',
    archiveOf('leaf'),
    `-/tuf/targets/leaf/-/${'0'.repeat(64)}.leaf-1.0.0.tgz`,
    '-/tuf/3.snapshot.json',
  ];
  assert.deepEqual(await Promise.all(paths.map(answer)), [
    '200 no-cache',
    '404 no-cache',
    forever,
    forever,
    forever,
    '404 null',
  ]);

  const cwd = writeFiles(tempDir('app'), { 'package.json': {}, ...MANAGERS.npm11.files });
  const env = managerEnv(MANAGERS.npm11, tempDir('home'));
  succeeded(await run('npm', ['install', '@acme/app', '--registry', url], { cwd, env }));
  assert.ok(existsSync(join(cwd, 'node_modules/leaf/package.json')));
});

test("this project's own lockfile is mirrored, and installed under protection from nginx", options, async (t) => {
  const upstream = new Upstream(TOP, undefined);
  const failure = await upstream.index('ini').then(
    () => undefined,
    (error) => error,
  );
  await upstream.close();
  if (failure && !process.env.CI) return t.skip(`needs the npm registry (${failure.code})`);

  const { dir } = await init();
  const args = ['repo', 'mirror', '--lockfile', 'package-lock.json', '--repo', dir, '--json'];
  const mirrored = await tufguard(args, { cwd: TOP, env: { ...process.env, TUFGUARD_PASSPHRASE: passphrase() } });
  const lockfile = readFileSync(join(TOP, 'package-lock.json'), 'utf8');
  const locked = Object.entries(JSON.parse(lockfile).packages).flatMap(([path, { name = path
        .split('node_modules/')
        .at(-1), version, inBundle }]) => (path && !inBundle ? `${name}@${version}` : []));
  assert.deepEqual(JSON.parse(succeeded(mirrored).stdout).added, [...new Set(locked)].sort());

  const url = await host(t, dir);
  const manifest = { ...JSON.parse(readFileSync(join(TOP, 'package.json'), 'utf8')), scripts: undefined };
  const cwd = writeFiles(tempDir('app'), {
    'package.json': manifest,
    'package-lock.json': lockfile,
    ...MANAGERS.npm11.files,
  });
  const inProject = (...words) => tufguard(words, { cwd, env: managerEnv(MANAGERS.npm11, tempDir('home')) });
  succeeded(await inProject('protect', url, '--root', join(dir, 'public/-/tuf/1.root.json')));
  const { output } = succeeded(await inProject('npm', 'ci', '--ignore-scripts'));
  assert.match(output, /tufguard: \d{3} packages verified/);
  const { version } = JSON.parse(readFileSync(join(cwd, 'node_modules/semver/package.json'), 'utf8'));

  rmSync(join(cwd, 'node_modules'), { recursive: true });
  writeFileSync(join(dir, 'public', archiveOf('semver', version)), pack('semver', version));
  const refused = await inProject('npm', 'ci', '--ignore-scripts', '--omit=dev');
  assert.notEqual(refused.code, 0);
  assert.match(refused.output, /refused semver@.*ARCHIVE_MISMATCH/);
});
