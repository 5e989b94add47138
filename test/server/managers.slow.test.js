import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, test } from 'node:test';
import { succeeded, tempDir } from '../support/process.js';
import { App } from '../support/world.js';
import { follower, publish, repository, serve } from './support.js';

let repo, server, token, view;
before(async () => {
  repo = await repository();
  server = await serve({ repositories: { team: { repo: repo.dir, read: 'token' } } });
  server.url += 'team/';
  token = await repo.token(['@acme/*'], { subject: 'alice' });
  const follow = follower(repo.root, token);
  view = () => follow(server.url);
});
after(() => server.stop());

function project(id, manifest) {
  const app = App.create(id, { default: server.url }, { private: undefined, license: 'MIT', ...manifest });
  if (id === 'yarn4') {
    app.edit('.yarnrc.yml', (text) => `${text}npmAuthToken: ${token}\nnpmAlwaysAuth: true\n`);
  } else {
    app.edit('.npmrc', (text) => `${text}${server.url.slice('http:'.length)}:_authToken=${token}\n`);
  }
  if (id === 'yarn1') app.edit('.yarnrc', (text) => `${text}registry "${server.url}"\n`);
  return app;
}

// pnpm 10 hands the upload to npm.
const PUBLISH = {
  npm11: ['publish'],
  npm12: ['publish'],
  pnpm11: ['publish', '--no-git-checks'],
  pnpm12: ['publish', '--no-git-checks'],
  yarn1: ['publish', '--non-interactive', '--no-git-tag-version'],
  yarn4: ['npm', 'publish'],
};

for (const [id, command] of Object.entries(PUBLISH)) {
  test(`${id} publishes, and the release is signed when the command returns`, async () => {
    const app = project(id, { name: `@acme/${id}` });
    app.write({ 'index.js': `module.exports = 'from ${id}';` });
    if (id === 'yarn4') succeeded(await app.plain(['install']));
    succeeded(await app.plain(command));
    const { index, archive } = await view();
    assert.deepEqual((await index(`@acme/${id}`))['dist-tags'], { latest: '1.0.0' });
    assert.ok(await archive(`@acme/${id}`));
  });
}

test('what they published installs, with and without protection', async () => {
  const dependencies = Object.fromEntries(Object.keys(PUBLISH).map((id) => [`@acme/${id}`, '^1.0.0']));
  const [guarded, plain] = [project('pnpm12', { dependencies }), project('pnpm12', { dependencies })];
  const root = join(tempDir(), 'root.json');
  writeFileSync(root, repo.root);
  succeeded(await guarded.tufguard(['protect', server.url, '--root', root]));
  for (const app of [guarded, plain]) {
    succeeded(await app.plain());
    for (const id of Object.keys(PUBLISH)) assert.equal(app.installed(`@acme/${id}`), `from ${id}`);
  }
});

for (const id of ['npm11', 'pnpm12']) {
  test(`${id} tags, deprecates and unpublishes`, async () => {
    const name = `@acme/edited-by-${id}`;
    for (const version of ['1.0.0', '1.1.0', '2.0.0']) await publish(server.url, token, name, version);
    const app = project(id);
    const after = async (...args) => (succeeded(await app.plain(args)), (await view()).index(name));
    assert.equal((await after('dist-tag', 'add', `${name}@1.0.0`, 'old'))['dist-tags'].old, '1.0.0');
    assert.equal((await after('dist-tag', 'rm', name, 'old'))['dist-tags'].old, undefined);
    const { versions } = await after('deprecate', `${name}@1.x`, 'Use 2');
    assert.deepEqual(
      Object.values(versions).map(({ deprecated }) => deprecated),
      ['Use 2', 'Use 2', undefined],
    );
    const index = await after('unpublish', `${name}@2.0.0`);
    assert.deepEqual([Object.keys(index.versions), index['dist-tags'].latest], [['1.0.0', '1.1.0'], '1.1.0']);
    assert.equal(await (await view()).archive(name, '2.0.0'), undefined);
    assert.deepEqual((await after('unpublish', name, '--force')).versions, {});
    assert.equal((await publish(server.url, token, name, '2.0.0')).json.code, 'VERSION_REVOKED');
  });
}

for (const [id, ...command] of [
  ['yarn1', 'tag'],
  ['yarn4', 'npm', 'tag'],
]) {
  test(`${id} adds and removes a tag`, async () => {
    const name = `@acme/tagged-by-${id}`;
    await publish(server.url, token, name);
    const app = project(id);
    succeeded(await app.plain([...command, 'add', `${name}@1.0.0`, 'next']));
    assert.equal((await (await view()).index(name))['dist-tags'].next, '1.0.0');
    succeeded(await app.plain([...command, 'remove', name, 'next']));
    assert.equal((await (await view()).index(name))['dist-tags'].next, undefined);
  });
}

test('npm shows why a publish was refused', async () => {
  const { code, stderr } = await project('npm11', { name: 'unscoped' }).plain(['publish']);
  assert.equal(code, 1);
  assert.match(stderr, /FORBIDDEN: The token of alice may write only @acme\/\*/);
});
