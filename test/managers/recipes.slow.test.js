// Runs what docs/recipes.md says, as read from that page, and the commands that Renovate and Dependabot run.
import assert from 'node:assert/strict';
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { globSync } from 'tinyglobby';
import { parse } from 'yaml';
import { TOOLS } from '../support/managers.js';
import { succeeded, tempDir, TOP } from '../support/process.js';
import { App, managerIds, World } from '../support/world.js';

const PAGE = readFileSync(join(TOP, 'docs/recipes.md'), 'utf8');
const block = (heading) => PAGE.split(`## ${heading}\n`)[1].match(/```\w+\n([^]*?)```/)[1];
const shell = (app, line, options) => app.exec('sh', ['-ec', line], options);

function rowOf({ id, manager }) {
  const name = manager.name === 'yarn' ? `yarn ${id.at(-1)}` : manager.name;
  const [, install, files] = new RegExp(`^\\| ${name} +\\| \`(.*?)\` +\\| \`(.*?)\``, 'im').exec(PAGE);
  return { install, files };
}

/** A recipe for npm, as the table says to write it for the app's manager. */
function adapted(recipe, app) {
  const [npm, own] = [{ id: 'npm11', manager: { name: 'npm' } }, app].map(rowOf);

  return recipe
    .replace(npm.install, own.install)
    .replace(npm.files, own.files)
    .replace('package-lock.json', app.manager.lockfile);
}

function copy(from, to, sources) {
  for (const source of sources) {
    const found = source.includes('*') ? globSync(source, { cwd: from.dir, dot: true }) : [source];
    for (const file of found) cpSync(join(from.dir, file), join(to.dir, file), { recursive: true });
  }
  return to;
}

/** Follows a Dockerfile's COPY steps up to its first RUN, for a new user in an empty folder. */
async function build(app, dockerfile) {
  const image = new App(app.id, tempDir('image'));
  image.remove('.git');
  for (const [step, ...words] of dockerfile.split('\n').map((line) => line.trim().split(' '))) {
    if (step === 'COPY') copy(app, image, words.slice(0, -1));
    if (step === 'RUN') return [image, await shell(image, words.join(' '))];
  }
}

const BOT_FILES = ['package.json', 'package-lock.json', '.npmrc'];
const BOTS = {
  Renovate: {
    env: { CONTAINERBASE_CACHE_DIR: '/nonexistent', CI: 'true', YARN_ENABLE_IMMUTABLE_INSTALLS: 'false' },
    npm: 'npm install --package-lock-only --no-audit --ignore-scripts',
    pnpm: 'pnpm install --lockfile-only --ignore-scripts --ignore-pnpmfile',
    yarn1: 'yarn install --ignore-engines --ignore-platform --network-timeout 100000 --ignore-scripts',
    yarn4: 'yarn install --mode=update-lockfile',
    bun: 'bun install --ignore-scripts',
    deno: 'deno install --frozen=false',
  },
  Dependabot: {
    env: { DEPENDABOT: 'true' },
    // For npm and Deno it has only the files that it knows.
    files: { npm: BOT_FILES, deno: ['package.json', 'deno.lock', '.npmrc'] },
    npm: 'npm install @acme/leaf@1.1.0 --force --ignore-scripts --package-lock-only',
    pnpm: 'pnpm update @acme/leaf@1.1.0 --lockfile-only --no-save -r && pnpm install --lockfile-only',
    // It calls Yarn 1 as a library, which passes over yarn-path.
    yarn1: 'YARN_IGNORE_PATH=1 yarn install --ignore-scripts',
    yarn4: 'yarn install --mode=update-lockfile',
    bun: 'bun install @acme/leaf@1.1.0 --save-text-lockfile --ignore-scripts',
    deno: 'deno install',
  },
};

for (const id of managerIds('npm11', 'npm12', 'pnpm10', 'pnpm12', 'yarn1', 'yarn4', 'bun', 'deno')) {
  test(`${id}: the recipes`, async (t) => {
    const world = await World.start(t, id);
    const app = world.unprotectedApp(id === 'npm12' ? { engines: { npm: '>=12' } } : {});
    app.write({ Dockerfile: 'FROM node\nCOPY package.json .\nRUN npm ci\n', 'root.json': world.registry.repo.root() });
    const flags = ['--root', 'root.json', '--manager', app.manager.name];
    const { stdout } = succeeded(await app.tufguard(['protect', world.registry.url, ...flags]));
    app.isProtected = true;
    succeeded(await app.run());
    const { install, files } = rowOf(app);

    await t.test('Docker, with the files that protect names too', async () => {
      world.assertInstalled(...(await build(app, adapted(block('Docker'), app))));
      const printed = stdout.match(/^ {2}COPY .*/gm).flatMap((line) => line.trim().split(' ').slice(1, -1));
      assert.deepEqual(printed.sort(), ['.pki', ...globSync(files.split(' '), { cwd: app.dir, dot: true })].sort());
    });

    for (const [name, bot] of Object.entries(BOTS)) {
      await t.test(`${name}'s pull request installs`, async () => {
        if (name === 'Renovate') world.addLeaf('1.1.0');
        const branch = app.clone();
        branch.editJson('package.json', (json) => (json.dependencies['@acme/leaf'] = '^1.1.0'));
        const only = bot.files?.[app.manager.name];
        const work = only ? copy(branch, new App(id, tempDir('bot')), only) : branch.clone();
        succeeded(await shell(work, bot[id] ?? bot[app.manager.name], { env: bot.env }));
        copy(work, branch, [app.manager.lockfile]);
        world.assertInstalled(branch, await shell(branch, install), '1.1.0');
      });
    }

    await t.test('CI', { skip: id !== 'npm11' }, async () => {
      const github = parse(block('GitHub Actions')).jobs.install.steps.flatMap(({ run }) => run ?? []);
      // The first line installs tufguard, which is on the PATH here.
      const steps = github.slice(1);
      assert.deepEqual(parse(block('GitLab')).install.script.slice(1), steps);
      const checkout = app.clone();
      world.assertInstalled(checkout, await shell(checkout, steps.join('\n')));
      checkout.write({ '.pki/tufguard/guard.cjs': '' });
      assert.notEqual((await shell(checkout, steps[0])).code, 0, 'an emptied hook passed');
    });
  });
}

for (const id of managerIds('npm11')) {
  test(`${id}: the bots work under --strict, once protect --update has renewed its first form`, async (t) => {
    const world = await World.start(t, id);
    const files = { 'renovate.json': {}, '.github/dependabot.yml': 'updates:\n  - package-ecosystem: npm\n' };
    const app = await world.unprotectedApp({}, { files }).protect(world.registry, '--strict');
    const npmrc = app.read('.npmrc');
    app.edit('.npmrc', (text) => text.replace(/# It means.*\n.*/, 'engine-strict=true'));
    assert.match((await app.tufguard(['check'])).output, /stops Renovate's npm[^]*stops Dependabot's npm/);
    assert.doesNotMatch(succeeded(await app.tufguard(['protect', '--update'])).output, /stops/);
    assert.equal(app.read('.npmrc'), npmrc);
    assert.match((await shell(app, BOTS.Renovate.npm)).output, /EBADENGINE/);
    world.addLeaf('1.1.0');
    // Both write the project's file anew while they work, without the lines that have a variable.
    const work = app.clone();
    work.edit('.npmrc', (text) => text.replace(/^.*=\$\{.*/gm, ''));
    for (const bot of Object.values(BOTS)) succeeded(await shell(work, bot.npm));
    copy(work, app, ['package.json', 'package-lock.json']);
    world.assertInstalled(app, await shell(app, rowOf(app).install), '1.1.0');
  });
}

const TURBO = join(TOOLS, 'turbo/bin/turbo');
for (const [id, packageManager] of [
  ['npm11', 'npm@11.21.3'],
  ['pnpm10', 'pnpm@10.34.10'],
]) {
  test(`${id}: turbo prune`, { skip: managerIds(id).length === 0 }, async (t) => {
    const world = await World.start(t, id);
    const files = {
      'turbo.json': { tasks: {} },
      'apps/web/package.json': { name: 'web', version: '1.0.0', dependencies: { '@acme/leaf': '^1.0.0' } },
      'apps/other/package.json': { name: 'other', version: '1.0.0', dependencies: { top: '^1.0.0' } },
    };
    const app = await world.app({ workspaces: ['apps/*'], dependencies: {}, packageManager }, { files });
    succeeded(await app.run());
    const env = { TURBO_TELEMETRY_DISABLED: '1', TURBO_NO_UPDATE_NOTIFIER: '1' };
    const copied = globSync(rowOf(app).files.split(' '), { cwd: app.dir, dot: true });
    // Turborepo writes a pnpm-workspace.yaml of its own.
    const others = copied.filter((file) => file !== 'pnpm-workspace.yaml').join(' ');
    succeeded(
      await shell(app, block('turbo prune').replace('turbo', `node ${TURBO}`).replace('.npmrc', others), { env }),
    );
    const image = new App(id, tempDir('image'));
    cpSync(join(app.dir, 'out/json'), image.dir, { recursive: true });
    assert.match(succeeded(await shell(image, rowOf(app).install)).output, /tufguard: 1 package verified/);
  });
}
