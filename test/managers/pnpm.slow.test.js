import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { describe, test } from 'node:test';
import { succeeded } from '../support/process.js';
import { archivePath } from '../support/registry.js';
import { App, managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';

for (const id of managerIds('pnpm10', 'pnpm11', 'pnpm12')) {
  describe(id, () => {
    test('an existing lockfile stays usable frozen, and fetch is verified, also from a warm store', async (t) => {
      const world = await World.start(t, id);
      const app = world.unprotectedApp();
      succeeded(await app.run());
      await app.protect(world.registry);
      const clone = app.clone();
      succeeded(await clone.run(['fetch']));
      world.assertInstalled(
        clone,
        await clone.run(['install', '--offline', '--frozen-lockfile', '--config.confirmModulesPurge=false']),
      );

      world.registry.revoke(LEAF, '1.0.0');
      const warm = app.clone(clone.home);
      world.assertRefused(warm, await warm.run(['fetch']), 'UNSIGNED');
      assert.ok(!warm.has('node_modules/.pnpm/@acme+leaf@1.0.0'));
      // With node_modules up to date, pnpm has a shortcut that must not skip the gate.
      world.assertRefused(clone, await clone.run(), 'UNSIGNED');
    });

    test('resolving again over cached indexes gives the same lockfile, offline too', async (t) => {
      const world = await World.start(t, id);
      const app = await world.app({ dependencies: { '@acme/leaf': '1.0.0' } });
      succeeded(await app.run());
      const { lockfile } = app;
      for (const flags of [[], ['--offline']]) {
        app.remove('node_modules', 'pnpm-lock.yaml');
        world.assertInstalled(app, await app.run(['install', ...flags]));
        assert.equal(app.lockfile, lockfile);
      }
    });

    test('protecting an installed project keeps its versions, and a script then starts no install', async (t) => {
      const world = await World.start(t, id);
      const { url, host } = world.registry;
      const app = App.create(
        id,
        { default: url, '@acme': url },
        { dependencies: { [LEAF]: '^1.0.0' }, scripts: { hello: 'echo hello' } },
      );
      succeeded(await app.run());
      world.addLeaf('1.1.0');
      await app.protect(world.registry);
      world.assertInstalled(app, await app.run(), '1.0.0');
      if (id !== 'pnpm10')
        assert.doesNotMatch(app.read('node_modules/.pnpm-workspace-state-v1.json'), /:\d+\/\w{32}\//);
      host.requests.length = 0;
      assert.doesNotMatch(succeeded(await app.run(['run', 'hello'])).output, /WARN|up to date|tufguard:/);
      assert.deepEqual(host.requests, []);
    });

    test("the project's own pnpmfile keeps working", async (t) => {
      const world = await World.start(t, id);
      world.addLeaf('1.1.0');
      const hook =
        "module.exports.hooks = { readPackage: (p) => (p.name === 'app' ? { ...p, dependencies: { '@acme/leaf': '1.0.0' } } : p) };\n";
      const app = await world.app({}, { files: { '.pnpmfile.cjs': hook } });
      world.assertInstalled(app, await app.run(), '1.0.0');
    });

    test('a warm store does not let a newly resolved version past the policy', async (t) => {
      const world = await World.start(t, id);
      world.addEvilLeaf('1.0.1');
      const other = world.unprotectedApp();
      succeeded(await other.run());
      assert.ok(world.scriptRan('evil'));
      const app = await world.app({}, { home: other.home });
      app.configure({ policy: [{ pattern: LEAF, signedBy: ['security'] }] });
      world.assertRefused(app, await app.run(), 'SIGNER_MISSING');
    });

    test('--ignore-pnpmfile is not covered, and the wrapper refuses it', async (t) => {
      const world = await World.start(t, id);
      const app = await world.app();
      world.registry.replace(LEAF, '1.0.0', world.evilArchive());
      for (const args of [
        ['install', '--ignore-pnpmfile'],
        ['install', '--ignore-workspace'],
        ['add', '-g', 'top'],
        ['dlx', 'top'],
      ]) {
        assert.match((await app.tufguard(['pnpm', ...args])).stderr, /UNVERIFIED_INSTALL/);
      }
      world.assertNothingBad(app);
      succeeded(await app.run(['install', '--ignore-pnpmfile']));
      assert.ok(world.scriptRan('evil'));
    });

    test(
      'the gateway answers no stranger, and an install fails if it dies',
      { skip: process.platform !== 'linux' && 'reads /proc' },
      async (t) => {
        const world = await World.start(t, id);
        const app = await world.app();
        const { reached, release } = hold(world);
        const install = app.run();
        await reached;
        const gateway = gatewayOf(app);
        const answer = await fetch(`http://127.0.0.1:${gateway.port}/${'0'.repeat(32)}/top`);
        assert.equal(answer.status, 403);
        process.kill(gateway.pid, 'SIGKILL');
        release();
        // pnpm may have been sent to the registry for the signed archive already, but can run nothing.
        const { code, output } = await install;
        assert.notEqual(code, 0);
        assert.doesNotMatch(output, /packages verified/);
        assert.ok(!world.scriptRan('honest'));
      },
    );

    test(
      'the gateway ends with a pnpm that is killed',
      { skip: process.platform !== 'linux' && 'reads /proc' },
      async (t) => {
        const world = await World.start(t, id);
        const app = await world.app();
        const { reached } = hold(world);
        const install = app.run();
        await reached;
        const { port } = gatewayOf(app);
        install.child.kill('SIGKILL');
        // The gateway shares pnpm's standard error, so this waits for both.
        await install;
        await assert.rejects(fetch(`http://127.0.0.1:${port}/`));
      },
    );
  });
}

for (const id of managerIds('pnpm11', 'pnpm12')) {
  test(`${id}: --registry would override the hook, and is refused`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    const result = await app.run(['install', '--registry', world.registry.url]);
    assert.notEqual(result.code, 0);
    assert.match(result.output, /MANAGER_UNSUPPORTED/);
  });
}

/** Keeps the leaf's archive waiting. */
function hold(world) {
  let release;
  const released = new Promise((resolve) => (release = resolve));
  const reached = new Promise((resolve) =>
    world.registry.host.route(
      archivePath(LEAF, '1.0.0'),
      (request, response, next) => (resolve(), void released.then(next)),
    ),
  );
  return { reached, release };
}

function gatewayOf(app) {
  const folder = `${app.env.TUFGUARD_CACHE_DIR}/v1/pnpm`;
  const port = parseInt(
    readFileSync(`${folder}/${readdirSync(folder).find((name) => name.startsWith('project-'))}`, 'utf8'),
  );
  const commandOf = (pid) => {
    try {
      return readFileSync(`/proc/${pid}/cmdline`, 'utf8');
    } catch {
      return '';
    }
  };
  return {
    port,
    pid: Number(
      readdirSync('/proc').find((pid) => commandOf(pid).includes(`${app.dir}/.pki/tufguard/pnpm.cjs\0pnpm-gateway`)),
    ),
  };
}
