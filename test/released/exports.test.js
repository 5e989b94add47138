import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { test } from 'node:test';
import { offeredExports } from './offered.js';
import { fixtureJson } from './support.js';

test('every released export, method and field is still there', async () => {
  const offered = await offeredExports();
  assert.deepEqual(
    fixtureJson('offered.json').exports.filter((line) => !offered.includes(line)),
    [],
  );
  const { resolve } = createRequire(import.meta.url);
  for (const file of ['schema.json', 'package.json']) assert.ok(existsSync(resolve(`tufguard/${file}`)));
});
