// The server's side of a signing proxy, as a verifying client and the operator see it. Each test has its own names.
import assert from 'node:assert/strict';
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, test } from 'node:test';
import { gzipSync } from 'node:zlib';
import { decide } from '../../dist/server/upstream/decisions.js';
import { FolderStorage } from '../../dist/publisher/storage/on-disk.js';
import { cli, pack, publish, request, until } from '../server/support.js';
import { succeeded } from '../support/process.js';
import { archivePath } from '../support/registry.js';
import { advisory, DAY, digestsOf, startProxy, Upstream } from './support.js';

const ends = [];
let upstream, proxy, token;
before(async () => {
  const t = { after: (end) => ends.push(end) };
  upstream = await Upstream.start(t);
  upstream.token = 'upstream-secret';
  proxy = await startProxy(t, upstream, { own: ['@acme'], token: upstream.token });
  token = await proxy.token();
});
after(() => Promise.all(ends.map((end) => end())));

const codes = async (...args) => (await proxy.want(...args)).map((problem) => problem?.code);
const index = async (name) => (await proxy.signed()).index(name);
const archive = async (name, version) => (await proxy.signed()).archive(name, version);
const get = (path, options) => request(proxy.url + path, options);

test('a whole tree is signed in one commit, with only the archives that it needs', async () => {
  upstream.add({ name: '@tree/leaf', version: '1.0.0' });
  const leaf = upstream.add({ name: '@tree/leaf', version: '1.1.0' });
  upstream.add({ name: '@tree/leaf', version: '2.0.0' });
  const dependencies = { alias: 'npm:@tree/leaf@^1', 'tree-top': '*' };
  upstream.add({ name: 'tree-mid', version: '1.0.0', dependencies, optionalDependencies: { 'tree-absent': '1' } });
  upstream.add({ name: 'tree-top', version: '1.0.0', dependencies: { 'tree-mid': '^1' } });
  const before = (await proxy.signed()).state.timestamp.version;
  assert.deepEqual(await codes(['tree-top@latest', 'tree-unknown@1'], true), [undefined, 'NOT_FOUND']);

  assert.equal((await proxy.signed()).state.timestamp.version, before + 1);
  assert.deepEqual(await archive('@tree/leaf', '1.1.0'), leaf);
  assert.deepEqual(Object.keys((await index('@tree/leaf')).versions), ['1.0.0', '1.1.0', '2.0.0']);
  assert.equal(upstream.askedFor('@tree/leaf/-/').length, 1);
  assert.equal(await index('tree-unknown'), null);
});

test('a plain client gets a package on first sight, also from an unusual path or behind a redirect', async () => {
  const bytes = upstream.add({ name: 'plain', version: '1.0.0' }, { path: 'download/1' });
  upstream.files.set('download/1', (_, response) => response.writeHead(302, { location: '/blob' }).end());
  upstream.files.set('blob', bytes);
  const { tarball } = (await get('plain')).json.versions['1.0.0'].dist;
  assert.equal(tarball, proxy.url + archivePath('plain', '1.0.0'));
  assert.equal(await archive('plain'), undefined);
  assert.deepEqual((await request(tarball)).bytes, bytes);
  assert.deepEqual(await archive('plain'), bytes);
});

test('an index cannot send the server to another host', async (t) => {
  const other = await Upstream.start(t);
  other.files.set('a.tgz', upstream.add({ name: 'lured', version: '1.0.0' }, { path: 'unused' }));
  upstream.entry('lured').dist.tarball = `${other.url}a.tgz`;
  assert.deepEqual(await codes('lured@1.0.0'), ['NOT_FOUND']);
  assert.deepEqual(other.requests, []);
});

test("an archive is held against upstream's digest, and must have one", async () => {
  for (const version of ['1.0.0', '1.0.1', '1.0.2', '1.0.3']) upstream.add({ name: 'digests', version });
  upstream.files.set(archivePath('digests', '1.0.0'), pack('digests', '1.0.0', 'evil'));
  upstream.entry('digests', '1.0.1').dist = {};
  delete upstream.entry('digests', '1.0.2').dist.integrity;
  const asked = ['digests@1.0.0', 'digests@1.0.1', 'digests@1.0.2', 'digests@1.0.3'];
  assert.deepEqual(await codes(asked), ['ARCHIVE_MISMATCH', 'INTEGRITY_MISSING', undefined, undefined]);
  assert.equal(await archive('digests'), undefined);
  assert.match((await index('digests')).versions['1.0.2'].dist.integrity, /^sha512-/);
});

test('the first bytes stay when upstream changes or removes them, and the operator is told', async () => {
  const first = ['1.0.0', '1.1.0', '1.2.0', '1.3.0'].map((version) => upstream.add({ name: 'first', version }));
  await proxy.want(['first@1.0.0', 'first@1.1.0']);
  for (const version of ['1.0.0', '1.2.0']) upstream.add({ name: 'first', version, dependencies: { evil: '*' } });
  for (const version of ['1.1.0', '1.3.0']) delete upstream.indexes.get('first').versions[version];
  const told = (event) => proxy.events(event).map(({ subject }) => subject);
  await until(() => told('upstream-removed').includes('first@1.1.0'));

  assert.deepEqual(told('upstream-changed'), ['first@1.0.0', 'first@1.2.0']);
  assert.deepEqual([await archive('first', '1.0.0'), await archive('first', '1.1.0')], first.slice(0, 2));
  const { versions } = await index('first');
  assert.deepEqual(Object.keys(versions), ['1.0.0', '1.1.0', '1.2.0']);
  assert.equal(versions['1.0.0'].dependencies, undefined);
  assert.equal(versions['1.0.0'].dist.integrity, digestsOf(first[0]).integrity);
  assert.deepEqual(await codes('first@1.2.0'), ['ARCHIVE_MISMATCH'], 'also for a version that was only listed');
  assert.match(await proxy.metrics(), /^tufguard_upstream_versions_total\{.*event="changed"\} 2$/m);

  await decide(new FolderStorage(proxy.dir), 'allowed', ['first@1.0.0', 'first@1.2.0']);
  await until(async () => (await codes('first@1.2.0'))[0] === undefined);
  assert.deepEqual(await archive('first', '1.0.0'), first[0], "the operator's word replaces no signed archive");
});

test('new versions, tags and deprecations arrive by themselves once they are old enough', async () => {
  upstream.add({ name: 'ages', version: '1.0.0' });
  await proxy.want('ages@latest');
  upstream.entry('ages').deprecated = 'Use 1.1';
  upstream.add({ name: 'ages', version: '1.1.0' }, { age: 4 * DAY });
  upstream.add({ name: 'ages', version: '3.0.0' }, { tag: 'future' });
  upstream.add({ name: 'ages', version: '1.2.0' }, { age: DAY });
  upstream.add({ name: 'ages', version: '4.0.0-beta' }, { age: 0, tag: 'next' });
  delete upstream.indexes.get('ages').time['4.0.0-beta'];
  await until(async () => (await index('ages')).versions['1.1.0']);

  const signed = await index('ages');
  assert.deepEqual(signed['dist-tags'], { latest: '1.1.0', future: '3.0.0' });
  assert.equal(signed.versions['1.0.0'].deprecated, 'Use 1.1');
  assert.equal(upstream.askedFor('ages/-/').length, 1);
  const passes = new Date(Date.parse(upstream.indexes.get('ages').time['1.2.0']) + 3 * DAY).toISOString();
  const [young, undated] = await proxy.want(['ages@~1.2', 'ages@next']);
  assert.deepEqual([young.code, undated.code], ['TOO_YOUNG', 'TOO_YOUNG']);
  assert.ok(young.message.includes(passes), young.message);
  assert.equal((await get(archivePath('ages', '1.2.0'))).status, 403);

  succeeded(await cli(['upstream', 'allow', 'ages@1.2.0', '--repo', proxy.dir]));
  assert.deepEqual(await codes('ages@1.2.0'), [undefined]);
  assert.equal((await index('ages'))['dist-tags'].latest, '1.2.0');
});

test("a version passes when its time is up, though upstream's index stays the same", async () => {
  upstream.add({ name: 'ripening', version: '1.0.0' }, { age: 3 * DAY - 1500 });
  await proxy.want('ripening');
  await until(async () => (await index('ripening')).versions['1.0.0']);
  await until(() => upstream.askedFor('ripening').some(({ status }) => status === 304));
});

test('malware is never signed, is revoked if it was, and returns when the advisory is withdrawn', async () => {
  const bytes = ['1.0.0', '1.1.0', '1.2.0'].map((version) => upstream.add({ name: 'hijacked', version }));
  await proxy.want('hijacked@1.1.0');
  const ranges = [{ type: 'SEMVER', events: [{ introduced: '1.1.0' }] }];
  proxy.report(advisory('GHSA-only-a-bug', 'hijacked', ['1.0.0']));
  proxy.report(advisory('MAL-2026-1', 'hijacked', { ranges }));
  proxy.report(advisory('MAL-2026-2', 'taken-down', ['1.0.0']));
  await until(async () => !(await archive('hijacked', '1.1.0')));

  assert.equal((await index('hijacked'))['dist-tags'].latest, '1.0.0');
  const problems = await proxy.want(['hijacked@1.0.0', 'hijacked@1.1.0', 'hijacked@1.2.0']);
  assert.deepEqual(
    problems.map((problem) => problem?.code),
    [undefined, 'MALWARE', 'MALWARE'],
  );
  assert.match((await get(archivePath('hijacked', '1.1.0'))).json.error, /MAL-2026-1/);
  assert.deepEqual(upstream.askedFor('hijacked-1.2.0'), []);
  await until(async () => (await codes('taken-down@1.0.0'))[0] === 'MALWARE');

  // Neither a feed that loses the advisory nor a broken one lifts it, and a broken one adds nothing.
  writeFileSync(join(proxy.feed, 'zz-cut-short.json'), '{"id": "MAL-');
  await until(async () => (await proxy.health()).json.malware === 'FEED_INVALID');
  rmSync(join(proxy.feed, 'MAL-2026-1.json'));
  assert.equal((await proxy.health()).status, 200);
  assert.match(await proxy.metrics(), /^tufguard_malware_feed_up\{.*\} 0$/m);
  rmSync(join(proxy.feed, 'zz-cut-short.json'));
  await until(async () => (await proxy.health()).json.malware === 'ok');
  assert.deepEqual(await codes('hijacked@1.1.0'), ['MALWARE']);

  delete upstream.indexes.get('hijacked').versions['1.1.0'];
  proxy.report(advisory('MAL-2026-1', 'hijacked', { ranges }, { withdrawn: new Date().toISOString() }));
  await until(() => archive('hijacked', '1.1.0'));
  assert.deepEqual(await archive('hijacked', '1.1.0'), bytes[1], 'from quarantine, since upstream no longer has it');
  await until(async () => (await index('hijacked'))['dist-tags'].latest === '1.2.0');
});

test('a version that was unpublished here does not come back from upstream', async () => {
  for (const version of ['1.0.0', '1.1.0']) upstream.add({ name: 'unwanted', version });
  await proxy.want('unwanted@1.1.0');
  assert.equal((await get(`${archivePath('unwanted', '1.1.0')}/-rev/1`, { method: 'DELETE', token })).status, 200);
  upstream.add({ name: 'unwanted', version: '0.9.0' }, { tag: 'old' });
  await until(async () => (await index('unwanted')).versions['0.9.0']);
  assert.deepEqual(Object.keys((await index('unwanted')).versions), ['1.0.0', '0.9.0']);
  assert.equal((await get(archivePath('unwanted', '1.1.0'))).status, 404);
});

test('our names are never fetched from upstream, sent to it, or revoked for a namesake', async () => {
  for (const name of ['in-house', '@acme/secret']) upstream.add({ name, version: '9.0.0' });
  upstream.add({ name: 'outer', version: '1.0.0', dependencies: { 'in-house': '*', '@acme/secret': '*' } });
  assert.equal((await publish(proxy.url, token, 'in-house', '1.0.0')).status, 201);
  proxy.report(advisory('MAL-2026-3', 'in-house', { ranges: [{ type: 'SEMVER', events: [{ introduced: '0' }] }] }));
  proxy.report(advisory('MAL-2026-4', 'later', ['1.0.0']));
  await until(async () => (await codes('later@1.0.0'))[0] === 'MALWARE');
  const asked = ['outer@1', 'in-house@9.0.0', '@acme/secret@9', '@ACME/secret@9'];
  assert.deepEqual(await codes(asked, true), [undefined, 'NOT_FOUND', 'NOT_FOUND', 'NOT_FOUND']);
  assert.equal((await get('@acme%2fsecret')).status, 404);
  assert.ok(await archive('in-house'));

  const echo = ({ body }, response) => response.end(body);
  for (const path of ['advisories/bulk', 'audits/quick']) upstream.files.set(`-/npm/v1/security/${path}`, echo);
  const bulk = gzipSync(JSON.stringify({ outer: ['1.0.0'], 'in-house': ['1.0.0'], '@acme/secret': ['1.0.0'] }));
  const audit = await fetch(`${proxy.url}-/npm/v1/security/advisories/bulk`, { method: 'POST', body: bulk });
  assert.deepEqual(await audit.json(), { outer: ['1.0.0'] });
  const dependencies = {
    'in-house': { version: '1.0.0', dependencies: { outer: { version: '1.0.0' } } },
    renamed: { version: 'npm:@acme/secret@1.0.0' },
  };
  const body = { name: '@acme/app', requires: { 'in-house': '^1' }, dependencies };
  const tree = (await get('-/npm/v1/security/audits/quick', { method: 'POST', body, token })).json;
  assert.equal(tree.dependencies['in-house'].dependencies.outer.version, '1.0.0');

  const objects = ['outer', '@acme/secret'].map((name) => ({ package: { name } }));
  upstream.files.set('-/v1/search', JSON.stringify({ objects, total: 2 }));
  upstream.files.set('-/npm/v1/attestations/outer@1.0.0', '{"attestations":[1]}');
  assert.deepEqual((await get('-/v1/search?text=outer')).json.objects, objects.slice(0, 1));
  for (const text of ['in-house', '@acme', 'scope:acme'])
    assert.equal((await get(`-/v1/search?text=${text}`)).status, 200);
  assert.deepEqual((await get('-/npm/v1/attestations/outer@1.0.0')).json, { attestations: [1] });
  assert.equal((await get('-/npm/v1/attestations/in-house@1.0.0')).status, 404);

  assert.deepEqual(
    ['in-house', 'acme', 'ACME'].flatMap((text) => upstream.askedFor(text)),
    [],
  );
  assert.ok(upstream.requests.every(({ headers }) => headers.authorization === `Bearer ${upstream.token}`));
});

test("publishing over a name from upstream needs the operator's word", async () => {
  for (const version of ['1.0.0', '2.0.0']) upstream.add({ name: 'forked', version });
  await proxy.want('forked@1.0.0');
  const refused = await publish(proxy.url, token, 'forked', '1.0.1');
  assert.equal(refused.status, 403);
  assert.match(refused.json.error, /tufguard upstream claim forked/);

  succeeded(await cli(['upstream', 'claim', 'forked', '--repo', proxy.dir]));
  assert.equal((await publish(proxy.url, token, 'forked', '1.0.1')).status, 201);
  assert.deepEqual(Object.keys((await index('forked')).versions), ['1.0.0', '1.0.1']);
  assert.deepEqual(await codes('forked@2.0.0'), ['NOT_FOUND']);
});

test('malformed wants are refused', async () => {
  const bodies = ['{', { wants: [{ name: '../x' }] }, { wants: Array(5001).fill({ name: 'a' }) }];
  for (const body of bodies) assert.equal((await get('-/tufguard/v1/wants', { method: 'POST', body })).status, 400);
});

test('with upstream down, all that is signed is served, and the rest says why', async () => {
  upstream.isDown = true;
  assert.deepEqual(await codes(['tree-top@1', 'never-seen@1'], true), [undefined, 'UPSTREAM_UNREACHABLE']);
  const { status, json } = await get('never-seen');
  assert.equal(status, 502);
  assert.ok(!JSON.stringify(json).includes(upstream.url));
  assert.ok(await archive('tree-top'));
  const abbreviated = await get('@tree%2fleaf', { headers: { accept: 'application/vnd.npm.install-v1+json' } });
  assert.deepEqual(Object.keys(abbreviated.json.versions), ['1.1.0']);
  assert.deepEqual((await proxy.health()).json.upstream, 'HTTP_STATUS');
  upstream.isDown = false;
  await until(async () => (await proxy.health()).json.upstream === 'ok');
  succeeded(await cli(['repo', 'check', '--repo', proxy.dir]));
  assert.ok(!JSON.stringify(proxy.logs).includes(upstream.token));
  assert.deepEqual(
    proxy.logs.filter(({ event }) => event === 'refresh-failed'),
    [],
  );
});
