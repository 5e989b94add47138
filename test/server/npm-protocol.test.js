import assert from 'node:assert/strict';
import { join } from 'node:path';
import { after, before, test } from 'node:test';
import fc from 'fast-check';
import { bytesOf } from '../../dist/publisher/asked/content.js';
import { readRelease } from '../../dist/publisher/ecosystems/npm/tarball.js';
import { loadConfig } from '../../dist/server/config.js';
import { Spool } from '../../dist/server/spool.js';
import { sha256 } from '../publisher/support.js';
import { tempDir, writeFiles } from '../support/process.js';
import { tarball } from '../support/tarball.js';
import { publish, publishBody, repository, request, serve } from './support.js';

let server, url, token;
before(async () => {
  const repo = await repository();
  [server, token] = [await serve({ repo: repo.dir }), await repo.token()];
  ({ url } = server);
  const lib = (version) => tarball({ name: '@acme/lib', version, description: 'Lends', license: 'MIT', main: 'a.js' });
  for (const version of ['1.0.0', '1.1.0']) await publish(url, token, '@acme/lib', version, lib(version));
});
after(() => server.stop());

const get = (path, headers) => request(url + path, { headers });
const put = (path, body) => request(url + path, { method: 'PUT', token, body });

test('an index entry is what npm would have sent', async () => {
  const entryOf = async (fields, files) =>
    (await readRelease(tarball({ name: '@a/b', version: '1.0.0', ...fields }, files), 'It')).manifest;
  const gyp = { 'binding.gyp': '{}' };
  for (const [fields, files, expected] of [
    [{}, gyp, { scripts: { install: 'node-gyp rebuild' }, gypfile: true, hasInstallScript: true }],
    [{ gypfile: false, hasInstallScript: true }, gyp, { scripts: undefined, hasInstallScript: undefined }],
    [{ scripts: { preinstall: './node_modules/.bin/x' } }, gyp, { scripts: { preinstall: 'x' } }],
    [
      { dependencies: { c: '1' }, bundledDependencies: true },
      {},
      { bundleDependencies: ['c'], bundledDependencies: undefined },
    ],
    [
      { bundleDependencies: false, dependencies: ['c@1', 'd'] },
      {},
      { bundleDependencies: undefined, dependencies: { c: '1', d: '' } },
    ],
    [{ bin: './cli.js' }, {}, { bin: { b: 'cli.js' } }],
    [{ bin: { '../up': '../../x' } }, {}, { bin: { up: 'x' } }],
    [{ directories: { bin: './tools' } }, { 'tools/x': '', 'tools/.y': '' }, { bin: { x: 'tools/x' } }],
    [
      { repository: 'acme/b', _hasShrinkwrap: true },
      {},
      { homepage: 'https://github.com/acme/b#readme', _hasShrinkwrap: undefined },
    ],
    [{ contributors: [null], bin: 'x' }, {}, { bin: { b: 'x' }, readme: undefined }],
  ]) {
    const entry = await entryOf(fields, files);
    assert.deepEqual(Object.fromEntries(Object.keys(expected).map((field) => [field, entry[field]])), expected);
  }
});

test('one version is served by number, tag or range', async () => {
  for (const [path, version] of [
    ['@acme%2flib/1.0.0', '1.0.0'],
    ['@acme/lib/latest', '1.1.0'],
    ['@acme/lib/~1.0', '1.0.0'],
    ['@acme/lib/2.0.0', undefined],
    ['@acme/lib/constructor', undefined],
  ]) {
    const { status, json } = await get(path);
    assert.deepEqual(
      [status, json.dist?.tarball],
      version ? [200, `${url}@acme/lib/-/lib-${version}.tgz`] : [404, undefined],
    );
  }
});

test('an index is abbreviated for those who ask, unless they mean to edit it', async () => {
  const accept = 'application/vnd.npm.install-v1+json; q=1.0, application/json; q=0.8, */*';
  const [short, full] = [await get('@acme%2flib', { accept }), await get('@acme%2flib?write=true', { accept })];
  assert.equal(short.headers.get('content-type'), 'application/vnd.npm.install-v1+json');
  assert.match(short.headers.get('vary'), /^Accept\b/);
  const { versions, modified } = JSON.parse(short.bytes);
  assert.deepEqual(Object.keys(versions['1.0.0']), ['name', 'version', 'dist']);
  assert.deepEqual(
    [modified, full.json.versions['1.0.0'].main, full.json.license],
    [full.json.time.modified, 'a.js', 'MIT'],
  );
  assert.deepEqual((await get('@acme/lib/')).json, full.json);
});

test('an archive is also at the paths that other clients make', async () => {
  const { bytes } = await get('@acme/lib/-/lib-1.0.0.tgz');
  for (const path of ['@acme/lib/-/@acme/lib-1.0.0.tgz', `-/tuf/targets/@acme/lib/-/${sha256(bytes)}.lib-1.0.0.tgz`]) {
    assert.deepEqual((await get(path)).bytes, bytes);
  }
  assert.equal((await get(`-/tuf/targets/@acme/lib/-/${sha256(bytes)}.lib-1.1.0.tgz`)).status, 404);
});

test('the same bytes under another tag move it, and a repeat takes no tag back', async () => {
  const send = (version, tag) => put('tagged', { ...publishBody('tagged', version), 'dist-tags': { [tag]: version } });
  const tags = async () => (await get('-/package/tagged/dist-tags')).json;
  await send('1.0.0', 'latest');
  await send('2.0.0', 'next');
  await send('2.0.0', 'latest');
  assert.deepEqual(await tags(), { latest: '2.0.0', next: '2.0.0' });
  await send('1.0.0', 'next');
  assert.match((await send('1.0.0', 'latest')).headers.get('npm-notice'), /"latest" stays at 2.0.0/);
  assert.deepEqual(await tags(), { latest: '2.0.0', next: '1.0.0' });
});

test('a provenance bundle is served where the index says', async () => {
  const predicateType = 'https://slsa.dev/provenance/v1';
  const bundle = { dsseEnvelope: { payload: Buffer.from(JSON.stringify({ predicateType })).toString('base64') } };
  const body = publishBody('@acme/proved');
  body._attachments['proved-1.0.0.sigstore'] = { data: JSON.stringify(bundle) };
  await put('@acme%2fproved', body);
  const { attestations } = (await get('@acme/proved/latest')).json.dist;
  assert.deepEqual(attestations, {
    url: `${url}-/npm/v1/attestations/@acme%2fproved@1.0.0`,
    provenance: { predicateType },
  });
  assert.deepEqual((await request(attestations.url)).json, { attestations: [{ predicateType, bundle }] });
  assert.equal((await get('-/npm/v1/attestations/@acme%2flib@1.0.0')).status, 404);
});

test('search finds names, and login says what to do instead', async () => {
  const { objects, total } = (await get('-/v1/search?text=ACME+li&size=20')).json;
  assert.deepEqual([total, objects[0].package.version, objects[0].package.description], [1, '1.1.0', 'Lends']);
  assert.match((await put('-/user/org.couchdb.user:alice', {})).json.error, /tufguard token create/);
});

test('a body means the same wherever it is cut, with long base64 in files', async () => {
  const noise = (length) => Buffer.alloc(length, 'fbff3e00a1c27d', 'hex');
  const archives = [0, 5, 196_606, 300_001].map(noise);
  const text = fc.constantFrom('é"\\', 'ends in \\', JSON.stringify({ inner: archives[3].toString('base64') }));
  const body = fc.record({ before: text, data: fc.array(fc.constantFrom(...archives), { maxLength: 3 }), after: text });
  const steps = fc.array(fc.constantFrom(1, 2, 7, 4099, 65_536), { maxLength: 12 });
  const property = fc.asyncProperty(body, steps, async (sent, sizes) => {
    const bytes = Buffer.from(
      JSON.stringify({ ...sent, data: sent.data.map((archive) => archive.toString('base64')) }),
    );
    const spool = new Spool();
    for (let at = 0, i = 0; at < bytes.length; i++)
      await spool.take(bytes.subarray(at, (at += sizes[i % (sizes.length + 1)] ?? 30_000)));
    const read = spool.json();
    const contents = read.data.map((string) => spool.decoded(string));
    contents.forEach((content, i) => assert.equal('file' in content, sent.data[i].length > 196_000));
    assert.deepEqual({ ...read, data: await Promise.all(contents.map(bytesOf)) }, { ...sent });
    await spool.discard();
  });
  await fc.assert(property, { seed: 17, numRuns: 12 });
});

test('a rule for a shared issuer must name an owner', () => {
  const [github, gitlab, other] = [
    'https://token.actions.githubusercontent.com',
    'https://gitlab.com/',
    'https://ci.example',
  ];
  const main = { ref: 'refs/heads/main' };
  for (const [issuer, claims, isTaken, shared] of [
    [github, main, false],
    [github, main, false, false],
    [github, { ...main, repository: 'acme/*' }, true],
    [github, { repository_owner_id: '123' }, true],
    [github, { repository: 'acme*' }, false],
    [github, { repository: '*/ui' }, false],
    [github, { sub: 'repo:*:ref:refs/heads/main' }, false],
    [github, { sub: 'repo:acme/ui:*' }, true],
    [github, { job_workflow_ref: 'acme/ci/.github/workflows/a.yml@*', actor: 'alice' }, false],
    [gitlab, { ref_protected: 'true' }, false],
    [gitlab, { project_path: 'acme/ui' }, true],
    [other, { ...main, environment: 'release' }, false],
    [other, { sub: 'repo:*:ref:refs/heads/main' }, false],
    [other, { sub: 'system:serviceaccount:ci:*' }, true],
    [other, main, true, false],
  ]) {
    const issuers = [{ issuer, shared, audience: 'a', jwks: 'keys.json', rules: [{ claims, packages: ['*'] }] }];
    const config = join(writeFiles(tempDir(), { 'a.json': { repo: '.', issuers } }), 'a.json');
    if (isTaken) loadConfig({ config }, {});
    else assert.throws(() => loadConfig({ config }, {}), { message: /names no owner/ }, JSON.stringify(claims));
  }
});
