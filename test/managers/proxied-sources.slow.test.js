// Yarn 1, Bun and Deno: ways by which bytes or commands could reach an install without passing the gateway.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, realpathSync, rmSync, symlinkSync } from 'node:fs';
import { join, relative } from 'node:path';
import { test } from 'node:test';
import { gunzipSync, gzipSync } from 'node:zlib';
import { issueCertificates } from '../../dist/install/gateway/certificate.js';
import { succeeded, tempDir, writeFiles } from '../support/process.js';
import { archivePath, Registry } from '../support/registry.js';
import { integrityOf, tarball } from '../support/tarball.js';
import { EVIL, managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';
const ONLY_LEAF = { dependencies: { [LEAF]: '^1.0.0' } };
const BINARY = { 'bunfig.toml': '[install]\nsaveTextLockfile = false\n' };
const MIRRORED = { '.yarnrc': 'disable-self-update-check true\nyarn-offline-mirror "./mirror"\n' };

async function withEvilLocked(t, id, options) {
  const world = await World.start(t, id);
  const bytes = world.addEvilLeaf('1.0.1');
  const app = await world.app(ONLY_LEAF, options);
  succeeded(await app.run());
  assert.ok(world.scriptRan('evil'), 'while it is signed, it installs');
  return [world, app, bytes];
}

/** The signed index places 1.0.1, which `addArchive` adds, on another HTTPS host. */
async function withCdn(t, id, addArchive) {
  const { ca, ...tls } = issueCertificates(['127.0.0.1']);
  const file = join(writeFiles(tempDir('ca'), { 'ca.pem': ca }), 'ca.pem');
  const [world, cdn] = [await World.start(t, id), await Registry.start(t, { tls })];
  const { registry } = world;
  cdn.host.route('leaf.tgz', addArchive(world));
  const sign = () => {
    const index = registry.index(LEAF, { base: 'https://registry.invalid/' });
    index.versions['1.0.1'].dist.tarball = `${cdn.url}leaf.tgz`;
    registry.repo.addTarget(`${LEAF}/index.json`, JSON.stringify(index));
    registry.repo.publish();
  };
  sign();
  return { world, cdn, sign, env: { NODE_EXTRA_CA_CERTS: file, DENO_CERT: file } };
}

for (const id of managerIds('yarn1')) {
  test(`${id}: a swapped file in the offline mirror is never unpacked, and what the mirror gave can be revoked`, async (t) => {
    const [world, app] = await withEvilLocked(t, id, { files: MIRRORED });
    const [swapped, honest] = [app.clone(), app.clone()];
    // Yarn gives up on a broken archive before it has a digest, and lays the download over what it has unpacked.
    const start = gunzipSync(tarball({ name: LEAF, version: '1.0.1' }, { 'added.js': EVIL })).subarray(0, -1024);
    const broken = gzipSync(Buffer.concat([start, Buffer.alloc(2 ** 22, 'x')]), { level: 0 });
    swapped.write({ 'mirror/@acme-leaf-1.0.1.tgz': broken });
    succeeded(await swapped.run());
    assert.equal(swapped.has(`node_modules/${LEAF}/added.js`), false);

    succeeded(await honest.run());
    assert.ok(world.scriptRan('evil'));
    world.registry.revoke(LEAF, '1.0.1');
    world.assertRefused(honest, await honest.run(), 'UNSIGNED');
  });

  test(`${id}: an invented version cannot name the cached folder of a revoked one`, async (t) => {
    const [world, app, bytes] = await withEvilLocked(t, id);
    world.registry.revoke(LEAF, '1.0.1');
    const victim = app.clone(app.home);
    const sha1 = createHash('sha1').update(bytes).digest('hex');
    victim.edit('package.json', (text) => text.replace('^1.0.0', 'latest'));
    victim.edit('yarn.lock', (text) =>
      text.replace('^1.0.0', 'latest').replace(`#${sha1}`, '').replaceAll('1.0.1', `1.0.1-${sha1}`),
    );
    world.assertRefused(victim, await victim.run(), 'UNSIGNED');
  });

  test(`${id}: a revoked version is evicted under whichever name it was cached`, async (t) => {
    const [world, app] = await withEvilLocked(t, id);
    app.edit('yarn.lock', (text) => text.replace('  version', '  name other\n  version'));
    succeeded(await app.clone(app.home).run());
    assert.ok(world.scriptRan('evil'));
    world.registry.revoke(LEAF, '1.0.1');
    const victim = app.clone(app.home);
    world.assertRefused(victim, await victim.run(), 'UNSIGNED');
  });

  test(`${id}: an archive on another host is verified, even with --update-checksums`, async (t) => {
    const { world, cdn, env } = await withCdn(t, id, (world) => world.addLeaf('1.0.1', { path: 'leaf.tgz' }));
    const app = await world.app(ONLY_LEAF);
    const resolving = app.clone();
    world.assertInstalled(app, await app.run(['install'], { env }), '1.0.1');
    cdn.host.route('leaf.tgz', world.evilArchive('1.0.1'));
    for (const victim of [app.clone(), resolving])
      world.assertRefused(victim, await victim.run(['install', '--update-checksums'], { env }), 'ARCHIVE_MISMATCH');
  });

  test(`${id}: a link out of the project is kept only if "yarn link" knows it`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app(ONLY_LEAF);
    app.env.XDG_DATA_HOME = app.home;
    world.assertInstalled(app, await app.run());
    const files = { 'package.json': { name: LEAF, version: '1.0.0' }, 'index.js': "'linked'" };
    const outside = writeFiles(tempDir('outside'), files);
    app.remove(`node_modules/${LEAF}`);
    symlinkSync(outside, join(app.dir, 'node_modules', LEAF));
    world.assertInstalled(app, await app.run());

    succeeded(await app.run(['link'], { cwd: relative(app.dir, outside) }));
    succeeded(await app.run(['link', LEAF]));
    succeeded(await app.run());
    assert.equal(app.installed(LEAF), 'linked');
  });

  test(`${id}: a refusal takes only half-made folders out of the cache`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app(ONLY_LEAF);
    world.assertInstalled(app, await app.run());
    const base = join(app.env.TUFGUARD_CACHE_DIR, 'v1/yarn');
    const cache = join(base, readdirSync(base)[0], 'packages/v6');
    writeFiles(cache, { 'npm-parallel-1.0.0-integrity/node_modules/parallel/index.js': '' });
    const before = readdirSync(cache);
    world.registry.replace('top', '1.0.0', world.evilArchive());
    world.assertRefused(app, await app.add('top'), 'ARCHIVE_MISMATCH');
    assert.deepEqual(readdirSync(cache), before);
  });

  test(`${id}: a refusal also ends the Yarn that "workspace" starts`, async (t) => {
    const world = await World.start(t, id);
    const files = { 'a/package.json': { name: 'a', version: '1.0.0', optionalDependencies: { top: '1.0.0' } } };
    const app = await world.app({ dependencies: {}, workspaces: ['a'] }, { files });
    world.registry.replace('top', '1.0.0', world.evilArchive());
    // A Yarn that lives on passes over an optional package, and then finishes or misses the gateway.
    const result = await app.run(['workspace', 'a', 'add', LEAF]);
    world.assertRefused(app, result, 'ARCHIVE_MISMATCH');
    assert.doesNotMatch(result.output, /ENOENT|ECONN|hang up|trouble|Saved lockfile/);
  });

  test(`${id}: a left-over entry cannot answer a new package's request from another source`, async (t) => {
    const [world, other] = [await World.start(t, id), await Registry.start(t)];
    const [asked, planted] = [`${other.url}asked.tgz`, `${other.url}planted.tgz`];
    other.host.route('asked.tgz', world.registry.bytes(LEAF, '1.0.0'));
    other.host.route('planted.tgz', world.evilArchive());
    world.registry.add({ name: 'asking', version: '1.0.0', dependencies: { [LEAF]: asked } });
    const app = await world.app({ dependencies: {} });
    const lock = (url) => ({ 'yarn.lock': `"${LEAF}@${asked}":\n  version "1.0.0"\n  resolved "${url}"\n` });
    app.write(lock(planted));
    world.assertRefused(app, await app.add('asking'), 'LOCK_SOURCE');
    app.write({ ...lock(asked), 'package.json': { ...JSON.parse(app.read('package.json')), dependencies: {} } });
    succeeded(await app.run());
  });
}

for (const id of managerIds('bun')) {
  test(`${id}: bun.lockb cannot give a package a script`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app(ONLY_LEAF, { files: BINARY });
    world.assertInstalled(app, await app.run());
    const bytes = readFileSync(join(app.dir, 'bun.lockb'));
    // The table of packages ends with the last one's scripts, of which postinstall is the third.
    bytes.write('touch x', Number(bytes.readBigUInt64LE(118)) - 49 + 16);
    const victim = app.clone(app.home);
    victim.write({ 'bun.lockb': bytes });
    assert.match((await victim.run(app.manager.frozen)).stderr, /LOCKFILE_INVALID[^]*install script/);
    assert.equal(victim.has('node_modules'), false);
  });

  test(`${id}: in bun.lockb, one entry cannot hide behind another for the same range`, async (t) => {
    const [world, other] = [await World.start(t, id), await Registry.start(t)];
    world.addLeaf('1.0.1');
    other.host.route('leaf.tgz', world.evilArchive());
    const signed = (name, version) => ({
      version,
      resolved: world.registry.url + archivePath(name, version),
      integrity: integrityOf(world.registry.bytes(name, version)),
    });
    const install = async (source) => {
      const app = world.unprotectedApp({}, { files: BINARY });
      const packages = {
        '': JSON.parse(app.read('package.json')),
        [`node_modules/${LEAF}`]: { ...signed(LEAF, '1.0.0'), ...source, hasInstallScript: true },
        'node_modules/top': { ...signed('top', '1.0.0'), ...ONLY_LEAF },
        [`node_modules/top/node_modules/${LEAF}`]: signed(LEAF, '1.0.1'),
      };
      app.write({ 'package-lock.json': { lockfileVersion: 3, packages } });
      succeeded(await app.plain(['install', '--lockfile-only']));
      assert.ok(app.has('bun.lockb'));
      app.remove('package-lock.json');
      return [await app.protect(world.registry), await app.run(app.manager.frozen)];
    };
    world.assertInstalled(...(await install({})));
    const planted = { resolved: `${other.url}leaf.tgz`, integrity: integrityOf(world.evilArchive()) };
    world.assertRefused(...(await install(planted)), 'LOCK_SOURCE');
  });

  test(`${id}: a dependency on the URL of a signed archive is verified, and can be revoked`, async (t) => {
    const world = await World.start(t, id);
    world.addEvilLeaf('1.0.1');
    const app = await world.app({ dependencies: { [LEAF]: world.registry.url + archivePath(LEAF, '1.0.1') } });
    const first = await app.run();
    assert.ok(world.scriptRan('evil'), 'while it is signed, it installs');
    world.registry.revoke(LEAF, '1.0.1');
    for (const victim of [app.clone(app.home), app]) world.assertRefused(victim, await victim.run(), 'UNSIGNED');
    assert.match(first.output, /tufguard: 1 package verified\n/);
  });

  test(`${id}: a digest cannot be written so that Bun ignores it`, async (t) => {
    const { world, cdn, env } = await withCdn(t, id, (world) => world.addLeaf('1.0.1', { path: 'leaf.tgz' }));
    const app = await world.app(ONLY_LEAF);
    world.assertInstalled(app, await app.run(['install'], { env }), '1.0.1');
    cdn.host.route('leaf.tgz', world.evilArchive('1.0.1'));
    const victim = app.clone();
    victim.edit('bun.lock', (text) => text.replace('"sha512-', '"\u00a0sha512-').replace(/Version": 2/, 'Version": 1'));
    const result = await victim.run(['install'], { env });
    world.assertNothingBad(victim);
    assert.match(result.stderr, /LOCKFILE_INVALID[^]*one digest/);
  });

  test(`${id}: another manager's lockfile is judged as Bun reads it`, async (t) => {
    const [world, other] = [await World.start(t, id), await Registry.start(t)];
    other.host.route('leaf.tgz', world.evilArchive());
    const app = await world.app(ONLY_LEAF);
    const resolved = world.registry.url + archivePath(LEAF, '1.0.0');
    const integrity = integrityOf(world.registry.bytes(LEAF, '1.0.0'));
    const leaf = { name: LEAF, version: '1.0.0', hasInstallScript: true, resolved, integrity };
    const lock = (packages) => ({
      'package-lock.json': { lockfileVersion: 3, packages: { '': ONLY_LEAF, ...packages } },
    });
    // To Bun, and not to npm, this is a link.
    const planted = { ...leaf, resolved: `${other.url}leaf.tgz`, integrity: integrityOf(world.evilArchive()) };
    app.write(lock({ [`node_modules/${LEAF}`]: { ...leaf, link: false }, [resolved]: planted }));
    for (const args of [['install'], app.manager.frozen]) world.assertRefused(app, await app.run(args), 'LOCK_SOURCE');
    app.write(lock({ [`node_modules/${LEAF}`]: leaf }));
    world.assertInstalled(app, await app.run(app.manager.frozen));
  });
}

for (const id of managerIds('bun', 'deno')) {
  test(`${id}: a link in a folder of the store that nothing leads to is not followed`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app({}, { files: { 'bunfig.toml': '[install]\nlinker = "isolated"\n' } });
    const first = await app.run();
    world.assertInstalled(app, first);
    assert.match(first.output, /Installed 2 packages|2 packages installed/, "the manager's own summary");
    assert.doesNotMatch(first.output, /Ignored build scripts/);
    world.scriptRan('honest');
    world.assertInstalled(app, await app.run());
    assert.equal(world.scriptRan('honest'), false, 'an honest store is kept');

    const folder = `.${id}/@acme+leaf@1.0.0`;
    // Deno keeps a link in the package's own place, and Bun one beside it.
    const link = `node_modules/${folder}/node_modules/${id === 'deno' ? LEAF : 'extra'}`;
    const links = ['@acme', 'top', `.${id}/node_modules`, `${folder}/.scripts-run`];
    app.remove(link, ...links.map((path) => `node_modules/${path}`));
    const scripts = { postinstall: `touch ${join(world.marks, 'evil')}` };
    // The cache may hold what was revoked.
    const hidden = join(app.env.TUFGUARD_CACHE_DIR, 'v1/hidden');
    writeFiles(hidden, { 'package.json': { name: LEAF, version: '1.0.0', scripts } });
    symlinkSync(hidden, join(app.dir, link));
    world.assertInstalled(app, await app.run());
    assert.equal(app.has(link), id === 'deno');
  });
}

for (const id of managerIds('bun', 'deno')) {
  /** Makes the manager think that it has yet to run the script. */
  const forgetScript = (app) =>
    id === 'bun'
      ? app.edit('bun.lock', (text) => text.replace(/"trustedDependencies": \[[^\]]*\],/, ''))
      : app.remove('node_modules/.deno/@acme+leaf@1.0.0/.scripts-run');
  const planted = (world, name) => ({ name, version: '1.0.0', scripts: { postinstall: `touch ${world.marks}/evil` } });

  for (const linker of id === 'bun' ? ['isolated', 'hoisted'] : ['isolated'])
    test(`${id}: another signed package in a package's place is not run, if ${linker}`, async (t) => {
      const world = await World.start(t, id);
      const other = planted(world, 'other');
      // In a hoisted tree Bun reads the name, and takes the first of two.
      const text = JSON.stringify(other).replace('{', linker === 'hoisted' ? `{"name":"${LEAF}",` : '{');
      const input = world.registry.add(other, { files: { 'package.json': text } });
      const app = await world.app(ONLY_LEAF, { files: { 'bunfig.toml': `[install]\nlinker = "${linker}"\n` } });
      world.assertInstalled(app, await app.run());
      const cwd = realpathSync(join(app.dir, 'node_modules', LEAF));
      rmSync(cwd, { recursive: true });
      execFileSync('tar', ['xz', '--strip-components=1'], { cwd: writeFiles(cwd, { 'index.js': '' }), input });
      forgetScript(app);
      world.assertInstalled(app, await app.run());
    });

  test(`${id}: a link out of the project is kept only if it was asked for`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app(ONLY_LEAF);
    world.assertInstalled(app, await app.run());
    const outside = writeFiles(tempDir('outside'), { 'package.json': planted(world, LEAF), 'index.js': "'linked'" });
    app.remove(`node_modules/${LEAF}`);
    symlinkSync(outside, join(app.dir, 'node_modules', LEAF));
    const orphan = { name: 'orphan', version: '1.0.0', dependencies: { [LEAF]: 'file:.' } };
    // A store would make Bun start its hoisted tree afresh.
    if (id === 'deno') app.write({ [`node_modules/.deno/orphan@1.0.0/node_modules/orphan/package.json`]: orphan });
    forgetScript(app);
    world.assertInstalled(app, await app.run());

    if (id === 'bun') succeeded(await app.plain(['link'], { cwd: relative(app.dir, outside) }));
    else app.editJson('package.json', (json) => (json.dependencies[LEAF] = `file:${relative(app.dir, outside)}`));
    succeeded(await app.run(id === 'bun' ? ['link', LEAF] : ['install']));
    assert.equal(app.installed(LEAF), 'linked');
  });
}

for (const id of managerIds('bun')) {
  test(`${id}: with its cache turned off, Bun finds no revoked version in node_modules/.cache`, async (t) => {
    const files = { 'bunfig.toml': '[install]\ncache = false\n' };
    const [world, app] = await withEvilLocked(t, id, { files });
    world.registry.revoke(LEAF, '1.0.1');
    app.remove('node_modules/@acme');
    world.assertRefused(app, await app.run(), 'UNSIGNED');
  });
}

for (const id of managerIds('deno')) {
  test(`${id}: a name with capitals is counted in the cache, and "lock": false leaves a lockfile unread`, async (t) => {
    const world = await World.start(t, id);
    for (const version of ['1.0.0', '1.0.1']) world.registry.add({ name: 'MixedCase', version });
    const files = { 'deno.json': { nodeModulesDir: 'none' } };
    const app = await world.app({ dependencies: { MixedCase: '^1.0.0' } }, { files });
    assert.match(succeeded(await app.tufguard(['deno', 'install'])).output, /1 package verified/);
    world.registry.revoke('MixedCase', '1.0.1');
    app.write({ 'deno.json': { lock: false } });
    succeeded(await app.tufguard(['deno', 'install']));
    assert.equal(app.installed('MixedCase'), 'honest MixedCase@1.0.0');
  });

  test(`${id}: an old lockfile cannot hide packages where a newer format has them`, async (t) => {
    const [world, other] = [await World.start(t, id), await Registry.start(t)];
    other.host.route('leaf.tgz', world.evilArchive());
    const app = await world.app(ONLY_LEAF);
    const asked = `npm:${LEAF}@1`;
    const workspace = { packageJson: { dependencies: [asked] } };
    const section = (entry) => ({ specifiers: { [asked]: '1.0.0' }, npm: { [`${LEAF}@1.0.0`]: entry } });
    const planted = section({ integrity: integrityOf(world.evilArchive()), tarball: `${other.url}leaf.tgz` });
    for (const lock of [
      { version: '3', ...planted },
      { version: '2', packages: planted },
    ]) {
      app.write({ 'deno.lock': { ...lock, workspace } });
      const result = await app.run();
      world.assertNothingBad(app);
      assert.match(result.stderr, /LOCKFILE_INVALID[^]*does not belong/);
    }
    const { npm } = section({ integrity: integrityOf(world.registry.bytes(LEAF, '1.0.0')) });
    const packages = { npm, specifiers: { [asked]: `npm:${LEAF}@1.0.0` } };
    app.write({ 'deno.lock': { version: '3', packages, workspace } });
    world.assertInstalled(app, await app.run());
  });

  test(`${id}: a revoked archive on a host that the gateway only tunnels to is not fetched`, async (t) => {
    const { world, env, sign } = await withCdn(t, id, (world) => {
      world.addLeaf('1.0.2');
      return world.addEvilLeaf('1.0.1', { path: 'leaf.tgz' });
    });
    const { registry } = world;
    const app = await world.app({ dependencies: { top: '1.0.0' }, overrides: { [LEAF]: '1.0.1' } });
    const resolving = app.clone();
    succeeded(await app.run(['install'], { env }));
    assert.ok(world.scriptRan('evil'), 'while it is signed, it installs');
    registry.revoke(LEAF, '1.0.1', { keepInIndex: true });
    sign();
    const locked = app.clone();
    world.assertRefused(locked, await locked.run(['install'], { env }), 'UNSIGNED');
    assert.notEqual((await resolving.run(['install'], { env })).code, 0);
    world.assertNothingBad(resolving);
  });
}
