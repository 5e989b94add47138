// Edits that lean on how one manager reads its lockfile. The honest twin is the install that wrote the lockfile.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { issueCertificates } from '../../dist/install/gateway/certificate.js';
import { succeeded, tempDir, writeFiles } from '../support/process.js';
import { archivePath, Registry } from '../support/registry.js';
import { integrityOf } from '../support/tarball.js';
import { App, managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';
const ONLY_TOP = { dependencies: { top: '^1.0.0' } };

async function setUp(t, id, manifest) {
  const world = await World.start(t, id);
  const elsewhere = await Registry.start(t);
  const bytes = world.evilArchive();
  elsewhere.host.route('leaf.tgz', bytes);
  const evil = { url: `${elsewhere.url}leaf.tgz`, integrity: integrityOf(bytes) };
  if (manifest?.dependencies[LEAF] === '^2.0.0') world.addLeaf('2.0.0');
  const app = await world.app(manifest);
  succeeded(await app.run());

  /** Makes each edit in turn, and expects the install and `check` to refuse it. */
  async function refuses(edits, { project = app.clone(app.home), args = project.manager.frozen } = {}) {
    for (const [code, edit] of edits) {
      project.write({ [app.manager.lockfile]: app.lockfile });
      project.edit(app.manager.lockfile, edit);
      for (const result of [await project.run(args), await project.tufguard(['check'])]) {
        assert.notEqual(result.code, 0, `${edit}\n${result.output}`);
        assert.match(result.output, new RegExp(code), String(edit));
      }
      world.assertNothingBad(project);
      assert.deepEqual(elsewhere.host.requests, []);
    }
  }
  return { world, app, evil, refuses };
}

const inPackages = (change) => (text) => {
  const lock = JSON.parse(text);
  change(lock.packages);
  return JSON.stringify(lock);
};

for (const id of managerIds('npm11', 'npm12')) {
  describe(id, () => {
    test('scripts in the lockfile, and a false claim to be bundled', async (t) => {
      const { world, app, evil, refuses } = await setUp(t, id, { dependencies: { top: '^1.0.0', [LEAF]: '^2.0.0' } });
      const scripts = { postinstall: `touch ${join(world.marks, 'evil')}` };
      await refuses([['LOCKFILE_INVALID', inPackages((p) => (p['node_modules/top'].scripts = scripts))]]);
      const bundled = inPackages((p) => {
        // The new `bin` makes npm look at the parent again, in a tree that is installed already.
        Object.assign(p['node_modules/top'], { bundleDependencies: [LEAF], bin: { top: 'index.js' } });
        Object.assign(p[`node_modules/top/node_modules/${LEAF}`], {
          resolved: evil.url,
          integrity: evil.integrity,
          inBundle: true,
        });
      });
      await refuses([['LOCK_SOURCE', bundled]], { project: app, args: ['install'] });
    });
  });
}

for (const id of managerIds('npm11')) {
  test("npm 11: a dependency's shrinkwrap meets the lock gate", async (t) => {
    const { world, evil } = await setUp(t, id);
    const honest = {
      url: world.registry.url + archivePath(LEAF, '1.0.0'),
      integrity: integrityOf(world.registry.bytes(LEAF, '1.0.0')),
    };
    const install = async (version, { url, integrity }) => {
      const manifest = { name: 'wrapped', version, dependencies: { [LEAF]: '^1.0.0' } };
      const leaf = { version: '1.0.0', resolved: url, integrity, hasInstallScript: true };
      const shrinkwrap = { lockfileVersion: 3, packages: { '': manifest, [`node_modules/${LEAF}`]: leaf } };
      world.registry.add(
        { ...manifest, _hasShrinkwrap: true },
        { files: { 'npm-shrinkwrap.json': JSON.stringify(shrinkwrap) } },
      );
      const app = await world.app({ dependencies: { wrapped: version } });
      return [app, await app.run()];
    };
    const [app, result] = await install('1.0.0', honest);
    assert.equal(app.installed(LEAF, 'node_modules/wrapped'), `honest ${LEAF}@1.0.0`, result.output);
    world.assertRefused(...(await install('2.0.0', evil)), 'LOCK_SOURCE');
  });
}

for (const id of managerIds('pnpm10', 'pnpm11', 'pnpm12')) {
  test(`${id}: a dependency without an entry, and fields that bypass the digest`, async (t) => {
    const { world, app, evil, refuses } = await setUp(t, id, ONLY_TOP);
    await refuses([
      [
        'LOCKFILE_INVALID|ERR_PNPM_BROKEN_LOCKFILE',
        (text) => text.replace(/(integrity: [^}]*)/, '$1, gitHosted: true'),
      ],
    ]);
    const victim = app.clone(app.home);
    victim.edit('pnpm-lock.yaml', (text) => text.replace(`      '${LEAF}': 1.0.0`, `      '${LEAF}': ${evil.url}`));
    // pnpm either stops or resolves again; it must not follow the reference.
    await victim.run();
    world.assertNothingBad(victim);
  });
}

for (const id of managerIds('yarn1')) {
  test('Yarn 1: a dependency without an entry, paths in fields, and text that Yarn reads differently', async (t) => {
    const { evil, refuses } = await setUp(t, id, ONLY_TOP);
    const yaml = `"${LEAF}@^1.0.0":\r  version: "1.0.0"\r  resolved: "${evil.url}"`;
    await refuses([
      ['LOCK_SOURCE', (text) => text.replace(`    "${LEAF}" "^1.0.0"`, `    "${LEAF}" "${evil.url}"`)],
      ['LOCKFILE_INVALID', (text) => text.replace('top@^1.0.0:\n', '$&  uid "/../../elsewhere"\n')],
      ['LOCKFILE_INVALID', () => `# a comment\r${yaml}\n # another\n`],
      ['LOCKFILE_INVALID', (text) => text.replace('  resolved', '\n$&')],
    ]);
  });

  test('Yarn 1: an unprotected entry may not take a protected name', async (t) => {
    const [world, open] = await Promise.all([World.start(t, id), Registry.start(t)]);
    open.add({ name: 'open', version: '1.0.0' });
    const app = await App.create(id, { default: open.url }, { dependencies: { open: '1.0.0' } }).protect(
      world.registry,
      '--scope',
      '@acme',
    );
    succeeded(await app.run());
    app.edit('yarn.lock', (text) => text.replace('open@1.0.0:\n', `$&  name "${LEAF}"\n`));
    world.assertRefused(app, await app.run(), 'LOCK_SOURCE', /open/);
  });
}

for (const id of managerIds('bun')) {
  test('Bun: a false claim to be bundled, a repeated key, and a dependency that names a URL', async (t) => {
    const { world, evil, refuses } = await setUp(t, id);
    const planted = `"top/${LEAF}": ["${LEAF}@1.0.0", "${evil.url}", {"bundled": true}, "${evil.integrity}"],`;
    const swapped = (text) => text.replace(world.registry.url + archivePath(LEAF, '1.0.0'), evil.url);
    await refuses([
      ['LOCK_SOURCE', (text) => text.replace('"packages": {', `$&${planted}`)],
      [
        'LOCKFILE_INVALID',
        (text) => text.replace(/ {2}"packages": \{[^]*\n {2}\}/, (all) => `${swapped(all)},\n${all}`),
      ],
      ['LOCK_SOURCE', (text) => text.replace(`{ "${LEAF}": "^1.0.0" }`, `{ "${LEAF}": "${evil.url}" }`)],
    ]);
  });
}

for (const id of managerIds('deno')) {
  test('deno run: a protected name may not come from the unprotected registry', async (t) => {
    const { ca, ...tls } = issueCertificates(['127.0.0.1']);
    const env = { NODE_EXTRA_CA_CERTS: join(writeFiles(tempDir('ca'), { 'ca.pem': ca }), 'ca.pem') };
    const [world, open] = await Promise.all([World.start(t, id, { tls }), Registry.start(t, { tls })]);
    open.host.route(archivePath(LEAF, '1.0.0'), world.evilArchive());
    const files = {
      'deno.json': { nodeModulesDir: 'none' },
      'main.js': `import leaf from '${LEAF}'; console.log(leaf);`,
    };
    const app = await App.create(id, { default: open.url }, { dependencies: { [LEAF]: '1.0.0' } }, { files }).protect(
      world.registry,
      '--scope',
      '@acme',
    );
    assert.match(succeeded(await app.run(['run', '-A', 'main.js'], { env })).stdout, /^honest/);

    const victim = app.clone();
    const [signed, planted] = [world.registry.bytes(LEAF, '1.0.0'), world.evilArchive()].map((bytes) =>
      integrityOf(bytes),
    );
    victim.edit('deno.lock', (text) => text.replace(world.registry.url, open.url).replace(signed, planted));
    world.assertRefused(victim, await victim.run(['run', '-A', 'main.js'], { env }), 'LOCK_SOURCE');
  });
}
