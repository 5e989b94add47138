// Fields of Yarn 1's, Bun's and Deno's lockfiles that could change bytes without the lock gate seeing it.
import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { emptyLocalCache } from '../../dist/managers/bun/caches.js';
import { parseBunLock } from '../../dist/lockfiles/bun.js';
import { parseDenoLock } from '../../dist/lockfiles/deno.js';
import { parseClassicLock } from '../../dist/lockfiles/yarn-classic.js';
import { parseLockSyntax } from '../../dist/lockfiles/yarn-syntax.js';
import { tempDir, writeFiles } from '../support/process.js';

const URL = 'https://other.test/leaf.tgz';
const [COMMIT, OTHER] = ['a', 'b'].map((digit) => digit.repeat(40));
const bun = (fields) => parseBunLock({ lockfileVersion: 1, packages: { alias: fields } }, '/app').entries[0];
const deno = (npm) => parseDenoLock({ version: '5', npm }, '/app').entries.at(-1);
const yarn = (text) => parseClassicLock(parseLockSyntax(text), '/app').entries[0];
const yarnEntry = (pattern, resolved) => `"${pattern}":\n  version "1.0.0"\n  resolved "${resolved}"\n`;

/** What is honest, and what is refused. */
const CASES = {
  "Yarn 1's protocol": [(url) => yarn(yarnEntry('a@^1.0.0', url)), URL, 'ftp://other.test/a.tgz'],
  "Bun's protocol": [(source) => bun([`a@${source}`, {}]), URL, 'exec:./make.js'],
  "Bun's registry URL": [(url) => bun(['a@1.0.0', url, {}, '']), URL, 'file:///a.tgz'],
  "Bun's git tag": [(tag) => bun([`a@git+https://git.test/a.git#${COMMIT}`, {}, tag]), COMMIT, OTHER],
  "Bun's GitHub tag": [(tag) => bun(['a@github:o/a#aaaaaaa', {}, tag]), 'o-a-aaaaaaa', '../o-a-aaaaaaa'],
  "Deno's protocol": [(tarball) => deno({ 'a@1.0.0': { tarball } }), URL, 'file:///a.tgz'],
  "Deno's name": [(name) => deno({ [`${name}@1.0.0`]: { tarball: URL } }), 'a', 'a/../b'],
};

for (const [name, [read, honest, bad]] of Object.entries(CASES)) {
  test(`${name} is refused unless we know what it does`, () => {
    assert.equal(read(honest).name, 'a');
    assert.throws(() => read(bad), { code: 'LOCKFILE_INVALID' });
  });
}

test('an aliased entry also answers for its real name, under which it is cached', () => {
  const entries = [
    yarn(yarnEntry('alias@npm:@acme/leaf@1.0.0', URL)),
    bun(['@acme/leaf@1.0.0', URL, {}, '']),
    deno({ 'top@1.0.0': { dependencies: ['alias@npm:@acme/leaf@1.0.0'] }, '@acme/leaf@1.0.0': { tarball: URL } }),
  ];
  for (const { aliases } of entries) assert.deepEqual(aliases, ['alias', '@acme/leaf']);
});

test("of a merge conflict in yarn.lock, their side counts, and the ancestor's does not", () => {
  const [ours, base, theirs] = ['ours', 'base', 'theirs'].map((side) =>
    yarnEntry('a@^1.0.0', `https://${side}.test/a.tgz`),
  );
  const text = `<<<<<<< HEAD\n${ours}||||||| base\n${base}=======\n${theirs}>>>>>>> other\n`;
  assert.equal(yarn(text).url, 'https://theirs.test/a.tgz');
  assert.equal(yarn(text.replace(theirs, '')).url, 'https://ours.test/a.tgz');
});

test("of node_modules/.cache, only Bun's packages and indexes are removed", () => {
  const buns = ['a@1.0.0@@@1/f', '@s/a@1.0.0@@host@@@1/f', '@G@abc/f', 'links/a@1.0.0-1/f', '0123456789abcdef.npm'];
  const files = [...buns, 'babel/a@1.0.0', '@babel/register/f', '@file'].map((file) => `node_modules/.cache/${file}`);
  const dir = writeFiles(tempDir('app'), Object.fromEntries(files.map((file) => [file, ''])));
  emptyLocalCache(dir);
  assert.deepEqual(
    files.filter((file) => existsSync(join(dir, file))),
    files.slice(buns.length),
  );
});
