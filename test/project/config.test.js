import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { requireProject } from '../../dist/project/project.js';
import { tempDir, writeFiles } from '../support/process.js';

const URL = 'https://npm.example.com/';
const load = (files, cwd = '.') => requireProject(join(writeFiles(tempDir(), { '.git': '', ...files }), cwd));
const inManifest = (tufguard) => ({ 'package.json': { tufguard } });

test('configuration is read from each of its places', () => {
  const config = { level: 'audit' };
  for (const files of [
    inManifest(config),
    { 'composer.json': { extra: { tufguard: config } } },
    { '.tufguardrc': config },
    { '.tufguardrc': '# why\nlevel: audit\n' },
    { '.tufguardrc.json': JSON.stringify(config, null, '\t') },
    { '.tufguardrc.yaml': 'level: audit' },
    { '.tufguardrc.yml': '---\nlevel: audit\n' },
  ]) {
    assert.equal(load({ ...files, 'packages/a/package.json': {} }, 'packages/a').config.level, 'audit');
  }
});

test('configuration is never executed', () => {
  assert.throws(() => load({ 'tufguard.config.js': 'throw 1', '.tufguardrc.js': 'throw 1' }), {
    code: 'CONFIG_NO_PROJECT',
  });
  assert.throws(() => load({ '.tufguardrc': 'level: !!js/function "() => 1"' }), { code: 'CONFIG_INVALID' });
});

test('the files of one folder are joined', () => {
  const { config } = load({
    ...inManifest({ repositories: { [URL]: {} }, policy: [{ pattern: 'a' }] }),
    '.tufguardrc': { repositories: { 'https://php.example.com': {} }, policy: [{ pattern: 'b' }], level: 'strict' },
  });
  assert.deepEqual(Object.keys(config.repositories), [URL, 'https://php.example.com/']);
  assert.equal(config.policy.length, 2);
});

const repository = (entry) => inManifest({ repositories: { [URL]: entry } });
for (const [what, files, message] of [
  ['an unknown key', inManifest({ polcy: [] }), /package\.json: tufguard\.polcy .* Did you mean "policy"/],
  ['an unknown nested key', repository({ metadataURL: URL }), /Did you mean "metadataUrl"/],
  ['a wrong value', inManifest({ level: 'lax' }), /tufguard\.level is "lax", but must be .*strict/],
  ['a null', inManifest(null), /tufguard is null/],
  ['a list', inManifest([]), /tufguard is .*a list/],
  ['a newer format', inManifest({ version: 2 }), /newer tufguard/],
  ['a host without a scheme', inManifest({ repositories: { 'npm.example.com': {} } }), /not an http or https URL/],
  ['a pin that pins nothing', repository({ root: { version: 1, length: 9 } }), /needs hashes or keyids/],
  ['a pin with empty hashes', repository({ root: { hashes: {} } }), /needs hashes or keyids/],
  ['a pin with no key ids', repository({ root: { keyids: [] } }), /keyids/],
  ['a bad range', inManifest({ policy: [{ pattern: 'a@what' }] }), /"what" is not a semver range/],
  ['a bare scope', inManifest({ policy: [{ pattern: '@acme' }] }), /write "@acme\/\*"/],
  [
    'one registry in two spellings',
    inManifest({ repositories: { [URL]: {}, 'HTTPS://npm.example.com:443': {} } }),
    /set twice/,
  ],
  [
    'one scope in two registries',
    inManifest({ repositories: { [URL]: { covers: ['@a'] }, [`${URL}b`]: { covers: ['@a'] } } }),
    /covers "@a"/,
  ],
  ['two levels', { ...inManifest({ level: 'strict' }), '.tufguardrc': 'level: audit' }, /"level" is set twice/],
  ['broken JSON', { 'package.json': '{"tufguard": {' }, /package\.json cannot be parsed/],
  ['a repeated YAML key', { '.tufguardrc': 'level: strict\nlevel: audit' }, /\.tufguardrc cannot be parsed/],
]) {
  test(`${what} is an error that says so`, () => {
    assert.throws(() => load(files), { code: 'CONFIG_INVALID', exitCode: 2, message, hint: /./ });
  });
}

test('a syntax error does not quote the file, which may hold a token', () => {
  for (const files of [{ 'package.json': '{"token": s3cret}' }, { '.tufguardrc': 'token: s3cret: x' }]) {
    assert.throws(
      () => load(files),
      ({ code, message }) => code === 'CONFIG_INVALID' && !message.includes('3cret'),
    );
  }
});

test('a folder in the place of a file is named', () => {
  assert.throws(() => load({ '.tufguardrc/x': '' }), { code: 'IO_FAILED', message: /\.tufguardrc is a folder/ });
});
