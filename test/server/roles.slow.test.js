import assert from 'node:assert/strict';
import { readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { RepositoryFolder } from '../../dist/publisher/working-folder.js';
import { Publisher } from '../../dist/publisher/index.js';
import { openRemote } from '../../dist/server/remote.js';
import { openStorage } from '../../dist/server/storage.js';
import { Keyring } from '../../dist/signing/keyring.js';
import { formatPublicKey } from '../../dist/signing/public-key.js';
import { moveKeys, saved } from '../publisher/support.js';
import { certifiedKey, installPlugin, needsToken, softToken } from '../signing/support.js';
import { succeeded, tempDir } from '../support/process.js';
import { cli, follower, pack, passphrase, publish, quickKey, repository, request, serve, until } from './support.js';

const loaded = (server) => server.logs.find(({ event }) => event === 'keys-loaded').roles;

describe('a server that holds neither the root key nor the targets key', () => {
  let repo, owner, delegate, server, token, view;
  /** Publishes what a folder has staged. `alter` changes the submission on its way. */
  async function submit(dir, as = token, alter = (submission) => submission) {
    process.env.TUFGUARD_TOKEN = as;
    const remote = openRemote(server.url);
    const altered = { read: remote.read, send: (submission) => remote.send(alter(submission)) };
    return new RepositoryFolder(dir, { passphrase }).publishTo(altered).finally(remote.close);
  }

  before(async () => {
    repo = await repository();
    delegate = tempDir('delegate');
    const { key } = quickKey(delegate, 'acme');
    await repo.publisher.delegate('acme', {
      packages: ['@acme'],
      terminating: true,
      keys: [saved('acme.pub', formatPublicKey(key))],
    });
    await repo.publisher.delegate('online', {
      packages: ['*'],
      terminating: true,
      keys: [quickKey(repo.dir, 'online').keyid],
    });
    await repo.publisher.publish();
    owner = moveKeys(repo.dir, 'root', moveKeys(repo.dir, 'targets'));
    server = await serve({ repo: repo.dir });
    token = await repo.token();
    const follow = follower(repo.root);
    view = () => follow(server.url);
  });
  after(() => server.stop());

  test('signs what is published as its own role', async () => {
    assert.deepEqual(loaded(server), ['online', 'snapshot', 'timestamp']);
    assert.equal((await publish(server.url, token, 'common')).status, 201);
    assert.equal((await (await view()).client.find('common/index.json')).role, 'online');
  });

  test("publishes a delegate's roles, after checking token, signatures, versions and bytes", async () => {
    await (await Publisher.open(delegate, { passphrase })).add(saved('a.tgz', pack('@acme/a')));
    await assert.rejects(submit(delegate, ''), { code: 'UNAUTHORIZED' });
    await assert.rejects(submit(delegate, await repo.token(['@acme/b'])), { code: 'FORBIDDEN' });
    const edited = (submission) => ({
      ...submission,
      roles: { acme: submission.roles.acme.replace('"length":', '"length":1') },
    });
    await assert.rejects(submit(delegate, token, edited), { code: 'SIGNATURE_THRESHOLD' });
    const swapped = (submission) => ({
      ...submission,
      contents: new Map([...submission.contents.keys()].map((hash) => [hash, Buffer.from('x')])),
    });
    await assert.rejects(submit(delegate, token, swapped), { code: 'CONTENT_MISMATCH' });
    assert.equal((await request(`${server.url}@acme/a`)).status, 404);

    let sent;
    await submit(delegate, await repo.token(['@acme']), (submission) => (sent = submission));
    const { client, archive } = await view();
    assert.equal((await client.find('@acme/a/index.json')).role, 'acme');
    assert.deepEqual(await archive('@acme/a'), pack('@acme/a'));
    const replay = { method: 'POST', token, body: { ...sent, contents: {} } };
    assert.equal((await request(`${server.url}-/tufguard/v1/roles`, replay)).json.code, 'CONFLICT');
    assert.match((await request(server.url)).bytes.toString(), /@acme\/a@1\.0\.0/);
  });

  test("takes them from the command line, and cannot sign in the delegate's place", async () => {
    await (await Publisher.open(delegate, { passphrase })).add(pack('@acme/b'));
    succeeded(await cli(['repo', 'publish', '--repo', delegate, '--server', server.url], { TUFGUARD_TOKEN: token }));
    assert.ok(await (await view()).archive('@acme/b'));
    const { status, json } = await publish(server.url, token, '@acme/c');
    assert.deepEqual([status, json.code], [403, 'KEY_MISSING']);
  });

  test("follows the owner's rotation to a new timestamp key, without a restart", async () => {
    const [old] = (await view()).state.root.roles.timestamp.keyids;
    const { key, keyid } = quickKey(repo.dir, 'timestamp');
    const folder = new RepositoryFolder(owner, { passphrase });
    await folder.stage([{ type: 'rotate', role: 'timestamp', addKeys: [key], removeKeys: [old] }]);
    await assert.rejects(submit(owner, await repo.token(['@acme'])), { code: 'FORBIDDEN', message: /the root/ });
    await submit(owner);
    assert.equal((await publish(server.url, token, 'rotated')).status, 201);
    assert.deepEqual((await view()).state.root.roles.timestamp.keyids, [keyid]);
    assert.match((await request(server.url)).bytes.toString(), /--root-version 2/);
  });

  test('removes a role only for a token that covers what goes with it, and records that', async () => {
    await new RepositoryFolder(owner, { passphrase }).stage([{ type: 'undelegate', name: 'acme' }]);
    await assert.rejects(submit(owner, await repo.token(['common'])), { code: 'FORBIDDEN' });
    assert.ok(await (await view()).archive('@acme/a'));
    await submit(owner, await repo.token(['@acme']));
    assert.equal(await (await view()).archive('@acme/a'), undefined);
    await until(() => server.logs.some(({ change }) => change === 'revoke @acme/a@1.0.0'));
  });
});

test('a server with a wrong passphrase does not start', async () => {
  const { dir } = await repository();
  await assert.rejects(serve({ repo: dir }, { TUFGUARD_DEFAULT_TIMESTAMP_PASSPHRASE: 'wrong' }), {
    code: 1,
    message: /PASSPHRASE_WRONG/,
  });
  await assert.rejects(openStorage(tempDir(), undefined, 'default'), { hint: /repo init/ });
});

describe('a server with several kinds of repository', () => {
  let aged, composer, server;
  before(async () => {
    const now = () => new Date(Date.now() - 100 * 86_400_000);
    aged = await repository({ now, expiry: { timestamp: 6 }, grace: 0 });
    const { base, key } = new Keyring(join(aged.dir, 'keys'), passphrase).list().find(({ role }) => role === 'root');
    writeFileSync(`${base}.json`, JSON.stringify({ version: 1, role: 'spare', key, holder: { kind: 'file' } }));
    composer = await repository({ ecosystem: 'composer', url: 'https://composer.example/' });
    server = await serve({ repositories: { aged: { repo: aged.dir }, php: { repo: composer.dir } } });
  });
  after(() => server.stop());

  test('never unlocks the root key, whatever it is called', () => {
    assert.deepEqual(loaded(server), ['snapshot', 'targets', 'timestamp']);
    assert.ok(server.logs.some(({ event, repository }) => event === 'root-key-on-server' && repository === 'aged'));
  });

  test('renews roles at the start if they have expired, and then in time', async () => {
    const follow = follower(aged.root);
    const state = async () => (await follow(`${server.url}aged/`)).state;
    const { timestamp, targets } = await state();
    assert.equal(targets.signed.version, 2);
    await until(async () => (await state()).timestamp.version > timestamp.version);
    await until(() => !readdirSync(join(aged.dir, 'public/-/tuf')).includes('1.snapshot.json'));
  });

  test('serves a Composer repository, without the npm routes', async () => {
    const url = `${server.url}php/`;
    const { json, headers } = await request(`${url}metadata/timestamp.json`);
    assert.deepEqual([json.signed._type, headers.get('cache-control')], ['timestamp', 'public, no-cache']);
    assert.match((await request(url)).bytes.toString(), /tufguard protect/);
    assert.equal((await publish(url, await composer.token(), 'a')).status, 404);
  });
});

test('online keys may be on a token or behind a plugin, and health follows them', needsToken, async (t) => {
  const [dir, hsm] = [tempDir('repo'), softToken()];
  const vault = installPlugin(dir);
  certifiedKey(vault, 'k');
  const plugin = { plugin: join(vault, 'notation-vault'), id: 'k', config: {} };
  await new Keyring(join(dir, 'keys'), passphrase).addPlugin('snapshot', plugin);
  for (const role of ['root', 'targets']) quickKey(dir, role);
  for (const args of [
    ['key', 'generate', 'timestamp', '--pkcs11', hsm.uri('object=timestamp')],
    ['repo', 'init'],
  ]) {
    succeeded(await cli([...args, '--repo', dir], hsm.env));
  }
  const token = succeeded(await cli(['token', 'create', '--repo', dir, '--packages', '*'])).stdout.trim();
  let server = await serve({ repo: dir }, hsm.env);
  t.after(() => server.stop());
  writeFileSync(join(vault, 'fault'), 'denied');
  const health = await request(`${server.url}-/health/publish`);
  assert.deepEqual([health.status, health.json.signer, health.json.install], [503, 'PLUGIN_FAILED', true]);
  await server.stop();
  server = await serve({ repo: dir }, hsm.env);
  assert.equal((await request(`${server.url}-/health`)).status, 200);
  assert.equal((await publish(server.url, token, 'a')).status, 503);
  rmSync(join(vault, 'fault'));
  assert.equal((await publish(server.url, token, 'a')).status, 201);
  const root = (await request(`${server.url}-/tuf/1.root.json`)).bytes;
  assert.ok(await (await follower(root)(server.url)).archive('a'));
});
