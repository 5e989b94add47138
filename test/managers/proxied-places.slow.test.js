// Yarn 1, Bun and Deno: we check the folder and the lockfile that the manager uses, and all that can feed it.
import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { succeeded, writeFiles } from '../support/process.js';
import { Registry } from '../support/registry.js';
import { managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';
const NEEDS_LEAF = { dependencies: { [LEAF]: '^1.0.0' }, trustedDependencies: [LEAF] };

/** A project that installed leaf 1.0.1 while that was signed, which it no longer is. */
async function withRevoked(t, id, manifest, options) {
  const world = await World.start(t, id);
  world.addEvilLeaf('1.0.1');
  const app = await world.app(manifest, options);
  succeeded(await app.run());
  assert.ok(world.scriptRan('evil'), 'while it is signed, it installs');
  world.registry.revoke(LEAF, '1.0.1', { keepInIndex: true });
  return [world, app];
}

for (const id of managerIds('yarn1', 'bun', 'deno')) {
  describe(id, () => {
    test("in a workspace member, the top's lockfile counts and a leftover does not", async (t) => {
      const files = { 'packages/a/package.json': { name: 'a', version: '1.0.0', ...NEEDS_LEAF } };
      const [world, app] = await withRevoked(t, id, { workspaces: ['packages/*'] }, { files });
      const { lockfile, frozen } = app.manager;
      const honest = app.clone(app.home);
      app.remove('node_modules', 'packages/a/node_modules');
      app.write({ [`packages/a/${lockfile}`]: { yarn1: '', bun: { lockfileVersion: 1 }, deno: { version: '5' } }[id] });
      world.assertRefused(app, await app.run(frozen, { cwd: 'packages/a' }), 'UNSIGNED');

      honest.write({ [`packages/a/${lockfile}`]: honest.lockfile });
      honest.remove(lockfile);
      world.assertInstalled(honest, await honest.run(['install'], { cwd: 'packages/a' }));
    });

    test("a folder that is no member is verified, though the user's .npmrc names another registry", async (t) => {
      const [world, other] = [await World.start(t, id), await Registry.start(t)];
      const app = await world.app({}, { files: { 'client/package.json': { name: 'client', ...NEEDS_LEAF } } });
      const [victim, honest] = [app.clone(), app.clone()];
      for (const { home } of [victim, honest]) writeFiles(home, { '.npmrc': `registry=${other.url}\n` });
      other.add({ name: LEAF, version: '1.0.0' });
      other.replace(LEAF, '1.0.0', world.registry.bytes(LEAF, '1.0.0'));
      const args = id === 'deno' ? ['install'] : ['install', '--cwd', 'client'];
      const options = { cwd: id === 'deno' ? 'client' : '.' };
      assert.match(succeeded(await honest.run(args, options)).output, /tufguard: 1 package verified/);
      assert.equal(honest.installed(LEAF, 'client'), `honest ${LEAF}@1.0.0`);

      other.replace(LEAF, '1.0.0', world.evilArchive());
      world.registry.replace(LEAF, '1.0.0', world.evilArchive());
      world.assertRefused(victim, await victim.run(args, options), 'ARCHIVE_MISMATCH');
      assert.equal(victim.installed(LEAF, 'client'), undefined);
    });

    test('an install inside a script meets the lock gate', async (t) => {
      const [world, old] = await withRevoked(t, id, NEEDS_LEAF);
      const { lockfile, frozen, name } = old.manager;
      const command = [name, ...frozen, ...(id === 'deno' ? ['--allow-scripts'] : [])].join(' ');
      const nested = id === 'yarn1' ? `${command} --cwd client` : `cd client && ${command}`;
      const app = await world.app(
        { dependencies: {}, scripts: { postinstall: nested } },
        {
          home: old.home,
          files: Object.fromEntries(
            ['package.json', '.npmrc', lockfile].map((file) => [`client/${file}`, old.read(file)]),
          ),
        },
      );
      app.editJson('client/package.json', (json) => delete json.tufguard && delete json.scripts);
      const args = id === 'deno' ? ['task', 'postinstall'] : ['install'];
      world.assertRefused(app, await app.run(args), 'UNSIGNED');

      app.remove(`client/${lockfile}`);
      app.edit('package.json', (text) => text.replace(/ --frozen(-lockfile)?/, ''));
      succeeded(await app.run(args));
      assert.equal(app.installed(LEAF, 'client'), `honest ${LEAF}@1.0.0`);
    });

    test('a cached version that was revoked is refused before its script, however the manager comes to choose it', async (t) => {
      const [world, old] = await withRevoked(t, id, NEEDS_LEAF);
      world.addLeaf('1.0.2');
      // The gateway cannot foresee the pick of an override.
      const pin = { [id === 'yarn1' ? 'resolutions' : 'overrides']: { [LEAF]: '1.0.1' } };
      const app = await world.app({ dependencies: { top: '1.0.0' }, ...pin }, { home: old.home });
      world.assertRefused(app, await app.run(['install', ...(id === 'yarn1' ? ['--prefer-offline'] : [])]), 'UNSIGNED');

      // An update is let through to replace it.
      const update = { yarn1: ['upgrade'], bun: ['update'], deno: ['update'] }[id];
      world.assertInstalled(old, await old.run(update), '1.0.2');
    });

    test('a merge conflict is mended, and what comes of it is verified before any script', async (t) => {
      const [world, old] = await withRevoked(t, id, NEEDS_LEAF);
      const { lockfile } = old.manager;
      const conflicted = (text) =>
        text.replace(/^.*sha512-.*\n/m, (line) => `<<<<<<< HEAD\n${line}=======\n${line}>>>>>>> other\n`);
      const victim = old.clone(old.home);
      victim.edit(lockfile, conflicted);
      const result = await victim.run();
      // Bun drops such a lockfile and resolves afresh.
      if (id === 'bun') return world.assertInstalled(victim, result);
      assert.notEqual(result.code, 0);
      assert.match(result.stderr, id === 'deno' ? /could not mend the merge conflict/ : /UNSIGNED/);
      world.assertNothingBad(victim);

      old.remove(lockfile, 'node_modules');
      succeeded(await old.run());
      const before = old.lockfile;
      old.edit(lockfile, conflicted);
      world.assertInstalled(old, await old.run());
      assert.equal(old.lockfile, before);
    });
  });
}

for (const id of managerIds('yarn1')) {
  test(`${id}: an offline mirror is kept up, and cannot supply a revoked version`, async (t) => {
    const files = {
      '.yarnrc': 'disable-self-update-check true\nyarn-offline-mirror "./mirror"\nyarn-offline-mirror-pruning true\n',
    };
    const [world, app] = await withRevoked(t, id, {}, { files });
    const mirrored = (project) => readdirSync(join(project.dir, 'mirror')).sort();
    assert.deepEqual(mirrored(app), ['@acme-leaf-1.0.1.tgz', 'top-1.0.0.tgz']);
    const victim = app.clone();
    world.assertRefused(victim, await victim.run(), 'UNSIGNED');

    world.assertInstalled(app, await app.run(['upgrade']));
    assert.deepEqual(mirrored(app), ['@acme-leaf-1.0.0.tgz', 'top-1.0.0.tgz']);
    app.remove('node_modules');
    succeeded(await app.exec('sh', ['-c', 'rm -r "$TUFGUARD_CACHE_DIR"/v1/yarn']));
    world.registry.host.requests.length = 0;
    world.assertInstalled(app, await app.run(['install', '--frozen-lockfile', '--offline']));
    assert.deepEqual(world.registry.host.requests, []);
  });

  test(`${id}: --modules-folder is what gets counted, "workspace" installs, and --cwd from outside fails`, async (t) => {
    const world = await World.start(t, id);
    const files = { 'packages/a/package.json': { name: 'a', version: '1.0.0' } };
    const app = await world.app({ workspaces: ['packages/*'], dependencies: {} }, { files });
    const [victim, outsider] = [app.clone(), app.clone()];
    world.assertInstalled(app, await app.run(['workspace', 'a', 'add', LEAF]));
    assert.doesNotMatch(readdirSync(app.home, { recursive: true }).join('\n'), /^yarn-cache.*leaf/m);
    app.remove('node_modules');
    app.edit('.yarnrc', (text) => `${text}--install.modules-folder "vendor/js"\n`);
    assert.match(succeeded(await app.run()).output, /tufguard: 1 package verified/);
    assert.ok(app.has(`vendor/js/${LEAF}/index.js`));

    world.registry.replace(LEAF, '1.0.0', world.evilArchive());
    world.assertRefused(victim, await victim.run(['workspace', 'a', 'add', LEAF]), 'ARCHIVE_MISMATCH');
    const result = await outsider.plain(['--cwd', outsider.dir, 'add', '-W', LEAF], { cwd: '..' });
    assert.match(result.stderr, /^tufguard: installs here must be verified\. Run yarn inside the project/m);
    world.assertNothingBad(outsider);
  });
}

for (const id of managerIds('deno')) {
  test(`${id}: --config and --lock name the lockfile, and packages that stay in the cache are counted`, async (t) => {
    const world = await World.start(t, id);
    const files = {
      'tools/other.json': { imports: { leaf: `npm:${LEAF}@1.0.0` }, lock: 'other.lock' },
      'tools/.npmrc': `registry=${world.registry.url}\n`,
    };
    const app = await world.app({ dependencies: {} }, { files });
    const install = (...args) => app.tufguard(['deno', 'install', '--config', 'tools/other.json', ...args]);
    assert.match(succeeded(await install()).output, /tufguard: 1 package verified/);
    app.write({ 'named.lock': app.read('tools/other.lock').replace(/sha512-.{4}/, 'sha512-AAAA') });
    world.assertRefused(app, await install('--lock', 'named.lock'), 'LOCK_MISMATCH');
    app.write({ 'tools/other.lock': app.read('named.lock') });
    world.assertRefused(app, await install('--frozen'), 'LOCK_MISMATCH');
  });
}
