// What a project has before `protect` goes on working: its lockfile, its linter and formatter, and what it packs.
import assert from 'node:assert/strict';
import { join, relative } from 'node:path';
import { test } from 'node:test';
import { ESLint } from 'eslint';
import * as prettier from 'prettier';
import { globSync } from 'tinyglobby';
import { list } from 'tar';
import { succeeded } from '../support/process.js';
import { archivePath, Registry } from '../support/registry.js';
import { managerIds, World } from '../support/world.js';

const PACK = { yarn4: ['pack', '--out', 'app.tgz'], bun: ['pm', 'pack'] };

/** As ESLint 9 does: the project's configuration is for every file below it. */
async function lintProblems(app) {
  const [js, ts] = await Promise.all(['@eslint/js', 'typescript-eslint'].map((name) => import(name)));
  const overrideConfig = [js.default.configs.recommended, ...ts.default.configs.recommended];
  const results = await new ESLint({ cwd: app.dir, overrideConfigFile: true, overrideConfig }).lintFiles(
    // The bundles take long to parse, and begin alike.
    globSync('**/*.{js,cjs,mjs}', { cwd: app.dir, dot: true, ignore: ['node_modules'] }).filter(
      (file) => app.read(file).length < 10_000 || !app.read(file).startsWith('/* eslint-disable */'),
    ),
  );
  return results.flatMap(({ filePath, messages }) =>
    messages.map(({ ruleId, message }) => `${filePath} ${ruleId} ${message}`),
  );
}

for (const id of managerIds('npm11', 'pnpm10', 'pnpm12', 'yarn1', 'yarn4', 'bun', 'deno')) {
  test(`${id}: a library that was locked on another registry`, async (t) => {
    const [world, previous] = [await World.start(t, id), await World.start(t, id)];
    const odd = { name: '@acme/odd', version: '1.0.0' };
    world.registry.add(odd);
    previous.registry.add(odd, { path: 'download/@acme/odd/1.0.0/0123' });
    const dependencies = { '@acme/odd': '1.0.0', top: '1.0.0' };
    for (const { registry } of [world, previous]) registry.add({ name: 'top', version: '1.0.0' });
    const app = previous.unprotectedApp(
      { private: undefined, main: 'index.js', dependencies },
      { files: { 'index.js': '', ...(id === 'deno' && { 'deno.json': '{}\n' }) } },
    );
    succeeded(await app.run());
    const before = app.lockfile;
    await app.protect(world.registry);
    previous.registry.host.requests.length = 0;

    await t.test('installs frozen from the new one, after Prettier has been over it', async () => {
      assert.ok(!decodeURIComponent(app.lockfile).includes(previous.registry.url), app.lockfile);
      const clone = app.clone();
      for (const file of globSync(['.pki/**', '.*.{cjs,mjs}'], { cwd: clone.dir, dot: true })) {
        const filepath = join(clone.dir, file);
        const options = await prettier.resolveConfig(filepath);
        if (!(await prettier.getFileInfo(filepath)).inferredParser) continue;
        assert.ok(await prettier.check(clone.read(file), { ...options, filepath }), file);
      }
      assert.match(succeeded(await clone.run(app.manager.frozen)).output, /2 packages verified/);
      assert.deepEqual(previous.registry.host.requests, []);
    });

    await t.test('adds no lint', async () => assert.deepEqual(await lintProblems(app), []));

    await t.test("passes Deno's own linter and formatter", { skip: id !== 'deno' }, async () => {
      succeeded(await app.plain(['lint']));
      succeeded(await app.plain(['fmt', '--check']));
    });

    await t.test('packs no hook', { skip: id === 'deno' }, async () => {
      if (id === 'yarn4') succeeded(await app.run());
      for (const files of [undefined, ['*', '**/*.cjs']]) {
        app.editJson('package.json', (json) => (json.files = files));
        const { output } = succeeded(await app.tufguard(['protect', '--update']));
        assert.equal(output.includes('Yarn 1 packs'), id === 'yarn1' && files !== undefined);
        if (output.includes('Yarn 1 packs')) return;
        succeeded(await app.plain(PACK[id] ?? ['pack']));
        const packed = [];
        const [file] = globSync('*.tgz', { cwd: app.dir, absolute: true });
        await list({ file, onReadEntry: ({ path }) => packed.push(path) });
        assert.ok(packed.includes('package/index.js'));
        assert.deepEqual(
          packed.filter((path) => path.includes('.pki/')),
          [],
          String(files),
        );
        app.remove(relative(app.dir, file));
      }
    });

    await t.test('is told the way out of an outage', async () => {
      succeeded(await app.run());
      await world.registry.host.close();
      const { output } = await app.run(app.manager.frozen, { env: { npm_config_fetch_retries: '0' } });
      const [, flag, name, value] =
        /metadata expires, (?:add (\S+)|set (\w+)=(\w+))\./.exec(output) ?? assert.fail(output);
      succeeded(await app.run([...app.manager.frozen, ...(flag ? [flag] : [])], { env: name && { [name]: value } }));
    });

    await t.test('is told how to mend a lockfile from an older branch', { skip: id !== 'npm11' }, async (st) => {
      const registry = await Registry.start(st);
      registry.add({ name: 'top', version: '1.0.0' });
      registry.add(odd);
      succeeded(await app.tufguard(['unprotect', world.registry.url]));
      await app.protect(registry);
      app.write({ 'package-lock.json': before.replace(/download\/[^"]*/, archivePath(odd.name, odd.version)) });
      const { output } = await app.tufguard(['check']);
      assert.match(output, /LOCK_SOURCE[^]*Run "tufguard protect --update"[^]*1 more package/);
      assert.doesNotMatch(output, /who changed/);
      succeeded(await app.tufguard(['protect', '--update']));
      succeeded(await app.tufguard(['check']));
    });
  });
}
