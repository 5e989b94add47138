import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { gzipSync } from 'node:zlib';
import { Publisher } from '../../dist/publisher/index.js';
import { readRelease } from '../../dist/publisher/ecosystems/npm/tarball.js';
import { canonicalJson } from '../../dist/tuf/canonical.js';
import { tempDir } from '../support/process.js';
import { integrityOf, tarball } from '../support/tarball.js';
import {
  archiveOf,
  contentsOf,
  create,
  init,
  moveKeys,
  pack,
  passphrase,
  release,
  saved,
  sha256,
  view,
} from './support.js';

const { dir, publisher } = await init({ url: 'https://NPM.example.com' });
const published = async (action) => {
  await action;
  await publisher.publish();
  return view(dir);
};

test('a release gets an archive, a signed index and a plain one', async () => {
  const bytes = pack('@acme/leaf', '1.0.0', {
    readme: 'long',
    bin: './cli.js',
    scripts: { postinstall: 'x' },
    libc: ['musl'],
  });
  const file = saved('leaf.tgz', bytes);
  await publisher.add(file);
  rmSync(file);
  assert.equal(await (await view(dir)).index('@acme/leaf'), null);
  const client = await published();
  assert.deepEqual(await client.read(archiveOf('@acme/leaf')), bytes);
  const index = await client.index('@acme/leaf');
  const { dist, readme, bin, hasInstallScript, libc } = index.versions['1.0.0'];
  assert.deepEqual([readme, bin, hasInstallScript, libc], [undefined, { leaf: 'cli.js' }, true, ['musl']]);
  assert.deepEqual(dist, {
    tarball: 'https://registry.invalid/@acme/leaf/-/leaf-1.0.0.tgz',
    integrity: integrityOf(bytes),
    shasum: Buffer.from(integrityOf(bytes, 'sha1').slice(5), 'base64').toString('hex'),
  });
  assert.deepEqual(Object.keys(index.time).sort(), ['1.0.0', 'created', 'modified']);
  const plain = JSON.parse(readFileSync(join(dir, 'public/@acme/leaf/index.json')));
  assert.equal(plain.versions['1.0.0'].dist.tarball, 'https://npm.example.com/@acme/leaf/-/leaf-1.0.0.tgz');
  assert.deepEqual(readdirSync(join(dir, 'staged')), []);
});

test('metadata is compact and in canonical order, and the timestamp has the hash of the snapshot', async () => {
  const { timestamp, snapshot } = await (await published(publisher.add(pack('compact')))).client.refresh();
  const listed = timestamp.meta['snapshot.json'];
  for (const name of [
    '1.root',
    'timestamp',
    `${listed.version}.snapshot`,
    `${snapshot.meta['targets.json'].version}.targets`,
  ]) {
    const bytes = readFileSync(join(dir, `public/-/tuf/${name}.json`));
    assert.equal(bytes.toString(), canonicalJson(JSON.parse(bytes)).toString());
    if (name.endsWith('snapshot'))
      assert.deepEqual([listed.length, listed.hashes.sha256], [bytes.length, sha256(bytes)]);
  }
});

test('latest follows the highest stable version, and tags and deprecations can be set and lifted', async () => {
  await publisher.add(['2.0.0', '1.5.0', '3.0.0-rc.1'].map((version) => pack('tags', version)));
  let index = await (await published(publisher.add(pack('tags', '2.1.0'), { tag: 'next' }))).index('tags');
  assert.deepEqual(index['dist-tags'], { latest: '2.0.0', next: '2.1.0' });

  await publisher.tag('tags', 'next');
  await publisher.tag('tags', 'latest', '1.5.0');
  await publisher.deprecate('tags', '>=2', 'too new');
  index = await (await published(publisher.deprecate('tags', '2.1.0', ''))).index('tags');
  assert.deepEqual(index['dist-tags'], { latest: '1.5.0' });
  assert.deepEqual(
    Object.keys(index.versions).filter((version) => index.versions[version].deprecated),
    ['2.0.0', '3.0.0-rc.1'],
  );

  await assert.rejects(publisher.tag('tags', 'beta', '9.0.0'), { code: 'TARGET_UNKNOWN' });
  await assert.rejects(publisher.tag('tags', '1.x', '1.5.0'), { code: 'USAGE' });
  await assert.rejects(publisher.tag('tags', 'latest'), { code: 'USAGE' });
  await assert.rejects(publisher.deprecate('nothing', '*', 'x'), { code: 'TARGET_UNKNOWN' });
});

test('a version never changes, and the same bytes again change nothing', async () => {
  await published(publisher.add(pack('fixed')));
  await assert.rejects(publisher.add(pack('fixed', '1.0.0', { other: true })), {
    code: 'VERSION_EXISTS',
    subject: 'fixed@1.0.0',
  });
  await publisher.add(pack('fixed'));
  assert.deepEqual((await publisher.publish()).versions, {});
  assert.deepEqual((await publisher.status()).staged, []);
});

test('a removed version is gone for good', async () => {
  await published(publisher.add([pack('gone', '1.0.0'), pack('gone', '2.0.0')]));
  await publisher.remove('gone', '2.0.0');
  await assert.rejects(publisher.add(pack('gone', '2.0.0')), { code: 'VERSION_REVOKED' });
  const client = await published();
  assert.equal(await client.read(archiveOf('gone', '2.0.0')), undefined);
  assert.equal(existsSync(join(dir, 'public', archiveOf('gone', '2.0.0'))), false);
  const index = await client.index('gone');
  assert.deepEqual([Object.keys(index.versions), index['dist-tags']], [['1.0.0'], { latest: '1.0.0' }]);
  await assert.rejects(publisher.add(pack('gone', '2.0.0')), { code: 'VERSION_REVOKED' });
  await assert.rejects(publisher.remove('gone', '3.0.0'), { code: 'TARGET_UNKNOWN' });
  assert.ok(await (await published(publisher.add(pack('gone', '2.0.1')))).read(archiveOf('gone', '2.0.1')));
});

test('custom metadata and attestations are signed with the archive, also afterwards', async () => {
  const [sbom, scan] = [Buffer.from('{"components":[]}'), Buffer.from('clean')];
  await published(publisher.add(pack('attested'), { custom: { team: 'web\n' }, attestations: { sbom } }));
  const { client } = await published(
    publisher.add(pack('attested'), { attestations: { scan: saved('scan.txt', scan) } }),
  );
  const listed = (bytes) => ({ length: bytes.length, hashes: { sha256: sha256(bytes) } });
  assert.deepEqual((await client.find(archiveOf('attested'))).custom, {
    team: 'web\n',
    attestations: { sbom: listed(sbom), scan: listed(scan) },
  });
  assert.deepEqual(readFileSync(join(dir, `public/-/tuf/targets/-/attestations/${sha256(sbom)}.attestation`)), sbom);
  await assert.rejects(publisher.add(pack('attested'), { custom: { score: 0.5 } }), { code: 'USAGE' });
  await assert.rejects(publisher.add(pack('attested'), { custom: { attestations: {} } }), { code: 'USAGE' });
});

test('plain files can be added, replaced and removed, under safe paths only', async () => {
  const odd = 'docs/caf\u00e9 100% +1.txt';
  await publisher.add(saved('install.sh', 'one'));
  await publisher.add(Buffer.from(''), { as: '__proto__' });
  let client = await published(publisher.add(Buffer.from('odd'), { as: odd }));
  assert.deepEqual(
    [`${await client.read('install.sh')}`, `${await client.read(odd)}`, `${await client.read('__proto__')}`],
    ['one', 'odd', ''],
  );
  await publisher.add(saved('install.sh', 'two'));
  client = await published(publisher.removeFile(odd));
  assert.deepEqual([`${await client.read('install.sh')}`, await client.read(odd)], ['two', undefined]);
  for (const as of ['../x', '/etc/x', 'a//b', 'a\\b', 'c:x', 'a/..', 'x'.repeat(200)]) {
    await assert.rejects(publisher.add(Buffer.from('x'), { as }), { code: 'NAME_INVALID' }, as);
  }
  for (const as of ['fixed/index.json', archiveOf('fixed', '2.0.0')]) {
    await assert.rejects(publisher.add(Buffer.from('x'), { as }), { code: 'USAGE' });
  }
});

test('a broken tarball is refused, with all that came with it', async () => {
  const whole = pack('broken', '1.0.0', {}, { 'big.bin': randomBytes(100_000) });
  const cases = {
    empty: Buffer.alloc(0),
    text: Buffer.from('not a tarball'),
    'gzip of text': gzipSync('x'.repeat(2000)),
    truncated: whole.subarray(0, 50_000),
    'bad JSON': tarball({}, { 'package.json': '{' }),
    'no name': tarball({ version: '1.0.0' }),
    'bad name': pack('../up'),
    'bad version': pack('broken', 'one'),
  };
  for (const [name, bytes] of Object.entries(cases)) {
    await assert.rejects(
      publisher.add([pack('innocent'), saved('broken.tgz', bytes)]),
      { code: 'ARCHIVE_INVALID' },
      name,
    );
  }
  await assert.rejects(publisher.add(join(dir, 'absent.tgz')), { code: 'USAGE' });
  assert.deepEqual((await publisher.status()).staged, []);
  await publisher.add(whole);
  assert.deepEqual((await publisher.status()).staged, ['add broken@1.0.0']);
  await publisher.reset();
  assert.deepEqual((await publisher.publish()).versions, {});
});

test('the index entry is what a registry would derive from the tarball', async () => {
  const json = `\ufeff${JSON.stringify({ name: 'native', version: 'v1.0.0+build', directories: { bin: './bin' } })}`;
  const files = { 'package.json': json, 'binding.gyp': '{}', 'bin/go': '', 'npm-shrinkwrap.json': '{}' };
  const { version, manifest } = await readRelease(tarball({ name: 'overwritten' }, files), 'It');
  assert.deepEqual(
    [version, manifest.bin, manifest.hasInstallScript, manifest._hasShrinkwrap],
    ['1.0.0', { go: 'bin/go' }, true, true],
  );
});

test('a wrong passphrase or a missing key changes nothing, and the root key is never needed', async () => {
  const { dir, publisher } = await init();
  moveKeys(dir, 'root');
  await publisher.add(pack('waiting'));
  const before = contentsOf(dir);
  const wrong = await Publisher.open(dir, { passphrase: (role) => (role === 'timestamp' ? 'wrong' : passphrase()) });
  await assert.rejects(wrong.publish(), { code: 'PASSPHRASE_WRONG' });
  const away = moveKeys(dir, 'targets');
  await assert.rejects(publisher.publish(), { code: 'KEY_MISSING', message: /"targets"/ });
  moveKeys(away, 'targets', dir);
  assert.deepEqual(contentsOf(dir), before);

  const asked = [];
  const counting = await Publisher.open(dir, { passphrase: (role) => asked.push(role) && passphrase() });
  await counting.add(pack('second'));
  await counting.check();
  assert.deepEqual(asked, []);
  await counting.publish();
  await counting.renew();
  assert.deepEqual(asked, ['targets', 'snapshot', 'timestamp']);
  assert.ok(await (await view(dir)).read(archiveOf('waiting')));
});

test('in a batch, each change succeeds or fails on its own', async () => {
  const { repository, dir } = await create();
  const other = await readRelease(pack('a', '1.0.0', { other: true }), 'a');
  const changes = [
    await release('a'),
    other,
    await release('b', '1.0.0', { tags: ['2'] }),
    await release('a'),
    await release('c'),
  ];
  const { outcomes } = await repository.commit(changes);
  assert.deepEqual(
    outcomes.map(({ changed, error }) => error?.code ?? changed),
    [true, 'VERSION_EXISTS', 'USAGE', false, true],
  );
  const client = await view(dir);
  assert.deepEqual([await client.read(archiveOf('b')), await client.read(archiveOf('c'))], [undefined, pack('c')]);
});

test('a folder that is no repository, is one already or has a newer format is refused', async () => {
  await assert.rejects(Publisher.open(tempDir(), { passphrase }), { code: 'CONFIG_NO_REPOSITORY' });
  await assert.rejects(Publisher.init(dir, { passphrase }), { code: 'USAGE' });
  const newer = (await create()).dir;
  writeFileSync(join(newer, 'repository.json'), '{"format":2}');
  await assert.rejects(Publisher.open(newer, { passphrase }), { code: 'FORMAT_UNSUPPORTED' });
});

test('a folder whose repository was moved to a database signs nothing', async () => {
  const { dir } = await create();
  const moved = await Publisher.open(dir, { passphrase });
  writeFileSync(join(dir, 'database.json'), '{"format":1}');
  for (const [verb, argument] of Object.entries({ publish: {}, renew: [], configure: { grace: 1 }, mirror: {} })) {
    await assert.rejects(async () => moved[verb](argument), { message: /moved to a database/ }, verb);
  }
  assert.ok((await moved.check()).ok);
});

test('a new URL reaches the plain indexes', async () => {
  await publisher.configure({ url: 'https://moved.example.com/npm' });
  assert.match(
    readFileSync(join(dir, 'public/fixed/index.json'), 'utf8'),
    /"https:\/\/moved.example.com\/npm\/fixed\/-\//,
  );
  await assert.rejects(publisher.configure({ expiry: { nobody: 5 } }), { code: 'ROLE_UNKNOWN' });
  await assert.rejects(publisher.configure({ expiry: { timestamp: 0 } }), { code: 'CONFIG_INVALID' });
});
