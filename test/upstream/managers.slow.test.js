// Real managers behind a signing proxy that starts empty. The attacker here is upstream, or a maintainer there.
import assert from 'node:assert/strict';
import { after, before, describe, test } from 'node:test';
import { until } from '../server/support.js';
import { succeeded } from '../support/process.js';
import { archivePath } from '../support/registry.js';
import { App, managerIds, World } from '../support/world.js';
import { advisory, DAY, startProxy, Upstream } from './support.js';

const LEAF = '@acme/leaf';
const leaf = /@acme\/leaf/;

for (const id of managerIds('npm11', 'pnpm12', 'yarn1', 'yarn4', 'bun', 'deno')) {
  describe(id, () => {
    const ends = [];
    const t = { after: (end) => ends.push(end) };
    let upstream, proxy, world, app;
    const unlocked = (home) => {
      const clone = app.clone(home);
      clone.remove(app.manager.lockfile);
      return clone;
    };
    const listed = (version) => until(async () => (await (await proxy.signed()).index(LEAF)).versions[version]);

    before(async () => {
      upstream = await Upstream.start(t);
      proxy = await startProxy(t, upstream);
      const add = (manifest, options) => upstream.add(manifest, options);
      world = Object.assign(new World(), { id, registry: { ...proxy, add } });
      world.addLeaf('1.0.0');
      upstream.add({ name: 'top', version: '1.0.0', dependencies: { [LEAF]: '^1.0.0', deep: '1' } });
      upstream.add({ name: 'deep', version: '1.0.0' });
      upstream.add({ name: 'deep', version: '2.0.0' });
      app = await world.app();
    });
    after(() => Promise.all(ends.map((end) => end())));

    test('a tree that the proxy has never seen installs, and only its archives are fetched', async () => {
      world.assertInstalled(app, await app.run());
      assert.ok(world.scriptRan('honest'));
      assert.equal(upstream.askedFor('.tgz').length, 3);
    });

    test('so does a lockfile, through another empty proxy, in batches', async () => {
      const other = await startProxy(t, upstream);
      const clone = App.create(
        id,
        { default: other.url },
        { dependencies: JSON.parse(app.read('package.json')).dependencies },
      );
      await clone.protect(other);
      clone.write({ [app.manager.lockfile]: app.lockfile.replaceAll(proxy.url, other.url) });
      world.assertInstalled(clone, await clone.run(app.manager.frozen));
      assert.ok(other.events('upstream-fetched').length < 3);
      await other.stop();
    });

    test('a version that is too young is passed over, and asking for it says when it will pass', async () => {
      world.addEvilLeaf('2.0.0', { age: DAY });
      const asking = app.clone(app.home);
      const result = await asking.add(`${LEAF}@2.0.0`);
      world.assertRefused(asking, result, 'TOO_YOUNG', leaf);
      assert.ok(
        result.output.includes(new Date(Date.parse(upstream.indexes.get(LEAF).time['2.0.0']) + 3 * DAY).toISOString()),
      );
    });

    test('an archive that upstream swaps is refused before it is signed, and changes nothing after', async () => {
      world.addLeaf('3.0.0', { tag: 'three' });
      for (const version of ['1.0.0', '3.0.0'])
        upstream.files.set(archivePath(LEAF, version), world.evilArchive(version));
      const asking = app.clone();
      world.assertRefused(asking, await asking.add(`${LEAF}@3.0.0`), 'ARCHIVE_MISMATCH', leaf);
    });

    test('with upstream down, a range takes the newest version that is signed', async (t) => {
      world.addLeaf('1.1.0');
      await listed('1.1.0');
      upstream.isDown = true;
      t.after(() => (upstream.isDown = false));
      const fresh = unlocked();
      const result = await fresh.run();
      world.assertInstalled(fresh, result);
      assert.match(result.output, /warning: older versions than the newest are used/);
    });

    test('malware is refused from a warm cache by the name of its advisory', async () => {
      world.addEvilLeaf('1.2.0');
      await listed('1.2.0');
      await until(async () => (await proxy.health()).json.upstream === 'ok');
      const victim = unlocked(app.home);
      succeeded(await victim.run());
      assert.ok(world.scriptRan('evil'), 'until it is reported, it installs');

      proxy.report(advisory('MAL-2026-1234', LEAF, ['1.2.0']));
      await until(() => proxy.events('upstream-revoked').length > 0);
      const warm = victim.clone(app.home);
      const result = await warm.run(app.manager.frozen);
      world.assertRefused(warm, result, 'MALWARE', leaf);
      assert.match(result.output, /MAL-2026-1234/);
      const resolving = unlocked(app.home);
      world.assertInstalled(resolving, await resolving.run(), '1.1.0');
    });
  });
}
