import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { gzipSync } from 'node:zlib';
import { lockedPackages } from '../../dist/tasks/locked-packages.js';
import { mirror } from '../../dist/publisher/mirror/mirror.js';
import { tempDir, writeFiles } from '../support/process.js';
import { integrityOf } from '../support/tarball.js';
import { archiveOf, create, listen, pack, saved, view } from './support.js';

/** A registry below /npm/ that wants a token, and a repository to mirror it into. */
async function setUp(t) {
  const [indexes, files, requests] = [new Map(), new Map(), []];
  const host = await listen(t, (request, response) => {
    const path = decodeURIComponent(request.url).replace('/npm/', '');
    requests.push(path);
    const body = files.get(path) ?? (indexes.has(path) && JSON.stringify(indexes.get(path)));
    if (request.headers.authorization !== 'Bearer secret') response.writeHead(401).end();
    else if (typeof body === 'function') body(response);
    else response.writeHead(body ? 200 : 404).end(body || undefined);
  });
  const url = `${host}npm/`;
  const cwd = writeFiles(tempDir(), { '.npmrc': `${url.slice(5)}:_authToken=secret\nfetch-retries=0\n` });
  const put = (
    name,
    version,
    fields = {},
    { path = archiveOf(name, version), bytes = pack(name, version, fields) } = {},
  ) => {
    const index = indexes.get(name) ?? { name, readme: 'long', versions: {}, time: {}, 'dist-tags': {} };
    const dist = { tarball: url + path, integrity: integrityOf(bytes), signatures: [{ keyid: 'k', sig: 's' }] };
    index.versions[version] = { name, version, readme: 'long', ...fields, dist };
    index.time[version] = '2020-01-02T03:04:05.000Z';
    index['dist-tags'][version.includes('-') ? 'next' : 'latest'] = version;
    indexes.set(name, index);
    files.set(path, bytes);
    return index.versions[version];
  };
  const world = await create();
  const run = (options) => mirror(world.repository, { from: url, cwd, ...options });
  return { ...world, url, put, files, run, downloads: () => requests.splice(0).filter((path) => files.has(path)) };
}

const refusals = ({ problems }) => problems.map(({ subject, code }) => `${subject} ${code}`).sort();

test('ranges are mirrored with their dependencies, and a second run downloads only what is new', async (t) => {
  const { dir, put, run, downloads } = await setUp(t);
  put('app', '1.0.0', {
    dependencies: { lib: '^1', alias: 'npm:@s/real@2', inside: '1', git: 'github:a/b' },
    bundleDependencies: ['inside'],
    optionalDependencies: { absent: '1' },
    peerDependencies: { peer: '*', 'unwanted-peer': '*' },
    peerDependenciesMeta: { 'unwanted-peer': { optional: true } },
  });
  for (const version of ['1.0.0', '1.1.0', '2.0.0', '3.0.0-rc.1']) put('lib', version, { dependencies: { app: '*' } });
  put('@s/real', '2.0.0', { scripts: { install: 'x' } });
  const peer = put('peer', '1.0.0');
  put('unwanted-peer', '1.0.0');

  const progress = [];
  const first = await run({ packages: ['app'], onProgress: (...step) => progress.push(step) });
  assert.deepEqual([first.ok, first.added], [true, ['@s/real@2.0.0', 'app@1.0.0', 'lib@1.1.0', 'peer@1.0.0']]);
  assert.deepEqual([first.warnings.length, progress.at(-1), downloads().length], [2, ['signing', 4, 4], 4]);
  const { time, versions, readme } = await (await view(dir)).index('@s/real');
  const entry = versions['2.0.0'];
  assert.deepEqual(
    [time['2.0.0'], readme, entry.readme, entry.hasInstallScript],
    ['2020-01-02T03:04:05.000Z', undefined, undefined, true],
  );
  assert.deepEqual(
    [entry.dist.tarball, entry.dist.signatures.length],
    ['https://registry.invalid/@s/real/-/real-2.0.0.tgz', 1],
  );

  peer.deprecated = 'use something else';
  const second = await run({ packages: ['app', 'lib@next'] });
  assert.deepEqual(
    [second.added, second.present, downloads()],
    [['lib@3.0.0-rc.1'], 4, [archiveOf('lib', '3.0.0-rc.1')]],
  );
  const client = await view(dir);
  assert.equal((await client.index('peer')).versions['1.0.0'].deprecated, 'use something else');
  assert.deepEqual((await client.index('lib'))['dist-tags'], { latest: '1.1.0', next: '3.0.0-rc.1' });
  const all = await run({ packages: ['lib'], allVersions: true, dependencies: false });
  assert.deepEqual([all.added, all.present], [['lib@1.0.0', 'lib@2.0.0'], 2]);
});

test('metadata only: the archives stay where the registry has them', async (t) => {
  const { dir, put, run } = await setUp(t);
  put('@s/odd', '1.0.0', {}, { path: 'download/@s/odd/1.0.0/abc' });
  const bytes = pack('far', '1.0.0');
  const cdn = await listen(t, (request, response) => response.end(request.headers.authorization ?? bytes));
  put('far', '1.0.0').dist.tarball = `${cdn}far.tgz`;
  assert.equal((await run({ packages: ['@s/odd', 'far'], metadataOnly: true })).ok, true);
  const { index, client } = await view(dir);
  const urlOf = async (name) => (await index(name)).versions['1.0.0'].dist.tarball;
  assert.deepEqual(
    [await urlOf('@s/odd'), await urlOf('far')],
    ['https://registry.invalid/download/@s/odd/1.0.0/abc', `${cdn}far.tgz`],
  );
  assert.equal((await client.find(archiveOf('far'))).length, bytes.length);
  assert.equal(existsSync(join(dir, 'public', archiveOf('far'))), false);
});

test('only bytes that the registry and the lockfile agree on are signed', async (t) => {
  const { dir, put, run, files } = await setUp(t);
  const names = ['honest', 'swapped', 'relocked', 'unstated', 'encoded', 'mislabelled'];
  const manifests = Object.fromEntries(names.map((name) => [name, put(name, '1.0.0')]));
  files.set(archiveOf('swapped'), pack('evil'));
  delete manifests.unstated.dist.integrity;
  const labelled = (bytes) => (response) => response.writeHead(200, { 'content-encoding': 'gzip' }).end(bytes);
  files.set(archiveOf('encoded'), labelled(gzipSync(pack('encoded'))));
  files.set(archiveOf('mislabelled'), labelled(pack('mislabelled')));
  const integrity = { honest: integrityOf(pack('honest'), 'sha1'), relocked: integrityOf(pack('evil')) };
  const locked = [...names, 'absent'].map((name) => ({ name, version: '1.0.0', integrity: integrity[name] }));
  const report = await run({
    locked: [...locked, { name: 'fork', version: '1.0.0', url: 'git+ssh://git@example.com/fork.git' }],
  });
  assert.deepEqual(refusals(report), [
    'absent@1.0.0 NOT_FOUND',
    'relocked@1.0.0 ARCHIVE_MISMATCH',
    'swapped@1.0.0 ARCHIVE_MISMATCH',
    'unstated@1.0.0 INTEGRITY_MISSING',
  ]);
  assert.deepEqual(
    [report.ok, report.added, report.warnings.length],
    [false, ['encoded@1.0.0', 'honest@1.0.0', 'mislabelled@1.0.0'], 1],
  );
  assert.equal(await (await view(dir)).index('swapped'), null);
});

test('a version that changed or was revoked is not signed again', async (t) => {
  const { dir, put, run, commit } = await setUp(t);
  for (const version of ['1.0.0', '1.1.0']) put('lib', version);
  put('changed', '1.0.0');
  await run({ packages: ['lib', 'changed'] });
  await commit({ type: 'revoke', name: 'lib', version: '1.1.0' });
  put('changed', '1.0.0', { scripts: { install: 'evil' } });
  const report = await run({ packages: ['lib@^1', 'lib@1.1.0', 'changed'] });
  assert.deepEqual(
    [refusals(report), report.added],
    [['changed@1.0.0 VERSION_EXISTS', 'lib@1.1.0 VERSION_REVOKED'], ['lib@1.0.0']],
  );
  assert.deepEqual(await (await view(dir)).read(archiveOf('changed')), pack('changed'));
});

test('a run that is stopped continues from its last commit', async (t) => {
  const { put, run, downloads } = await setUp(t);
  const packages = Array.from({ length: 230 }, (_, i) => put('many', `1.0.${i}`)).map(
    ({ version }) => `many@${version}`,
  );
  const onProgress = (phase, done) => assert.ok(phase === 'resolving' || done < 215, 'stopped');
  await assert.rejects(run({ packages, onProgress, concurrency: 1 }), /stopped/);
  downloads();
  const { added, present } = await run({ packages });
  assert.deepEqual([added.length, present, downloads().length], [30, 200, 30]);
});

test("each manager's lockfile names the packages to mirror", () => {
  const integrity = integrityOf(pack('ms'));
  const lockfiles = {
    'package-lock.json': JSON.stringify({
      lockfileVersion: 3,
      packages: { '': {}, 'node_modules/ms': { version: '2.1.3', integrity } },
    }),
    'pnpm-lock.yaml': `lockfileVersion: '9.0'\nimporters:\n  .: {}\npackages:\n  ms@2.1.3:\n    resolution: {integrity: ${integrity}}\nsnapshots:\n  ms@2.1.3: {}\n`,
    'yarn.lock': `# yarn lockfile v1\n\nms@^2:\n  version "2.1.3"\n  resolved "https://registry.yarnpkg.com/ms/-/ms-2.1.3.tgz#abc"\n  integrity ${integrity}\n`,
    'bun.lock': JSON.stringify({
      lockfileVersion: 1,
      workspaces: { '': {} },
      packages: { ms: ['ms@2.1.3', '', {}, integrity] },
    }),
    'deno.lock': JSON.stringify({ version: '5', npm: { 'ms@2.1.3': { integrity } } }),
  };
  const read = (name, text) =>
    lockedPackages(saved(name, text)).map((entry) => [entry.name, entry.version, entry.integrity?.split(' ')[0]]);
  for (const [name, text] of Object.entries(lockfiles))
    assert.deepEqual(read(name, text), [['ms', '2.1.3', integrity]], name);
  const modern =
    '__metadata:\n  version: 8\n\n"ms@npm:^2":\n  version: 2.1.3\n  resolution: "ms@npm:2.1.3"\n  checksum: 10c0/abc\n';
  assert.deepEqual(read('yarn.lock', modern), [['ms', '2.1.3', undefined]]);
  assert.throws(() => read('Gemfile.lock', ''), { code: 'USAGE' });
});
