import assert from 'node:assert/strict';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import Ajv from 'ajv';
import { MANAGERS } from '../support/managers.js';
import { succeeded, TOP } from '../support/process.js';
import { Registry } from '../support/registry.js';
import { App, World } from '../support/world.js';

function snapshot(app) {
  const files = readdirSync(app.dir, { recursive: true }).filter((file) => statSync(join(app.dir, file)).isFile());
  return Object.fromEntries(files.map((file) => [file, app.read(file)]));
}
const json = async (result) => JSON.parse((await result).stdout);

for (const id of ['npm11', 'pnpm10', 'yarn1', 'yarn4', 'bun', 'deno']) {
  test(`${id}: protect detects the manager, needs no network, can be repeated, and unprotect undoes it`, async (t) => {
    const world = await World.start(t, id);
    const files = {
      [MANAGERS[id].lockfile]: '',
      'root.json': world.registry.repo.root(),
      ...(id === 'bun' && { 'bunfig.toml': '# mine\n[install]\nexact = true\n' }),
    };
    const app = world.unprotectedApp({ scripts: { preinstall: 'echo mine' } }, { files });
    app.edit('package.json', (text) => text.replaceAll('  ', '\t').replaceAll('\n', '\r\n'));
    const before = snapshot(app);
    const protect = ['protect', world.registry.url, '--root', 'root.json', '--json'];
    const result = await json(app.tufguard(protect));
    assert.equal(result.manager, MANAGERS[id].name);
    assert.deepEqual(world.registry.host.requests, []);
    const after = snapshot(app);
    assert.deepEqual(
      result.files,
      Object.keys(after)
        .filter((file) => after[file] !== before[file])
        .sort(),
    );
    assert.doesNotMatch(after['package.json'], /[^\r]\n|\n /);
    assert.ok(
      Object.keys(after)
        .filter((file) => file.startsWith('.pki'))
        .reduce((size, file) => size + after[file].length, 0) < 1e6,
    );
    assert.deepEqual((await json(app.tufguard(protect))).files, []);
    succeeded(await app.tufguard(['unprotect', world.registry.url]));
    assert.deepEqual(snapshot(app), before);
  });
}

test('protect routes what is not routed yet, and says so', async (t) => {
  const [first, second] = await Promise.all([Registry.start(t), Registry.start(t)]);
  const app = App.create('npm11', {});
  app.write({ '.npmrc': '; keep me\nfund=false' });
  assert.match(
    succeeded(await app.tufguard(['protect', first.url, '--tofu', '--scope', '@acme'])).stdout,
    /Routed @acme to/,
  );
  assert.match(
    succeeded(await app.tufguard(['protect', second.url.replace('http', 'HTTP').slice(0, -1), '--tofu'])).stdout,
    /Routed the default registry/,
  );
  assert.equal(
    app.read('.npmrc').replace(/^# tufguard: .*\nforeground-scripts=true\n/m, ''),
    `; keep me\nfund=false\n@acme:registry=${first.url}\nregistry=${second.url}\n`,
  );
  const { tufguard } = JSON.parse(app.read('package.json'));
  assert.deepEqual(
    Object.values(tufguard.repositories).map(({ covers }) => covers),
    [['@acme'], ['*']],
  );

  const validate = new Ajv({ strict: false }).compile(JSON.parse(readFileSync(join(TOP, 'dist/schema.json'), 'utf8')));
  assert.ok(validate({ ...tufguard, policy: [{ pattern: 'a@1', action: 'deny' }] }), JSON.stringify(validate.errors));
  assert.ok(!validate({ ...tufguard, level: 'lax' }));
  assert.equal((await app.tufguard(['protect', second.url, '--tofu', '--scope', '@acme'])).code, 2);
});

test('--pin, --root-key and a repeated --tofu accept the right root only, and a refusal changes nothing', async (t) => {
  const registry = await Registry.start(t);
  const first = App.create('npm11', {});
  const { root } = await json(first.tufguard(['protect', registry.url, '--tofu', '--json']));
  const [
    {
      root: { keyids },
    },
  ] = (await json(first.tufguard(['status', '--json']))).registries;
  const ways = [
    ['--pin', `sha256:${root.hashes.sha256.toUpperCase()}`],
    ['--root-key', keyids[0]],
  ];
  for (const flags of ways) succeeded(await App.create('npm11', {}).tufguard(['protect', registry.url, ...flags]));

  registry.repo.replaceKeys().publish();
  for (const [app, flags] of [...ways.map((way) => [App.create('npm11', {}), way]), [first, ['--tofu']]]) {
    const before = snapshot(app);
    assert.equal((await json(app.tufguard(['protect', registry.url, ...flags, '--json']))).error.code, 'PIN_MISMATCH');
    assert.deepEqual(snapshot(app), before);
  }
});

test('status shows roles and a stale hook, and protect --update moves root, pin and hook forward', async (t) => {
  const world = await World.start(t, 'pnpm10');
  world.registry.repo.delegate('team', { paths: ['@team/*/*'], terminating: true }).publish();
  const app = await world.app();
  assert.match(
    succeeded(await app.tufguard(['status'])).stdout,
    /root {2}v1 {2}1 of 1 .* days left[^]*└─ team .* @team\/\*\/\* {2}terminating[^]*pnpm: hooked, and the hook is current/,
  );

  world.registry.repo.rotate('root').publish();
  app.edit('.pki/tufguard/guard.cjs', (text) => `// older\n${text}`);
  const stale = await app.tufguard(['status']);
  assert.equal(stale.code, 1);
  assert.match(stale.stdout, /is at root 2[^]*hook differs[^]*protect --update/);
  app.edit('pnpm-workspace.yaml', (text) => text.replace(/pnpmfile:[^]*/, ''));
  assert.match((await app.tufguard(['status'])).stdout, /pnpm: not hooked/);

  assert.match(succeeded(await app.tufguard(['protect', '--update'])).stdout, /from root 1 to root 2/);
  assert.equal((await json(app.tufguard(['status', '--json']).then(succeeded))).registries[0].root.version, 2);
  world.registry.repo.replaceKeys().publish();
  assert.equal((await app.tufguard(['protect', '--update'])).code, 1);
});

test('inspect shows the chain, digests and rule; verify passes on signed bytes and nothing else', async (t) => {
  const world = await World.start(t, 'npm11');
  world.registry.repo.delegate('team', { paths: ['@acme/*/-/*'] });
  world.addLeaf('1.1.0', { role: 'team', custom: { channel: 'stable' } });
  world.registry.repo.addTarget('notes.txt', 'signed text').publish();
  const app = await world.app();
  app.configure({ policy: [{ pattern: '@acme/*', signedBy: ['team'] }], level: 'audit' });
  assert.match(
    succeeded(await app.tufguard(['inspect', '@acme/leaf'])).stdout,
    /^@acme\/leaf@1\.1\.0[^]*sha512[^]*root → targets \(\w{8}\) → team \(\w{8}\)[^]*stable[^]*verify \("@acme\/\*"\)/,
  );
  assert.equal((await app.tufguard(['inspect', '@acme/leaf@1.0.0'])).code, 1);

  const verify = (target, input) => app.tufguard(['verify', world.registry.url, target], { input });
  assert.equal(succeeded(await verify('notes.txt', 'signed text')).stdout, 'signed text');
  for (const [target, input] of [
    ['notes.txt', 'signed texT'],
    ['notes.txt', 'signed text, and more'],
    ['notes.txt', ''],
    ['other.txt', 'signed text'],
  ]) {
    const { code, stdout } = await verify(target, input);
    assert.deepEqual([code, stdout], [1, '']);
  }
});

test('bad usage and bad configuration exit with 2 and name the cause', async (t) => {
  const world = await World.start(t, 'npm11');
  const bare = world.unprotectedApp();
  const app = await world.app();
  app.configure({ policy: [{ pattern: 'a@not a range' }] });
  const cases = [
    [bare, ['protect', world.registry.url], /one of --root, --pin/],
    [bare, ['protect', 'npm.example.com', '--tofu'], /not an http or https URL/],
    [bare, ['chekc'], /Did you mean check/],
    [bare, ['npm', 'install'], /not in a protected project/],
    [app, ['npm', 'install'], /package\.json: tufguard\.policy\[0\]\.pattern .* not a semver range/],
  ];
  for (const [project, args, message] of cases) {
    const { code, stderr } = await project.tufguard(args);
    assert.equal(code, 2, stderr);
    assert.match(stderr, message);
  }
});
