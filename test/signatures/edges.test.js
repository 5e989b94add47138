import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { runInNewContext } from 'node:vm';
import { ADDED_BY_MANAGERS } from '../../dist/guard/npm/compat-table.js';
import { checkIndexEntry } from '../../dist/guard/npm/edges.js';
import { findLockProblems } from '../../dist/guard/npm/lock-gate.js';
import { TOOLS } from '../support/managers.js';
import { NpmRegistry } from '../support/npm-registry.js';
import { integrityOf } from '../support/tarball.js';
import { project } from './support.js';

async function world(t) {
  const registry = await NpmRegistry.start(t);
  const dependencies = { leaf: '^1.0.0', 'leaf-cjs': 'npm:leaf@^1.0.0' };
  registry.add({ name: 'top', version: '1.0.0', dependencies, peerDependenciesMeta: { peer: { optional: true } } });
  for (const id of ['leaf@1.0.0', 'leaf@2.0.0', 'leaf-cjs@1.0.0', 'other@1.0.0', 'peer@1.0.0'])
    registry.add({ name: id.split('@')[0], version: id.split('@')[1] });
  const idOf = (id) => id && { name: id.split('@')[0], version: id.split('@')[1] };
  const entry = (id, edges = {}, more = {}) => ({
    ...idOf(id),
    integrity: integrityOf(registry.bytes(...id.split('@'))),
    edges: new Map(Object.entries(edges).map(([name, target]) => [name, idOf(target)])),
    ...more,
  });
  return { registry, entry };
}

test("a lockfile's edges are held against the package.json in the archive", async (t) => {
  const { registry, entry } = await world(t);
  const refused = ['top@1.0.0 LOCK_DEPENDENCY'];
  for (const [expected, edges, manifest, options] of [
    [[], { leaf: 'leaf@1.0.0', 'leaf-cjs': 'leaf@1.0.0', peer: 'peer@1.0.0' }],
    [refused, { other: 'other@1.0.0' }],
    [refused, { leaf: 'other@1.0.0' }],
    [refused, { 'leaf-cjs': 'leaf-cjs@1.0.0' }],
    [[], { leaf: 'other@1.0.0' }, { overrides: { leaf: 'npm:other@1' } }],
    [[], { other: 'other@1.0.0' }, { pnpm: { packageExtensions: { top: { peerDependencies: { other: '*' } } } } }],
    [[], { leaf: 'leaf@2.0.0' }],
    [refused, { leaf: 'leaf@2.0.0' }, {}, { deep: true }],
  ]) {
    const problems = await project(t, registry, { manifest }).lockProblems([entry('top@1.0.0', edges)], options);
    assert.deepEqual(problems, expected, JSON.stringify(edges));
  }
});

test('a signed package cannot take the folder of another', async (t) => {
  const { registry, entry } = await world(t);
  const impostor = entry('other@1.0.0', {}, { aliases: ['leaf'] });
  const problems = (dependencies, ...entries) =>
    project(t, registry, { manifest: { dependencies } }).lockProblems(entries);
  assert.deepEqual(await problems({ leaf: '^1.0.0' }, impostor), ['other@1.0.0 LOCK_SOURCE']);
  assert.deepEqual(await problems({ leaf: 'npm:other@1' }, impostor), []);
  assert.deepEqual(await problems({ leaf: 'npm:other@1' }, entry('leaf@1.0.0')), ['leaf@1.0.0 LOCK_SOURCE']);
  // Some managers do not say where an edge leads.
  const top = entry('top@1.0.0', { leaf: undefined, 'leaf-cjs': undefined });
  assert.deepEqual(await problems({}, top, impostor), ['other@1.0.0 LOCK_SOURCE']);
  assert.deepEqual(await problems({}, top, entry('leaf@1.0.0', {}, { aliases: ['leaf-cjs'] })), []);
});

test('a URL dependency passes if the archive asks for that URL, and a signed package cannot replace it', async (t) => {
  const { registry, entry } = await world(t);
  const url = 'https://cdn.invalid/leaf-1.0.0.tgz';
  registry.add({ name: 'sheet', version: '1.0.0', dependencies: { leaf: url } });
  const problems = (more) =>
    project(t, registry).lockProblems([entry('sheet@1.0.0', { leaf: 'leaf@1.0.0' }), entry('leaf@1.0.0', {}, more)]);
  assert.deepEqual(await problems({ url }), []);
  assert.deepEqual(await problems({ url: url.replace('cdn', 'evil') }), ['leaf@1.0.0 LOCK_SOURCE']);
  assert.deepEqual(await problems(), ['sheet@1.0.0 LOCK_DEPENDENCY']);
});

test('neither a SHA-1 nor a claim to be bundled is taken from the index', async (t) => {
  const { registry, entry } = await world(t);
  registry.edit = (listed) =>
    Object.assign(listed, { bundleDependencies: ['leaf'] }, { dist: { ...listed.dist, shasum: '0'.repeat(40) } });
  const app = project(t, registry);
  const locked = (integrity) => app.lockProblems([entry('leaf@1.0.0', {}, { integrity })]);
  assert.deepEqual(await locked(integrityOf(registry.bytes('leaf', '1.0.0'), 'sha1')), []);
  assert.deepEqual(await locked(`sha1-${Buffer.alloc(20).toString('base64')}`), ['leaf@1.0.0 LOCK_MISMATCH']);
  const bundled = { name: 'leaf', version: '6.6.6', bundledIn: { name: 'top', version: '1.0.0' } };
  assert.deepEqual(await app.lockProblems([bundled]), ['leaf@6.6.6 UNSIGNED']);
});

test('an archive that the lock gate read is not downloaded again for the manager', async (t) => {
  const { registry } = await world(t);
  const [gate, top] = [project(t, registry).open(), { name: 'top', version: '1.0.0' }];
  assert.equal((await gate.manifest(top)).dependencies.leaf, '^1.0.0');
  assert.deepEqual(await (await gate.archive(top)).bytes(), registry.bytes('top', '1.0.0'));
  assert.equal(registry.asked().filter((line) => line.startsWith('archive')).length, 1);
});

test('an index may differ from the archive as registries make it differ, and no further', () => {
  for (const [isHonest, archived, listed] of [
    [true, '^1.0.0', '1.2.0'],
    [true, '', '*'],
    [true, 'workspace:^', '^1.0.0'],
    [true, 'acme/b#v1', 'github:acme/b#v1'],
    [true, 'https://github.com/acme/b', 'git+https://github.com/acme/b.git'],
    [false, undefined, '^1.0.0'],
    [false, '^1.0.0', '0.0.1'],
    [false, '^1.0.0', 'latest'],
    [false, '^1.0.0', 'npm:other@^1.0.0'],
    [false, '^1.0.0', 'github:evil/b'],
    [false, 'acme/b', 'github:evil/b'],
  ]) {
    const run = () =>
      checkIndexEntry(
        { name: 'a', version: '1.0.0' },
        { optionalDependencies: { b: listed } },
        { dependencies: { b: archived } },
        () => false,
      );
    if (isHonest) run();
    else assert.throws(run, { code: 'INDEX_MISMATCH' }, `${archived} listed as ${listed}`);
  }
});

test('an edited index is refused at the archive and at the lock gate, and its scripts are inert', async (t) => {
  const { registry, entry } = await world(t);
  registry.edit = (listed) => Object.assign(listed, { dependencies: { leaf: '2.0.0' }, scripts: { install: 'evil' } });
  const app = project(t, registry);
  const gate = app.open();
  const { scripts, hasInstallScript } = (await gate.index('top')).versions['1.0.0'];
  assert.deepEqual([scripts.install, hasInstallScript], [undefined, true]);
  await assert.rejects(gate.archive({ name: 'top', version: '1.0.0' }), { code: 'INDEX_MISMATCH' });
  const [problem] = await findLockProblems(gate, { file: 'the lockfile', dir: app.dir, entries: [entry('top@1.0.0')] });
  assert.equal(problem.error.code, 'INDEX_MISMATCH');
});

test('the table of what managers add covers what pnpm ships, which includes Yarn’s list', () => {
  const source = readFileSync(join(TOOLS, 'pnpm11/dist/pnpm.mjs'), 'utf8');
  const lists = [...source.matchAll(/(?:\.packageExtensions|CompatPackageExtensions) = (\[\n[^]*?\n {4}\]);/g)];
  const extensions = lists.flatMap(([, list]) => [...runInNewContext(list, { optionalPeerDep: {} })]);
  assert.ok(lists.length === 2 && extensions.length > 100);
  for (const [selector, fields] of extensions) {
    const known = ADDED_BY_MANAGERS[selector.slice(0, selector.indexOf('@', 1))]?.split(' ');
    for (const name of Object.values(fields).flatMap(Object.keys))
      assert.ok(known?.includes(name), `${selector} gets ${name}`);
  }
});
