import assert from 'node:assert/strict';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { checkPin, readRoot } from '../../dist/project/pins.js';
import { needs, run, succeeded, tempDir, TOP, which } from '../support/process.js';
import { archiveOf, DAY, init, pack, repo, saved, sha256, view } from './support.js';

const json = async (dir, ...args) => JSON.parse(succeeded(await repo(dir, [...args, '--json'])).stdout);

test('init suggests a protect command that leaves other packages where they are', async () => {
  assert.match(succeeded(await repo(tempDir(), ['init'])).stdout, /protect <url> --pin sha256:\w+ --scope <@scope>\n/);
});

test('from init to a revocation', async () => {
  const dir = join(tempDir(), 'caf\u00e9 registry');
  const { root, pin, roles } = await json(dir, 'init', '--expiry', 'timestamp=6h', '--threshold', 'root=2');
  checkPin(readRoot(readFileSync(root), root), { hashes: { sha256: pin } });
  assert.deepEqual([roles[0].threshold, Math.round((Date.parse(roles[1].expires) - Date.now()) / 3_600_000)], [2, 6]);

  const files = ['1.0.0', '2.0.0'].map((version) => saved('leaf.tgz', pack('leaf', version)));
  await json(dir, 'add', ...files, '--custom', '{"team":"web"}', '--attest', `sbom=${saved('bom.json', '{}')}`);
  await json(dir, 'tag', 'leaf@1.0.0', 'stable');
  await json(dir, 'deprecate', 'leaf@1', 'old \x1b[2J');
  assert.match(succeeded(await repo(dir, ['status'])).stdout, /4 staged changes:\n {2}add leaf@1\.0\.0\n/);
  assert.match(
    succeeded(await repo(dir, ['publish'])).stdout,
    /^Published targets 2, snapshot 2, timestamp 2\. 3 targets changed/,
  );
  assert.deepEqual((await json(dir, 'remove', 'leaf@2.0.0')).staged, ['revoke leaf@2.0.0']);
  await json(dir, 'reset');
  const bytes = pack('leaf', '2.0.0');
  const { stdout } = succeeded(await repo(dir, ['list', 'leaf']));
  assert.match(stdout, new RegExp(`sha256:${sha256(bytes)} +${bytes.length}  targets  leaf/-/leaf-2.0.0.tgz\n`));
  const { client, index } = await view(dir);
  assert.deepEqual(Object.keys((await client.find(archiveOf('leaf'))).custom), ['attestations', 'team']);
  assert.equal((await index('leaf'))['dist-tags'].stable, '1.0.0');

  assert.equal((await json(dir, 'check', '--strict')).targets, 3);
  writeFileSync(join(dir, 'public', archiveOf('leaf')), bytes);
  const damaged = await repo(dir, ['check']);
  assert.deepEqual([damaged.code, /CONTENT_MISMATCH/.test(damaged.stderr)], [1, true]);
});

test('cron renews with only the online passphrases, and warns of the rest', async () => {
  const { dir } = await init({ now: () => new Date(Date.now() - 60 * DAY) });
  assert.equal((await repo(dir, ['check'])).code, 1);
  const online = {
    TUFGUARD_PASSPHRASE: '',
    TUFGUARD_SNAPSHOT_PASSPHRASE: 'test only',
    TUFGUARD_TIMESTAMP_PASSPHRASE: 'test only',
  };
  assert.match(succeeded(await repo(dir, ['renew'], online)).stderr, /"targets" .* was not renewed/);
  await view(dir);
  assert.equal((await repo(dir, ['check', '--strict'])).code, 1);
  assert.equal((await json(dir, 'renew', 'targets')).versions.targets, 2);
  assert.deepEqual((await json(dir, 'check', '--strict')).warnings, []);
});

test("a delegate's key may come as a certificate", needs('openssl', which('openssl')), async () => {
  const { dir, publisher } = await init();
  const cwd = tempDir();
  const request =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=acme -keyout key.pem -out acme.crt';
  succeeded(await run('openssl', request.split(' '), { cwd }));
  await json(
    dir,
    'delegate',
    'add',
    'acme',
    '--packages',
    '@acme',
    '--packages',
    'acme-*',
    '--key',
    join(cwd, 'acme.crt'),
  );
  await json(dir, 'delegate', 'remove', 'acme', '--packages', 'acme-*');
  await publisher.publish();
  const { stdout } = succeeded(await repo(dir, ['delegate', 'list']));
  assert.match(stdout, /^acme: not signed yet, 1 of 1 key\n.*\n +paths @acme\/\*\/index.json @acme\/\*\/-\/\*\n$/);
  const { delegations } = (await (await view(dir)).client.refresh()).targets.signed;
  assert.equal(Object.values(delegations.keys)[0].scheme, 'ecdsa-sha2-nistp256');
});

test('bad usage exits with 2, names the cause and leaves nothing behind', async () => {
  const { dir, publisher } = await init();
  const absent = join(tempDir(), 'absent');
  const cases = [
    [absent, ['status'], /no repository here/],
    [absent, ['init', '--expiry', 'timestamp=soon'], /duration/],
    [absent, ['init', '--expiry', 'nobody=1d'], /not a top-level role/],
    [dir, ['remove', 'leaf'], /lacks a version/],
    [dir, ['add', saved('a.txt', 'a'), '--custom', '{oops'], /--custom/],
    [dir, ['mirror'], /--lockfile/],
  ];
  for (const [folder, args, message] of cases) {
    const { code, stderr } = await repo(folder, args);
    assert.equal(code, 2, stderr);
    assert.match(stderr, message);
  }
  await assert.rejects(publisher.delegate('pathless', {}), { code: 'DELEGATION_INVALID' });
  assert.deepEqual([existsSync(absent), readdirSync(join(dir, 'keys')).length], [false, 8]);
});

test('the example repository verifies from its committed root, for twenty years', async () => {
  const dir = join(TOP, 'fixtures/example');
  assert.deepEqual(
    readFileSync(join(TOP, '.pki/tuf/localhost_4873.json')),
    readFileSync(join(dir, 'public/-/tuf/1.root.json')),
  );
  const { index, read } = await view(dir, Date.parse('2047-01-01'));
  assert.deepEqual((await index('@example/hello')).versions['1.0.0'].dependencies, { '@example/shout': '^1.0.0' });
  for (const name of ['@example/hello', '@example/shout']) assert.ok(await read(archiveOf(name)));
});
