// Under a manager that keeps what it finds, a tree stays only in the shape that a verified install gave it.
import assert from 'node:assert/strict';
import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { CLEAN, start } from './hand-laid.js';

const SLOT = 'node_modules/.deno/plain@1.0.0/node_modules';
const AFRESH = { ...CLEAN, afresh: true };

async function startKeeping(t) {
  const world = await start(t);
  const install = (manager, places) => world.install(manager, {}, { places: { rearranges: false, ...places } });
  const lay = () => {
    world.unpack('plain', `${SLOT}/plain`);
    world.link(`${SLOT}/plain`, 'node_modules/plain');
    world.link('node_modules/built', `${SLOT}/built`);
  };
  return { ...world, install, lay };
}

test('a tree of signed files that no verified install made is installed afresh, once', async (t) => {
  const { app, install, unpackAll } = await startKeeping(t);
  unpackAll();
  assert.deepEqual(await install(), AFRESH);
  assert.deepEqual(await install(), CLEAN);
  assert.ok(app.has('node_modules/plain/index.js'));
});

test("so is one that holds only a manager's notes, but not one that holds only a tool's cache", async (t) => {
  for (const [file, afresh] of [
    ['.modules.yaml', true],
    ['.cache/tool/file', false],
  ]) {
    const { app, install } = await startKeeping(t);
    app.write({ [`node_modules/${file}`]: '' });
    assert.equal((await install()).afresh, afresh, file);
  }
});

test('a rebuild keeps such a tree, and does not make it pass for a verified install', async (t) => {
  const { install, unpackAll } = await startKeeping(t);
  unpackAll();
  for (let i = 0; i < 2; i++) assert.deepEqual(await install(undefined, { reinstalls: false }), CLEAN);
  assert.deepEqual(await install(), AFRESH);
});

test('a link or a package that has come or changed since makes the next install start afresh', async (t) => {
  const { app, install, lay, link, unpack } = await startKeeping(t);
  app.write({ 'own/package.json': { name: 'own' }, 'own/cli.js': '' });
  assert.deepEqual(await install(lay), CLEAN);
  for (const change of [
    () => link('node_modules/bundler', `${SLOT}/built`),
    () => link('own', `${SLOT}/other`),
    () => link('own', 'node_modules/.deno/other@1.0.0'),
    () => link('own', 'node_modules/.deno/other@1.0.0/node_modules/other'),
    () => link('own', 'node_modules/built/node_modules'),
    () => link('own/cli.js', 'node_modules/.bin/node'),
    // A link to the project makes nothing inside its node_modules a developer's.
    () => (link('.', 'node_modules/self'), link('node_modules/bundler', 'node_modules/plain')),
    () => (link('.', 'node_modules/self'), link('node_modules/plain/cli.js', 'node_modules/.bin/node')),
    () => (link('own', 'node_modules/own'), link('own', 'node_modules/.bun')),
    () => symlinkSync('not-yet', join(app.dir, 'node_modules/dangling')),
    () => (app.remove(`${SLOT}/plain`), unpack('built', `${SLOT}/plain`)),
  ]) {
    change();
    assert.deepEqual(await install(lay), AFRESH, String(change));
  }
});

test("deleting, a tool's cache and a developer's link to a folder do not", async (t) => {
  const { app, install, lay, link } = await startKeeping(t);
  app.write({ 'own/package.json': { name: 'own' }, 'own/cli.js': '' });
  assert.deepEqual(await install(lay), CLEAN);
  app.remove(`${SLOT}/built`);
  app.write({ 'node_modules/.cache/file': '', 'node_modules/.state.json': '' });
  link('own', 'node_modules/@me/own');
  link('own/cli.js', 'node_modules/.bin/own');
  assert.deepEqual(await install(), CLEAN);
});

test('nor does cleaning or deleting a workspace, unless its link is made to lead elsewhere', async (t) => {
  const { app, install, link } = await startKeeping(t);
  app.write({ 'own/package.json': { name: 'own' }, 'own/dist/cli.js': '' });
  const lay = () => (link('own', 'node_modules/own'), link('own/dist/cli.js', 'node_modules/.bin/own'));
  assert.deepEqual(await install(lay), CLEAN);
  for (const gone of ['own/dist', 'own']) {
    app.remove(gone);
    assert.deepEqual(await install(), CLEAN, gone);
  }
  link('node_modules/soon/cli.js', 'node_modules/.bin/own');
  assert.deepEqual(await install(), AFRESH);
});

test('starting afresh keeps the links that a link command has registered, and no others', async (t) => {
  const { app, install, link, unpackAll } = await startKeeping(t);
  unpackAll();
  for (const name of ['own', 'other']) {
    app.write({ [`${name}/package.json`]: { name: `@me/${name}` } });
    link(name, `node_modules/@me/${name}`);
  }
  link('own', 'links/@me/own');
  assert.deepEqual(await install(unpackAll, { linksIn: [join(app.dir, 'links')] }), AFRESH);
  assert.deepEqual([app.has('node_modules/@me/own'), app.has('node_modules/@me/other')], [true, false]);
});

test('starting afresh empties a linked tree, and deletes nothing else that a link leads to', async (t) => {
  for (const [path, target, isTree] of [
    ['node_modules', 'volume/node_modules', true],
    ['node_modules', 'work', false],
    ['node_modules/.pnpm', 'work', false],
  ]) {
    const { app, install, link } = await startKeeping(t);
    const file = `${target}/project/node_modules/unsigned/package.json`;
    app.write({ [file]: { name: 'unsigned', version: '1.0.0' }, [`${target}/project/notes.txt`]: '' });
    link(target, path);
    assert.equal((await install()).afresh, true, target);
    assert.deepEqual([app.has(file), app.has(path)], [!isTree, isTree || path === 'node_modules'], target);
  }
});
