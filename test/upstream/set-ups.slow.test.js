// A signing proxy as operators set it up: limits, npm's signatures, feeds, networks, an online key, and replicas.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readdirSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { test } from 'node:test';
import yazl from 'yazl';
import { certificate, proxyTo, WITH_OPENSSL } from '../net/support.js';
import { cli, needsPostgres, postgres, quickKey, repository, request, until } from '../server/support.js';
import { releasedApp, runCommittedHook } from '../released/support.js';
import { npmKey, NpmRegistry } from '../support/npm-registry.js';
import { succeeded, tempDir, writeFiles } from '../support/process.js';
import { tarball } from '../support/tarball.js';
import { App } from '../support/world.js';
import { advisory, startProxy, Upstream } from './support.js';

const codes = async (proxy, ...args) => (await proxy.want(...args)).map((problem) => problem?.code);

function zipOf(advisories) {
  const zip = new yazl.ZipFile();
  for (const [i, entry] of advisories.entries())
    zip.addBuffer(Buffer.from(JSON.stringify(entry)), `${entry.id}.json`, { compress: i % 2 === 0 });
  zip.end();
  return buffer(zip.outputStream);
}

test('readers are held to the size of an archive, the quota and the rate', async (t) => {
  const upstream = await Upstream.start(t);
  const add = (name, bytes) => upstream.add({ name, version: '1.0.0' }, { files: { noise: randomBytes(bytes) } });
  const large = add('large', 700_000);
  add('huge', 900_000);
  add('more', 700_000);
  const limits = { archiveBytes: 800_000, quotaBytes: 1_000_000, fetchesPerMinute: 20, refresh: '1h' };
  const proxy = await startProxy(t, upstream, limits);
  assert.deepEqual(await codes(proxy, ['huge@1', 'large@1']), ['TOO_LARGE', undefined]);
  assert.deepEqual(await (await proxy.signed()).archive('large'), large);
  const [full] = await proxy.want('more@1');
  assert.equal(full.code, 'QUOTA_EXCEEDED');
  assert.match(full.message, /1,000,000 bytes/);
  const names = Array.from({ length: 30 }, (_, i) => `unknown-${i}`);
  assert.ok((await codes(proxy, names)).includes('RATE_LIMITED'));
  assert.ok(upstream.askedFor('unknown-').length < 20);
  assert.deepEqual(await codes(proxy, 'large@1'), [undefined], 'what is signed is not limited');
});

test("a version is held against npm's signature where it has one", async (t) => {
  const npm = await NpmRegistry.start(t);
  for (const name of ['honest', 'swapped', 'later']) npm.add({ name, version: '1.0.0' });
  npm.add({ name: 'unsigned', version: '1.0.0' }, { key: null });
  npm.add({ name: 'foreign', version: '1.0.0' }, { key: npmKey() });
  npm.replace('swapped', '1.0.0', tarball({ name: 'swapped', version: '1.0.0' }));
  const keys = { npmSignatures: true, metadataUrl: npm.sigstore.metadataUrl, root: npm.rootFile };
  const proxy = await startProxy(t, npm, keys);
  const asked = ['honest@1', 'unsigned@1', 'swapped@1', 'foreign@1'];
  assert.deepEqual(await codes(proxy, asked), [undefined, undefined, 'SIGNATURE_INVALID', 'SIGNATURE_KEY']);
  assert.equal(await (await proxy.signed()).archive('swapped'), undefined);

  const keyless = await startProxy(t, npm, { ...keys, metadataUrl: `${npm.sigstore.url}nothing/` });
  assert.deepEqual(await codes(keyless, 'later@1'), ['KEYS_UNREACHABLE']);
});

test('a feed may be a URL or a zip, and its advisories outlast a restart without it', async (t) => {
  const [upstream, repo] = [await Upstream.start(t), await repository()];
  for (const version of ['1.0.0', '1.5.0', '2.0.0']) for (const name of ['a', 'b']) upstream.add({ name, version });
  const ranges = [{ type: 'SEMVER', events: [{ fixed: '2.0.0' }, { introduced: '1.5.0' }] }];
  const others = Array.from({ length: 500 }, (_, i) => advisory(`MAL-2025-${i}`, `other-${i}`, ['1.0.0']));
  const github = advisory('GHSA-evil', 'b', ['1.0.0'], { database_specific: { cwe_ids: ['CWE-506'] } });
  const zip = await zipOf([...others, advisory('MAL-2026-1', 'a', { ranges }), github]);
  upstream.files.set('all.zip', zip);
  const proxy = await startProxy(t, upstream, { malware: `${upstream.url}all.zip` }, { repo });
  assert.deepEqual(await codes(proxy, ['a@1.0.0', 'a@1.5.0', 'a@2.0.0']), [undefined, 'MALWARE', undefined]);
  assert.match(await proxy.metrics(), /^tufguard_malware_advisories\{.*\} 502$/m);
  await until(() => upstream.askedFor('all.zip').some(({ status }) => status === 304));
  upstream.files.set('all.zip', zip.subarray(0, 5000));
  await until(async () => (await proxy.health()).json.malware === 'FEED_INVALID');
  await proxy.stop();

  const file = join(tempDir('feed'), 'all.zip');
  const again = await startProxy(t, upstream, { malware: file }, { repo });
  assert.equal((await again.health()).json.malware, 'FEED_UNREACHABLE');
  assert.deepEqual(await codes(again, ['b@1.0.0', 'b@2.0.0']), ['MALWARE', undefined]);
  writeFileSync(file, await zipOf([advisory('MAL-2026-2', 'b', ['2.0.0'])]));
  await until(() => again.events('upstream-revoked').length > 0);
});

test("upstream is reached through the proxy, authority and token in the folder's .npmrc", WITH_OPENSSL, async (t) => {
  const tls = certificate();
  const upstream = await Upstream.start(t, (handler) => createServer(tls, handler), 'https');
  upstream.token = 'secret';
  upstream.add({ name: 'a', version: '1.0.0' });
  const [repo, relay] = [await repository(), await proxyTo(t, upstream)];
  const npmrc = `https-proxy=http://${relay.address}\ncafile=ca.pem\n${upstream.url.slice(6)}:_authToken=secret\n`;
  writeFiles(repo.dir, { '.npmrc': npmrc, 'ca.pem': tls.cert });
  assert.deepEqual(await codes(await startProxy(t, upstream, {}, { repo }), 'a@1'), [undefined]);
  assert.ok(relay.seen.length > 0);
});

test('with only a delegated online key it signs and revokes, and leaves a delegated scope alone', async (t) => {
  const [upstream, repo] = [await Upstream.start(t), await repository()];
  for (const name of ['a', '@other/b', '@core/lib']) upstream.add({ name, version: '1.0.0' });
  const delegate = (name, packages) =>
    repo.publisher.delegate(name, { packages, keys: [quickKey(repo.dir, name).keyid], terminating: true });
  await delegate('core', ['@core']);
  await delegate('online', ['*']);
  await repo.publisher.publish();
  for (const file of readdirSync(join(repo.dir, 'keys')))
    if (/^(root|targets|core)-/.test(file)) rmSync(join(repo.dir, 'keys', file));
  const proxy = await startProxy(t, upstream, {}, { repo, read: 'token' });
  assert.equal((await request(`${proxy.url}a`)).status, 401);
  assert.equal((await proxy.want('a@1')).code, 'UNAUTHORIZED');
  assert.deepEqual(upstream.requests, []);

  const token = await proxy.token([]);
  const app = App.create('npm11', { default: proxy.url }, { dependencies: { a: '1', '@other/b': '1' } });
  app.edit('.npmrc', (text) => `${text}${proxy.url.slice(5)}:_authToken=${token}\n`);
  await app.protect(proxy);
  app.configure({ policy: [{ pattern: '*', signedBy: ['online'] }] });
  succeeded(await app.run());
  assert.equal((await request(`${proxy.url}@core%2flib`, { token })).status, 404);
  assert.deepEqual(upstream.askedFor('@core'), []);
  proxy.report(advisory('MAL-2026-1', 'a', ['1.0.0']));
  await until(() => proxy.events('upstream-revoked').length > 0);
  assert.match((await app.tufguard(['check'])).output, /MALWARE[^]*MAL-2026-1/);
});

test('two replicas that are asked for one package sign it once, and share advisories', needsPostgres, async (t) => {
  const [upstream, repo, database] = [await Upstream.start(t), await repository(), await (await postgres()).create()];
  upstream.add({ name: 'a', version: '1.0.0', dependencies: { b: '1' } });
  const bytes = upstream.add({ name: 'b', version: '1.0.0' });
  succeeded(await cli(['database', 'import', '--repo', repo.dir, '--database', database]));
  const replicas = await Promise.all([0, 1].map(() => startProxy(t, upstream, {}, { repo, database })));
  assert.deepEqual(await Promise.all(replicas.map((one) => codes(one, 'a@1', true))), [[undefined], [undefined]]);
  const history = succeeded(await cli(['history', '--database', database])).stdout;
  assert.deepEqual(history.match(/add \S+/g).sort(), ['add a@1.0.0', 'add b@1.0.0']);

  replicas[0].report(advisory('MAL-2026-1', 'b', ['1.0.0']));
  await until(async () => !(await (await replicas[1].signed()).archive('b')));
  assert.deepEqual(await codes(replicas[1], 'b@1.0.0'), ['MALWARE']);
  replicas[1].report(advisory('MAL-2026-1', 'b', ['1.0.0'], { withdrawn: new Date().toISOString() }));
  await until(async () => (await replicas[0].signed()).archive('b'));
  assert.deepEqual(await (await replicas[0].signed()).archive('b'), bytes);
  succeeded(await cli(['database', 'export', '--repo', join(tempDir('copy'), 'repo'), '--database', database]));
});

test('npx, outdated, update and audit work, and a false claim to be bundled does not pass', async (t) => {
  const upstream = await Upstream.start(t);
  upstream.add({ name: 'lib', version: '1.0.0' });
  upstream.add({ name: 'unseen', version: '1.0.0' });
  const files = { 'cli.js': '#!/usr/bin/env node\nconsole.log(require("lib"));' };
  upstream.add({ name: 'tool', version: '1.0.0', bin: { tool: 'cli.js' }, dependencies: { lib: '1' } }, { files });
  const proxy = await startProxy(t, upstream);
  const app = await App.create('npm11', { default: proxy.url }, { dependencies: { lib: '^1.0.0' } }).protect(proxy);
  assert.match(succeeded(await app.tufguard(['npx', '--yes', 'tool'])).stdout, /honest lib@1\.0\.0/);
  succeeded(await app.run());

  upstream.add({ name: 'lib', version: '1.1.0' });
  await until(async () => (await (await proxy.signed()).index('lib')).versions['1.1.0']);
  assert.equal(JSON.parse((await app.run(['outdated', '--json'])).stdout).lib.latest, '1.1.0');
  assert.deepEqual(upstream.askedFor('lib-1.1.0'), []);
  succeeded(await app.run(['update']));
  assert.equal(app.installed('lib'), 'honest lib@1.1.0');
  const finding = { id: 1, url: upstream.url, title: 'A bug in lib', severity: 'high', vulnerable_versions: '*' };
  upstream.files.set('-/npm/v1/security/advisories/bulk', JSON.stringify({ lib: [finding] }));
  assert.match((await app.run(['audit'])).output, /A bug in lib/);

  app.editJson('package-lock.json', ({ packages }) => {
    const { integrity } = upstream.entry('unseen').dist;
    packages['node_modules/unseen'] = {
      version: '1.0.0',
      resolved: `${proxy.url}unseen/-/unseen-1.0.0.tgz`,
      integrity,
    };
    packages['node_modules/unseen/node_modules/smuggled'] = { version: '1.0.0', inBundle: true };
  });
  assert.match((await app.tufguard(['check'])).output, /refused smuggled@1\.0\.0/);
});

test('a hook of the first release, which cannot ask, installs what is signed', async (t) => {
  const upstream = await Upstream.start(t);
  for (const version of ['1.0.0', '1.1.0']) upstream.add({ name: '@acme/leaf', version });
  upstream.add({ name: 'top', version: '1.0.0', dependencies: { '@acme/leaf': '^1.0.0' } });
  const proxy = await startProxy(t, upstream);
  await proxy.want(['top@1.0.0', '@acme/leaf@1.0.0']);
  const app = releasedApp('pnpm12', proxy.url, proxy.repo.root());
  succeeded(await runCommittedHook(app));
  assert.equal(app.installed('@acme/leaf'), 'honest @acme/leaf@1.0.0');
});
