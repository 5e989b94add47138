import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import fc from 'fast-check';
import { TestRepository } from 'tufguard/testing';
import { NEW_NODE } from '../support/managers.js';
import { run, succeeded, TOP } from '../support/process.js';
import { filesOf, newClient, seeded } from '../testing/support.js';

const PATHS = ['a', 'b', 'ab', 'a/a', 'a/b', 'b/a', 'b/ab'];
const path = fc.constantFrom(...PATHS);
const pattern = fc.constantFrom(...PATHS, '*', '*', '*/*', '*/*', 'a/*', '*/a', 'a*', '?', '[ab]/?', '[!a]');
const scope = fc.oneof(
  { weight: 6, arbitrary: fc.record({ paths: fc.array(pattern, { minLength: 1, maxLength: 4 }) }) },
  { weight: 2, arbitrary: fc.record({ hashPrefixes: fc.subarray([...'0123456789abcdef'], { minLength: 1 }) }) },
  { weight: 1, arbitrary: fc.record({ bitLength: fc.integer({ min: 1, max: 2 }) }) },
);
const graph = fc.record({
  edges: fc.array(fc.tuple(fc.nat(), fc.constantFrom(...'ABCDEF'), scope, fc.nat(3)), { minLength: 3, maxLength: 12 }),
  targets: fc.array(fc.tuple(path, fc.nat()), { minLength: 10, maxLength: 30, size: 'max' }),
});

function build({ edges, targets }) {
  const repo = new TestRepository();
  const kinds = new Map([['targets', undefined]]);
  const pick = (n) => [...kinds.keys()][n % kinds.size];
  for (const [parent, name, covers, terminating] of edges) {
    const from = pick(parent);
    const kind = covers.bitLength ? 'bins' : 'roles';
    if (kinds.get(from) !== undefined && (kind === 'bins' || kinds.get(from) === 'bins')) continue;
    repo.delegate(kind === 'bins' ? `${from}-bin` : name, { from, ...covers, terminating: terminating === 0 });
    kinds.set(from, kind);
    if (kind === 'roles' && !kinds.has(name)) kinds.set(name, undefined);
  }
  for (const [target, holder] of targets)
    repo.addTarget(target, '', { role: pick(holder), custom: { role: pick(holder) } });
  return repo.publish();
}

async function byTufJs(repos, paths) {
  const input = JSON.stringify(repos.map((repo) => ({ files: filesOf(repo), paths })));
  return JSON.parse(succeeded(await run(NEW_NODE, [join(TOP, 'test/fuzz/tuf-js.js')], { input })).stdout);
}

function byUs(repo, paths) {
  const client = newClient(repo);
  return Promise.all(paths.map(async (target) => (await client.find(target))?.custom.role ?? null));
}

test('random delegation graphs resolve as tuf-js resolves them', async () => {
  const graphs = fc.sample(graph, seeded(120));
  const repos = graphs.map(build);
  const theirs = await byTufJs(repos, PATHS);
  for (const [i, repo] of repos.entries())
    assert.deepEqual(await byUs(repo, PATHS), theirs[i], JSON.stringify(graphs[i]));
  assert.equal(new Set(theirs.flat()).size, 8, 'each role signs somewhere, and some paths have no signer');
});

test('patterns are shell wildcards, where tuf-js has the extensions of minimatch', async () => {
  const cases = [
    ['*', '.a', true],
    ['{a,b}', 'a', false],
    ['!b', 'a', false],
    ['+(a)', 'a', false],
  ];
  const repos = cases.map(([glob, target]) =>
    new TestRepository()
      .delegate('A', { paths: [glob] })
      .addTarget(target, '', { role: 'A', custom: { role: 'A' } })
      .publish(),
  );
  const theirs = await byTufJs(repos, ['.a', 'a']);
  for (const [i, [glob, target, matches]] of cases.entries()) {
    assert.deepEqual(await byUs(repos[i], [target]), [matches ? 'A' : null], glob);
    assert.equal(theirs[i].includes('A'), !matches, glob);
  }
});
