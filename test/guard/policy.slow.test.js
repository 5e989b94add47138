import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import fc from 'fast-check';
import { Policy } from '../../dist/guard/policy.js';
import { digestOf } from '../../dist/tuf/hashes.js';
import { succeeded } from '../support/process.js';
import { Registry } from '../support/registry.js';
import { App, managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';

test('the most specific rule wins, in any order', () => {
  const rules = [
    ['*', 'allow'],
    ['@acme/*', 'verify'],
    ['@acme/old-*', 'deny'],
    ['@acme/old-but-good', 'verify'],
    ['lib@<2', 'deny'],
    ['lib@1.2.x', 'verify'],
    ['tie-*', 'allow'],
    ['*-tie', 'deny'],
  ].map(([pattern, action]) => ({ pattern, action }));
  const expected = [
    ['other', '1.0.0', 'allow'],
    ['@acme/new', '1.0.0', 'verify'],
    ['@acme/old-one', '1.0.0', 'deny'],
    ['@acme/old-but-good', '1.0.0', 'verify'],
    ['lib', '1.0.0-beta', 'deny'],
    ['lib', '1.2.3', 'verify'],
    ['lib', '2.0.0', 'allow'],
    ['tie-tie', '1.0.0', 'deny'],
  ];
  const inAnyOrder = fc.property(fc.shuffledSubarray(rules, { minLength: rules.length }), (shuffled) => {
    const policy = new Policy(shuffled);
    assert.deepEqual(
      expected.map(([name, version]) => [name, version, policy.ruling(name, version).action]),
      expected,
    );
  });
  fc.assert(inAnyOrder, { seed: 1, numRuns: 50 });
});

function attest(registry, documents) {
  const listed = Object.entries(documents).map(([type, document]) => {
    const bytes = Buffer.from(JSON.stringify(document));
    const sha256 = digestOf('sha256', bytes);
    registry.host.route(`-/tuf/targets/-/attestations/${sha256}.attestation`, bytes);
    return [type, { length: bytes.length, hashes: { sha256 } }];
  });
  return Object.fromEntries(listed);
}

const sbom = (id) => ({
  components: [{ licenses: [{ license: { id: 'MIT' } }] }, { licenses: [{ license: { id } }] }],
});
const NO_GPL = { type: 'sbom', conditions: [{ path: 'components.*.licenses.*.license.id', notMatches: '*GPL*' }] };

/** The leaf signed by two roles, with an SBOM and custom metadata. */
async function endorsed(t, id, licence = 'ISC') {
  const world = await World.start(t, id);
  const { registry } = world;
  for (const role of ['build', 'security', 'legal']) registry.repo.delegate(role, { paths: ['@acme/*/-/*'] });
  world.addLeaf('2.0.0', {
    role: ['build', 'security'],
    custom: { channel: 'stable', attestations: attest(registry, { sbom: sbom(licence) }) },
  });
  return world;
}

/** The project is refused by a frozen install over a warm cache, and by `check`, for the same reason. */
async function assertBothRefuse(world, app, settings, code) {
  const clone = app.clone(app.home);
  clone.configure(settings);
  world.assertRefused(clone, await clone.run(app.manager.frozen), code, /\S+/);
  assert.equal(clone.installed(LEAF), undefined);
  const { problems } = JSON.parse((await clone.tufguard(['check', '--json'])).stdout);
  assert.match(problems[0].code, new RegExp(code));
}

for (const id of managerIds('npm11', 'pnpm12', 'yarn4')) {
  describe(id, () => {
    test('repository, signedBy, attestations and custom each pass when met and refuse when not', async (t) => {
      const world = await endorsed(t, id);
      const app = await world.app({ dependencies: { [LEAF]: '2.0.0' } });
      const met = {
        pattern: '@acme/*',
        repository: world.registry.url,
        signedBy: ['build', 'security'],
        attestations: [NO_GPL],
        custom: [{ path: 'channel', equals: 'stable' }],
      };
      app.configure({ policy: [met] });
      world.assertInstalled(app, await app.run(), '2.0.0');
      succeeded(await app.tufguard(['check']));
      const unmet = [
        [{ repository: 'https://elsewhere.example/' }, 'WRONG_REPOSITORY'],
        [{ signedBy: ['build', 'legal'] }, 'SIGNER_MISSING'],
        [{ attestations: [{ type: 'provenance' }] }, 'ATTESTATION_MISSING'],
        [
          { attestations: [{ type: 'sbom', conditions: [{ ...NO_GPL.conditions[0], notMatches: 'IS?' }] }] },
          'CONDITION_FAILED',
        ],
        [{ custom: [{ path: 'channel', in: ['lts'] }] }, 'CONDITION_FAILED'],
      ];
      for (const [change, code] of unmet) await assertBothRefuse(world, app, { policy: [{ ...met, ...change }] }, code);
    });

    test('deny steers resolution and refuses a lockfile; allow lets an unsigned version in and lists it', async (t) => {
      const world = await World.start(t, id);
      world.addEvilLeaf('1.1.0');
      const app = await world.app();
      app.configure({ policy: [{ pattern: `${LEAF}@>=1.1`, action: 'deny' }] });
      world.assertInstalled(app, await app.run());
      await assertBothRefuse(world, app, { policy: [{ pattern: `${LEAF}@<1.1`, action: 'deny' }] }, 'DENIED');

      world.addLeaf('1.2.0', { signed: false });
      const lax = await world.app();
      lax.configure({ policy: [{ pattern: `${LEAF}@1.2.0`, action: 'allow' }] });
      const result = await lax.run();
      world.assertInstalled(lax, result, '1.2.0');
      for (const { output } of [result, succeeded(await lax.tufguard(['check']))])
        assert.match(output, /1 package verified, 1 allowed unverified \(@acme\/leaf@1\.2\.0\)/);
    });

    test('unprotected: warn, allow and deny; deny rules reach those registries too', async (t) => {
      const world = await World.start(t, id);
      const open = await Registry.start(t);
      for (const version of ['1.0.0', '1.1.0']) open.add({ name: 'loose', version });
      const app = await App.create(
        id,
        { default: open.url },
        { dependencies: { [LEAF]: '1.0.0', loose: '^1.0.0' } },
      ).protect(world.registry, '--scope', '@acme');
      app.configure({ policy: [{ pattern: 'loose@1.1.0', action: 'deny' }] });
      assert.match(succeeded(await app.run()).output, /warning: packages from .* are not verified/);
      assert.equal(app.installed('loose'), 'honest loose@1.0.0');
      await assertBothRefuse(world, app, { unprotected: 'deny' }, 'UNPROTECTED');
      app.configure({ unprotected: 'allow' });
      for (const { output } of [await app.run(), await app.tufguard(['check'])].map(succeeded)) {
        assert.doesNotMatch(output, /warning: packages/);
        assert.match(output, /1 from unprotected sources/);
      }
    });

    test('permissive forgives expiry only, audit blocks nothing, and both are announced', async (t) => {
      const world = await World.start(t, id);
      const app = await world.app();
      const audited = app.clone();
      app.configure({ level: 'permissive' });
      world.registry.repo.spoil('timestamp', 'expired');
      const result = await app.run();
      world.assertInstalled(app, result);
      for (const { output } of [result, succeeded(await app.tufguard(['check']))])
        assert.match(output, /level is "permissive"[^]*has expired/);
      world.registry.replace(LEAF, '1.0.0', world.evilArchive());
      const victim = app.clone();
      world.assertRefused(victim, await victim.run(), 'ARCHIVE_MISMATCH');

      world.registry.repo.publish();
      const env = { TUFGUARD_LEVEL: 'audit' };
      const { output } = succeeded(await audited.run(['install'], { env }));
      assert.match(output, /level is "audit" \(TUFGUARD_LEVEL\)[^]*would refuse @acme\/leaf@1\.0\.0/);
      assert.ok(world.scriptRan('evil'));
      world.registry.revoke('top', '1.0.0');
      assert.match(succeeded(await audited.tufguard(['check'], { env })).stdout, /problems? not blocked/);
      // What audit let into the caches does not outlive it.
      world.registry.add({ name: 'top', version: '1.0.0', dependencies: { [LEAF]: '^1.0.0' } });
      const strict = await world.app({}, { home: audited.home });
      world.assertRefused(strict, await strict.run(), 'ARCHIVE_MISMATCH');
    });
  });
}

describe('requirements', () => {
  async function verdict(world, rule) {
    const app = await world.app();
    app.configure({ policy: [{ pattern: LEAF, ...rule }] });
    return JSON.parse((await app.tufguard(['inspect', `${LEAF}@2.0.0`, '--json'])).stdout).refusal?.code;
  }

  test('a GPL component fails the licence recipe', async (t) => {
    assert.equal(
      await verdict(await endorsed(t, 'npm11', 'AGPL-3.0-only'), { attestations: [NO_GPL] }),
      'CONDITION_FAILED',
    );
  });

  test('a swapped attestation is refused', async (t) => {
    const world = await endorsed(t, 'npm11', 'GPL');
    world.registry.host.route(/\.attestation$/, JSON.stringify(sbom('ISC')));
    assert.equal(await verdict(world, { attestations: [NO_GPL] }), 'ATTESTATION_MISMATCH');
  });

  test('a role that signed other bytes has not signed these', async (t) => {
    const world = await endorsed(t, 'npm11');
    world.registry.repo.addTarget(`${LEAF}/-/leaf-2.0.0.tgz`, 'other bytes', { role: 'legal' }).publish();
    assert.equal(await verdict(world, { signedBy: ['legal'] }), 'SIGNER_MISSING');
    world.registry.repo
      .addTarget(`${LEAF}/-/leaf-2.0.0.tgz`, world.registry.bytes(LEAF, '2.0.0'), { role: 'legal' })
      .publish();
    assert.equal(await verdict(world, { signedBy: ['legal'] }), undefined);
  });

  test('a missing value fails a positive test, and an object fails a negative one', async (t) => {
    const world = await endorsed(t, 'npm11');
    assert.equal(await verdict(world, { custom: [{ path: 'score', atLeast: 5 }] }), 'CONDITION_FAILED');
    assert.equal(await verdict(world, { custom: [{ path: 'score', exists: false }] }), undefined);
    assert.equal(
      await verdict(world, {
        attestations: [{ type: 'sbom', conditions: [{ path: 'components.*', notIn: ['GPL'] }] }],
      }),
      'CONDITION_FAILED',
    );
  });
});
