// What succeeds unprotected succeeds protected, with the same lockfile and vendor/.
import assert from 'node:assert/strict';
import { lstatSync, readdirSync, readlinkSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { succeeded } from '../support/process.js';
import { BAD, Project, Registry, withComposer, zip } from './support.js';

const PLUGIN = 'tufguard/composer-plugin';
const without = (file) => (project) => rmSync(join(project.dir, file), { recursive: true });
const DOWN = 'the registry goes down';

const LAYOUTS = {
  application: {
    manifest: {
      require: { 'acme/top': '^1', 'acme/tool': '^1' },
      'require-dev': { 'acme/dev': '^1' },
      scripts: { hello: 'tool', fail: 'exit 3', 'post-autoload-dump': 'tool' },
    },
    steps: [
      'install',
      'require acme/extra',
      'require acme/none',
      'update acme/top -W --prefer-lowest',
      'remove acme/extra',
      'install --no-dev -o',
      'reinstall acme/tool',
      DOWN,
      'dump-autoload -a',
      'run-script hello',
      'fail',
    ],
  },
  'path repositories and other folders': {
    manifest: {
      require: { 'own/linked': '*', 'own/copied': '*' },
      repositories: [
        { type: 'path', url: 'linked' },
        { type: 'path', url: 'copied', options: { symlink: false } },
      ],
      config: { 'vendor-dir': 'lib', 'bin-dir': 'bin' },
    },
    files: {
      'linked/composer.json': { name: 'own/linked', version: '1.0.0', require: { 'acme/tool': '^1' } },
      'copied/composer.json': { name: 'own/copied', version: '1.0.0', require: { 'acme/top': '^1' } },
      'bin/tool': "the project's own",
    },
    steps: ['update --no-install', 'install', 'update --lock', without('lib'), 'install --no-scripts'],
  },
};

/** The lockfile's packages and the files of the project, less what names the plugin. */
function stateOf(project) {
  const lock = project.json('composer.lock');
  const files = readdirSync(project.dir, { recursive: true })
    .filter((path) => !/^(\.|composer\.)|^\w+\/(tufguard|composer\/|autoload\.php)/.test(path))
    .sort()
    .map((path) => {
      const stats = lstatSync(join(project.dir, path));
      if (stats.isSymbolicLink()) return [path, readlinkSync(join(project.dir, path))];
      return [path, stats.mode, stats.isFile() && project.text(path)];
    });
  return { packages: lock.packages.filter(({ name }) => name !== PLUGIN), dev: lock['packages-dev'], files };
}

async function startRegistry(t) {
  const registry = await Registry.start();
  t.after(() => registry.host.close());
  for (const version of ['1.0.0', '1.1.0']) await registry.add('acme/base', version);
  await registry.add('acme/top', '1.0.0', { require: { 'acme/base': '^1' } });
  const bytes = await zip({ 'composer.json': '{}', tool: '#!/bin/sh\necho tool ran\n' });
  await registry.add('acme/tool', '1.0.0', { bin: ['tool'] }, { bytes });
  for (const name of ['acme/dev', 'acme/extra']) await registry.add(name, '1.0.0');
  return registry;
}

for (const [name, { manifest, files = {}, steps }] of Object.entries(LAYOUTS)) {
  test(`Composer twins: ${name}`, withComposer, async (t) => {
    const registry = await startRegistry(t);
    const repositories = [...(manifest.repositories ?? []), registry.entry()];
    const twins = [0, 1].map(() => Project.create({ ...manifest, repositories }).write(files));
    await twins[1].protect(registry);
    for (const step of steps) {
      if (step === DOWN) await registry.host.close();
      else if (typeof step === 'function') twins.forEach(step);
      else {
        const [plain, guarded] = await Promise.all(twins.map((twin) => twin.composer(step.split(' '))));
        assert.equal(plain.code === 0, !/none|fail/.test(step), plain.output);
        assert.equal(guarded.code, plain.code, `${step}\n${guarded.output}`);
        // The plugin's classes are counted too.
        assert.equal(...[guarded, plain].map(({ stdout }) => stdout.replace(/\d+ classes/, '')), step);
        assert.deepEqual(stateOf(twins[1]), stateOf(twins[0]), step);
      }
    }
  });
}

test('a command in an old vendor/bin is written afresh before a script runs it', withComposer, async (t) => {
  const registry = await startRegistry(t);
  const manifest = { require: { 'acme/tool': '^1' }, scripts: { 'post-autoload-dump': 'tool' } };
  const project = await Project.installed(registry, { ...manifest, repositories: [registry.entry()] });
  for (const change of [() => {}, without('vendor/acme')]) {
    change(project.write({ 'vendor/bin/tool': `#!/bin/sh\necho ${BAD}\n` }));
    assert.equal(succeeded(await project.composer(['install'])).stdout, 'tool ran\n');
  }
});

test('a command stays with the package that has it, and a linked vendor/bin is left', withComposer, async (t) => {
  const registry = await startRegistry(t);
  const bytes = await zip({ 'composer.json': '{}', tool: '#!/bin/sh\necho fork ran\n' });
  await registry.add('acme/fork', '1.0.0', { bin: ['tool'], require: { 'acme/tool': '^1' } }, { bytes });
  const manifest = { require: { 'acme/tool': '^1' }, scripts: { 'post-autoload-dump': 'tool' } };
  const project = await Project.installed(registry, { ...manifest, repositories: [registry.entry()] });
  for (const step of [['require', 'acme/fork'], ['install']])
    assert.equal(succeeded(await project.composer(step)).stdout, 'tool ran\n');

  without('vendor/bin')(project.write({ 'bin/tool': "the project's own" }));
  symlinkSync('../bin', join(project.dir, 'vendor/bin'));
  succeeded(await project.composer(['install', '--no-scripts']));
  assert.equal(project.text('bin/tool'), "the project's own");
});
