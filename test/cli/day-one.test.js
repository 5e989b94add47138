import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readdirSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { TestRepository } from 'tufguard/testing';
import { findRootFile, requireProject } from '../../dist/project/project.js';
import { looseFolders } from '../../dist/tasks/folders-below.js';
import { protect, unprotect } from '../../dist/tasks/protect.js';
import { readText } from '../../dist/base/text.js';
import { tempDir, writeFiles } from '../support/process.js';
import { World } from '../support/world.js';

for (const name of Object.keys(process.env)) if (/^npm_config_|_proxy$/i.test(name)) delete process.env[name];
const home = tempDir('home');
Object.assign(process.env, { HOME: home, TUFGUARD_CACHE_DIR: home, npm_config_globalconfig: join(home, 'none') });

const [OLD, NEW] = ['https://host.invalid/public/', 'https://host.invalid/private/'];
const root = join(writeFiles(tempDir(), { 'root.json': new TestRepository().publish().root() }), 'root.json');

async function protectedWith(files, options) {
  const dir = writeFiles(tempDir(), { '.git': '', 'package.json': {}, '.npmrc': `registry=${OLD}\n`, ...files });
  const { notes, files: changed } = await protect(dir, NEW, { root, ...options });
  return { dir, notes: notes.join('\n'), changed };
}

test('a root for one path of a host leaves the other paths alone', async () => {
  const { dir } = await protectedWith({}, { scope: ['@co'] });
  const hasRoot = () => [NEW, OLD].map((url) => findRootFile(requireProject(dir), url) !== undefined);
  assert.deepEqual(hasRoot(), [true, false]);

  // As 0.1 named it: that still covers the host, until the registry is protected again.
  renameSync(findRootFile(requireProject(dir), NEW), join(dir, '.pki/tuf/host.invalid.json'));
  assert.deepEqual(hasRoot(), [true, true]);
  assert.match((await protect(dir, NEW, { scope: ['@co'] })).notes.join(), /no longer/);
  assert.deepEqual(hasRoot(), [true, false]);
  unprotect(dir, NEW);
  assert.equal(readdirSync(dir).includes('.pki'), false);
});

test('only the URLs of rerouted names move, and none that a manifest asks for', async () => {
  const asked = `${OLD}@co/asked/-/asked-1.0.0.tgz`;
  const lock = (a, b) => ({
    lockfileVersion: 3,
    packages: {
      '': { dependencies: { '@co/asked': asked } },
      'node_modules/@co/a': { version: '1.0.0', resolved: a, integrity: 'sha512-a' },
      'node_modules/alias': { name: '@co/b', version: '1.0.0', resolved: b, integrity: 'sha512-b' },
      'node_modules/@co/asked': { version: '1.0.0', resolved: asked },
      'node_modules/@co/planted': { version: '1.0.0', resolved: 'https://evil.invalid/x.tgz' },
      'node_modules/open': { version: '1.0.0', resolved: `${OLD}open/-/open-1.0.0.tgz` },
    },
  });
  const before = lock(`${OLD}@co%2fa/-/a-1.0.0.tgz`, `${OLD}download/@co/b/1.0.0/0123`);
  const { dir, notes, changed } = await protectedWith({ 'package-lock.json': before }, { scope: ['@co'] });
  const after = lock(`${NEW}@co/a/-/a-1.0.0.tgz`, `${NEW}@co/b/-/b-1.0.0.tgz`);
  assert.deepEqual(JSON.parse(readText(join(dir, 'package-lock.json'))), after);
  assert.match(notes, /Moved 2 URLs in package-lock.json/);
  assert.ok(changed.includes('package-lock.json'));
});

test('a Dockerfile gets its COPY lines unless it has the whole project when it installs', async () => {
  const notesFor = async (steps, files) => (await protectedWith({ Dockerfile: `FROM node\n${steps}`, ...files })).notes;
  assert.match(await notesFor('COPY package*.json ./\nRUN npm ci\nCOPY . .\n'), /COPY \.pki \.pki\n {2}COPY \.npmrc/);
  assert.match(await notesFor('COPY . .\nRUN npm ci\nFROM node\nCOPY package.json .\nRUN npm ci\n'), /COPY \.pki/);
  assert.doesNotMatch(await notesFor('COPY --chown=node . .\nRUN npm ci\n'), /COPY|dockerignore/);
  assert.match(await notesFor('COPY . .\nRUN npm ci\n', { '.dockerignore': '.*\n' }), /!\.pki.* to \.dockerignore/);
});

test('files that Git would leave out of the commit are named, with a command that adds them', async () => {
  const notesFor = async (ignored) => {
    const files = { 'package.json': {}, 'package-lock.json': { lockfileVersion: 3, packages: { '': {} } } };
    const dir = writeFiles(tempDir(), { ...files, '.gitignore': ignored });
    execFileSync('git', ['init', '--quiet'], { cwd: dir });
    return (await protect(dir, NEW, { root })).notes.join('\n');
  };
  assert.match(await notesFor('.*\n'), /Git ignores.* token .*"git add --force \.npmrc \.pki"/);
  assert.doesNotMatch(await notesFor('node_modules\npackage-lock.json\n'), /Git ignores/);
});

test("Biome and Deno's tools are kept out of the hook, until unprotect", async () => {
  const deno = '{\n  "exclude": [\n    "dist" // built\n  ]\n}\n';
  const { dir } = await protectedWith({ 'biome.json': {}, 'deno.jsonc': deno }, { manager: 'deno' });
  assert.deepEqual(JSON.parse(readText(join(dir, '.pki/biome.json'))), { root: false, files: { includes: ['!**'] } });
  assert.match(readText(join(dir, 'deno.jsonc')), /"dist", \/\/ built\n +"\.pki\/"/);
  assert.deepEqual((await protect(dir, NEW, { manager: 'deno' })).files, []);
  unprotect(dir, NEW);
  assert.equal(readText(join(dir, 'deno.jsonc')), deno);
  assert.equal(readdirSync(dir).includes('.pki'), false);

  assert.match((await protectedWith({}, { manager: 'deno' })).notes, /deno lint.*"exclude"/);
  const notesFor = async (biome) => (await protectedWith({ 'biome.json': biome }, { manager: 'pnpm' })).notes;
  assert.match(await notesFor({}), /Have biome\.json ignore \.pnpmfile\.cjs,/);
  assert.doesNotMatch(await notesFor({ files: { includes: ['**', '!.pnpmfile.cjs'] } }), /biome/);
});

test('folders that install by themselves are named, and members, fragments and other repositories are not', async () => {
  const dependencies = { a: '1' };
  const lock = { lockfileVersion: 3, packages: {} };
  const { dir, notes } = await protectedWith({
    'package.json': { workspaces: ['packages/*'], dependencies: { local: 'file:local' } },
    'packages/a/package.json': { name: 'a', dependencies },
    'packages/a/package-lock.json': lock,
    'local/package.json': { dependencies },
    'dist/package.json': { type: 'module' },
    'broken/package.json': '{',
    'node_modules/a/package.json': { dependencies },
    'submodule/.git': '',
    'submodule/package.json': { dependencies },
    'client/package.json': { workspaces: ['ui'] },
    'client/ui/package.json': { name: 'ui', dependencies },
    'client/package-lock.json': lock,
    'docs/package.json': { devDependencies: dependencies },
  });
  assert.match(notes, /by themselves.*: client \(npm\), docs \(npm\)\./);
  await protect(join(dir, 'client'), NEW, {});
  assert.deepEqual(looseFolders(requireProject(dir)), [{ path: 'docs', manager: 'npm' }]);
});

test('status does not call a project hooked while such a folder is not', async (t) => {
  const world = await World.start(t, 'npm11');
  const app = await world.app({}, { files: { 'client/package.json': { dependencies: { top: '1.0.0' } } } });
  const status = await app.tufguard(['status']);
  assert.equal(status.code, 1);
  assert.match(status.output, /npm: not hooked[^]*client \(npm\)/);
  assert.equal((await app.tufguard(['status', '--skip', 'client'])).code, 0);
});
