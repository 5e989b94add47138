import assert from 'node:assert/strict';
import { copyFileSync, cpSync, existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { checkRepository } from '../../dist/publisher/upkeep/check.js';
import { describeRoles, listTargets } from '../../dist/publisher/upkeep/describe.js';
import { tempDir } from '../support/process.js';
import { archiveOf, commitAll, create, DAY, delegation, Follower, release, releases, scope, view } from './support.js';

const binsOf = async (repository) => describeRoles(await repository.state()).at(-1).bins;
const EVERYTHING = ['*/index.json', '*/-/*', ...scope('@*')];

for (const bins of ['succinct', 'prefix']) {
  test(`${bins} bins grow with the repository, and a publish rewrites only what changed`, async () => {
    const { dir, repository, commit } = await create({ bins, binSize: 8 });
    const follower = new Follower(dir);
    const sizes = [];
    for (const [i, count] of [4, 4, 20, 80].entries()) {
      await commit(await releases(count, `r${i}-`));
      sizes.push(await binsOf(repository));
      const { client } = await follower.update();
      assert.equal((await client.find(archiveOf('r0-0'))).chain.length, i === 0 ? 1 : 2);
      assert.equal(
        'succinct_roles' in ((await client.refresh()).targets.signed.delegations ?? {}),
        i > 0 && bins === 'succinct',
      );
    }
    assert.deepEqual(sizes, [undefined, 2, 8, 32]);
    const client = await follower.update();
    const targets = await listTargets(await repository.state());
    assert.equal(targets.length, 216);
    for (const { path } of targets) assert.ok(await client.read(path), path);
    const written = Object.keys((await commit(await release('one-more'))).versions);
    assert.ok(written.length <= 4 && !written.includes('targets'), written.join());
  });
}

test('no older file can stand in for a bin, although the snapshot has no hash of it', async () => {
  const { dir, commit } = await create({ binSize: 4 });
  await commit(await release('bad'));
  await commit(await releases(3));
  await commit({ type: 'revoke', name: 'bad', version: '1.0.0' });
  const metadata = join(dir, 'public/-/tuf');
  const { client } = await view(dir);
  const { meta } = (await client.refresh()).snapshot;
  const bins = Object.entries(meta).flatMap(([name, { version }]) =>
    name.includes('.bin-') ? `${version}.${name}` : [],
  );
  const old = readdirSync(metadata).filter(
    (name) => name.includes('.targets.') && readFileSync(join(metadata, name), 'utf8').includes(archiveOf('bad')),
  );
  assert.equal(await client.find(archiveOf('bad')), undefined);
  assert.equal(old.length, 2);
  for (const name of old) {
    for (const bin of bins) copyFileSync(join(metadata, name), join(metadata, bin));
    await assert.rejects((await view(dir)).client.find(archiveOf('bad')), { code: 'VERSION_MISMATCH' });
  }
});

test('a terminating delegate takes over its scope, and nothing goes around it', async () => {
  const { dir, keys, top, open, commit } = await create({ binSize: 4 });
  await commit(await releases(6), await release('@acme/old'));
  const acme = keys.make();
  await commit(delegation('acme', acme, { terminating: true }), await release('@acme/new'));
  const { client, roleOf } = await view(dir);
  assert.deepEqual([await roleOf(archiveOf('@acme/old')), await roleOf('@acme/new/index.json')], ['acme', 'acme']);
  assert.equal((await client.find(archiveOf('p0'))).chain.length, 2);

  const online = open(keys.only(top.targets, top.snapshot, top.timestamp));
  const { outcomes } = await online.commit([await release('@acme/third'), await release('other')]);
  assert.deepEqual(
    outcomes.map(({ error }) => error?.code),
    ['KEY_MISSING', undefined],
  );
  await assert.rejects(commit(await release('outside', '1.0.0', { role: 'acme' })), { code: 'PATH_NOT_DELEGATED' });
  await commitAll(open(keys.only(acme, top.snapshot, top.timestamp)), await releases(9, '@acme/p'));
  assert.match(await (await view(dir)).roleOf(archiveOf('@acme/p8')), /^acme\.bin-/);
});

test('delegations nest, need their threshold, and can lose keys and paths', async () => {
  const { dir, keys, top, open, repository, commit } = await create();
  const [a, b, c, ui] = [keys.make(), keys.make(), keys.make(), keys.make()];
  await commit(
    delegation('acme', a, { addKeys: [a, b, c], threshold: 2, addPaths: [...scope('@acme'), 'docs/*'] }),
    delegation('ui', ui, { from: 'acme', addPaths: ['@acme/ui-*/index.json', '@acme/ui-*/-/*'] }),
    await release('@acme/ui-kit'),
    await release('@acme/core'),
  );
  const follower = new Follower(dir);
  const chain = async (name) =>
    (await (await follower.update()).client.find(archiveOf(name)))?.chain.map(({ authority }) => authority.name);
  assert.deepEqual(await chain('@acme/ui-kit'), ['targets', 'acme', 'ui']);
  const withKeys = (...some) => open(keys.only(...some, top.snapshot, top.timestamp));
  const next = [await release('@acme/core', '2.0.0')];
  await assert.rejects(commitAll(withKeys(a), next), { code: 'KEY_MISSING' });
  await commitAll(withKeys(a, c), next);

  const [first] = describeRoles(await repository.state()).at(-1).delegates[0].keyids;
  await assert.rejects(commit({ type: 'delegate', name: 'acme', threshold: 4 }), { code: 'USAGE' });
  await commit({ type: 'delegate', name: 'acme', removeKeys: [first.slice(0, 12)], removePaths: ['docs/*'] });
  const { keyids, paths } = describeRoles(await repository.state()).at(-1).delegates[0];
  assert.deepEqual([keyids.length, keyids.includes(first), paths], [2, false, scope('@acme')]);
  assert.deepEqual(await chain('@acme/core'), ['targets', 'acme']);

  await commit({ type: 'undelegate', name: 'acme' });
  assert.equal(await chain('@acme/ui-kit'), undefined);
  assert.equal(existsSync(join(dir, 'public/@acme/core/index.json')), false);
  await assert.rejects(commit(delegation('acme', a)), { code: 'DELEGATION_INVALID' });
  await commit(await release('@acme/core'));
  assert.deepEqual(await chain('@acme/core'), ['targets']);
  for (const name of ['Acme', 'a.b', '../x', 'snapshot', '__proto__']) {
    await assert.rejects(commit(delegation(name, a)), { code: 'DELEGATION_INVALID' });
  }
});

test('a second role co-signs the same bytes, and a revocation removes both signatures', async () => {
  const { dir, keys, commit } = await create({ binSize: 4 });
  await commit(await releases(5), delegation('security', keys.make(), { addPaths: EVERYTHING }));
  await commit(await release('p0', '1.0.0', { role: 'security' }));
  const signers = async () =>
    (await (await view(dir)).client.findAll(archiveOf('p0'))).map(({ role }) => role.split('.')[0]);
  assert.deepEqual(await signers(), ['targets', 'security']);
  const other = { ...(await release('p1')), blob: (await release('p2')).blob, role: 'security' };
  await assert.rejects(commit(other), { code: 'VERSION_EXISTS' });
  await commit({ type: 'revoke', name: 'p0', version: '1.0.0' });
  assert.deepEqual(await signers(), []);
});

test('a delegate that has not signed yet hides nothing that was there', async () => {
  const { dir, keys, top, open, commit } = await create({ binSize: 4 });
  await commit(await releases(5), await release('@acme/old'));
  const [acme, late] = [keys.make(), keys.make()];
  const owner = open(keys.only(late, ...Object.values(top)));
  await commitAll(owner, [delegation('acme', acme, { terminating: true })]);
  assert.equal(await (await view(dir)).roleOf(archiveOf('@acme/old')), 'targets');
  const { ok, warnings } = await checkRepository(await owner.state(), new Date());
  assert.deepEqual([ok, warnings.length], [true, 1]);
  const below = [delegation('late', late, { from: 'acme', addPaths: scope('@acme') })];
  await assert.rejects(commitAll(owner, below), { code: 'KEY_MISSING' });
  await commitAll(open(keys.only(acme, top.snapshot, top.timestamp)), [await release('@acme/new')]);
  assert.equal(await (await view(dir)).roleOf(archiveOf('@acme/new')), 'acme');
});

test('with one online delegate, the targets key can stay offline through a resize', async () => {
  const { dir, keys, top, open, commit } = await create({ binSize: 4 });
  const online = keys.make();
  await commit(await releases(3), await release('@acme/x'));
  await commit(delegation('online', online, { addPaths: EVERYTHING, terminating: true }));
  await commitAll(open(keys.only(online, top.snapshot, top.timestamp)), [
    ...(await releases(20, 'q')),
    await release('p0', '2.0.0'),
  ]);
  assert.match(await (await view(dir)).roleOf(archiveOf('p0')), /^online\.bin-/);

  const acme = delegation('acme', keys.make(), { terminating: true });
  await assert.rejects(commit({ ...acme, adopt: false }), { code: 'DELEGATION_INVALID', message: /would hide/ });
  await commit(acme);
  assert.equal(await (await view(dir)).roleOf(archiveOf('@acme/x')), 'acme');
});

for (const role of ['root', 'targets', 'snapshot', 'timestamp']) {
  test(`after a rotation of ${role}, only the new key signs and old clients follow`, async () => {
    const { dir, keys, top, open, commit } = await create({ binSize: 4 });
    await commit(await releases(5));
    const follower = new Follower(dir);
    await follower.update();
    const fresh = keys.make();
    const rotation = { type: 'rotate', role, addKeys: [fresh], replaceKeys: true };
    await assert.rejects(open(keys.only(fresh, top.targets, top.snapshot, top.timestamp)).commit([rotation]), {
      code: 'KEY_MISSING',
    });
    // Only the old root key is needed: any other may have been lost.
    await commitAll(open(keys.only(top.root, ...Object.values({ ...top, [role]: fresh }))), [rotation]);
    const { client, read } = await follower.update();
    const { root } = await client.refresh();
    assert.deepEqual([root.version, root.roles[role].keyids.map((keyid) => root.keys[keyid])], [2, [fresh]]);
    assert.ok(await read(archiveOf('p4')));
    await assert.rejects(open(keys.only(...Object.values(top))).commit([{ type: 'resign', role }]), {
      code: 'KEY_MISSING',
    });
  });
}

test('roles expire by their settings, and renewal signs what is due with the keys that it has', async () => {
  const { keys, top, clock, open, repository, commit } = await create({ binSize: 1 });
  await commit(await releases(8));
  const start = clock.now;
  const days = describeRoles(await repository.state()).map(({ expires }) =>
    Math.round((Date.parse(expires) - start) / DAY),
  );
  assert.deepEqual(days, [365, 1, 7, 90]);

  const cron = open(keys.only(top.snapshot, top.timestamp));
  assert.deepEqual((await cron.renew({ ifDue: true })).versions, {});
  assert.deepEqual(Object.keys((await cron.renew()).versions), ['timestamp']);
  clock.now = start + 50 * DAY;
  const { versions, warnings } = await cron.renew({ ifDue: true });
  assert.deepEqual(Object.keys(versions), ['snapshot', 'timestamp']);
  assert.match(warnings.join(), /"targets" .* was not renewed/);
  assert.deepEqual((await checkRepository(await cron.state(), new Date(clock.now))).expiring, ['targets']);

  clock.now = start + 400 * DAY;
  const { problems } = await checkRepository(await cron.state(), new Date(clock.now));
  assert.deepEqual(
    problems.map(({ code }) => code),
    Array(4).fill('EXPIRED'),
  );
  assert.match((await repository.renew()).warnings.join(), /"root" has expired/);
  await commit({ type: 'resign', role: 'root' });
  const state = await repository.state();
  const bins = await Promise.all(
    state
      .filesOf(state.top)
      .slice(1)
      .map((name) => state.file(state.top, name)),
  );
  assert.ok(
    bins.some(({ targets }) => Object.keys(targets).length === 0),
    'some bin is empty',
  );
  const report = await checkRepository(state, new Date(clock.now));
  assert.deepEqual([report.ok, report.warnings, report.roles], [true, [], 20]);
});

test('versions can follow the clock', async () => {
  const { clock, commit } = await create({ timeVersions: true });
  const second = Math.floor((clock.now += 60_000) / 1000);
  assert.deepEqual((await commit(await release('a'))).versions, {
    targets: second,
    snapshot: second,
    timestamp: second,
  });
  clock.now -= 30_000;
  assert.equal((await commit(await release('b'))).versions.timestamp, second + 1);
});

test('pruning takes replaced files after the grace period, and leaves roots and what is in use', async () => {
  const { dir, clock, repository, commit } = await create({ binSize: 4 });
  const file = async (name) => ({ type: 'file', path: 'flip.txt', blob: (await release(name)).blob });
  await commit(await release('a'), await file('one'), { type: 'resign', role: 'root' });
  const slow = await view(dir);
  await commit(await release('a', '2.0.0'), await file('two'), await releases(40));
  await commit(await file('one'));
  assert.equal(await repository.prune(), 0);
  assert.ok(await slow.index('a'));

  clock.now += 3 * DAY;
  await repository.renew();
  assert.ok((await repository.prune()) > 0);
  const metadata = readdirSync(join(dir, 'public/-/tuf'));
  const named = (role) => metadata.filter((name) => name.endsWith(`.${role}.json`)).length;
  assert.deepEqual([named('root'), named('snapshot'), named('targets')], [2, 1, 1]);
  assert.equal(readdirSync(join(dir, 'public/-/tuf/targets/a')).length, 1);
  assert.deepEqual((await checkRepository(await repository.state(), new Date(clock.now))).problems, []);
});

test('what someone changed in public/ is reported, and never signed', async () => {
  const { dir, open, commit } = await create({ binSize: 4 });
  await commit(await releases(6));
  const { client } = await view(dir);
  const [index, archive] = [await client.find('p0/index.json'), await client.find(archiveOf('p0'))];
  const cases = [
    [`-/tuf/${archive.chain[1].signed.version}.${archive.role}.json`, archive.hashes.sha256, 'SIGNATURE_THRESHOLD'],
    [`-/tuf/targets/p0/${index.hashes.sha256}.index.json`, 'sha512-', 'CONTENT_MISMATCH'],
    ['-/tuf/1.root.json', '{"signatures"'],
    ['-/tuf/timestamp.json', '1.0.31'],
  ];
  const revoke = [{ type: 'revoke', name: 'p0', version: '1.0.0' }];
  for (const [path, text, code] of cases) {
    const file = join(dir, 'public', path);
    const honest = readFileSync(file, 'utf8');
    writeFileSync(file, honest.replace(text, text[0] === '{' ? ` ${text}` : `${text}0`));
    await assert.rejects(commitAll(open(), revoke), { code: 'REPOSITORY_DAMAGED' }, path);
    if (code)
      assert.deepEqual(
        (await checkRepository(await open().state(), new Date())).problems.map((problem) => problem.code),
        [code],
      );
    writeFileSync(file, honest);
  }
  await commitAll(open(), revoke);
});

test('an older public/ is not built on, since that would undo a revocation', async () => {
  const { dir, open, commit } = await create();
  await commit(await release('bad'));
  const file = join(dir, 'public/-/tuf/timestamp.json');
  const old = readFileSync(file);
  await commit({ type: 'revoke', name: 'bad', version: '1.0.0' });
  const honest = readFileSync(file);
  writeFileSync(file, old);
  await assert.rejects(open().renew(), { code: 'REPOSITORY_DAMAGED', message: /older/ });
  writeFileSync(file, honest);
  await open().renew();
});

test('a publish that a client at the first root would refuse is not written', async () => {
  const { dir, repository, commit } = await create();
  await commit({ type: 'resign', role: 'root' });
  const revision = await repository.storage.revision();
  copyFileSync(join(dir, 'public/-/tuf/1.root.json'), join(dir, 'public/-/tuf/2.root.json'));
  await assert.rejects(commit(await release('a')), { code: 'VERSION_MISMATCH' });
  assert.equal(await repository.storage.revision(), revision);
});

test("the guide's steps bring an old backup back for clients that have seen more", async () => {
  const { dir, keys, open, commit } = await create({ binSize: 4 });
  await commit(await releases(3));
  const backup = tempDir('backup');
  cpSync(dir, backup, { recursive: true });
  await commit(await releases(40, 'lost'));
  await commit(await release('lost'));
  const follower = new Follower(dir);
  await (await follower.update()).read(archiveOf('p0'));
  await assert.rejects(follower.clone(backup).update(), { code: 'ROLLBACK' });

  const restored = open(keys, backup);
  await restored.configure({ timeVersions: true });
  const rotation = { type: 'rotate', role: 'snapshot', addKeys: [keys.make()], replaceKeys: true };
  await commitAll(restored, [rotation, { type: 'resign', role: 'targets' }]);
  assert.ok(await (await follower.clone(backup).update()).read(archiveOf('p0')));
});
