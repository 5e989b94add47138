// Yarn 1, Bun and Deno: what works without the proxy gateway works behind it, and programs do not see it.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { issueCertificates } from '../../dist/install/gateway/certificate.js';
import { succeeded } from '../support/process.js';
import { tarball } from '../support/tarball.js';
import { managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';

for (const id of managerIds('yarn1', 'bun')) {
  test(`${id}: install scripts have the user's proxy settings and none of ours`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app({ scripts: { postinstall: 'env > seen' } });
    const env = { NO_PROXY: "it's.test,127.0.0.1", NODE_OPTIONS: '--no-deprecation' };
    world.assertInstalled(app, await app.run(['install'], { env }));
    const seen = app
      .read('seen')
      .split('\n')
      .filter((line) => !/^(npm_package_|npm_config_argv|npm_lifecycle_script)/.test(line));
    const telling =
      /^(\w*_proxy|\w*cafile|\w*_mirror|NODE_OPTIONS|NODE_EXTRA\w+|BUN_(CONFIG|INSTALL|MANIFEST)\w+|YARN_IGNORE_PATH|TUFGUARD_(ACTIVE|BUN))=/i;
    assert.deepEqual(seen.filter((line) => telling.test(line)).sort(), [
      'NODE_OPTIONS=--no-deprecation',
      `NO_PROXY=${env.NO_PROXY}`,
    ]);
  });
}

const LOCAL_FILES = {
  'packages/a/package.json': {
    name: 'a',
    version: '1.0.0',
    dependencies: {
      b: '1.0.0',
      folder: 'file:./vendor/folder',
      above: 'file:../../above',
      packed: 'file:./vendor/packed.tgz',
    },
  },
  'packages/b/package.json': { name: 'b', version: '1.0.0' },
  'packages/a/vendor/folder/package.json': {
    name: 'folder',
    version: '1.0.0',
    dependencies: { inner: 'file:./inner' },
  },
  'packages/a/vendor/folder/inner/package.json': { name: 'inner', version: '1.0.0' },
  'packages/a/vendor/packed.tgz': tarball({ name: 'packed', version: '1.0.0' }, {}),
  'above/package.json': { name: 'above', version: '1.0.0' },
};

for (const id of managerIds('yarn1', 'bun')) {
  for (const lockfile of id === 'bun' ? ['bun.lock', 'bun.lockb'] : ['yarn.lock']) {
    test(`${id}: ${lockfile} may hold workspaces, and paths that start from a member`, async (t) => {
      const world = await World.start(t, id);
      const binary = lockfile === 'bun.lockb' && { 'bunfig.toml': '[install]\nsaveTextLockfile = false\n' };
      const app = world.unprotectedApp({ workspaces: ['packages/*'] }, { files: { ...LOCAL_FILES, ...binary } });
      succeeded(await app.plain());
      assert.ok(app.has(lockfile));
      const clone = (await app.protect(world.registry)).clone();
      world.assertInstalled(clone, await clone.run(app.manager.frozen));
      world.registry.revoke(LEAF, '1.0.0');
      world.assertRefused(clone, await clone.run(app.manager.frozen), 'UNSIGNED');
    });
  }
}

for (const id of managerIds('bun')) {
  test(`${id}: --lockfile-only works plain and wrapped, and leaves the tree alone`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app({}, { files: { 'node_modules/stray/index.js': '' } });
    succeeded(await app.plain(['install', '--lockfile-only']));
    assert.match(succeeded(await app.run(['install', '--lockfile-only'])).output, /2 packages passed the lock gate/);
    assert.ok(app.has('node_modules/stray') && !app.has('node_modules/top'));
    const inheriting = await app.plain(['install'], { env: { TUFGUARD_ACTIVE: app.dir } });
    assert.match(inheriting.output, /UNVERIFIED_INSTALL/);
  });

  test(`${id}: auto-install is verified where no bunfig.toml turns it off`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app({}, { files: { 'main.js': `console.log(require('${LEAF}'));` } });
    app.remove('bunfig.toml');
    const victim = app.clone();
    assert.equal(succeeded(await app.run(['main.js'])).stdout, `honest ${LEAF}@1.0.0\n`);
    world.registry.replace(LEAF, '1.0.0', world.evilArchive());
    world.assertRefused(victim, await victim.run(['main.js']), 'ARCHIVE_MISMATCH');
  });
}

const ECHOING = {
  yarn1: [
    ['--ignore-engines', 'echo', 'add', 'x'],
    ['--no-progress', '--prod', 'true', 'run', 'echo', 'add', 'x'],
    ['workspace', 'a', 'echo', 'add', 'x'],
  ],
  bun: [
    ['--smol', 'cli.js', 'add', 'x'],
    ['--no-warnings', 'run', 'echo', 'add', 'x'],
  ],
  deno: [
    ['--no-prompt', 'cli.js', 'add', 'x'],
    ['run', '--seed', '1', 'cli.js', 'add', 'x', '--cert', 'c'],
    ['task', 'echo', 'add', 'x'],
  ],
};

for (const id of managerIds(...Object.keys(ECHOING))) {
  test(`${id}: a script gets its own arguments and needs no registry, whichever flags come first`, async (t) => {
    const world = await World.start(t, id);
    const scripts = { echo: 'echo got' };
    const files = {
      'cli.js': "console.log('got', ...process.argv.slice(2));",
      'a/package.json': { name: 'a', version: '1.0.0', scripts },
    };
    const app = await world.app({ scripts, workspaces: ['a'], dependencies: {} }, { files });
    await world.registry.host.close();
    for (const args of ECHOING[id])
      assert.ok(
        succeeded(await app.run(args))
          .stdout.split('\n')
          .includes(`got ${args.slice(args.indexOf('add')).join(' ')}`),
      );
  });
}

for (const id of managerIds('deno')) {
  test(`${id}: a program keeps its localStorage and NO_PROXY, and ALL_PROXY does not lead past the gateway`, async (t) => {
    const world = await World.start(t, id);
    const main =
      'localStorage.runs = Number(localStorage.runs ?? 0) + 1; console.log(localStorage.runs, process.env.NO_PROXY, process.env.HTTPS_PROXY);';
    const app = await world.app({}, { files: { 'main.js': main } });
    const env = { NO_PROXY: 'db.corp.test,127.0.0.0/8' };
    assert.equal(succeeded(await app.plain(['run', '-E', 'main.js'], { env })).stdout, `1 ${env.NO_PROXY} undefined\n`);
    assert.equal(succeeded(await app.run(['run', '-E', 'main.js'], { env })).stdout, `2 ${env.NO_PROXY} undefined\n`);
    const fetching = await app.run(['run', '-E', '--node-modules-dir=none', 'main.js'], { env });
    assert.equal(succeeded(fetching).stdout, '3 db.corp.test undefined\n');

    // Nothing listens on port 1. The gateway heeds NO_PROXY, and Deno would not get to.
    const result = await app.run(['install'], { env: { ...env, ALL_PROXY: 'http://127.0.0.1:1' } });
    world.assertInstalled(app, result);
  });

  test(`${id}: scripts and tasks have the user's proxy settings, unless they call Deno`, async (t) => {
    const world = await World.start(t, id);
    const scripts = { postinstall: 'env > seen', fetch: `deno eval --node-modules-dir=none "import 'npm:${LEAF}'"` };
    const app = await world.app({ scripts }, { files: { 'deno.json': { allowScripts: true } } });
    const env = { NO_PROXY: '127.0.0.1' };
    const victim = app.clone();
    for (const args of [['add', '-D', 'npm:top'], ['ci'], ['task', 'postinstall']]) {
      app.remove('seen');
      const result = succeeded(await app.tufguard(['deno', ...args], { env }));
      assert.deepEqual(app.read('seen').match(/^(\w*_proxy|DENO_CERT|NODE_EXTRA\w+)=.*/gim), ['NO_PROXY=127.0.0.1']);
      assert.equal(world.scriptRan('honest'), args[0] !== 'task');
      assert.doesNotMatch(result.output, /Ignored build scripts/);
      if (args[0] !== 'task') world.assertInstalled(app, result);
    }
    world.registry.replace(LEAF, '1.0.0', world.evilArchive());
    world.assertRefused(victim, await victim.run(['task', 'fetch'], { env }), 'ARCHIVE_MISMATCH');
  });
}

for (const id of managerIds('pnpm12', 'bun', 'deno')) {
  test(`${id}: a private authority in SSL_CERT_FILE is trusted`, async (t) => {
    const { ca, ...tls } = issueCertificates(['127.0.0.1']);
    const world = await World.start(t, id, { tls });
    const app = await world.app({}, { files: { 'ca.pem': ca } });
    const env = { npm_config_fetch_retries: '0' };
    assert.match((await app.run(['install'], { env })).output, /certificate/i);
    world.assertInstalled(app, await app.run(['install'], { env: { SSL_CERT_FILE: join(app.dir, 'ca.pem') } }));
  });
}

const UNCHECKED_TLS = {
  bun: [['install'], { env: { NODE_TLS_REJECT_UNAUTHORIZED: '0' } }],
  deno: [['install', '--unsafely-ignore-certificate-errors']],
};

for (const id of managerIds(...Object.keys(UNCHECKED_TLS))) {
  test(`${id}: the manager's own switch turns off the check of certificates, and not that of archives`, async (t) => {
    const { key, cert } = issueCertificates(['127.0.0.1']);
    const world = await World.start(t, id, { tls: { key, cert } });
    const app = await world.app();
    const victim = app.clone();
    world.assertInstalled(app, await app.run(...UNCHECKED_TLS[id]));
    if (id === 'deno') {
      const ignoring = (hosts) => app.run(['install', `--unsafely-ignore-certificate-errors=${hosts}`]);
      assert.match((await ignoring('localhost')).stderr, /tufguard: [^]*certificate/);
      world.assertInstalled(app, await ignoring('localhost,127.0.0.1'));
    }
    world.registry.replace(LEAF, '1.0.0', world.evilArchive());
    world.assertRefused(victim, await victim.run(...UNCHECKED_TLS[id]), 'ARCHIVE_MISMATCH');
  });
}
