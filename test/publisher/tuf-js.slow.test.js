import assert from 'node:assert/strict';
import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { NEW_NODE } from '../support/managers.js';
import { run, succeeded, tempDir, TOP } from '../support/process.js';
import { archiveOf, hostFolder, init, pack } from './support.js';

test('tuf-js follows publishes, bin resizes, delegations and a rotation of each role', async (t) => {
  const { dir, publisher } = await init({ binSize: 4 });
  const url = await hostFolder(t, join(dir, 'public'));
  const newClient = () => {
    const cache = tempDir('tuf-js');
    copyFileSync(join(dir, 'public/-/tuf/1.root.json'), join(cache, 'root.json'));
    return cache;
  };
  const kept = newClient();
  const gone = [];
  const follow = async (cache = kept) => {
    await publisher.publish();
    const expected = Object.fromEntries([
      ...(await publisher.list()).map(({ path, hashes }) => [path, hashes.sha256]),
      ...gone.map((path) => [path, null]),
    ]);
    const { stdout } = succeeded(
      await run(NEW_NODE, [join(TOP, 'test/publisher/tuf-js-client.js'), url, cache, ...Object.keys(expected)]),
    );
    const { roles } = await publisher.status();
    assert.deepEqual(JSON.parse(stdout), { found: expected, root: roles[0].version });
    return roles;
  };

  await publisher.add(pack('first'), { custom: { note: 'caf\u00e9' } });
  assert.equal((await follow()).at(-1).bins, undefined);
  await publisher.add(['a', 'b', 'c'].map((name) => pack(name)));
  assert.equal((await follow()).at(-1).bins, 2);
  await publisher.add(['d', 'e', 'f', 'g', '@acme/old'].map((name) => pack(name)));
  await publisher.remove('a', '1.0.0');
  gone.push(archiveOf('a'));
  assert.equal((await follow()).at(-1).bins, 8);

  await publisher.delegate('acme', { packages: ['@acme'], terminating: true, threshold: 2, keyType: 'ecdsa' });
  await publisher.delegate('ui', { packages: ['@acme/ui-*'], from: 'acme' });
  await publisher.add([pack('@acme/core'), pack('@acme/ui-kit'), pack('@acme/more')]);
  assert.equal((await follow()).at(-1).delegates[0].delegates[0].name, 'ui');

  const keyTypes = { timestamp: 'ecdsa', snapshot: 'ed25519', targets: 'rsa', root: 'ecdsa', ui: 'ed25519' };
  for (const [role, keyType] of Object.entries(keyTypes)) {
    await publisher.rotate(role, { keyType });
    await follow();
  }
  await publisher.undelegate('ui');
  gone.push(archiveOf('@acme/ui-kit'));
  assert.equal((await follow())[0].version, 5);
  await follow(newClient());
});
