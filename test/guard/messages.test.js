import assert from 'node:assert/strict';
import { test } from 'node:test';
import { TufguardError } from '../../dist/base/errors.js';
import { Report } from '../../dist/guard/report.js';
import { succeeded } from '../support/process.js';
import { integrityOf } from '../support/tarball.js';
import { World } from '../support/world.js';

const heads = ({ output }) => output.match(/^tufguard: refused .*/gm).map((line) => /\((\w+)\)/.exec(line)[1]);

test('one cause is told once with a count, and JSON and SARIF keep every problem', async (t) => {
  const world = await World.start(t, 'npm11');
  const revoked = Array.from({ length: 30 }, (_, i) => [`node_modules/p${i}`, { version: `1.0.${i}` }]);
  const packages = {
    '': {},
    ...Object.fromEntries(revoked),
    'node_modules/top': { version: '1.0.0', integrity: integrityOf('other') },
  };
  const app = await world.app({}, { files: { 'package-lock.json': { lockfileVersion: 3, packages } } });
  const text = await app.tufguard(['check']);
  assert.deepEqual(heads(text), ['UNSIGNED', 'LOCK_MISMATCH']);
  assert.match(text.output, /the same cause \(UNSIGNED\) applies to 29 more packages: p\d+@/);
  assert.equal(text.output.match(/who changed the lockfile/g).length, 1);
  assert.equal(JSON.parse((await app.tufguard(['check', '--json'])).stdout).problems.length, 31);
  assert.equal(JSON.parse((await app.tufguard(['check', '--sarif'])).stdout).runs[0].results.length, 31);

  app.editJson('package.json', (json) => {
    json.dependencies = Object.fromEntries(revoked.map(([path]) => [path.split('/')[1], '*']));
  });
  const install = await app.run(['ci']);
  assert.deepEqual(heads(install), ['UNSIGNED']);
  assert.match(install.output, /applies to 29 more packages/);
});

test('two hosts, or two rules, are two causes', () => {
  const told = [];
  const report = new Report({ notify: (line) => told.push(line), printError: ({ subject }) => told.push(subject) });
  for (const [subject, host, rule] of [
    ['a@1.0.0', 'one', 'x'],
    ['@s/b@2.0.0', 'one', 'x'],
    ['c@1.0.0', 'two', 'x'],
    ['d@1.0.0', 'one', 'y'],
  ]) {
    const message = `https://${host}.example/${subject}.tgz fails "${rule}" for ${subject}.`;
    report.refuse(new TufguardError('DENIED', message, { subject }));
  }
  report.tellCounts();
  report.tellCounts();
  const counted = 'the same cause (DENIED) applies to 1 more package: @s/b@2.0.0';
  assert.deepEqual(told, ['a@1.0.0', 'c@1.0.0', 'd@1.0.0', counted]);
});

test('the hints for a publish that came late and for an expiry work', async (t) => {
  const world = await World.start(t, 'npm11');
  const integrity = integrityOf(world.addLeaf('1.1.0', { signed: false }));
  const packages = { '': {}, 'node_modules/@acme/leaf': { version: '1.1.0', integrity } };
  const app = await world.app({}, { files: { 'package-lock.json': { lockfileVersion: 3, packages } } });
  assert.match((await app.tufguard(['check'])).output, /UNSIGNED[^]*run the same command again/);
  world.addLeaf('1.1.0');
  succeeded(await app.tufguard(['check']));

  world.registry.repo.spoil('timestamp', 'expired');
  const [, name, value] = /EXPIRED[^]*set (\w+)=(\w+)/.exec((await app.tufguard(['check'])).output);
  succeeded(await app.tufguard(['check'], { env: { [name]: value } }));
});
