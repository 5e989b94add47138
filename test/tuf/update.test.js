import assert from 'node:assert/strict';
import { test } from 'node:test';
import { TufClient } from 'tufguard';
import { TestRepository } from 'tufguard/testing';
import { daysAfter, machine, newClient } from '../testing/support.js';

const THRESHOLD = { code: 'SIGNATURE_THRESHOLD' };
const ROLLBACK = { code: 'ROLLBACK' };

for (const consistentSnapshot of [true, false]) {
  test(`an update follows the workflow with consistent snapshots ${consistentSnapshot ? 'on' : 'off'}`, async () => {
    const repo = new TestRepository({ consistentSnapshot }).addTarget('a', 'one').publish();
    const update = machine(repo);
    assert.equal((await update().find('a')).length, 3);
    const v = consistentSnapshot ? '2.' : '';
    assert.deepEqual(repo.fetched.splice(0), [
      '2.root.json',
      'timestamp.json',
      `${v}snapshot.json`,
      `${v}targets.json`,
    ]);
    await update().find('a');
    assert.deepEqual(repo.fetched, ['2.root.json', 'timestamp.json']);
    repo.addTarget('a', 'longer').publish();
    assert.equal((await update().find('a')).length, 6);
  });
}

test('rotations of every role are followed, and stored roots are not fetched again', async () => {
  const repo = new TestRepository();
  const update = machine(repo);
  await update().refresh();
  for (const role of ['root', 'timestamp', 'snapshot', 'targets']) repo.rotate(role, { threshold: 2 }).publish();
  assert.equal((await update().refresh()).root.version, 5);
  repo.fetched.length = 0;
  assert.equal((await update().refresh()).root.version, 5);
  assert.deepEqual(repo.fetched, ['6.root.json', 'timestamp.json']);
});

test('a new root needs the old threshold and its own', async () => {
  for (const [keep, accepted] of [
    [[0, 1, 2, 3], true],
    [[0, 2, 3], false],
    [[0, 1, 2], false],
  ]) {
    const repo = new TestRepository({ threshold: 2 }).rotate('root').publish();
    const file = JSON.parse(repo.root(2));
    file.signatures = keep.map((i) => file.signatures[i]);
    repo.published.metadata.set('2.root.json', Buffer.from(JSON.stringify(file)));
    if (accepted) assert.equal((await newClient(repo).refresh()).root.version, 2);
    else await assert.rejects(newClient(repo).refresh(), THRESHOLD);
  }
});

test('the first root must be signed by its own keys', async () => {
  const repo = new TestRepository();
  const root = Buffer.from(JSON.stringify({ ...JSON.parse(repo.root()), signatures: [] }));
  await assert.rejects(newClient(repo, { root }).refresh(), THRESHOLD);
});

test("only the last root's expiry counts", async () => {
  const repo = new TestRepository();
  for (let i = 0; i < 2; i++) {
    repo.now = daysAfter(repo.now, 31);
    await assert.rejects(newClient(repo).refresh(), { code: 'EXPIRED', message: /"root"/ });
    assert.equal((await newClient(repo.publish()).refresh()).root.version, i + 2);
  }
});

test('a timestamp asked for ahead of a rotation is asked for again', async () => {
  const repo = new TestRepository();
  const fetch = (file, maxBytes) => {
    if (file === '2.root.json') repo.rotate('timestamp').publish();
    return repo.source.fetch(file, maxBytes);
  };
  const { timestamp } = await newClient(repo, { source: { url: '', fetch }, overlap: true }).refresh();
  assert.equal(timestamp.version, 2);
});

test('nothing refused is stored', async () => {
  for (const role of ['root', 'timestamp', 'snapshot', 'targets', 'team']) {
    for (const how of role === 'root' ? ['foreign-key'] : ['foreign-key', 'expired']) {
      const repo = new TestRepository().delegate('team', { paths: ['*'] }).spoil(role, how);
      const update = machine(repo);
      await assert.rejects(update().find('a'), { message: new RegExp(`"${role}"`) });
      assert.deepEqual(update.store.read(role, role === 'root' ? 2 : undefined), [], `${role} ${how}`);
    }
  }
});

test('an earlier timestamp is a rollback, also when the stored one has expired', async () => {
  const repo = new TestRepository();
  const update = machine(repo);
  const earlier = repo.published;
  repo.spoil('timestamp', { beforeSigning: (signed) => (signed.expires = daysAfter(repo.now, 1).toISOString()) });
  await update().refresh();
  repo.published = earlier;
  for (const now of [repo.now, daysAfter(repo.now, 2)]) {
    await assert.rejects(update({ now }).refresh(), { ...ROLLBACK, message: /"timestamp"/ });
    await newClient(repo, { now }).refresh();
  }
});

test('a newer timestamp cannot list an earlier snapshot', async () => {
  const repo = new TestRepository({ listHashes: false }).rotate('targets').publish();
  const update = machine(repo);
  await update().refresh();
  repo.spoil('timestamp', { beforeSigning: ({ meta }) => meta['snapshot.json'].version-- });
  await assert.rejects(update().refresh(), { ...ROLLBACK, message: /"snapshot"/ });
});

test('another timestamp of the same version is ignored', async () => {
  const repo = new TestRepository();
  const update = machine(repo);
  await update().refresh();
  repo.addTarget('a', 'one').spoil('timestamp', { beforeSigning: (signed) => (signed.version = 1) });
  assert.equal(await update().find('a'), undefined);
  assert.ok(await newClient(repo).find('a'));
});

test('a snapshot cannot lower or drop any role, even one never fetched, and even if the stored one expired', async () => {
  for (const change of [({ meta }) => meta['team.json'].version--, ({ meta }) => delete meta['team.json']]) {
    const repo = new TestRepository().delegate('team', { paths: ['team/*'] }).publish();
    repo.addTarget('team/a', 'one', { role: 'team' }).publish();
    const update = machine(repo);
    await update().refresh();
    repo.now = daysAfter(repo.now, 40);
    const lower = ({ meta }) => change({ meta: Object.assign(meta, { 'team.json': { version: 2 } }) });
    repo.spoil('snapshot', { beforeSigning: lower });
    await assert.rejects(update().refresh(), { ...ROLLBACK, message: /"team"/ });
    await newClient(repo).refresh();
  }
});

for (const [rotated, recovers] of [
  ['timestamp', true],
  ['snapshot', true],
  ['targets', false],
]) {
  test(`rotating the ${rotated} key ${recovers ? 'ends' : 'does not end'} a fast-forward attack`, async () => {
    for (const [role, how] of [
      ['timestamp', { versionOffset: 1000 }],
      ['snapshot', { beforeSigning: ({ meta }) => (meta['other.json'] = { version: 1000 }) }],
    ]) {
      const repo = new TestRepository();
      const update = machine(repo);
      repo.spoil(role, how);
      await update().refresh();
      repo.publish();
      await assert.rejects(update().refresh(), ROLLBACK);
      repo.rotate(rotated).publish();
      // The second update shows that the stored files were forgotten too.
      for (let i = 0; i < 2; i++) {
        if (recovers) await update().refresh();
        else await assert.rejects(update().refresh(), ROLLBACK);
      }
    }
  });
}

test('stored metadata is verified again, so a cache cannot add trust', async () => {
  const [repo, forger] = ['honest', 'forged!'].map((content) =>
    new TestRepository({ listHashes: false }).addTarget('a', content).publish(),
  );
  const update = machine(repo);
  const { metadata } = forger.rotate('root').publish().published;
  for (const role of ['root', 'snapshot', 'targets']) update.store.write(role, 2, metadata.get(`2.${role}.json`));
  update.store.write('timestamp', 3, metadata.get('timestamp.json'));
  assert.equal((await update().find('a')).length, 'honest'.length);
  assert.deepEqual(repo.fetched, ['2.root.json', 'timestamp.json', '2.snapshot.json', '2.targets.json']);
});

test('a stored file is not used in place of another of the same version that is listed by hash', async () => {
  const repo = new TestRepository().addTarget('a', 'one').publish();
  const update = machine(repo);
  await update().refresh();
  for (const [role, above] of [
    ['snapshot', 'timestamp'],
    ['targets', 'snapshot'],
  ]) {
    const hashes = { sha256: '0'.repeat(64) };
    repo.spoil(above, { beforeSigning: ({ meta }) => (meta[`${role}.json`].hashes = hashes) });
    await assert.rejects(update().refresh(), { code: 'METADATA_MISMATCH', message: new RegExp(`"${role}"`) });
  }
});

test('offline, stored metadata serves until it expires', async () => {
  const repo = new TestRepository().addTarget('a', 'one').publish();
  const update = machine(repo);
  repo.spoil('timestamp', { beforeSigning: (signed) => (signed.expires = daysAfter(repo.now, 1).toISOString()) });
  await update().refresh();
  const source = { url: '', fetch: assert.fail };
  assert.ok(await update({ offline: true, source }).find('a'));
  const later = update({ offline: true, source, now: daysAfter(repo.now, 2) });
  await assert.rejects(later.find('a'), { code: 'EXPIRED', message: /"timestamp"/ });
});

test('a stored role that has expired since is refused', async () => {
  for (const role of ['timestamp', 'snapshot', 'targets']) {
    const repo = new TestRepository();
    const expires = daysAfter(repo.now, 1);
    const update = machine(repo.spoil(role, { beforeSigning: (signed) => (signed.expires = expires.toISOString()) }));
    await update({ now: new Date(expires - 1) }).refresh();
    await assert.rejects(update({ now: expires }).refresh(), { code: 'EXPIRED', message: new RegExp(`"${role}"`) });
  }
});

test('onExpired lets expiry through and nothing else', async () => {
  const repo = new TestRepository().spoil('snapshot', 'expired');
  const told = [];
  const onExpired = (error) => told.push(error.message);
  await newClient(repo, { onExpired }).refresh();
  assert.deepEqual(told, ['Role "snapshot" has expired.']);
  await assert.rejects(newClient(repo.spoil('snapshot', 'foreign-key'), { onExpired }).refresh(), THRESHOLD);
});

test('the time is read once per update', async (t) => {
  const repo = new TestRepository()
    .delegate('team', { paths: ['*'] })
    .addTarget('a', 'one', { role: 'team' })
    .publish();
  t.mock.timers.enable({ apis: ['Date'], now: repo.now });
  const start = () => new TufClient({ root: repo.root(), source: repo.source });
  const client = start();
  await client.refresh();
  t.mock.timers.setTime(daysAfter(repo.now, 40).getTime());
  assert.ok(await client.find('a'));
  await assert.rejects(start().find('a'), { code: 'EXPIRED' });
});

test('shape is checked before use', async () => {
  const repo = new TestRepository().delegate('team', { paths: ['*'] }).addTarget('a', 'one');
  const delegation = (fields) => (signed) => Object.assign(signed.delegations.roles[0], fields);
  for (const [role, beforeSigning] of [
    ['root', (signed) => delete signed.roles.snapshot],
    ['root', (signed) => signed.roles.root.keyids.push(signed.roles.root.keyids[0])],
    ['root', (signed) => (signed.keys.x = { keytype: 'ed25519', scheme: 'ed25519' })],
    ['root', (signed) => (signed.consistent_snapshot = 'no')],
    ['timestamp', (signed) => (signed.spec_version = '2.0.0')],
    ['timestamp', (signed) => (signed.version = 0)],
    ['timestamp', (signed) => (signed.expires = '2999-02-30T00:00:00Z')],
    ['timestamp', (signed) => (signed.expires = '2999-01-01T00:00:00')],
    ['timestamp', (signed) => (signed.meta = {})],
    ['snapshot', (signed) => (signed.meta['targets.json'].hashes = {})],
    ['snapshot', (signed) => (signed.meta['targets.json'].length = -1)],
    ['targets', (signed) => (signed.targets.a.hashes = {})],
    ['targets', (signed) => delete signed.targets.a.length],
    ['targets', (signed) => signed.delegations.roles.push(signed.delegations.roles[0])],
    ['targets', delegation({ name: 'snapshot' })],
    ['targets', delegation({ name: '' })],
    ['targets', delegation({ terminating: 'false' })],
    ['targets', delegation({ paths: undefined })],
    ['targets', delegation({ path_hash_prefixes: [''] })],
  ]) {
    const refused = newClient(repo.spoil(role, { beforeSigning })).refresh();
    await assert.rejects(refused, { code: 'METADATA_INVALID' }, String(beforeSigning));
  }
  assert.ok(await newClient(repo.publish()).find('a'));
});
