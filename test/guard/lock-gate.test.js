// Edited lockfiles, through `tufguard check`.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { check as checkProject } from '../../dist/index.js';
import { tempDir } from '../support/process.js';
import { archivePath, Registry } from '../support/registry.js';
import { integrityOf } from '../support/tarball.js';
import { App } from '../support/world.js';

process.env.TUFGUARD_CACHE_DIR = tempDir('cache');

async function project(t) {
  const [registry, open] = await Promise.all([Registry.start(t), Registry.start(t)]);
  registry.add({
    name: 'top',
    version: '1.0.0',
    dependencies: { leaf: '^1.0.0', remote: 'https://files.example/remote.tgz' },
  });
  for (const [name, version] of [
    ['leaf', '1.0.0'],
    ['leaf', '2.0.0'],
    ['other', '1.0.0'],
  ])
    registry.add({ name, version });
  const commit = 'a'.repeat(40);
  const dependencies = { top: '1.0.0', fork: `github:acme/fork#${commit}` };
  const app = await App.create('npm11', { default: registry.url, '@open': open.url }, { dependencies }).protect(
    registry,
  );
  const entry = (name, version) => ({
    version,
    resolved: registry.url + archivePath(name, version),
    integrity: integrityOf(registry.bytes(name, version)),
  });
  const honest = () => ({
    '': { name: 'app', dependencies },
    'node_modules/top': {
      ...entry('top', '1.0.0'),
      dependencies: { leaf: '^1.0.0', remote: 'https://files.example/remote.tgz' },
    },
    'node_modules/leaf': entry('leaf', '1.0.0'),
    'node_modules/remote': { version: '1.0.0', resolved: 'https://files.example/remote.tgz' },
    'node_modules/fork': { version: '1.0.0', resolved: `git+ssh://git@github.com/acme/fork.git#${commit}` },
  });
  const lock = (change) => {
    const packages = honest();
    change(packages);
    app.write({ 'package-lock.json': { lockfileVersion: 3, packages } });
  };
  const check = (change, ...flags) => (lock(change), app.tufguard(['check', ...flags]));
  const codes = async (change, flag) => {
    lock(change);
    return (await checkProject({ cwd: app.dir, deep: flag === '--deep' })).problems.map(({ error }) => error.code);
  };
  return { app, registry, open, entry, check, codes };
}

test('each edit of a lockfile is refused for its own reason', async (t) => {
  const { entry, codes, open } = await project(t);
  const leaf = 'node_modules/leaf';
  assert.deepEqual(await codes(() => {}, '--deep'), []);
  const edits = [
    ['LOCK_MISMATCH', (p) => delete p[leaf].integrity],
    ['LOCK_MISMATCH', (p) => (p[leaf].integrity += ` ${integrityOf('evil')}`)],
    ['LOCK_MISMATCH', (p) => (p[leaf].integrity = integrityOf('evil', 'sha1'))],
    ['LOCK_SOURCE', (p) => (p[leaf] = entry('other', '1.0.0'))],
    ['LOCK_SOURCE', (p) => (p[leaf] = { version: '1.0.0', resolved: 'https://files.example/remote.tgz' })],
    [
      'LOCK_SOURCE',
      (p) => (p[leaf] = { version: '1.0.0', resolved: 'https://files.example/leaf.tgz', inBundle: true }),
    ],
    ['LOCK_SOURCE', (p) => (p[leaf] = { link: true, resolved: 'test/fixtures/evil' })],
    [
      'LOCK_SOURCE',
      (p) =>
        (p[leaf] = { name: '@open/evil', version: '1.0.0', resolved: open.url + archivePath('@open/evil', '1.0.0') }),
    ],
    [
      'LOCK_SOURCE',
      (p) => (p['node_modules/fork'].resolved = p['node_modules/fork'].resolved.replace(/a{40}/, 'b'.repeat(40))),
    ],
    ['LOCK_SOURCE', (p) => (p['node_modules/fork'].resolved = p['node_modules/fork'].resolved.replace('acme', 'evil'))],
    [
      'LOCK_SOURCE',
      (p) => (p['node_modules/fork'].resolved = `https://evil.example?@github.com/acme/fork.git#${'a'.repeat(40)}`),
    ],
    [
      'LOCK_SOURCE',
      (p) => (p['node_modules/fork'].resolved = p['node_modules/fork'].resolved.replace('git+ssh://git@', 'git://')),
    ],
    [
      'LOCK_MISMATCH',
      (p) => (
        (p['node_modules/top'].bundleDependencies = ['leaf']),
        (p['node_modules/top/node_modules/leaf'] = { version: '1.0.0', inBundle: true })
      ),
    ],
    ['LOCKFILE_INVALID', (p) => (p['node_modules/@open/../leaf'] = { name: '@open/evil', version: '1.0.0' })],
    ['UNSIGNED', (p) => (p[leaf] = { version: '9.0.0', integrity: integrityOf('evil') })],
    ['LOCKFILE_INVALID', (p) => (p[leaf] = { integrity: 5 })],
  ];
  for (const [code, edit] of edits) assert.deepEqual(await codes(edit), [code], String(edit));

  const at = (folder) => codes((p) => (p[`node_modules/${folder}`] = { name: 'leaf', ...entry('leaf', '1.0.0') }));
  for (const folder of ['.old', '.old/', 'top/node_modules/.old', '@a/.old', '@a', 'git@host:repo#', 'gist:a#', 'a@b'])
    assert.deepEqual(await at(folder), ['LOCKFILE_INVALID'], folder);
  assert.deepEqual(await at('.store/leaf@1.0.0/node_modules/leaf'), []);
});

test('a signed package may ask for a link into its own files, and for no other', async (t) => {
  const { registry, entry, codes } = await project(t);
  const dependencies = { sub: 'file:./sub' };
  registry.add({ name: 'holder', version: '1.0.0', dependencies });
  const linked = (resolved, holder = 'node_modules/holder') =>
    codes((p) => {
      p[holder] = { ...entry('holder', '1.0.0'), dependencies };
      p['node_modules/sub'] = { link: true, resolved };
      if (!resolved.includes('.old')) p[resolved] = { version: '1.0.0' };
    });
  assert.deepEqual(await linked('node_modules/holder/sub'), []);
  for (const other of ['node_modules/holder/lib', 'node_modules/top/sub', 'node_modules/holder/../.old/sub'])
    assert.deepEqual(await linked(other), ['LOCK_SOURCE'], other);
  const hidden = 'node_modules/.old/x/node_modules/holder';
  assert.deepEqual(await linked(`${hidden}/sub`, hidden), ['LOCK_SOURCE']);
});

test('--deep catches an injected edge, an alias to another signed package, and a version out of range', async (t) => {
  const { entry, codes } = await project(t);
  const edits = [
    (p) => ((p['node_modules/top'].dependencies.other = '1.0.0'), (p['node_modules/other'] = entry('other', '1.0.0'))),
    (p) => (p['node_modules/leaf'] = { name: 'other', ...entry('other', '1.0.0') }),
    (p) => (p['node_modules/leaf'] = entry('leaf', '2.0.0')),
  ];
  for (const edit of edits) {
    assert.deepEqual(await codes(edit), []);
    assert.deepEqual(await codes(edit, '--deep'), ['LOCK_DEPENDENCY']);
  }
});

test('check lists every problem, with its line, as text, JSON and SARIF', async (t) => {
  const { app, check } = await project(t);
  const twice = (p) => ['top', 'leaf'].forEach((name) => (p[`node_modules/${name}`].integrity = integrityOf('evil')));
  const text = await check(twice);
  assert.equal(text.code, 1);
  assert.match(text.stderr, /refused top@1\.0\.0 \(LOCK_MISMATCH\)[^]*1 more package: leaf@1\.0\.0/);
  const [{ results }] = JSON.parse((await check(twice, '--sarif')).stdout).runs;
  const places = results.map(({ locations: [{ physicalLocation: at }] }) =>
    app.read(at.artifactLocation.uri).split('\n')[at.region.startLine - 1].trim(),
  );
  assert.deepEqual(places, ['"node_modules/top": {', '"node_modules/leaf": {']);
});

test('an unprotected scope may not differ from a protected one by case alone', async (t) => {
  const [registry, open] = await Promise.all([Registry.start(t), Registry.start(t)]);
  const app = await App.create('npm11', { default: open.url }).protect(registry, '--scope', '@acme');
  for (const [name, code] of [
    ['@other/leaf', 0],
    ['@ACME/leaf', 1],
  ]) {
    app.write({
      'package-lock.json': { lockfileVersion: 3, packages: { [`node_modules/${name}`]: { version: '1.0.0' } } },
    });
    assert.equal((await app.tufguard(['check'])).code, code, name);
  }
});

test('pnpm may lock a runtime only if the manifest asks for it', async (t) => {
  const registry = await Registry.start(t);
  const app = await App.create('pnpm10', { default: registry.url }).protect(registry);
  const node = { resolution: { type: 'variations', variants: [] }, version: '24.4.0' };
  app.write({
    'pnpm-lock.yaml': JSON.stringify({ lockfileVersion: '9.0', packages: { 'node@runtime:24.4.0': node } }),
  });
  assert.match((await app.tufguard(['check'])).stderr, /LOCK_SOURCE/);
  app.editJson('package.json', (json) => (json.devEngines = { runtime: { name: 'node', version: '^24.4.0' } }));
  assert.equal((await app.tufguard(['check'])).code, 0);
  app.editJson('package.json', (json) => Object.assign(json, { devEngines: {}, dependencies: { node: 'tool:24' } }));
  assert.equal((await app.tufguard(['check'])).code, 0);
});

test('git and URL sources follow "unprotected"', async (t) => {
  const { app, codes } = await project(t);
  app.configure({ unprotected: 'deny' });
  assert.deepEqual(await codes(() => {}), ['UNPROTECTED', 'UNPROTECTED']);
  app.configure({ policy: ['remote', 'fork'].map((pattern) => ({ pattern, action: 'allow' })) });
  assert.deepEqual(await codes(() => {}), []);
});

test('control characters never reach the terminal', async (t) => {
  const { check } = await project(t);
  for (const flags of [[], ['--json']]) {
    const { output, code } = await check(
      (p) => (p['node_modules/leaf'].resolved = 'https://evil.example/\u001b[2J\u009b\rtufguard: ok'),
      ...flags,
    );
    assert.equal(code, 1);
    assert.doesNotMatch(output.replaceAll('\n', ''), /\p{Cc}/u);
  }
});
