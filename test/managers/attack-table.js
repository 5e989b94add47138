// One table for every manager. Each attack has its honest twin: the same steps, without the attacker, pass.
import assert from 'node:assert/strict';
import { after, before, describe, test } from 'node:test';
import { succeeded } from '../support/process.js';
import { archivePath } from '../support/registry.js';
import { integrityOf } from '../support/tarball.js';
import { managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';
const leaf = /@acme\/leaf/;

/** A protected project after an honest install, with its lockfile, and a user whose caches are warm. */
async function installed(world, manifest) {
  const app = await world.app(manifest);
  world.assertInstalled(app, await app.run());
  assert.ok(world.scriptRan('honest'), 'scripts must run here, or "no script ran" would prove nothing');
  return app;
}

/** The same project for a new user, or with `home` an old one, who has to resolve again. */
function unlocked(app, home) {
  const clone = app.clone(home);
  clone.remove(app.manager.lockfile);
  return clone;
}

/** An unprotected project that installed the attacker's bytes, which are now in its user's caches. */
async function poisoned(world) {
  const other = world.unprotectedApp();
  const undo = world.registry.replace(LEAF, '1.0.0', world.evilArchive());
  succeeded(await other.run());
  assert.ok(world.scriptRan('evil'), 'without tufguard, the attack works');
  undo();
  return other;
}

/** These share a registry and one honest install, `app`. Each leaves both as it found them, but for the last. */
const ON_ONE_INSTALL = {
  async 'none: an install works on a fresh clone, and the lockfile is what the manager writes alone'(world, app) {
    const twin = world.unprotectedApp();
    succeeded(await twin.run());
    assert.equal(app.lockfileWithoutHook, twin.lockfile);

    const clone = app.clone();
    world.assertInstalled(clone, await clone.run(app.manager.frozen));
    assert.equal(clone.lockfile, app.lockfile);
    assert.match(succeeded(await clone.tufguard(['check', '--deep'])).stdout, /^tufguard: 2 packages verified\n$/);
  },

  async 'a swapped archive'(world, app, t) {
    t.after(world.registry.replace(LEAF, '1.0.0', world.evilArchive()));
    const [locked, fresh] = [app.clone(), unlocked(app)];
    world.assertRefused(locked, await locked.run(app.manager.frozen), 'ARCHIVE_MISMATCH', leaf);
    world.assertRefused(fresh, await fresh.run(), 'ARCHIVE_MISMATCH', leaf);
  },

  async 'an unsigned version'(world, app) {
    world.addEvilLeaf('2.0.0', { signed: false });
    const asking = app.clone(app.home);
    world.assertRefused(asking, await asking.add(`${LEAF}@2.0.0`), 'UNSIGNED', leaf);
    world.addLeaf('2.0.1');
    const honest = app.clone(app.home);
    world.assertInstalled(honest, await honest.add(`${LEAF}@2.0.1`), '2.0.1');
  },

  async 'expired metadata'(world, app, t) {
    t.after(() => world.registry.repo.publish());
    world.registry.repo.spoil('timestamp', 'expired');
    const warm = app.clone(app.home);
    world.assertRefused(warm, await warm.run(app.manager.frozen), 'EXPIRED');
    assert.equal(warm.installed(LEAF), undefined);
  },

  async 'a lockfile with another digest, over a cache that holds those bytes'(world, app) {
    const other = await poisoned(world);
    const victim = app.clone(other.home);
    const checksum = (lockfile) => /"@acme\/leaf@[^]*?checksum: (.*)/.exec(lockfile)[1];
    victim.edit(app.manager.lockfile, (text) =>
      app.id === 'yarn4'
        ? text.replace(checksum(text), checksum(other.lockfile))
        : text.replace(integrityOf(world.registry.bytes(LEAF, '1.0.0')), integrityOf(world.evilArchive())),
    );
    world.assertRefused(victim, await victim.run(app.manager.frozen), 'LOCK_MISMATCH', leaf);
  },

  async 'a lockfile with another URL'(world, app) {
    const { registry } = world;
    const [usual, evil] = [archivePath(LEAF, '1.0.0'), archivePath('evil', '1.0.0')].map((path) => registry.url + path);
    registry.host.route(archivePath('evil', '1.0.0'), world.evilArchive());
    const [signed, planted] = [registry.bytes(LEAF, '1.0.0'), world.evilArchive()].map((bytes) => integrityOf(bytes));
    const victim = app.clone(app.home);
    victim.edit(app.manager.lockfile, (text) => {
      if (app.id === 'yarn4')
        return text.replace(
          /(resolution: "@acme\/leaf@npm:1.0.0)("\n) {2}checksum.*\n/,
          `$1::__archiveUrl=${encodeURIComponent(evil)}$2`,
        );
      if (app.manager.name === 'pnpm') return text.replace(signed, `${planted}, tarball: ${evil}`);
      assert.ok(text.includes(usual));
      return text.replace(new RegExp(`${usual}(#\\w+)?`), evil).replace(signed, planted);
    });
    world.assertRefused(victim, await victim.run(), 'LOCK_SOURCE', leaf);
    assert.ok(!registry.host.requests.some(({ path }) => path.startsWith('evil')));
  },

  async 'replaced keys'(world, app) {
    world.registry.repo.replaceKeys();
    world.addEvilLeaf('1.0.1');
    const fresh = unlocked(app);
    world.assertRefused(fresh, await fresh.run(), 'SIGNATURE_THRESHOLD');
  },
};

const ON_THEIR_OWN = {
  async 'an edited index'(world) {
    const { registry } = world;
    // The live index is never read, so editing that one changes nothing.
    world.addEvilLeaf('1.0.1', { signed: false });
    const app = await installed(world);
    registry.host.route(/^-\/tuf\/targets\/@acme\/leaf\//, JSON.stringify(registry.index(LEAF)));
    const fresh = unlocked(app);
    world.assertRefused(fresh, await fresh.run(), 'INDEX_MISMATCH', leaf);
  },

  async 'a rollback'(world) {
    world.addEvilLeaf('1.0.1');
    const old = world.registry.repo.published;
    world.registry.revoke(LEAF, '1.0.1');
    const app = await installed(world);
    world.registry.repo.published = old;
    const warm = unlocked(app, app.home);
    world.assertRefused(warm, await warm.run(), 'ROLLBACK');
  },

  async 'a revoked version that is still cached'(world) {
    world.addEvilLeaf('1.0.1');
    const app = await world.app();
    succeeded(await app.run());
    assert.ok(world.scriptRan('evil'), 'while it is signed, it installs');

    world.registry.revoke(LEAF, '1.0.1', { keepInIndex: true });
    const warm = app.clone(app.home);
    world.assertRefused(warm, await warm.run(app.manager.frozen), 'UNSIGNED', leaf);
    const resolving = unlocked(app, app.home);
    world.assertInstalled(resolving, await resolving.run());
  },

  async 'a cache filled by an unprotected project'(world) {
    const app = await world.app({}, { home: (await poisoned(world)).home });
    world.assertInstalled(app, await app.run());
  },
};

export function testAttacks(...ids) {
  for (const id of managerIds(...ids)) {
    describe(id, () => {
      const hosts = [];
      let shared;
      before(async () => {
        const world = await World.start({ after: (close) => hosts.push(close) }, id);
        shared = [world, await installed(world)];
      });
      after(() => Promise.all(hosts.map((close) => close())));
      for (const [name, attack] of Object.entries(ON_ONE_INSTALL)) test(name, (t) => attack(...shared, t));
      for (const [name, attack] of Object.entries(ON_THEIR_OWN))
        test(name, async (t) => attack(await World.start(t, id)));
    });
  }
}
