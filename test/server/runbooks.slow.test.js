// Runs the commands in the docs as they are written, with the server's URL in place of the example's.
import assert from 'node:assert/strict';
import { chmodSync, cpSync, readFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { test } from 'node:test';
import { parse } from 'yaml';
import { loadConfig } from '../../dist/server/config.js';
import { CLI, isolatedEnv, run, succeeded, tempDir, TOP, writeFiles } from '../support/process.js';
import { follower, needsPostgres, pack, PASSPHRASE, postgres, publish, repository, serve } from './support.js';

function blocks(page, heading, language = 'sh') {
  const section = readFileSync(join(TOP, 'docs', page), 'utf8')
    .split(`# ${heading}\n`)[1]
    .split(/^##+ /m)[0];
  return [...section.matchAll(new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, 'gs'))].map(([, text]) => text);
}

/** A folder with a repository in registry/, and a shell there. */
async function workplace(variables = {}) {
  const [repo, cwd] = [await repository(), tempDir('operator')];
  const token = await repo.token();
  const dir = join(cwd, 'registry');
  cpSync(repo.dir, dir, { recursive: true });
  writeFiles(cwd, { 'bin/tufguard': `#!/bin/sh\nexec "${process.execPath}" "${CLI}" "$@"\n` });
  chmodSync(join(cwd, 'bin/tufguard'), 0o755);
  const env = isolatedEnv(cwd, { TUFGUARD_PASSPHRASE: PASSPHRASE, TUFGUARD_TOKEN: token, ...variables });
  env.PATH = join(cwd, 'bin') + delimiter + env.PATH;
  const sh = async (script, url = 'http://127.0.0.1:9/') =>
    succeeded(await run('/bin/sh', ['-ec', script.replaceAll('https://npm.example.com/', url)], { cwd, env })).stdout;
  return { cwd, dir, token, sh, follow: follower(repo.root) };
}

test('the hardened set-up, its renewal, and the rotation of each key that its server has', async (t) => {
  const { cwd, dir, token, sh, follow } = await workplace();
  const server = await serve({ repo: dir });
  t.after(() => server.stop());
  writeFiles(cwd, { 'core-lib-1.0.0.tgz': pack('@core/lib') });
  for (const block of blocks('server.md', 'Hardened set-up')) await sh(block, server.url);
  assert.equal((await publish(server.url, token, 'before')).status, 201);

  const keysOf = async (role) => {
    const { root, targets } = (await follow(server.url)).state;
    return (root.roles[role] ?? targets.signed.delegations.roles.find(({ name }) => name === role)).keyids;
  };
  for (const role of ['timestamp', 'snapshot', 'online']) {
    const [old] = await keysOf(role);
    await sh(blocks('operations.md', 'Rotating a key')[1].replaceAll('timestamp', role), server.url);
    const [fresh, ...others] = await keysOf(role);
    assert.deepEqual([fresh === old, others], [false, []], role);
    assert.equal((await publish(server.url, token, `after-${role}`)).status, 201);
  }
  const { archive } = await follow(server.url);
  for (const name of ['@core/lib', 'before', 'after-online']) assert.ok(await archive(name), name);
});

async function restoring(t, env, backUp, restore) {
  const place = await workplace(env);
  const { dir, token, sh, follow } = place;
  await backUp(place);
  const lost = await serve({ repo: dir }, env);
  for (const version of ['1.0.0', '1.0.1', '1.0.2']) await publish(lost.url, token, 'lost', version);
  assert.ok(await (await follow(lost.url)).archive('lost'));
  await sh(`tufguard token revoke ${JSON.parse(Buffer.from(token.split('.')[1], 'base64url')).jti} --repo registry`);
  await lost.stop();

  await restore(place);
  await sh(blocks('operations.md', 'Backups')[0]);
  const server = await serve({ repo: dir }, env);
  t.after(() => server.stop());
  assert.match((await publish(server.url, token, 'a')).json.message, /revoked/);
  const fresh = (await sh("tufguard token create --packages '*' --repo registry")).trim();
  assert.equal((await publish(server.url, fresh, 'a')).status, 201);
  // This client has seen the newer state.
  const { archive } = await follow(server.url);
  assert.deepEqual([await archive('a'), await archive('lost')], [pack('a'), undefined]);
  return { ...place, server };
}

test('a folder is restored, rotated and renewed, and a revoked token stays revoked', async (t) => {
  const { sh, follow, server } = await restoring(
    t,
    {},
    ({ sh }) => sh('cp -r registry backup'),
    ({ sh }) => sh('rm -r registry && cp -r backup registry'),
  );
  const before = (await follow(server.url)).state;
  await sh(blocks('operations.md', 'Rotating a key')[0] + blocks('operations.md', 'Renewal')[0]);
  const { root } = (await follow(server.url)).state;
  assert.ok(!root.roles.timestamp.keyids.includes(before.root.roles.timestamp.keyids[0]));
  await sh('tufguard repo check --strict --repo registry');
});

test('a database is restored from an export, which revokes its tokens by itself', needsPostgres, async (t) => {
  const cluster = await postgres();
  const database = await cluster.create();
  await restoring(
    t,
    { TUFGUARD_DATABASE_URL: database },
    ({ sh }) => sh('tufguard database import --repo registry && tufguard database export --repo backup'),
    async ({ sh }) => {
      await cluster.query(database, 'DROP TABLE tufguard_files, tufguard_repositories, tufguard_migrations');
      assert.match(await sh('tufguard database import --repo backup'), /Revoked 1 token/);
    },
  );
});

test("the docs' OIDC example is taken", () => {
  const settings = parse(blocks('server.md', 'Publishing from CI by OIDC', 'yaml')[0]);
  const config = join(writeFiles(tempDir(), { 'a.json': settings }), 'a.json');
  assert.equal(loadConfig({ config }, {}).sites[0].issuers.length, 1);
});
