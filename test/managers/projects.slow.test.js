import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { globSync } from 'tinyglobby';
import { needs, run, succeeded, tempDir, which, writeFiles } from '../support/process.js';
import { archivePath, Registry } from '../support/registry.js';
import { tarball } from '../support/tarball.js';
import { App, managerIds, World } from '../support/world.js';

const source = (name) => ({
  'package.json': { name, version: '1.0.0' },
  'index.js': `module.exports = 'own ${name}';\n`,
});
const below = (dir, files) =>
  Object.fromEntries(Object.entries(files).map(([name, content]) => [`${dir}/${name}`, content]));

/** Yarn 4 takes no file URL, so it gets git's plain-HTTP protocol from `host`. */
async function gitRepository(host) {
  const dir = writeFiles(join(tempDir('git'), 'from-git.git'), source('from-git'));
  for (const args of [
    ['init', '-q'],
    ['add', '.'],
    ['-c', 'user.name=test', '-c', 'user.email=test@example.com', 'commit', '-qm', 'one'],
  ]) {
    succeeded(await run('git', args, { cwd: dir }));
  }
  if (!host) return `git+file://${dir}`;
  succeeded(await run('git', ['update-server-info'], { cwd: dir }));
  for (const file of globSync('**', { cwd: join(dir, '.git') }))
    host.route(`from-git.git/${file}`, readFileSync(join(dir, '.git', file)));
  return `${host.url}from-git.git`;
}

function override(app, name, spec) {
  if (app.manager.name === 'pnpm')
    return app.edit('pnpm-workspace.yaml', (text) => `${text}overrides:\n  ${name}: ${spec}\n`);
  app.editJson(
    'package.json',
    (json) => (json[app.manager.name === 'yarn' ? 'resolutions' : 'overrides'] = { [name]: spec }),
  );
}

for (const id of managerIds()) {
  describe(id, () => {
    test(
      'a project with every kind of dependency gets the lockfile that it would get unprotected',
      needs('git', which('git')),
      async (t) => {
        const [main, second, open, cdn] = await Promise.all([1, 2, 3, 4].map(() => Registry.start(t)));
        const add = (registry, name, version, fields, options) => registry.add({ name, version, ...fields }, options);
        for (const version of ['1.0.0', '1.1.0', '2.0.0']) add(main, 'base', version);
        add(main, 'base', '3.0.0-beta.1', {}, { tag: 'next' });
        for (const version of ['1.0.0', '2.0.0']) add(main, 'pinned', version);
        add(main, 'JSONStream', '1.0.0', { dependencies: { pinned: '^1.0.0', 'old-base': 'npm:base@1.0.0' } });
        add(main, 'plugin', '1.0.0', {
          peerDependencies: { base: '*' },
          optionalDependencies: { 'native-here': '1.0.0', 'native-other': '1.0.0' },
        });
        add(main, 'native-here', '1.0.0', { os: [process.platform] });
        add(main, 'native-other', '1.0.0', { os: ['aix'] });
        add(main, 'inner', '1.0.0');
        const bundled = below('node_modules/inner', {
          'package.json': '{"name":"inner","version":"1.0.0"}',
          'index.js': "module.exports = 'bundled';",
        });
        add(
          main,
          'bundler',
          '1.0.0',
          { dependencies: { inner: '1.0.0' }, bundleDependencies: ['inner'] },
          { files: bundled },
        );
        add(second, '@corp/artifactory', '1.0.0', {}, { path: '@corp/artifactory/-/@corp/artifactory-1.0.0.tgz' });
        add(second, '@corp/github', '1.0.0', {}, { path: 'download/@corp/github/1.0.0/0123abcd' });
        cdn.host.route('blob', add(second, '@corp/redirected', '1.0.0'));
        second.host.route(archivePath('@corp/redirected', '1.0.0'), (request, response) =>
          response.writeHead(302, { location: `${cdn.url}blob?signature=1` }).end(),
        );
        add(open, '@open/a', '1.0.0', { dependencies: { '@open/b': '1.0.0', base: '^1.0.0' } });
        add(open, '@open/b', '1.0.0');
        cdn.host.route(
          'from-url.tgz',
          tarball({ name: 'from-url', version: '1.0.0' }, { 'index.js': "module.exports = 'own from-url';" }),
        );

        // Deno installs no git or URL dependencies.
        const remote = id !== 'deno' && {
          'from-url': `${cdn.url}from-url.tgz`,
          'from-git': await gitRepository(id === 'yarn4' && cdn.host),
        };
        const dependencies = {
          base: '^2.0.0',
          beta: 'npm:base@next',
          ...Object.fromEntries(
            ['JSONStream', 'plugin', 'bundler', '@corp/artifactory', '@corp/github', '@corp/redirected', '@open/a'].map(
              (name) => [name, '^1.0.0'],
            ),
          ),
          local: 'file:./local',
          member: /^(npm|yarn1)/.test(id) ? '1.0.0' : 'workspace:*',
          ...remote,
        };
        const files = { ...below('local', source('local')), ...below('packages/member', source('member')) };
        files['packages/member/package.json'].dependencies = { base: '~1.0.0' };
        const twin = App.create(
          id,
          { default: main.url, '@corp': second.url, '@open': open.url },
          { workspaces: ['packages/*'], dependencies },
          { files },
        );
        override(twin, 'pinned', '2.0.0');
        if (id === 'yarn4') twin.edit('.yarnrc.yml', (text) => `${text}approvedGitRepositories: ['**']\n`);
        const app = twin.clone();
        await (await app.protect(main)).protect(second);
        const expected = succeeded(await twin.run()) && twin.lockfile;

        const { output } = succeeded(await app.run());
        assert.equal(app.lockfileWithoutHook, expected);
        assert.equal(output.split(`packages from ${open.url} are not verified`).length - 1, 1, output);
        assert.equal(app.installed('beta'), 'honest base@3.0.0-beta.1');
        assert.equal(app.installed('@corp/github'), 'honest @corp/github@1.0.0');
        assert.equal(app.installed('member'), 'own member');
        if (remote) assert.equal(app.installed('from-git'), 'own from-git');

        const clone = app.clone();
        succeeded(await clone.run(app.manager.frozen, { cwd: app.manager.name === 'npm' ? '.' : 'packages/member' }));
        assert.equal(clone.lockfile, app.lockfile);
        const checked = JSON.parse((await clone.tufguard(['check', '--deep', '--json'])).stdout);
        assert.deepEqual(checked.problems, []);
        assert.ok(checked.verified >= 12, `${checked.verified} verified`);

        // The twin of all that: an archive at an unusual URL is held to its signed digest too.
        second.host.route(
          'download/@corp/github/1.0.0/0123abcd',
          tarball({ name: '@corp/github', version: '1.0.0' }, { 'index.js': "module.exports = 'swapped';" }),
        );
        const victim = app.clone();
        assert.notEqual((await victim.run(app.manager.frozen)).code, 0);
        assert.equal(victim.installed('@corp/github'), undefined);
      },
    );

    test('a revoked version can be updated away from', async (t) => {
      const world = await World.start(t, id);
      const app = await world.app({ dependencies: { '@acme/leaf': '^1.0.0' } });
      succeeded(await app.run());
      world.addLeaf('1.0.1');
      world.registry.revoke('@acme/leaf', '1.0.0');
      const update = {
        yarn1: ['upgrade'],
        yarn4: ['up', '-R', '@acme/leaf'],
        pnpm12: ['update', '@acme/leaf', '--lockfile-only'],
      }[id] ?? ['update'];
      succeeded(await app.run(update));
      world.assertInstalled(app, await app.run(), '1.0.1');
    });
  });
}

const PATCH =
  "diff --git a/index.js b/index.js\nindex 1111111..2222222 100755\n--- a/index.js\n+++ b/index.js\n@@ -1 +1 @@\n-module.exports = 'honest top@1.0.0';\n+module.exports = 'patched top';\n";

for (const id of managerIds('npm12', 'pnpm10', 'pnpm11', 'pnpm12', 'yarn4', 'bun')) {
  test(`${id}: a patch applies to verified bytes only`, async (t) => {
    const world = await World.start(t, id);
    const app = world.unprotectedApp(
      { dependencies: { top: id === 'yarn4' ? 'patch:top@npm%3A1.0.0#./top.patch' : '1.0.0' } },
      { files: { 'top.patch': PATCH } },
    );
    if (app.manager.name === 'pnpm')
      app.edit('pnpm-workspace.yaml', (text) => `${text}patchedDependencies:\n  top@1.0.0: top.patch\n`);
    else if (id !== 'yarn4')
      app.editJson('package.json', (json) => (json.patchedDependencies = { 'top@1.0.0': 'top.patch' }));
    await app.protect(world.registry);
    succeeded(await app.run());
    assert.equal(app.installed('top'), 'patched top');
    succeeded(await app.tufguard(['check', '--deep']));

    world.registry.host.fault(archivePath('top', '1.0.0'), 'corrupt');
    const clone = app.clone();
    world.assertRefused(clone, await clone.run(app.manager.frozen), 'ARCHIVE_MISMATCH');
  });
}
