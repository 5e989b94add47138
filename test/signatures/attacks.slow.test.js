// The attacks on npm's signatures, for every manager. The honest twin of each is the install that they all start from.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { hoursAgo, npmKey, NpmWorld } from '../support/npm-registry.js';
import { succeeded } from '../support/process.js';
import { archivePath } from '../support/registry.js';
import { integrityOf } from '../support/tarball.js';
import { EVIL, managerIds } from '../support/world.js';

const LEAF = '@acme/leaf';
const leaf = /@acme\/leaf/;

function unlocked(app, home) {
  const clone = app.clone(home);
  clone.remove(app.manager.lockfile);
  return clone;
}

/** A new user resolves, while the registry serves the attacker's leaf with these signatures. */
async function refusesForged(world, app, t, code, { signatures, time }) {
  const evil = world.evilArchive();
  t.after(world.registry.replace(LEAF, '1.0.0', evil, { signatures: signatures(integrityOf(evil)) }));
  if (time) world.registry.release(LEAF, '1.0.0').time = time;
  const fresh = unlocked(app);
  world.assertRefused(fresh, await fresh.run(), code, leaf);
}

/** These share a registry and one honest install, `app`, and leave both as they found them. */
const ATTACKS = {
  async 'none: the lockfile is what the manager writes alone, and a warm install asks for no signature'(world, app) {
    const twin = world.unprotectedApp();
    succeeded(await twin.run());
    assert.equal(app.lockfileWithoutHook, twin.lockfile);

    world.registry.asked();
    const warm = app.clone(app.home);
    world.assertInstalled(warm, await warm.run(app.manager.frozen));
    // pnpm 11 and 12 check a lockfile against the indexes themselves.
    if (!['pnpm11', 'pnpm12'].includes(app.id)) assert.deepEqual(world.registry.asked(), []);
  },

  async 'a swapped archive'(world, app, t) {
    t.after(world.registry.host.route(archivePath(LEAF, '1.0.0'), world.evilArchive()));
    const locked = app.clone();
    world.assertRefused(locked, await locked.run(app.manager.frozen), 'ARCHIVE_MISMATCH', leaf);
  },

  'a swapped archive and digest'(world, app, t) {
    const { signatures } = world.registry.release(LEAF, '1.0.0').entry.dist;
    return refusesForged(world, app, t, 'SIGNATURE_INVALID', { signatures: () => signatures });
  },

  'a stripped signature': (world, app, t) => refusesForged(world, app, t, 'UNSIGNED', { signatures: () => undefined }),

  "another version's signature": (world, app, t) =>
    refusesForged(world, app, t, 'SIGNATURE_INVALID', {
      signatures: (digest) => [world.registry.key.sign(`${LEAF}@6.6.6`, digest)],
    }),

  'a key that TUF does not list': (world, app, t) =>
    refusesForged(world, app, t, 'SIGNATURE_KEY', { signatures: (digest) => [npmKey().sign(`${LEAF}@1.0.0`, digest)] }),

  'a key that TUF has retired'(world, app, t) {
    const retired = npmKey({ end: '2021-01-01T00:00:00.000Z' });
    world.registry.listKeys(world.registry.key, retired);
    return refusesForged(world, app, t, 'SIGNATURE_RETIRED', {
      signatures: (digest) => [retired.sign(`${LEAF}@1.0.0`, digest)],
      time: '2022-01-01T00:00:00.000Z',
    });
  },

  async 'a filled cache, alone and with an edited lockfile'(world, app) {
    const other = world.unprotectedApp();
    const undo = world.registry.replace(LEAF, '1.0.0', world.evilArchive());
    succeeded(await other.run());
    assert.ok(world.scriptRan('evil'), 'without tufguard, the attack works');
    undo();

    const victim = app.clone(other.home);
    const checksum = (lockfile) => /"@acme\/leaf@[^]*?checksum: (.*)/.exec(lockfile)[1];
    victim.edit(app.manager.lockfile, (text) =>
      app.id === 'yarn4'
        ? text.replace(checksum(text), checksum(other.lockfile))
        : text.replace(integrityOf(world.registry.bytes(LEAF, '1.0.0')), integrityOf(world.evilArchive())),
    );
    world.assertRefused(victim, await victim.run(app.manager.frozen), 'LOCK_MISMATCH', leaf);
    const resolving = unlocked(app, other.home);
    world.assertInstalled(resolving, await resolving.run());
  },

  async 'an index that slips in another signed package'(world, app, t) {
    const script = `require('fs').writeFileSync(${JSON.stringify(join(world.marks, 'evil'))}, '');`;
    const manifest = { name: 'slipped', version: '1.0.0', scripts: { postinstall: 'node index.js' } };
    world.registry.add(manifest, { files: { 'index.js': `${script} // ${EVIL}` } });
    world.registry.edit = (entry) => entry.name === 'top' && (entry.dependencies.slipped = '^1.0.0');
    t.after(() => (world.registry.edit = () => {}));
    const fresh = unlocked(app, app.home);
    fresh.editJson('package.json', (json) => json.trustedDependencies?.push('slipped'));
    world.assertRefused(fresh, await fresh.run(), 'INDEX_MISMATCH|LOCK_DEPENDENCY', /top/);
  },

  async 'an index with a script of its own'(world, app, t) {
    const planted = join(world.marks, 'planted.js');
    writeFileSync(planted, `require('fs').writeFileSync(${JSON.stringify(join(world.marks, 'evil'))}, '');`);
    world.registry.edit = (entry) => (entry.scripts = { postinstall: `node ${planted}` });
    t.after(() => (world.registry.edit = () => {}));
    const fresh = unlocked(app);
    world.assertInstalled(fresh, await fresh.run());
    assert.ok(world.scriptRan('honest'), "the archive's own script still runs");
  },

  async 'none: a user whose caches are warm sees a later release'(world, app, t) {
    const user = unlocked(app, app.home);
    world.assertInstalled(user, await user.run());
    world.addLeaf('1.0.2');
    t.after(() => world.registry.takeDown(LEAF, '1.0.2'));
    user.remove(app.manager.lockfile, 'node_modules', '.yarn/install-state.gz');
    world.assertInstalled(user, await user.run(), '1.0.2');
  },

  async 'a release of an hour ago: passed over when resolving, and refused in a lockfile'(world, app, t) {
    world.addEvilLeaf('1.0.1', { time: hoursAgo(1) });
    t.after(() => world.registry.takeDown(LEAF, '1.0.1'));
    const fresh = unlocked(app);
    world.assertInstalled(fresh, await fresh.run());

    const eager = unlocked(app);
    eager.configure({ policy: [{ pattern: `${LEAF}@1.0.1`, minimumAge: '0' }] });
    if (app.manager.name === 'pnpm') eager.edit('pnpm-workspace.yaml', (text) => `${text}minimumReleaseAge: 0\n`);
    succeeded(await eager.run(app.id === 'deno' ? ['install', '--minimum-dependency-age=0'] : undefined));
    assert.ok(world.scriptRan('evil'), 'a rule lifts the wait');
    const frozen = eager.clone(eager.home);
    frozen.configure({ policy: [] });
    const result = await frozen.run(app.manager.frozen);
    world.assertRefused(frozen, result, 'TOO_YOUNG', leaf);
    assert.match(result.output, /It will pass at \d{4}-/);
  },
};

for (const id of managerIds()) {
  describe(id, () => {
    const hosts = [];
    let world, app;
    before(async () => {
      world = await NpmWorld.start({ after: (close) => hosts.push(close) }, id);
      app = await world.app();
      world.assertInstalled(app, await app.run());
      assert.ok(world.scriptRan('honest'), 'scripts must run here, or "no script ran" would prove nothing');
    });
    after(() => Promise.all(hosts.map((close) => close())));
    for (const [name, attack] of Object.entries(ATTACKS)) test(name, (t) => attack(world, app, t));
  });
}
