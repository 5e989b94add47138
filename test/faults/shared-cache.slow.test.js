import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { test } from 'node:test';
import { tempDir } from '../support/process.js';
import { World } from '../support/world.js';

test('16 installs share one cache while the registry publishes', async (t) => {
  // Any manager would do, since the cache is tufguard's own. This one starts fastest.
  const world = await World.start(t, 'bun');
  const { repo } = world.registry;
  const first = repo.published;
  const app = await world.app();
  const env = { TUFGUARD_CACHE_DIR: tempDir('shared') };
  const stopPublishing = world.registry.host.route(/timestamp\.json$/, (_request, _response, next) => {
    repo.addTarget('filler', String(Math.random())).publish();
    next();
  });
  const clones = Array.from({ length: 16 }, () => app.clone());
  const results = await Promise.all(clones.map((clone) => clone.run(['install', '--ignore-scripts'], { env })));
  for (const [i, result] of results.entries()) {
    world.assertInstalled(clones[i], result);
    assert.doesNotMatch(result.output, /warning/);
  }
  const left = readdirSync(env.TUFGUARD_CACHE_DIR, { recursive: true });
  assert.deepEqual(
    left.filter((file) => file.endsWith('.tmp')),
    [],
  );

  stopPublishing();
  const newest = JSON.parse(repo.published.metadata.get('timestamp.json')).signed.version;
  repo.published = first;
  const result = await app.run(['install'], { env });
  world.assertRefused(app, result, 'ROLLBACK');
  assert.match(result.output, new RegExp(`has seen version ${newest}\\b`));
});
