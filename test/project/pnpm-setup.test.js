// How protect hooks pnpm beside what a project already has, and that unprotect takes all of it back.
import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, relative } from 'node:path';
import { test } from 'node:test';
import { pnpmCommand } from '../../dist/managers/pnpm/command.js';
import { checksumOf } from '../../dist/managers/pnpm/loaders.js';
import { unprotect } from '../../dist/tasks/protect.js';
import { tempDir } from '../support/process.js';
import { World } from '../support/world.js';

process.env.TUFGUARD_CACHE_DIR = tempDir('cache');
const OWN = 'module.exports = { finders: {}, hooks: { filterLog: () => true } };\n';
const lockfile = (line = '') => `lockfileVersion: '9.0'\n\n${line}importers:\n\n  .: {}\n`;

function filesOf(app) {
  const entries = readdirSync(app.dir, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  const names = entries.map(({ parentPath, name }) => relative(app.dir, join(parentPath, name)));
  return Object.fromEntries(names.map((name) => [name, app.read(name)]));
}

const MEMBERS = 'packages: [packages/*]\nsharedWorkspaceLockfile: false\n';
/** The files that a project has, the pnpmfile that a current pnpm then loads, and its other loaders. */
const LAYOUTS = {
  'no settings': [{}, '.pnpmfile.cjs'],
  settings: [{ 'pnpm-workspace.yaml': '# ours\nstrictPeerDependencies: true\n' }, '.pki/tufguard/pnpmfile.cjs'],
  'a pnpmfile': [
    { '.pnpmfile.cjs': OWN, 'pnpm-lock.yaml': lockfile(`pnpmfileChecksum: ${checksumOf(OWN)}\n\n`) },
    '.pnpmfile.cjs',
  ],
  'a pnpmfile elsewhere': [
    {
      'pnpm-workspace.yaml': 'pnpmfile: tools/hooks.cjs\n',
      'tools/hooks.cjs': OWN,
      'pnpm-lock.yaml': lockfile(`pnpmfileChecksum: ${checksumOf(OWN)}\n\n`),
    },
    'tools/hooks.cjs',
  ],
  'members with a lockfile each': [
    { 'pnpm-workspace.yaml': MEMBERS, 'packages/a/package.json': {}, 'packages/a/pnpm-lock.yaml': lockfile() },
    '.pki/tufguard/pnpmfile.cjs',
    ['.pnpmfile.cjs', 'packages/a/.pnpmfile.cjs', 'packages/a/.pki/tufguard/pnpmfile.cjs'],
  ],
};

for (const [name, [files, loaded, others = []]] of Object.entries(LAYOUTS)) {
  test(`a project with ${name} loads the hook, and unprotect restores it`, async (t) => {
    const world = await World.start(t, 'pnpm12');
    const app = world.unprotectedApp();
    app.remove('pnpm-workspace.yaml');
    app.write({ 'pnpm-lock.yaml': lockfile(), ...files });
    const before = filesOf(app);
    await app.protect(world.registry);
    assert.equal(app.has('pnpm-workspace.yaml'), 'pnpm-workspace.yaml' in files);
    assert.equal(app.lockfile, lockfile(`pnpmfileChecksum: ${checksumOf(app.read(loaded))}\n\n`));
    for (const file of [loaded, ...others]) {
      const { hooks } = createRequire(import.meta.url)(join(app.dir, file));
      assert.equal(typeof hooks.updateConfig, 'function', file);
      assert.equal('filterLog' in hooks, file in files);
    }
    const once = filesOf(app);
    await app.protect(world.registry);
    assert.deepEqual(filesOf(app), once);
    unprotect(app.dir, world.registry.url);
    assert.deepEqual(filesOf(app), before);
  });
}

test('protect does not create a workspace around a folder that installs by itself', async (t) => {
  const world = await World.start(t, 'pnpm12');
  const app = world.unprotectedApp({}, { files: { '.pnpmfile.mjs': 'export {};\n', 'client/package.json': {} } });
  app.remove('pnpm-workspace.yaml');
  await assert.rejects(app.protect(world.registry), /would change how client installs/);
});

test("a command is told from a script's arguments and from flags' values", () => {
  const config = { stream: true, storeDir: 'here' };
  for (const [line, expected, named] of [
    ['--store-dir here install', 'install'],
    ['--stream build add', undefined],
    ['-r --parallel build add', undefined],
    ['--color build update', undefined],
    ['--color always update', 'update'],
    ['--unheard-of run add', undefined],
    ['--filter add run build', undefined],
    ['recursive --stream add top', 'add'],
    ['audit', undefined],
    ['audit --fix', 'audit'],
    ['build', undefined, 'run-script'],
    ['unheard-of', 'unheard-of', 'unheard-of'],
  ])
    assert.equal(pnpmCommand(line.split(' '), config, named), expected, line);
});
