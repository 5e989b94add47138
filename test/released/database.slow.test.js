import assert from 'node:assert/strict';
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { gunzipSync } from 'node:zlib';
import { follower, needsPostgres, pack, postgres, publish } from '../server/support.js';
import { answer, assertKeeps, copyOf, FIRST_ROOT, fixtureJson, FIXTURES, serveReleased, TOKENS } from './support.js';

test('a released database restores, serves, takes a release and exports', needsPostgres, async (t) => {
  const cluster = await postgres();
  const env = { TUFGUARD_DATABASE_URL: await cluster.create() };
  // Lines that start with a backslash are for psql alone.
  const dump = String(gunzipSync(readFileSync(join(FIXTURES, 'database.sql.gz')))).replace(/^\\.*/gm, '');
  await cluster.query(env.TUFGUARD_DATABASE_URL, dump);
  const dir = copyOf('database-folder');
  cpSync(join(FIXTURES, 'npm-repository/keys'), join(dir, 'database-folder/keys'), { recursive: true });

  const server = await serveReleased(join(dir, 'database-folder'), env);
  t.after(() => server.stop());
  assert.equal((await publish(server.url, TOKENS.revoked, 'later')).status, 401);
  assert.equal((await publish(server.url, TOKENS.valid, '@acme/leaf', '1.0.1')).json.code, 'VERSION_REVOKED');
  assert.equal((await publish(server.url, TOKENS.valid, 'later')).status, 201);
  const { archive } = await follower(readFileSync(FIRST_ROOT))(server.url);
  for (const name of ['top', '@acme/leaf', '@core/lib', 'served', 'in-database']) assert.ok(await archive(name), name);
  assert.deepEqual(await archive('later'), pack('later'));

  const answers = fixtureJson('answers.json');
  assertKeeps(await answer(dir, 'token list --repo database-folder', env), answers['token list --repo npm-repository']);
  assertKeeps((await answer(dir, 'history --repo database-folder', env)).entries, [
    ...answers['history --repo npm-repository'].entries,
    { change: 'add in-database@1.0.0' },
    { change: 'add later@1.0.0' },
  ]);

  await server.stop();
  await answer(dir, 'database export --remove --repo database-folder', env);
  assertKeeps(await answer(dir, 'repo check --repo database-folder'), { ok: true, targets: 13, problems: [] });
});
