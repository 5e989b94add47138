// pnpm fetches an archive itself where it holds that to the signed digest. The attack table swaps such an archive.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { managerIds, World } from '../support/world.js';

for (const id of managerIds('pnpm11', 'pnpm12')) {
  test(`${id}: archives stay out of the gateway, unless they need a token or the tree gate must read them`, async (t) => {
    const world = await World.start(t, id);
    const { registry } = world;
    registry.add({ name: 'unlisted', version: '1.0.0' }, { listed: false });
    const throughGateway = async (app) => {
      registry.host.requests.length = 0;
      assert.match((await app.run()).output, /3 packages verified/);
      const archives = registry.host.requests.filter(({ path }) => path.endsWith('.tgz'));
      assert.equal(archives.length, 3);
      return archives.filter(({ headers }) => headers['user-agent'] === 'tufguard').map(({ path }) => path);
    };
    const app = await world.app();
    app.editJson('package.json', ({ dependencies }) => void (dependencies.unlisted = '1.0.0'));
    assert.deepEqual(await throughGateway(app), ['unlisted/-/unlisted-1.0.0.tgz']);
    const withToken = app.clone();
    withToken.write({ '.npmrc': `${app.read('.npmrc')}\n${registry.url.replace('http:', '')}:_authToken=secret\n` });
    assert.equal((await throughGateway(withToken)).length, 3);
  });
}
