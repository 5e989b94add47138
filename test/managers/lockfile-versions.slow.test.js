// Older lockfile formats, as the managers write or once wrote them.
import { test } from 'node:test';
import { succeeded } from '../support/process.js';
import { integrityOf } from '../support/tarball.js';
import { managerIds, World } from '../support/world.js';

const LEAF = '@acme/leaf';
const written =
  (...args) =>
  async (app) =>
    succeeded(await app.run(['install', ...args]));

function denoLock(version) {
  return (app, integrity) => {
    const npm = { [`${LEAF}@1.0.0`]: { integrity, ...(version < 4 && { dependencies: {} }) } };
    const sections = {
      2: { remote: {}, npm: { specifiers: { [`${LEAF}@1.0.0`]: `${LEAF}@1.0.0` }, packages: npm } },
      3: { remote: {}, packages: { specifiers: { [`npm:${LEAF}@1.0.0`]: `npm:${LEAF}@1.0.0` }, npm } },
      4: { specifiers: { [`npm:${LEAF}@1.0.0`]: '1.0.0' }, npm },
    };
    app.write({ 'deno.lock': { version: String(version), ...sections[version] } });
  };
}

const FORMATS = [
  ['npm11', 'version 1', written('--lockfile-version=1')],
  ['npm11', 'version 2', written('--lockfile-version=2')],
  ['npm11', 'a shrinkwrap', async (app) => succeeded((await written()(app)) && (await app.run(['shrinkwrap'])))],
  ['npm12', 'no resolved URLs', written('--omit-lockfile-registry-resolved')],
  [
    'pnpm10',
    'version 6',
    (app, integrity) =>
      app.write({
        'pnpm-lock.yaml': `lockfileVersion: '6.0'\n\ndependencies:\n  '${LEAF}':\n    specifier: 1.0.0\n    version: 1.0.0\n\npackages:\n\n  /${LEAF}@1.0.0:\n    resolution: {integrity: ${integrity}}\n    dev: false\n`,
      }),
  ],
  [
    'yarn1',
    'sha1 only',
    async (app) => (await written()(app), app.edit('yarn.lock', (text) => text.replace(/ {2}integrity .*\n/g, ''))),
  ],
  [
    'yarn4',
    "Yarn 3's",
    async (app) => (
      await written()(app),
      app.edit('yarn.lock', (text) =>
        text.replace(/version: \d+\n {2}cacheKey.*/, 'version: 6\n  cacheKey: 8').replace(/ {2}checksum.*\n/g, ''),
      )
    ),
  ],
  [
    'bun',
    'binary',
    async (app) => (app.write({ 'bunfig.toml': '[install]\nsaveTextLockfile = false\n' }), written()(app)),
  ],
  ...[2, 3, 4].map((version) => ['deno', `version ${version}`, denoLock(version)]),
];

for (const [id, format, write] of FORMATS.filter(([id]) => managerIds(id).length > 0)) {
  test(`${id}: a lockfile in this format is verified: ${format}`, async (t) => {
    const world = await World.start(t, id);
    const project = world.unprotectedApp({ dependencies: { [LEAF]: '1.0.0' } });
    const bytes = world.registry.bytes(LEAF, '1.0.0');
    await write(project, integrityOf(bytes));
    await project.protect(world.registry);
    const [app, later] = [project.clone(), project.clone()];
    succeeded(await app.tufguard(['check']));
    world.assertInstalled(app, await app.run());

    // The publisher now signs other bytes as that version, so the lockfile's digest is no longer the signed one.
    world.addEvilLeaf('1.0.0');
    if (id === 'yarn4') world.registry.revoke(LEAF, '1.0.0');
    world.assertRefused(later, await later.tufguard(['check']), id === 'yarn4' ? 'UNSIGNED' : 'LOCK_MISMATCH');
  });
}
