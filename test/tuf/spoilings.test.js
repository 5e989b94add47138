import assert from 'node:assert/strict';
import { test } from 'node:test';
import { TestRepository } from 'tufguard/testing';
import { machine } from '../testing/support.js';

const ROLES = ['root', 'timestamp', 'snapshot', 'targets', 'team', 'bin-1'];
const THRESHOLD = 'SIGNATURE_THRESHOLD';
const tampered = { afterSigning: ({ signed }) => (signed.expires = '2999-01-01T00:00:00Z') };

// The code for any role, then the roles that differ. null: the update succeeds.
const EXPECTED = [
  ['invalid-json', 'METADATA_INVALID'],
  ['wrong-type', 'METADATA_INVALID'],
  ['wrong-signatures', THRESHOLD],
  ['no-signatures', THRESHOLD],
  ['foreign-key', THRESHOLD],
  ['revoked-key', THRESHOLD],
  ['below-threshold', THRESHOLD],
  [tampered, THRESHOLD],
  ['expired', 'EXPIRED'],
  // No next root is how the chain of roots ends.
  ['removed', 'NOT_FOUND', { root: null }],
  ['whitespace', null],
  // Nothing lists the timestamp's version, so it may skip ahead.
  [{ versionOffset: 1 }, 'VERSION_MISMATCH', { timestamp: null }],
  [{ versionOffset: -1 }, 'VERSION_MISMATCH', { timestamp: null }],
];

/** A repository in which every role is needed to find `a`, and a machine that has seen an earlier state of it. */
async function prepared(options) {
  const repo = new TestRepository({ threshold: 2, ...options });
  repo
    .delegate('team', { paths: ['*'] })
    .delegate('bin', { from: 'team', bitLength: 1 })
    .publish();
  const update = machine(repo);
  await update().find('a');
  for (const role of ['team', 'targets']) repo.addTarget('other', '', { role });
  return { repo: repo.rotate('team').addTarget('a', 'one', { role: 'team' }), update };
}

async function outcome(update) {
  try {
    assert.equal((await update().find('a')).length, 3);
    return null;
  } catch (error) {
    return error.code;
  }
}

for (const [how, usual, exceptions = {}] of EXPECTED) {
  const name = how === tampered ? 'a change after signing' : JSON.stringify(how);
  for (const [mode, options, resign] of [
    ['listed by the roles above', {}, true],
    [
      'in place, without consistent snapshots or listed hashes',
      { consistentSnapshot: false, listHashes: false },
      false,
    ],
  ]) {
    test(`${name} in each role, ${mode}, and then recovery`, async () => {
      for (const role of ROLES) {
        const { repo, update } = await prepared(options);
        if (how.versionOffset < 0) repo.publish();
        repo.spoil(role, how, { resign });
        assert.equal(await outcome(update), role in exceptions ? exceptions[role] : usual, role);
        repo.publish().publish();
        assert.equal(await outcome(update), null, `${role} after recovery`);
      }
    });
  }

  test(`${name} in place fails the length or hashes that are listed for it`, async () => {
    for (const role of ROLES.slice(2)) {
      const { repo, update } = await prepared();
      repo.spoil(role, how, { resign: false });
      const longer = how === 'whitespace' || how === 'wrong-type';
      const expected = how === 'removed' ? 'NOT_FOUND' : longer ? 'TOO_LARGE' : 'METADATA_MISMATCH';
      assert.equal(await outcome(update), expected, role);
      repo.publish();
      assert.equal(await outcome(update), null, `${role} after recovery`);
    }
  });
}
