import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { checkRepository } from '../../dist/publisher/upkeep/check.js';
import { archiveOf, create, DAY, delegation, Follower, pack, release, scope } from './support.js';

const NAMES = ['a', 'b', 'c', '@x/a', '@x/b', '@y/a'];
const VERSIONS = ['1.0.0', '2.0.0', '3.0.0'];
const DELEGATES = ['r1', 'r2', 'r3'];
const PATHS = [scope('@x'), scope('@y'), ['*/index.json', '*/-/*', ...scope('@*')], ['@x/a/index.json', '@x/a/-/*']];
/** What an operator is told for asking the impossible. Any other error fails the test. */
const REFUSALS = ['VERSION_REVOKED', 'TARGET_UNKNOWN', 'ROLE_UNKNOWN', 'PATH_NOT_DELEGATED', 'DELEGATION_INVALID'];

const [name, version, delegate] = [NAMES, VERSIONS, DELEGATES].map((values) => fc.constantFrom(...values));
const anyRole = fc.constantFrom('root', 'targets', 'snapshot', 'timestamp', ...DELEGATES);
const op = (weight, type, fields = {}) => ({ weight, arbitrary: fc.record({ type: fc.constant(type), ...fields }) });
const operation = fc.oneof(
  op(10, 'release', { name, version, role: fc.option(delegate, { nil: undefined, freq: 2 }) }),
  op(3, 'revoke', { name, version }),
  op(1, 'deprecate', { name, range: version, message: fc.constant('old') }),
  op(6, 'delegate', {
    name: delegate,
    from: fc.option(delegate, { nil: undefined, freq: 2 }),
    addPaths: fc.constantFrom(...PATHS),
    terminating: fc.boolean(),
    adopt: fc.option(fc.boolean(), { nil: undefined }),
  }),
  op(2, 'undelegate', { name: delegate }),
  op(3, 'rotate', { role: anyRole, replaceKeys: fc.boolean() }),
  op(1, 'resign', { role: anyRole }),
  op(1, 'configure', {
    bins: fc.constantFrom('succinct', 'prefix'),
    binSize: fc.integer({ min: 1, max: 4 }),
    timeVersions: fc.boolean(),
  }),
  op(1, 'wait', { days: fc.constantFrom(0.6, 5, 60, 400) }),
);

async function perform({ repository, commit, keys, clock }, step) {
  const { type, role, replaceKeys } = step;
  if (type === 'release') return commit(await release(step.name, step.version, { role }));
  if (type === 'delegate') return commit(delegation(step.name, keys.make(), step));
  if (type === 'configure') return repository.configure(step);
  if (type === 'rotate') {
    const rotation = { addKeys: [keys.make()], replaceKeys };
    return commit(
      DELEGATES.includes(role) ? { type: 'delegate', name: role, ...rotation } : { type, role, ...rotation },
    );
  }
  if (type !== 'wait') return commit(step);
  clock.now += step.days * DAY;
  await commit({ type: 'resign', role: 'root' });
  await repository.renew();
  await repository.prune();
}

test('after any sequence of operations, every earlier client can follow and finds what was published', async () => {
  const done = new Set();
  const property = fc.asyncProperty(
    fc.array(operation, { minLength: 15, maxLength: 30, size: 'max' }),
    async (steps) => {
      const world = await create({ binSize: 2 });
      const { dir, clock } = world;
      const [live, revoked] = [new Set(), new Set()];
      const current = new Follower(dir);
      const earlier = [current.clone()];
      const assertFollows = async (follower, afterRemoval) => {
        const { read } = await follower.update(clock.now);
        for (const id of NAMES.flatMap((name) => VERSIONS.map((version) => `${name} ${version}`))) {
          const bytes = await read(archiveOf(...id.split(' ')));
          // What a removed role signed goes with it, and what it hid may come back.
          if (afterRemoval && !revoked.has(id)) live[bytes ? 'add' : 'delete'](id);
          assert.deepEqual(bytes, live.has(id) ? pack(...id.split(' ')) : undefined, id);
        }
      };
      for (const step of steps) {
        const id = `${step.name} ${step.version}`;
        try {
          await perform(world, step);
        } catch (error) {
          if (REFUSALS.includes(error.code)) continue;
          throw error;
        }
        done.add(step.type);
        if (step.type === 'release') assert.ok(live.add(id) && !revoked.has(id), `${id} was revoked`);
        if (step.type === 'revoke') revoked.add(id) && live.delete(id);
        await assertFollows(current, step.type === 'undelegate');
        earlier.push(current.clone());
      }
      for (const follower of earlier) await assertFollows(follower, false);
      assert.deepEqual((await checkRepository(await world.open().state(), new Date(clock.now))).problems, []);
    },
  );
  await fc.assert(property, { seed: Number(process.env.SEED ?? 5), numRuns: Number(process.env.RUNS ?? 15) });
  assert.equal(done.size, 9);
});
