import assert from 'node:assert/strict';
import { test } from 'node:test';
import { TufClient } from 'tufguard';
import { TestRepository } from 'tufguard/testing';
import { digestOf } from '../../dist/tuf/hashes.js';
import { hosted } from './support.js';

const clientOf = (repo, root = repo.root()) => new TufClient({ root, source: repo.source });
const text = async (url, options) => (await fetch(url, options)).text();

test('a target is served once it is published, with its custom metadata, in each role that has it', async () => {
  const repo = new TestRepository().delegate('qa', { paths: ['*'] });
  repo.addTarget('a', 'one', { custom: { n: 1 } }).addTarget('a', 'one', { role: 'qa', custom: { n: 2 } });
  assert.equal(await clientOf(repo).find('a'), undefined);
  const signers = async () => (await clientOf(repo).findAll('a')).map(({ role, custom }) => `${role} ${custom.n}`);
  repo.publish();
  assert.deepEqual(await signers(), ['targets 1', 'qa 2']);
  repo.removeTarget('a', 'targets').publish();
  assert.deepEqual(await signers(), ['qa 2']);
});

test('an earlier state can be served again, and publishing goes on from the newest', async () => {
  const repo = new TestRepository();
  const before = repo.published;
  repo.addTarget('a', 'one').publish().published = before;
  assert.equal(await clientOf(repo).find('a'), undefined);
  assert.equal((await clientOf(repo.publish()).refresh()).timestamp.version, 3);
});

test('replaced keys make a sound repository that the first root does not accept', async () => {
  const repo = new TestRepository().delegate('bin', { bitLength: 2 }).addTarget('a', 'one').publish();
  const root = repo.root();
  repo.replaceKeys();
  assert.equal((await clientOf(repo).find('a')).length, 3);
  await assert.rejects(clientOf(repo, root).find('a'), { code: 'SIGNATURE_THRESHOLD' });
});

test('publishing renews what has expired by the repository clock', async () => {
  const repo = new TestRepository({ now: new Date('2020-01-01') });
  await assert.rejects(clientOf(repo).refresh(), { code: 'EXPIRED' });
  repo.now = new Date();
  assert.equal((await clientOf(repo.publish()).refresh()).root.version, 2);
});

test('misuse is named', async (t) => {
  const repo = new TestRepository().delegate('a', { paths: ['*'] });
  const host = await hosted(t);
  for (const misuse of [
    () => repo.addTarget('a', '', { role: 'nobody' }),
    () => repo.delegate('b', {}),
    () => repo.delegate('b', { bitLength: 1 }),
    () => repo.spoil('targets', 'unknown'),
    () => repo.root(9),
    () => host.fault('a', 'unknown'),
  ]) {
    assert.throws(misuse, { code: 'USAGE' });
  }
});

test('a host serves metadata and both forms of a target, and logs requests', async (t) => {
  const repo = new TestRepository().addTarget('@s/é x', 'one').publish();
  const host = await hosted(t, repo, { metadataPath: 'metadata/' });
  assert.equal(await text(`${host.url}metadata/1.root.json`), String(repo.root()));
  assert.equal(await text(`${host.metadataUrl}targets/@s/${digestOf('sha256', 'one')}.é x`), 'one');
  assert.equal(await text(`${host.url}@s%2fé x?q`, { headers: { 'x-test': 'yes' } }), 'one');
  const { path, url, headers } = host.requests.at(-1);
  assert.deepEqual([path, url, headers['x-test']], ['@s/é x', '/@s%2f%C3%A9%20x?q', 'yes']);
  assert.equal((await fetch(`${host.url}%`)).status, 404);
});

test('routes come first, can pass a request on, and can be undone', async (t) => {
  const host = await hosted(t, new TestRepository().addTarget('a', 'signed').publish(), { latencyMs: 1 });
  const undo = host.route('a', 'swapped');
  host.route(/./, (request, response, next) => (request.headers.token ? next() : response.end('denied')));
  assert.equal(await text(`${host.url}a`), 'denied');
  assert.equal(await text(`${host.url}a`, { headers: { token: '1' } }), 'swapped');
  undo();
  assert.equal(await text(`${host.url}a`, { headers: { token: '1' } }), 'signed');
  host.route('a', () => assert.fail('broken handler'));
  assert.equal(await text(`${host.url}a`), 'broken handler');
});

test('a fault lasts as many times as asked', async (t) => {
  const host = await hosted(t);
  host.route('a', 'abcd');
  for (const [fault, expected] of Object.entries({ corrupt: 'abbd', truncate: 'ab', lengthen: 'abcdmore' })) {
    host.fault('a', fault, 1);
    assert.deepEqual([await text(`${host.url}a`), await text(`${host.url}a`)], [expected, 'abcd']);
  }
});
