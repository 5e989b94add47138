// The signed repositories that the benchmarks install from. They are slow to make, so they are kept for a week.
import { randomUUID } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Publisher } from '../../dist/publisher/index.js';
import { succeeded, tufguard } from '../../test/support/process.js';
import { tarball } from '../../test/support/tarball.js';
import { App } from '../../test/support/world.js';
import { startHost } from './static-host.js';

/** Real packages, whose tree has more than 300. */
export const REAL_TREE = { verdaccio: '6.8.0', eslint: '9.39.1' };
const DAY = 86_400;
const PASSPHRASE = 'throwaway benchmark key';
// Managers hold back versions that were published today.
const OPTIONS = { passphrase: () => PASSPHRASE, now: () => new Date(Date.now() - 3 * DAY * 1000) };

/** Packages `made-0` to `made-<size>` in a tree: each depends on up to six later ones. */
export function madeTree(size) {
  return Array.from({ length: size }, (_, i) => {
    const children = Array.from({ length: 6 }, (_, child) => 6 * i + child + 1).filter((child) => child < size);
    const dependencies = Object.fromEntries(children.map((child) => [`made${size}-${child}`, '^1.0.0']));
    return tarball(
      { name: `made${size}-${i}`, version: '1.0.0', dependencies },
      { 'index.js': `// ${i}\n`.repeat(500) },
    );
  });
}

async function make(dir, url, targets) {
  rmSync(dir, { recursive: true, force: true });
  mkdirSync(dir, { recursive: true });
  const publisher = await Publisher.init(dir, { ...OPTIONS, url, expiry: { timestamp: 30 * DAY, snapshot: 30 * DAY } });
  const specs = Object.entries(REAL_TREE).map((spec) => spec.join('@'));
  succeeded(
    await tufguard(['repo', 'mirror', ...specs, '--repo', dir], {
      env: { ...process.env, TUFGUARD_PASSPHRASE: PASSPHRASE },
      timeout: 900_000,
    }),
  );
  await publisher.add([300, 1000, 3000].flatMap(madeTree));
  await publisher.publish();
  // Versions of other packages fill the rest: each is one target.
  const missing = targets - (await publisher.list()).length;
  for (let from = 0; from < missing; from += 20_000) {
    const batch = Array.from({ length: Math.min(20_000, missing - from) * 0.98 }, (_, i) => from + i);
    await publisher.add(batch.map((i) => tarball({ name: `filler-${Math.floor(i / 49)}`, version: `1.0.${i % 49}` })));
    await publisher.publish();
  }
  writeFileSync(join(dir, 'ready'), '');
}

/** A host with the real tree and the made ones, among about `targets` targets. */
export async function openRepository(targets) {
  const dir = join(tmpdir(), `tufguard-bench-${targets}`);
  // The plain indexes name the host, so the port is fixed.
  const port = 20_000 + ((targets / 1000) % 9000);
  const ready = join(dir, 'ready');
  if (!existsSync(ready) || Date.now() - statSync(ready).mtimeMs > 7 * DAY * 1000)
    await make(dir, `http://127.0.0.1:${port}/`, targets);
  const host = await startHost(join(dir, 'public'), port);
  let publisher;
  return {
    ...host,
    dir,
    protect: (app) =>
      app.protect({ url: host.url, repo: { root: () => readFileSync(join(dir, 'public/-/tuf/1.root.json')) } }),
    /** Releases packages that no project uses, which changes the snapshot and two bins for each. */
    async publishOthers(count) {
      publisher ??= await Publisher.open(dir, OPTIONS);
      await publisher.add(
        Array.from({ length: count }, () => tarball({ name: `busy-${randomUUID()}`, version: '1.0.0' })),
      );
      await publisher.publish();
    },
  };
}

/** One project twice, plain and protected, each with a user of its own. */
export async function projectPair(id, repository, manifest) {
  const create = () => {
    const app = App.create(id, { default: repository.url }, manifest);
    // The tests switch on dependencies' scripts; these are other people's, and stay off.
    if (app.manager.name === 'pnpm')
      app.write({ 'pnpm-workspace.yaml': 'updateNotifier: false\nignoreScripts: true\n' });
    if (id === 'yarn4') app.edit('.yarnrc.yml', (text) => text.replace('enableScripts: true', 'enableScripts: false'));
    return app;
  };
  const apps = [create(), create()];
  await repository.protect(apps[1]);
  return apps;
}
