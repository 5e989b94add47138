import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { test } from 'node:test';
import { TestRepository } from 'tufguard/testing';
import { pathMatches } from '../../dist/tuf/delegations.js';
import { digestOf } from '../../dist/tuf/hashes.js';
import { machine, newClient } from '../testing/support.js';

const ALL = { paths: ['*'] };

/** Edges are written `from>to`, with `!` after a terminating one. The holders sign the target `a`. */
function graph(edges, holders = '') {
  const repo = new TestRepository();
  for (const edge of edges.split(' ')) {
    const [, from, to, mark] = /^(.*)>([^!]+)(!?)$/.exec(edge);
    repo.delegate(to, { ...ALL, from: from || 'targets', terminating: mark === '!' });
  }
  for (const role of holders.split(' ').filter(Boolean)) repo.addTarget('a', role, { role });
  return repo.publish();
}

for (const [what, edges, holders, signer, visited] of [
  ['the delegator comes first', '>A', 'targets A', 'targets', ''],
  ['earlier delegations come first', '>B >A', 'A B', 'B', 'B'],
  ['the search is depth first', '>A >B A>C', 'B C', 'C', 'A C'],
  ['numeric names keep their order', '>2 >1', '1 2', '2', '2'],
  [
    'names of Object members are plain names',
    '>constructor >__proto__ >1',
    '__proto__ 1',
    '__proto__',
    'constructor __proto__',
  ],
  ['a terminating delegation hides later ones', '>A! >B', 'B', undefined, 'A'],
  ['a terminating role still delegates', '>A! >B A>C', 'B C', 'C', 'A C'],
  ["a nested terminating delegation hides its parent's siblings", '>A >B A>C!', 'B', undefined, 'A C'],
  ['a cycle ends', '>A A>B B>A B>B >C', 'C', 'C', 'A B C'],
  ['a diamond is walked once', '>A >B A>C B>C', '', undefined, 'A C B'],
]) {
  test(what, async () => {
    const repo = graph(edges, holders);
    assert.equal((await newClient(repo).find('a'))?.role, signer);
    assert.equal(
      repo.fetched
        .slice(4)
        .map((file) => file.slice(2, -5))
        .join(' '),
      visited,
    );
  });
}

test('names of Object members are not targets', async () => {
  const client = newClient(new TestRepository().addTarget('__proto__', 'one').publish());
  assert.equal((await client.find('__proto__')).length, 3);
  assert.equal(await client.find('constructor'), undefined);
});

test('a role signs only what every delegation above it covers', async () => {
  const repo = new TestRepository().delegate('A', { paths: ['a/*'] }).delegate('B', { from: 'A', paths: ['*/*'] });
  const client = newClient(repo.addTarget('a/x', '', { role: 'B' }).addTarget('b/x', '', { role: 'B' }).publish());
  assert.deepEqual(
    (await client.find('a/x')).chain.map(({ authority }) => authority.name),
    ['targets', 'A', 'B'],
  );
  assert.equal(await client.find('b/x'), undefined);
});

test('a hash prefix covers the paths whose hash starts with it', async () => {
  const repo = new TestRepository().delegate('A', { hashPrefixes: [digestOf('sha256', 'a').slice(0, 2)] });
  const client = newClient(repo.addTarget('a', '', { role: 'A' }).addTarget('b', '', { role: 'A' }).publish());
  assert.equal((await client.find('a')).role, 'A');
  assert.equal(await client.find('b'), undefined);
});

test('a succinct delegation covers each path in its own bin only', async () => {
  // sha256("a") starts with 0xca.
  for (const [bitLength, bin, other] of [
    [1, '1', '0'],
    [4, 'c', 'd'],
    [5, '19', '09'],
  ]) {
    const repo = new TestRepository().delegate('bin', { bitLength });
    assert.equal(await newClient(repo.addTarget('a', '', { role: `bin-${other}` }).publish()).find('a'), undefined);
    assert.equal((await newClient(repo.addTarget('a', '').publish()).find('a')).role, `bin-${bin}`);
  }
});

test('a role is verified again for each delegator that reaches it, from memory or from the cache', async () => {
  const repo = new TestRepository().delegate('A', { paths: ['a'] }).delegate('B', { paths: ['b'] });
  for (const from of ['A', 'B']) repo.delegate('C', { ...ALL, from }).addTarget(from.toLowerCase(), '', { role: 'C' });
  const update = machine(repo.delegate('D', { from: 'B', paths: ['d'] }).publish());
  assert.equal((await update().find('b')).role, 'C');
  repo.spoil('B', { beforeSigning: ({ delegations: { roles } }) => (roles[0].keyids = roles[1].keyids) });
  for (const client of [newClient(repo), update(), update({ offline: true })]) {
    assert.equal((await client.find('a')).role, 'C');
    await assert.rejects(client.find('b'), { code: 'SIGNATURE_THRESHOLD' });
  }
});

test('a role that the snapshot does not list is refused, not skipped', async () => {
  const repo = graph('>A >B', 'A B').spoil('snapshot', { beforeSigning: ({ meta }) => delete meta['A.json'] });
  await assert.rejects(newClient(repo).find('a'), { code: 'ROLE_UNLISTED' });
});

test('findAll lists every signer, and ends in a cycle', async () => {
  const found = await newClient(graph('>A! >B A>C C>A', 'targets B C')).findAll('a');
  assert.deepEqual(
    found.map(({ role }) => role),
    ['targets', 'C', 'B'],
  );
});

test('path patterns match alike on every system', () => {
  for (const [pattern, path, expected] of [
    ['a/*.tgz', 'a/b.tgz', true],
    ['*', '.hidden', true],
    ['a-?.[0-9]', 'a-😀.7', true],
    ['[!a]', 'b', true],
    ['[', '[', true],
    ['a\\*', 'a\\b', true],
    ['*', 'a/b', false],
    ['**', 'a/b', false],
    ['a?b', 'a/b', false],
    ['a/*', 'a\\b', false],
    ['A', 'a', false],
    ['{a,b}', 'a', false],
    ['!a', 'b', false],
    ['a.c', 'abc', false],
    [`${'*a'.repeat(200)}b`, 'a'.repeat(400), false],
  ]) {
    assert.equal(pathMatches(pattern, path), expected, `${pattern} ${path}`);
  }
  assert.equal(pathMatches('a/*', 'a/b/c', 'php-tuf'), true);
});

test('no role name leaves the cache or makes an illegal file name', async () => {
  const names = ['../../x', '/abs', '..\\x', 'CON', 'con', 'a:b?*', 'dot.', 'é%2F#', 'x'.repeat(300)];
  const repo = graph(names.map((name) => `>${name}`).join(' '));
  const update = machine(repo);
  await update().find('a');
  assert.ok(repo.fetched.every((file) => !/[/\\?#]/.test(file)));
  const files = readdirSync(update.dir, { recursive: true }).filter((file) => file.endsWith('.json'));
  assert.equal(files.length, names.length + 3);
  for (const file of files) assert.match(file, /^metadata.[0-9a-f]{32}.[a-z]+.[0-9a-f]+\.json$/);
});

test('concurrent lookups share one refresh, and one fetch and one parse per role', async (t) => {
  const repo = new TestRepository().delegate('bin', { bitLength: 2 });
  const paths = Array.from({ length: 100 }, (_, i) => `file${i}`);
  for (const path of paths) repo.addTarget(path, path);
  const client = machine(repo.publish())();
  const parse = t.mock.method(JSON, 'parse');
  const found = await Promise.all(paths.map((path) => client.find(path)));
  assert.deepEqual(
    found.map(({ path }) => path),
    paths,
  );
  assert.equal(repo.fetched.length, 8);
  assert.equal(parse.mock.callCount(), 8);
  assert.equal(new Set(found.map(({ chain }) => chain[1])).size, 4, 'each bin is verified once');
});
