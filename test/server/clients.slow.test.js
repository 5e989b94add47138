// What real clients make of the server's answers.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { after, before, test } from 'node:test';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';
import { readRelease } from '../../dist/publisher/ecosystems/npm/tarball.js';
import { RepositoryFolder } from '../../dist/publisher/working-folder.js';
import { listen } from '../publisher/support.js';
import { succeeded, tempDir, writeFiles } from '../support/process.js';
import { tarball } from '../support/tarball.js';
import { App } from '../support/world.js';
import { cli, passphrase, publish, repository, request, serve } from './support.js';

const ISSUER = 'https://token.actions.githubusercontent.com';
const version = '1.0.0';
let repo, server, token, pair;
before(async () => {
  [repo, pair] = [await repository(), await generateKeyPair('ES256')];
  const jwks = join(writeFiles(tempDir(), { keys: { keys: [await exportJWK(pair.publicKey)] } }), 'keys');
  const rules = [{ claims: { repository: 'acme/ui' }, packages: ['from-ci'] }];
  server = await serve({ repo: repo.dir, issuers: [{ issuer: ISSUER, audience: 'npm:127.0.0.1', jwks, rules }] });
  token = await repo.token();
});
after(() => server.stop());

const send = (manifest, files) =>
  publish(server.url, token, manifest.name, version, tarball({ version, ...manifest }, files));

test('yarn4 builds a package with binding.gyp, once its old entry is repaired', async () => {
  const tool = '#!/usr/bin/env node\nrequire("fs").writeFileSync("index.js", "module.exports = \'built\';");';
  await send({ name: 'node-gyp', bin: 'tool.js' }, { 'tool.js': tool });
  const release = await readRelease(tarball({ name: 'native', version }, { 'binding.gyp': '{}' }), 'It');
  const manifest = { ...release.manifest, scripts: undefined, gypfile: undefined, deprecated: 'Kept' };
  await new RepositoryFolder(repo.dir, { passphrase }).publishNow([{ ...release, manifest }]);
  const install = async () => {
    const app = App.create(
      'yarn4',
      { default: server.url },
      { dependencies: { native: '*' }, dependenciesMeta: { native: { built: true } } },
    );
    return (await app.plain()).code === 0 && app.has('node_modules/native/index.js');
  };
  assert.equal(await install(), false);

  const command = async (...args) => succeeded(await cli(['repo', ...args, '--repo', repo.dir])).stdout;
  assert.match(await command('repair'), /^Staged: repair the entry of native@1.0.0\nRun/);
  await command('publish');
  assert.equal((await request(`${server.url}native/latest`)).json.deprecated, 'Kept');
  assert.equal(await install(), true);
  assert.match(await command('repair', 'native', '--server', server.url), /No entry needs repair/);
});

test('deno installs a package with "bundleDependencies": true', async () => {
  const inner = {
    'node_modules/inner/package.json': JSON.stringify({ name: 'inner', version }),
    'node_modules/inner/index.js': '',
  };
  await send({ name: 'outer', dependencies: { inner: version }, bundleDependencies: true }, inner);
  const app = App.create('deno', { default: server.url }, { dependencies: { outer: '*' } });
  succeeded(await app.plain(['install', '--minimum-dependency-age=0']));
  assert.ok(app.has('node_modules/outer/node_modules/inner/index.js'));
});

test("yarn4 publishes with a GitHub job's token, whose audience has the port", async (t) => {
  const tokenFor = (audience) =>
    new SignJWT({ iss: ISSUER, sub: 'job', aud: audience, repository: 'acme/ui' })
      .setProtectedHeader({ alg: 'ES256' })
      .setExpirationTime('10m')
      .sign(pair.privateKey);
  const asked = [];
  const runner = await listen(t, async ({ url }, response) => {
    asked.push(new URL(url, runner).searchParams.get('audience'));
    response.end(JSON.stringify({ value: await tokenFor(asked.at(-1)) }));
  });
  const app = App.create('yarn4', { default: server.url }, { name: 'from-ci', private: undefined });
  succeeded(await app.plain());
  const env = {
    CI: '1',
    GITHUB_ACTIONS: '1',
    ACTIONS_ID_TOKEN_REQUEST_URL: runner,
    ACTIONS_ID_TOKEN_REQUEST_TOKEN: 'x',
  };
  succeeded(await app.plain(['npm', 'publish'], { env }));
  assert.deepEqual([...new Set(asked)], [`npm:${new URL(server.url).host}`]);
  assert.equal((await publish(server.url, await tokenFor('npm:127.0.0.1:1'), 'from-ci', '2.0.0')).status, 401);
});

test('npm11 searches', async () => {
  await send({ name: 'findable', description: 'Easily found', keywords: 'one, two' });
  const { stdout } = succeeded(await App.create('npm11', { default: server.url }).plain(['search', 'findable']));
  assert.match(stdout, /findable[^]*Easily found/);
});
