import assert from 'node:assert/strict';
import { rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { test } from 'node:test';
import { TestRepository } from 'tufguard/testing';
import { checkPin, parseDigest, pinOf, readRoot } from '../../dist/project/pins.js';
import { findProject, findRootFile, requireProject, rootFileNames } from '../../dist/project/project.js';
import { digestOf, toSri } from '../../dist/tuf/hashes.js';
import { tempDir, writeFiles } from '../support/process.js';
import { fetchOnce, hosted, install } from '../testing/support.js';

const REGISTRY = 'https://npm.example.com/a/';
const MISMATCH = { code: 'PIN_MISMATCH' };
const tree = (files) => writeFiles(tempDir(), { '.git': '', ...files });
const rootOf = (repo, version) => readRoot(repo.root(version), 'root');

function rootFrom(top, cwd) {
  const project = findProject(join(top, cwd));
  const file = project && findRootFile(project, REGISTRY);
  return file && relative(top, file);
}

test('a root is found by URL hash, then host and port, then host', () => {
  const names = [digestOf('sha256', 'https://npm.example.com/a'), 'npm.example.com_443', 'npm.example.com'];
  const files = [...names, 'npm.example.com_8443', 'example.com'].map((name) => `.pki/tuf/${name}.json`);
  const top = tree(Object.fromEntries(files.map((file) => [file, '{}'])));
  for (const file of files.slice(0, 3)) {
    assert.equal(rootFrom(top, '.'), file);
    rmSync(join(top, file));
  }
  assert.equal(rootFrom(top, '.'), undefined);
  assert.deepEqual(rootFileNames('http://[::1]:81/').slice(1), ['__1_81.json', '__1.json']);
});

test('the nearest root wins, and the search stops at the top of the repository', () => {
  const file = '.pki/tuf/npm.example.com.json';
  const top = tree({ [file]: '{}', [`a/${file}`]: '{}', 'b/.pki/tuf/other.json': '{}', 'c/.git': '' });
  assert.equal(rootFrom(top, 'a/deep'), `a/${file}`);
  assert.equal(rootFrom(top, 'b'), file);
  assert.equal(rootFrom(top, 'c'), undefined);
  assert.throws(() => requireProject(join(top, 'c')), { code: 'CONFIG_NO_PROJECT' });
});

test('tuf/ holds roots only in a Composer project', () => {
  const files = { 'tuf/npm.example.com.json': '{}' };
  assert.equal(rootFrom(tree(files), '.'), undefined);
  assert.equal(rootFrom(tree({ ...files, 'composer.json': {} }), '.'), 'tuf/npm.example.com.json');
  assert.equal(rootFrom(tree({ tuf: 'a script', 'composer.json': {} }), '.'), undefined);
});

test('neither an upper-case file name nor a broken link leaves a registry unprotected', () => {
  assert.equal(rootFrom(tree({ '.pki/tuf/NPM.Example.com.json': '{}' }), '.'), '.pki/tuf/NPM.Example.com.json');
  const top = tree({ '.pki/tuf/other.json': '{}' });
  symlinkSync('nowhere', join(top, '.pki/tuf/npm.example.com.json'));
  assert.equal(rootFrom(top, '.'), '.pki/tuf/npm.example.com.json');
});

test('a folder of roots that cannot be opened is an error, and a link to one is followed', () => {
  for (const [link, target, file] of [
    ['.pki', 'shared', 'shared/tuf'],
    ['.pki/tuf', '../shared', 'shared'],
    ['tuf', 'shared', 'shared'],
  ]) {
    const top = tree({ 'composer.json': {}, ...(link === '.pki/tuf' && { '.pki/other': '' }) });
    symlinkSync(target, join(top, link));
    assert.throws(() => rootFrom(top, '.'), { code: 'CONFIG_NO_ROOT', message: /neither a folder/ });
    writeFiles(top, { [`${file}/npm.example.com.json`]: '{}' });
    assert.match(rootFrom(top, '.'), /tuf.npm\.example\.com\.json$/);
  }
  assert.throws(() => rootFrom(tree({ '.pki/tuf': '../shared' }), '.'), { code: 'CONFIG_NO_ROOT' });
});

test('root file and pin, in each combination', async (t) => {
  const repo = new TestRepository().addTarget('a', 'one').rotate('root').publish();
  const other = new TestRepository();
  const host = await hosted(t, repo);
  const fetch = async (file, root, options) => {
    host.requests.length = 0;
    const files = { 'package.json': { tufguard: { repositories: { [host.url]: { root } } } } };
    return fetchOnce(tree({ ...files, ...(file && { '.pki/tuf/127.0.0.1.json': file }) }), host.url, 'a', options);
  };
  const asked = (file) => host.requests.some(({ path }) => path.endsWith(file));

  await t.test('both: they must agree, and rotations need no new pin', async () => {
    assert.equal(await fetch(repo.root(), pinOf(rootOf(repo))), 'one');
    await assert.rejects(fetch(other.root(), pinOf(rootOf(repo))), MISMATCH);
    await assert.rejects(fetch(repo.root(), pinOf(rootOf(other))), MISMATCH);
    assert.deepEqual(host.requests, []);
  });
  await t.test('pin only: that version is downloaded once and held against the pin', async () => {
    const cache = tempDir();
    assert.equal(await fetch(undefined, pinOf(rootOf(repo, 2)), { cache }), 'one');
    assert.deepEqual([asked('1.root.json'), asked('2.root.json')], [false, true]);
    assert.equal(await fetch(undefined, pinOf(rootOf(repo, 2)), { cache }), 'one');
    assert.equal(asked('2.root.json'), false);
    await assert.rejects(fetch(undefined, pinOf(rootOf(other))), MISMATCH);
  });
  await t.test('root file only: it is used', async () => {
    assert.equal(await fetch(repo.root()), 'one');
    assert.equal(asked('1.root.json'), false);
    await assert.rejects(fetch(other.root()), { code: 'SIGNATURE_THRESHOLD' });
  });
  await t.test('neither: an error, and no trust on first use', async () => {
    await assert.rejects(fetch(), { code: 'CONFIG_NO_ROOT', exitCode: 2 });
    const dir = tree({ 'package.json': { tufguard: { repositories: { [REGISTRY]: {} } } } });
    assert.throws(() => install(dir, host.url), { code: 'CONFIG_NO_ROOT' });
    assert.deepEqual(host.requests, []);
  });
});

test('the cache of one starting root is not used for another', async (t) => {
  const [repo, cache] = [new TestRepository().addTarget('a', 'one').publish(), tempDir()];
  const first = repo.published;
  const host = await hosted(t, repo);
  const dir = tree({ '.pki/tuf/127.0.0.1.json': repo.root() });
  repo.publish();
  await fetchOnce(dir, host.url, 'a', { cache });
  const later = repo.published;
  writeFileSync(join(dir, '.pki/tuf/127.0.0.1.json'), repo.replaceKeys().root());
  assert.equal(await fetchOnce(dir, host.url, 'a', { cache }), 'one');
  writeFileSync(join(dir, '.pki/tuf/127.0.0.1.json'), later.metadata.get('1.root.json'));
  repo.published = first;
  await assert.rejects(fetchOnce(dir, host.url, 'a', { cache }), { code: 'ROLLBACK' });
});

test('a pin matches the bytes or the RFC 8785 form, as hex in either case or as SRI', () => {
  const file = JSON.parse(new TestRepository().root());
  const root = readRoot(Buffer.from(JSON.stringify(file, null, 2)), 'root');
  const { hashes, length } = pinOf(root);
  for (const [algorithm, hex] of [
    ['sha256', hashes.sha256],
    ['sha256', digestOf('sha256', root.bytes)],
    ['sha512', digestOf('sha512', root.bytes)],
  ]) {
    const forms = (digest) => [
      digest,
      ` ${digest.toUpperCase()}\n`,
      `${algorithm}:${digest}`,
      toSri(algorithm, digest),
    ];
    for (const form of forms(hex)) checkPin(root, { hashes: { [algorithm]: form } });
    for (const form of forms(digestOf(algorithm, 'other'))) {
      assert.throws(() => checkPin(root, { hashes: { [algorithm]: form } }), MISMATCH);
    }
  }
  checkPin(root, { hashes, length, version: 1 });
  assert.throws(() => checkPin(root, { hashes, length: length + 1 }), MISMATCH);
  assert.throws(() => checkPin(root, { hashes, version: 2 }), MISMATCH);
  assert.throws(() => checkPin(root, { hashes: { ...hashes, sha512: digestOf('sha512', '') } }), MISMATCH);
});

test('a pin that is no digest is a configuration error', () => {
  const hex = digestOf('sha256', '');
  for (const written of ['', hex.slice(1), `${hex}0`, `sha1:${hex}`, toSri('sha512', hex + hex), 'g'.repeat(64)]) {
    assert.throws(() => parseDigest('sha256', written), { code: 'CONFIG_PIN' }, written);
  }
});

test('a pin by key ids needs a signature by every one of those very keys', () => {
  const repo = new TestRepository({ threshold: 2 });
  const { keyids } = JSON.parse(repo.root()).signed.roles.root;
  checkPin(rootOf(repo), { keyids: keyids.map((keyid) => keyid.toUpperCase()) });

  const lowered = {
    beforeSigning: ({ roles }) => (roles.root.threshold = 1),
    afterSigning: (file) => file.signatures.pop(),
  };
  assert.throws(() => checkPin(rootOf(repo.spoil('root', lowered), 2), { keyids }), MISMATCH);

  let theirs;
  const impostor = new TestRepository({ threshold: 2 }).spoil('root', {
    beforeSigning({ keys, roles }) {
      theirs = roles.root.keyids;
      keyids.forEach((keyid, i) => (keys[keyid] = keys[theirs[i]]));
      roles.root.keyids = keyids;
    },
    afterSigning: ({ signatures }) => signatures.forEach((signature, i) => (signature.keyid = keyids[i])),
  });
  assert.throws(() => checkPin(rootOf(impostor, 2), { keyids }), MISMATCH);
});

test('a root file that was edited, or is something else, is named', () => {
  const repo = new TestRepository();
  for (const [bytes, code] of [
    [String(repo.root()).replace('"version":1', '"version":2'), 'ROOT_INVALID'],
    [repo.published.metadata.get('timestamp.json'), 'METADATA_INVALID'],
    ['<html>', 'METADATA_INVALID'],
    [' '.repeat(2 ** 21), 'TOO_LARGE'],
  ]) {
    assert.throws(() => readRoot(Buffer.from(bytes), 'my.json'), { code, message: /my\.json/ });
  }
});
