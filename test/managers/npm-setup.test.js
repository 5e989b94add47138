// What `protect`, `status` and `check` make of an npm project. No npm runs here.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { parseNpmLock } from '../../dist/lockfiles/npm.js';
import { check } from '../../dist/tasks/check.js';
import { succeeded, tempDir } from '../support/process.js';
import { integrityOf } from '../support/tarball.js';
import { World } from '../support/world.js';

process.env.TUFGUARD_CACHE_DIR = tempDir('cache');
const LEAF = '@acme/leaf';
const lockOf = (packages) => ({ lockfileVersion: 3, packages: { '': {}, ...packages } });
const parse = (entry, location = 'node_modules/a') =>
  parseNpmLock(lockOf({ [location]: { version: '1.0.0', ...entry } }), 'package-lock.json', '.');

test('a lockfile field or source that npm obeys but never writes is refused', () => {
  for (const resolved of [
    'https://a.example/a.tgz',
    'file:a.tgz',
    '../a.tgz',
    'git+ssh://git@a.example/a.git#1',
    'github:a/a',
  ])
    assert.equal(parse({ resolved, funding: 'x', ideallyInert: true }).entries[0].url, resolved);
  const entries = [
    ...['npm:b@1.0.0', '2.0.0', 'latest', 'ftp://a.example/a.tgz', 'workspace:*'].map((resolved) => ({ resolved })),
    ...['npm:b@1.0.0', 'https://a.example/a.tgz', '^1.0.0'].map((version) => ({ version })),
    ...['scripts', 'gypfile', 'config', 'man', '_resolved', '_integrity', '_requested'].map((field) => ({
      [field]: 'x',
    })),
  ];
  for (const entry of entries) assert.throws(() => parse(entry), { code: 'LOCKFILE_INVALID' }, JSON.stringify(entry));
  assert.throws(() => parse({}, 'node_modules\\a'), { code: 'LOCKFILE_INVALID' });
});

test('check believes a bundle only as far as the signed index names it', async (t) => {
  const world = await World.start(t, 'npm11');
  const bytes = world.registry.add({ name: 'bundler', version: '1.0.0', bundleDependencies: ['inner'] });
  const app = await world.app({ dependencies: { bundler: '1.0.0' } });
  const codes = async (name) => {
    const bundler = { version: '1.0.0', integrity: integrityOf(bytes), bundleDependencies: [name] };
    const inside = { [`node_modules/bundler/node_modules/${name}`]: { version: '9.0.0', inBundle: true } };
    app.write({ 'package-lock.json': lockOf({ 'node_modules/bundler': bundler, ...inside }) });
    return (await check({ cwd: app.dir })).problems.map(({ error }) => error.code);
  };
  assert.deepEqual(await codes('inner'), []);
  assert.deepEqual(await codes(LEAF), ['UNSIGNED']);
});

test('protect points to --strict, and with ignore-scripts only that counts as hooked', async (t) => {
  const world = await World.start(t, 'npm11');
  const app = await world.app();
  const hook = async () => JSON.parse((await app.tufguard(['status', '--json'])).stdout).managers[0];
  assert.equal((await hook()).hooked, true);
  app.edit('.npmrc', (text) => `${text}ignore-scripts=true\n`);
  assert.match(succeeded(await app.tufguard(['protect', '--update'])).output, /after install scripts ran.*--strict/);
  const { hooked, fixes } = await hook();
  assert.equal(hooked, false);
  assert.match(fixes[0], /ignore-scripts=true.*--strict/);
  succeeded(await app.tufguard(['protect', '--update', '--strict']));
  assert.equal((await hook()).hooked, true);
});

test('the extension is written for a project that uses npm 12, unless it would break the pull requests of a bot', async (t) => {
  const world = await World.start(t, 'npm12');
  const older = Object.assign(new World(), world, { id: 'npm11' });
  const bot = { files: { '.github/dependabot.yml': 'updates:\n  - package-ecosystem: npm\n' } };
  const apps = await Promise.all([
    world.app(),
    world.app({}, bot),
    world.app({}, { files: { 'package-lock.json': { lockfileVersion: 1 } } }),
    older.unprotectedApp().protect(world.registry, '--json'),
    older.app({ packageExtensions: { top: { dependencies: { extra: '1.0.0' } } } }),
  ]);
  assert.deepEqual(
    apps.map((app) => app.has('.npm-extension.mjs')),
    [true, false, false, false, true],
  );
  // What a machine has installed does not make another's work out of date.
  succeeded(await apps[3].tufguard(['status'], { env: { PATH: apps[0].env.PATH } }));
});
