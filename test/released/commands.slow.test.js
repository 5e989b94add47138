import assert from 'node:assert/strict';
import { test } from 'node:test';
import { offeredCommands } from './offered.js';
import { fixtureJson } from './support.js';

test('every released command, argument, flag and choice is still there', async () => {
  const offered = await offeredCommands();
  assert.deepEqual(
    fixtureJson('offered.json').commands.filter((line) => !offered.includes(line)),
    [],
  );
});
