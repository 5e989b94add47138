import assert from 'node:assert/strict';
import { test } from 'node:test';
import { check } from '../../dist/tasks/check.js';
import { hoursAgo, NpmRegistry } from '../support/npm-registry.js';
import { succeeded } from '../support/process.js';
import { App } from '../support/world.js';

/** A project with an npm lockfile of these versions. No manager runs here. */
function lockedApp(registry, ...ids) {
  const entries = ids.map((id) => registry.release(...id.split(/(?<=.)@/)).entry);
  const dependencies = Object.fromEntries(entries.map(({ name, version }) => [name, version]));
  const locked = entries.map(({ name, version, dist }) => [
    `node_modules/${name}`,
    { version, resolved: dist.tarball, integrity: dist.integrity },
  ]);
  const lock = { lockfileVersion: 3, packages: { '': { dependencies }, ...Object.fromEntries(locked) } };
  return App.create('npm11', { default: registry.url }, { dependencies }, { files: { 'package-lock.json': lock } });
}

const configOf = (app) => JSON.parse(app.read('package.json')).tufguard;

test('protect leaves routing alone, sets a waiting period with exceptions, and lists what npm did not sign', async (t) => {
  const registry = await NpmRegistry.start(t);
  registry.add({ name: 'old', version: '1.0.0' });
  registry.add({ name: 'new', version: '1.0.0' }, { time: hoursAgo(1) });
  registry.add({ name: '@corp/private', version: '1.0.0' }, { key: null });
  const app = lockedApp(registry, 'old@1.0.0', 'new@1.0.0', '@corp/private@1.0.0');
  const before = app.read('package.json');

  const { stdout } = await registry.protect(app, '--npm-signatures');
  assert.match(stdout, /with npm's signatures[^]*It stops: [^]*It does not stop: a hijacked maintainer/);
  assert.match(stdout, /Set minimumAge to 3d[^]*exception[^]*\n {2}new@1.0.0\n/);
  assert.match(
    stdout,
    /npm did not sign 1 package[^]*@corp\/private@1.0.0: the policy rule {"pattern":"@corp\/\*","action":"allow"}, or .* --scope @corp/,
  );
  assert.doesNotMatch(stdout, /Routed|strips/);
  const { minimumAge, policy, repositories } = configOf(app);
  assert.deepEqual([minimumAge, policy], ['3d', [{ pattern: 'new@1.0.0', minimumAge: '0' }]]);
  assert.deepEqual(Object.keys(repositories), [registry.url]);

  app.configure({ policy: [...policy, { pattern: '@corp/*', action: 'allow' }] });
  assert.match(succeeded(await app.tufguard(['check'])).stdout, /2 packages .*1 allowed/);
  const status = succeeded(await app.tufguard(['status'])).stdout;
  assert.match(
    status,
    /trust +npm's signatures; keys from http[^]*npm key +SHA256:[^]*It does not stop[^]*minimumAge: 3d/,
  );
  assert.match(succeeded(await app.tufguard(['protect'])).stdout, /Nothing had to change/);
  const downgrade = await app.tufguard(['protect', registry.url, '--root', registry.rootFile]);
  assert.match(downgrade.stderr, /is protected by npm's signatures/);

  registry.takeDown('old', '1.0.0');
  const checked = await app.tufguard(['check']);
  assert.equal(checked.code, 1);
  assert.match(checked.output, /old@1.0.0 \(UNSIGNED\)[^]*taken down/);

  app.configure({ policy });
  succeeded(await app.tufguard(['unprotect', registry.url]));
  assert.equal(app.read('package.json'), before);
  assert.ok(!app.has('.pki'));
});

test('protect says at once that a mirror strips signatures, with or without a lockfile', async (t) => {
  const [npm, mirror] = [await NpmRegistry.start(t), await NpmRegistry.start(t)];
  npm.add({ name: 'a', version: '1.0.0' }, { key: mirror.key });
  mirror.add({ name: 'a', version: '1.0.0' }, { key: null });
  const [locked, unlocked] = [lockedApp(mirror, 'a@1.0.0'), lockedApp(mirror, 'a@1.0.0')];
  unlocked.remove('package-lock.json');
  for (const app of [locked, unlocked])
    assert.match((await mirror.protect(app)).notes.join('\n'), /served no npm signatures[^]*--signatures-url/);
  assert.doesNotMatch(succeeded(await locked.tufguard(['protect', '--signatures-url', npm.url])).stdout, /warning/);
  assert.equal(configOf(locked).repositories[mirror.url].signaturesUrl, npm.url);
});

test('without --root, protect accepts only the shipped root, and explains a firewall', async (t) => {
  const registry = await NpmRegistry.start(t);
  const app = lockedApp(registry);
  const protect = () => app.tufguard(['protect', '--metadata-url', registry.sigstore.metadataUrl]);
  const blocked = await protect();
  assert.match(
    blocked.stderr,
    new RegExp(`KEYS_UNREACHABLE[^]*Allow ${new URL(registry.sigstore.url).host} .*--metadata-url`),
  );
  registry.sigstore.route(/\d+\.root\.json$/, registry.repo.root());
  assert.match((await protect()).stderr, /PIN_MISMATCH/);
  assert.ok(!app.has('.pki') && !configOf(app));
});

test('protect does not ask the registry about a workspace', async (t) => {
  const registry = await NpmRegistry.start(t);
  const manifest = { workspaces: ['lib'], dependencies: { secret: '*', open: '*' } };
  const files = { 'lib/package.json': { name: 'secret', version: '1.0.0' } };
  await registry.protect(App.create('npm11', { default: registry.url }, manifest, { files }));
  assert.deepEqual(registry.asked(), ['full open']);
});

test('check --deep refuses an entry that nothing depends on, unless an archive brings it along', async (t) => {
  const registry = await NpmRegistry.start(t);
  registry.add({ name: 'top', version: '1.0.0', dependencies: { leaf: '1' } });
  registry.add({ name: 'wrapped', version: '1.0.0' }, { files: { 'npm-shrinkwrap.json': '{}' } });
  for (const name of ['leaf', 'slipped', 'nested']) registry.add({ name, version: '1.0.0' });
  const app = lockedApp(registry, 'top@1.0.0', 'wrapped@1.0.0');
  await registry.protect(app);
  const lock = (location, name, more) =>
    app.editJson('package-lock.json', ({ packages }) => {
      const { integrity } = registry.release(name, '1.0.0').entry.dist;
      packages[`node_modules/${location}`] = { name, version: '1.0.0', integrity, ...more };
    });
  const refused = async () => (await check({ cwd: app.dir, deep: true })).problems.map(({ error }) => error.subject);
  lock('top', 'top', { dependencies: { leaf: '1' } });
  lock('leaf', 'leaf');
  lock('wrapped/node_modules/slipped', 'slipped');
  assert.deepEqual(await refused(), []);
  lock('slipped', 'slipped');
  lock('leaf/node_modules/leaf', 'nested');
  assert.deepEqual((await refused()).sort(), ['nested@1.0.0', 'slipped@1.0.0']);
});
