import assert from 'node:assert/strict';
import { cpSync, existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { globSync } from 'tinyglobby';
import { hostFolder } from '../../scripts/static-server.js';
import { managerEnv, MANAGERS } from '../support/managers.js';
import { NpmWorld } from '../support/npm-registry.js';
import { run, succeeded, tempDir, TOP } from '../support/process.js';

const read = (file) => readFileSync(join(TOP, file), 'utf8');

test("the README's first commands work, with stand-ins for npm and Sigstore", async (t) => {
  const world = await NpmWorld.start(t, 'pnpm12');
  const { rootFile, sigstore } = world.registry;
  const [, steps] = /```sh\n([^]*?)```/.exec(read('README.md'));
  // Without these flags, protect would ask the real Sigstore.
  const script = steps.replaceAll('tufguard protect', `$& --root ${rootFile} --metadata-url ${sigstore.metadataUrl}`);
  assert.notEqual(script, steps);
  const { output } = succeeded(await world.unprotectedApp().exec('/bin/sh', ['-ec', script]));
  assert.match(output, /Set minimumAge to 3d[^]*tufguard: 2 packages verified/);
});

test('the walk-through of the example registry works as written, on a free port', async (t) => {
  const server = await hostFolder(join(TOP, 'fixtures/example/public'));
  t.after(() => server.close().closeAllConnections());
  const [, steps] = /## Try a signed registry[^]*?```sh\n([^]*?)```/.exec(read('docs/everyday.md'));
  const clone = join(tempDir('readme'), 'tufguard');
  cpSync(join(TOP, '.pki'), join(clone, '.pki'), { recursive: true });
  const env = {
    ...managerEnv(MANAGERS.npm11, tempDir('home')),
    npm_config_audit: 'false',
    npm_config_update_notifier: 'false',
  };
  const script = steps.replace('//localhost:4873/', `//localhost:${server.address().port}/`);
  const { output } = succeeded(await run('/bin/sh', ['-ec', script], { cwd: clone, env }));
  assert.match(output, /tufguard: 2 packages verified[^]*tufguard: 2 packages verified/);
});

test('links between the docs lead somewhere', () => {
  const anchors = (file) =>
    [...read(file).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = globSync(['*.md', 'docs/*.md'], { cwd: TOP }).flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].flatMap(([link, path, anchor]) => {
      const file = path ? join(dirname(page), path) : page;
      return existsSync(join(TOP, file)) && (!anchor || anchors(file).includes(anchor)) ? [] : `${page}: ${link}`;
    }),
  );
  assert.deepEqual(broken, []);
});

test('the tests that the docs name exist', () => {
  const missing = globSync(['*.md', 'docs/*.md'], { cwd: TOP }).flatMap((page) =>
    [...read(page).matchAll(/`(?:test\/)?([\w-]+\/[\w./-]+\.test\.js)`/g)].flatMap(([, path]) =>
      existsSync(join(TOP, 'test', path)) ? [] : `${page}: ${path}`,
    ),
  );
  assert.deepEqual(missing, []);
});
