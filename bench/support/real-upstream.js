// A real tree with its whole indexes, as a folder that a static host can serve. npm fetches it; it is kept for a week.
import { existsSync, mkdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { registrySpec } from '../../dist/base/npm/names.js';
import { dependenciesOf, pickVersion, withVersions } from '../../dist/base/npm/packument.js';
import { MANAGERS, TOOLS } from '../../test/support/managers.js';
import { run, succeeded, tempDir, writeFiles } from '../../test/support/process.js';
import { archivePath } from '../../test/support/registry.js';
import { REAL_TREE } from './repositories.js';
import { startHost } from './static-host.js';

const WEEK = 7 * 86_400_000;
/** The indexes name the host, so the port is fixed. */
const PORT = 29_300;

async function make(dir) {
  const cacache = createRequire(join(TOOLS, 'npm11/'))('cacache');
  const [cwd, cache] = [writeFiles(tempDir('tree'), { 'package.json': { dependencies: REAL_TREE } }), tempDir('cache')];
  // With a date, npm asks for whole indexes.
  const flags = [
    '--ignore-scripts',
    '--no-audit',
    '--no-update-notifier',
    `--cache=${cache}`,
    `--before=${new Date(Date.now() - WEEK).toISOString()}`,
  ];
  succeeded(
    await run(process.execPath, [MANAGERS.npm11.programs.npm, 'install', ...flags], {
      cwd,
      env: process.env,
      timeout: 900_000,
    }),
  );
  const store = join(cache, '_cacache');
  const put = (path, bytes) => {
    mkdirSync(dirname(join(dir, path)), { recursive: true });
    writeFileSync(join(dir, path), bytes);
  };
  rmSync(dir, { recursive: true, force: true });
  const [indexes, held, wanted] = [new Map(), new Set(), dependenciesOf({ dependencies: REAL_TREE })];
  for (const { key, path } of Object.values(await cacache.ls(store))) {
    if (key.endsWith('.tgz')) continue;
    const index = JSON.parse(readFileSync(path));
    for (const [version, entry] of Object.entries(index.versions ?? {})) {
      const target = archivePath(index.name, version);
      entry.dist.tarball = `http://127.0.0.1:${PORT}/${target}`;
      if (!(await cacache.get.hasContent(store, entry.dist.integrity))) continue;
      put(target, await cacache.get.byDigest(store, entry.dist.integrity));
      held.add(target);
      wanted.push(...dependenciesOf(entry));
      indexes.set(index.name, index);
    }
  }
  // Other managers would pick versions that npm did not fetch, so those few are taken out.
  for (const { name, range } of wanted.flatMap((dependency) => registrySpec(dependency.name, dependency.spec) ?? [])) {
    for (let index, version; (index = indexes.get(name)) && (version = pickVersion(index, range));) {
      if (held.has(archivePath(name, version))) break;
      delete index.versions[version];
      indexes.set(name, withVersions(index, index.versions));
    }
  }
  for (const [name, index] of indexes) put(`${name}/index.json`, JSON.stringify(index));
  put('ready', String(held.size));
}

export async function startRealUpstream() {
  const dir = join(tmpdir(), 'tufguard-bench-upstream');
  const ready = join(dir, 'ready');
  if (!existsSync(ready) || Date.now() - statSync(ready).mtimeMs > WEEK) await make(dir);
  return { ...(await startHost(dir, PORT)), packages: Number(readFileSync(ready, 'utf8')) };
}
