import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Refresher } from '../../dist/server/upstream/refresher.js';
import { unreachable } from '../../dist/server/upstream/source.js';

/** How many of 100 due packages one round asks upstream for. */
async function askedInARound(fails) {
  let asked = 0;
  async function offer(name) {
    asked++;
    await nextTurn();
    if (fails(name)) throw unreachable();
    return { etag: 'unchanged' };
  }
  const refresher = new Refresher({
    config: { refresh: 900 },
    state: async () => ({ roles: () => [] }),
    reader: { read: async () => undefined },
    names: { source: async () => 'upstream', isOurs: async () => false },
    source: { status: 'ok', offer },
  });
  for (let i = 0; i < 100; i++) refresher.hurry(`package-${i}`);
  await refresher.round();
  return asked;
}

test('a package that upstream fails on holds up no other, and an outage ends the round', async () => {
  assert.equal(await askedInARound((name) => name === 'package-0'), 100);
  assert.ok((await askedInARound(() => true)) < 30);
});
