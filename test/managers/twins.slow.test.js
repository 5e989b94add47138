// What succeeds unprotected succeeds protected, with the same result. TWINS=all runs every layout on every manager.
import assert from 'node:assert/strict';
import { lstatSync, readdirSync, readFileSync, readlinkSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { KEPT_DAYS } from '../../dist/project/cache-pruning.js';
import { MANAGERS } from '../support/managers.js';
import { succeeded } from '../support/process.js';
import { Registry } from '../support/registry.js';
import { App, managerIds } from '../support/world.js';

const cp1252 = (text) => Buffer.from(text, 'latin1');
const DEPENDENCIES = { top: '^1.0.0', tool: '^1.0.0', old: 'npm:base@1.0.0' };

/** A command's arguments by manager, then by its name, then for all. Null if the manager has no such command. */
const COMMANDS = {
  install: { all: ['install'] },
  frozen: { all: (app) => app.manager.frozen },
  add: { npm: ['install', '-D', 'extra'], deno: ['add', 'npm:extra'], all: ['add', '-D', 'extra'] },
  remove: { all: ['remove', 'extra'] },
  update: { yarn1: ['upgrade'], yarn4: ['up', '-R', 'base'], all: ['update'] },
  dedupe: { yarn1: null, bun: null, deno: null, all: ['dedupe'] },
  rebuild: { yarn1: ['install', '--force'], bun: ['install', '--force'], deno: null, all: ['rebuild'] },
  production: {
    npm: ['install', '--omit=dev'],
    pnpm: ['install', '--prod', '--force'],
    yarn4: ['workspaces', 'focus', '--production'],
    deno: null,
    all: ['install', '--production'],
  },
  lockfileOnly: {
    npm: ['install', '--package-lock-only'],
    yarn1: null,
    yarn4: ['install', '--mode=update-lockfile'],
    all: ['install', '--lockfile-only'],
  },
  noScripts: { yarn4: ['install', '--mode=skip-build'], deno: null, all: ['install', '--ignore-scripts'] },
  offline: { yarn4: null, deno: ['install', '--cached-only'], all: ['install', '--offline'] },
  script: { deno: ['task', 'fail'], all: ['run', 'fail'] },
  why: { deno: null, all: ['why', 'base'] },
  missing: {
    npm: ['install', 'no-such-package'],
    deno: ['add', 'npm:no-such-package'],
    all: ['add', 'no-such-package'],
  },
};
const CHANGES = {
  noTree: (app) => app.remove('node_modules', 'packages/a/node_modules'),
  noLockfile: (app) => app.remove(app.manager.lockfile),
  // The lockfile then names sources that nothing asks for any more.
  otherSources: (app) => app.editJson('package.json', (json) => Object.assign(json.dependencies, { local: '2.0.0' })),
  editManifest: (app) => app.editJson('package.json', (json) => ((json.dependencies ??= {}).extra = '1.0.0')),
};

/** `@member` runs a command in the workspace's member. `adopt` protects the twin after the steps before it. */
const LAYOUTS = {
  application: {
    manifest: { dependencies: DEPENDENCIES, devDependencies: { dev: '1.0.0' } },
    steps: 'adopt install add script publish update remove missing production',
  },
  workspace: {
    manifest: { workspaces: ['packages/*'] },
    files: { 'packages/a/package.json': { name: 'a', version: '1.0.0', dependencies: DEPENDENCIES } },
    steps: 'install adopt frozen add@member why@member noTree install@member dedupe rebuild',
  },
  library: {
    manifest: { private: undefined, main: 'index.js', dependencies: { ...DEPENDENCIES, local: 'file:./local' } },
    files: { 'local/package.json': { name: 'local', version: '1.0.0', dependencies: { base: '^1.0.0' } } },
    steps: 'adopt lockfileOnly noScripts editManifest install noTree offline noLockfile install',
  },
  'code page': {
    manifest: { description: 'Zoë', dependencies: DEPENDENCIES },
    prepare(app) {
      app.write({ '.npmrc': cp1252(`; für alle\n${app.has('.npmrc') ? app.read('.npmrc') : ''}`) });
      app.write({ 'package.json': cp1252(app.read('package.json')) });
    },
    steps: 'adopt install frozen add',
  },
  'a folder that gives way to a version': {
    manifest: { dependencies: { local: 'file:./local' } },
    files: { 'local/package.json': { name: 'local', version: '1.0.0' } },
    steps: 'adopt install otherSources install',
    always: ['yarn1', 'bun'],
  },
};

async function startRegistry(t) {
  const registry = await Registry.start(t);
  for (const name of ['base', 'extra', 'dev']) registry.add({ name, version: '1.0.0' });
  registry.add({ name: 'base', version: '1.1.0' });
  registry.add({ name: 'local', version: '2.0.0' });
  const build = { scripts: { postinstall: 'node build.js' } };
  const files = { 'build.js': "require('fs').writeFileSync('built.txt', 'built');" };
  registry.add({ name: '@acme/leaf', version: '1.0.0', ...build }, { files });
  registry.add({ name: 'top', version: '1.0.0', dependencies: { base: '^1.1.0', '@acme/leaf': '1.0.0' } });
  const tool = { name: 'tool', version: '1.0.0', bin: { tool: 'index.js' }, optionalDependencies: { aix: '1.0.0' } };
  registry.add(tool, { files: { 'index.js': '#!/usr/bin/env node\r\n', 'notes.txt': cp1252('Zoë') } });
  registry.add({ name: 'aix', version: '1.0.0', os: ['aix'] });
  return registry;
}

/** What managers write about a tree, with times and absolute paths. */
const BOOKKEEPING =
  /node_modules\/(\.[^/]+|\.bin\/.*|\.(pnpm|deno|bun)\/(lock\.yaml|\.[^/]+|[^/]+\/\.[^/]+)|\.cache\/.*)$/;

function treeOf({ dir }, folder = '.') {
  return readdirSync(join(dir, folder)).flatMap((name) => {
    const path = join(folder, name);
    const stat = lstatSync(join(dir, path));
    if (stat.isDirectory()) return treeOf({ dir }, path);
    if (!path.includes('node_modules/')) return [];
    if (BOOKKEEPING.test(path)) return path.includes('/.bin/') ? path : [];
    const content = stat.isSymbolicLink() ? readlinkSync(join(dir, path)) : readFileSync(join(dir, path), 'latin1');
    return `${path}: ${content.replaceAll(dir, '')}`;
  });
}

function stateOf(app, code) {
  const lockfile = app.has(app.manager.lockfile) && app.lockfileWithoutHook;
  const { dependencies, devDependencies } = JSON.parse(app.read('package.json'));
  return { code, lockfile, dependencies, devDependencies, tree: treeOf(app) };
}

async function compare(t, id, how, { manifest, files, prepare, steps }) {
  const registry = await startRegistry(t);
  const scripts = { fail: 'node -e "process.exit(7)"' };
  const plain = App.create(id, { default: registry.url }, { scripts, ...manifest }, { files });
  prepare?.(plain);
  const twin = plain.clone();
  let isVerified = false;
  for (const step of steps.split(' ')) {
    const [name, place] = step.split('@');
    if (name === 'adopt') await twin.protect(registry);
    else if (name === 'publish') registry.add({ name: 'base', version: '1.2.0' });
    else if (name in CHANGES) [plain, twin].forEach(CHANGES[name]);
    else {
      const command = COMMANDS[name][[id, plain.manager.name, 'all'].find((key) => key in COMMANDS[name])];
      if (command === null) continue;
      const args = typeof command === 'function' ? command(plain) : command;
      // A manager by itself would not see a new version for five minutes.
      if (name === 'update' && how === 'plain') rmSync(join(twin.home, '.npm'), { recursive: true, force: true });
      if (name === 'update')
        for (const cache of ['.npm', '.cache', '.bun'])
          rmSync(join(plain.home, cache), { recursive: true, force: true });
      const options = { cwd: place ? 'packages/a' : '.' };
      const [expected, actual] = await Promise.all([plain.run(args, options), twin[how](args, options)]);
      if (isVerified) assert.doesNotMatch(actual.output, /to install afresh/, step);
      isVerified ||= /packages? verified/.test(actual.output);
      // A tree that was built before `protect` is installed afresh, and pnpm 10 links more commands when it resolves.
      if (actual.output.includes('to install afresh') && plain.manager.name === 'pnpm') {
        CHANGES.noTree(plain);
        await plain.run(args, options);
      }
      try {
        assert.deepEqual(stateOf(twin, actual.code), stateOf(plain, expected.code));
      } catch (error) {
        assert.fail(`${step}:\n${actual.output}\n${error.message}`);
      }
      if (!prepare)
        assert.equal(expected.code === 0, !['script', 'missing'].includes(name), `${step}: ${expected.output}`);
    }
  }
  if (twin.has('node_modules/top') || twin.has('packages/a/node_modules/top'))
    succeeded(await twin.tufguard(['check', '--deep', '--installed']));
  const cache = join(twin.env.TUFGUARD_CACHE_DIR, 'v1');
  const folders = lstatSync(cache, { throwIfNoEntry: false }) ? readdirSync(cache) : [];
  assert.deepEqual(
    folders.filter((name) => name !== 'pruned' && !(name in KEPT_DAYS)),
    [],
    'never pruned',
  );
}

const ways = Object.keys(MANAGERS).flatMap((id) =>
  MANAGERS[id].name === 'npm'
    ? [
        [id, 'run'],
        [id, 'plain'],
      ]
    : [[id, 'run']],
);
for (const [i, [id, how]] of ways.entries()) {
  for (const [j, [name, layout]] of Object.entries(LAYOUTS).entries()) {
    const isChosen = process.env.TWINS === 'all' || (i + j) % 5 === 0 || layout.always?.includes(id);
    if (isChosen && managerIds(id).length > 0)
      test(`${id}${how === 'plain' ? ', without the wrapper' : ''}: ${name}`, (t) => compare(t, id, how, layout));
  }
}
