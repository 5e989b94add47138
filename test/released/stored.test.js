import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { Ajv } from 'ajv';
import { Publisher } from 'tufguard/publisher';
import { archiveOf } from '../composer/support.js';
import { follower, pack, passphrase, publish, request } from '../server/support.js';
import { TOP, writeFiles } from '../support/process.js';
import {
  answer,
  assertKeeps,
  copyOf,
  FIRST_ROOT,
  fixtureJson,
  RECORDED_URL,
  releasedApp,
  serveReleased,
  TOKENS,
} from './support.js';

const pathsIn = async (publisher) => (await publisher.list()).map(({ path }) => path);

test('the released repositories, keys, tokens and history read as they did in that release', async () => {
  const dir = copyOf('npm-repository', 'composer-repository');
  for (const [command, released] of Object.entries(fixtureJson('answers.json')))
    assertKeeps(await answer(dir, command), released);
});

test('a released npm repository publishes what was staged, signs with each key, and keeps its revocation', async () => {
  const dir = join(copyOf('npm-repository'), 'npm-repository');
  const publisher = await Publisher.open(dir, { passphrase });
  await assert.rejects(publisher.add(pack('@acme/leaf', '1.0.1')), { code: 'VERSION_REVOKED' });
  await publisher.add(pack('@acme/leaf', '1.1.0'));
  await publisher.resign('root');
  await publisher.publish();
  const paths = await pathsIn(publisher);
  assert.ok(paths.includes('staged/-/staged-1.0.0.tgz') && paths.includes('@acme/leaf/-/leaf-1.1.0.tgz'));
  assert.match(readFileSync(join(dir, 'public/served/index.json'), 'utf8'), /"deprecated":"superseded"/);
  assertKeeps(await publisher.status(), { staged: [] });
  assert.equal((await publisher.status()).roles[0].version, 3);
  assert.deepEqual((await publisher.check()).problems, []);
});

test('a released Composer repository publishes what was staged, and keeps its revocation', async () => {
  const dir = join(copyOf('composer-repository'), 'composer-repository');
  const publisher = await Publisher.open(dir, { passphrase });
  writeFiles(dir, { '../acme-lib-1.0.1.zip': await archiveOf('acme/lib', '1.0.1') });
  await assert.rejects(publisher.add(join(dir, '../acme-lib-1.0.1.zip')), { code: 'VERSION_REVOKED' });
  await publisher.publish();
  const releases = (await pathsIn(publisher)).filter((path) => path.startsWith('acme/lib/'));
  assert.deepEqual(releases, ['acme/lib/1.0.0.0', 'acme/lib/1.1.0.0']);
  assert.deepEqual((await publisher.check()).problems, []);
});

test('a released signing request can be signed and published', async () => {
  const dir = copyOf('npm-repository', 'request.json', 'request.json.files');
  await answer(dir, 'repo sign request.json --yes --repo npm-repository');
  await answer(dir, 'repo publish --signed request.json --repo npm-repository');
  const publisher = await Publisher.open(join(dir, 'npm-repository'), { passphrase });
  assert.ok((await pathsIn(publisher)).includes('staged/-/staged-1.0.0.tgz'));
});

describe('a server on the released repository', () => {
  const follow = follower(readFileSync(FIRST_ROOT));
  const dir = copyOf('npm-repository', 'signer');
  let server;
  before(async () => void (server = await serveReleased(join(dir, 'npm-repository'))));
  after(() => server.stop());

  test('holds a project to a configuration with every released key', async () => {
    const config = JSON.parse(
      JSON.stringify(fixtureJson('every-key.tufguardrc.json')).replaceAll(RECORDED_URL, server.url),
    );
    const schema = JSON.parse(readFileSync(join(TOP, 'dist/schema.json'), 'utf8'));
    assert.ok(new Ajv({ strict: false }).validate(schema, config));
    const app = releasedApp('npm11', server.url);
    app.editJson('package.json', (json) => delete json.tufguard);
    const check = async () => {
      app.write({ '.tufguardrc.json': config });
      return JSON.parse((await app.tufguard(['check', '--deep', '--json'])).stdout);
    };
    assertKeeps(await check(), { ok: true, level: 'permissive', verified: 2, problems: [] });
    config.policy.at(-1).custom.at(-1).atMost = 6;
    assertKeeps(await check(), { ok: false, problems: [{ subject: '@acme/leaf@1.0.0' }] });
  });

  test('takes the released token, refuses the revoked one, and adds to the history', async () => {
    assert.equal((await publish(server.url, TOKENS.revoked, 'later')).status, 401);
    assert.equal((await publish(server.url, TOKENS.valid, 'later')).status, 201);
    assert.deepEqual(await (await follow(server.url)).archive('later'), pack('later'));
    const { entries } = await answer(dir, 'history --repo npm-repository');
    const released = fixtureJson('answers.json')['history --repo npm-repository'].entries;
    assertKeeps(entries, [...released, { change: 'add later@1.0.0', subject: 'publisher' }]);
  });

  test("takes what was staged in a released delegate's folder", async () => {
    await answer(dir, `repo publish --repo signer --server ${server.url}`, { TUFGUARD_TOKEN: TOKENS.valid });
    assert.ok(await (await follow(server.url)).archive('@core/lib', '1.1.0'));
  });

  test('answers on every released route', async () => {
    const call = async (line, body, status = 200) => {
      const [method, path] = line.split(' ');
      const reply = await request(server.url + path.slice(1), { method, body, token: TOKENS.valid });
      assert.equal(reply.status, status, `${line}: ${reply.bytes}`);
      return reply.json;
    };
    for (const path of fixtureJson('offered.json').paths) await call(`GET ${path}`);
    await call('HEAD /top');
    assertKeeps(await call('GET /-/health'), { ok: true, storage: 'ok', signer: 'ok' });
    assertKeeps(await call('GET /-/whoami'), { username: 'publisher' });
    assertKeeps(await call('POST /-/npm/v1/oidc/token/exchange/package/top', undefined, 201), { token: TOKENS.valid });

    await call('PUT /-/package/top/dist-tags/next', '"1.0.0"');
    await call('DELETE /-/package/top/dist-tags/stable');
    assert.deepEqual(await call('GET /-/package/top/dist-tags'), { latest: '1.0.0', next: '1.0.0' });

    for (const version of ['1.0.0', '2.0.0', '3.0.0']) await publish(server.url, TOKENS.valid, 'gone', version);
    const index = await call('GET /gone');
    delete index.versions['1.0.0'];
    await call(`PUT /gone/-rev/${index._rev}`, index);
    await call(`DELETE /gone/-/gone-2.0.0.tgz/-rev/${index._rev}`);
    const { versions, _rev } = await call('GET /gone');
    assert.deepEqual(Object.keys(versions), ['3.0.0']);
    await call(`DELETE /gone/-rev/${_rev}`);
    await call('GET /gone', undefined, 404);
  });
});
