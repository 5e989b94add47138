// What the tests of src/tuf, src/net and src/project share, on top of tufguard/testing.
import assert from 'node:assert/strict';
import { TufClient, TufguardError } from 'tufguard';
import { serve } from 'tufguard/testing';
import { Guard } from '../../dist/guard/guard.js';
import { Cache, metadataStore } from '../../dist/project/cache.js';
import { requireProject } from '../../dist/project/project.js';
import { tempDir, writeFiles } from '../support/process.js';

/** Options for fast-check. FUZZ_SEED and FUZZ_SCALE explore further than the suite does. */
export const seeded = (runs) => ({
  seed: Number(process.env.FUZZ_SEED ?? 1),
  numRuns: runs * Number(process.env.FUZZ_SCALE ?? 1),
});

/** A machine that keeps the repository's first root and a cache. Each call of the result is a new update. */
export function machine(repo, root = repo.root()) {
  const dir = tempDir('cache');
  const store = metadataStore(new Cache(dir, assert.fail), 'key');
  const update = (options) => new TufClient({ root, source: repo.source, store, now: repo.now, ...options });
  return Object.assign(update, { dir, store });
}

/** A client with no memory of earlier updates. */
export const newClient = (repo, options) =>
  new TufClient({ root: repo.root(), source: repo.source, now: repo.now, ...options });

export const daysAfter = (date, days) => new Date(date.getTime() + days * 86_400_000);

export async function hosted(t, repo, options) {
  const host = await serve(repo, options);
  t.after(() => host.close());
  return host;
}

/** A project folder that commits the repository's root. */
export function protectedProject(repo, tufguard = {}) {
  return writeFiles(tempDir('project'), {
    '.git': '',
    'package.json': { tufguard },
    '.pki/tuf/127.0.0.1.json': repo.root(),
  });
}

/** One install's Guard. `fetch` downloads a signed target from the registry; `output` is what the user was told. */
export function install(dir, url, { network = {}, cache = tempDir('cache') } = {}) {
  process.env.TUFGUARD_CACHE_DIR = cache;
  const output = [];
  const say = (line) => output.push(line);
  const guard = new Guard(requireProject(dir), {
    network: { retries: 0, ...network },
    output: { notify: say, printError: say },
  });
  const repository = guard.repository(url, { metadata: '-/tuf/' });
  const fetch = async (path) => {
    const target = await guard.admit({ name: 'a', version: '1.0.0', source: url, signed: { repository, path } });
    return String(await (await repository.download(target, 'archive', url + path, url)).bytes());
  };
  return { guard, repository, output, fetch };
}

/** Fetches one target in an install of its own. */
export function fetchOnce(dir, url, path, options) {
  const { guard, fetch } = install(dir, url, options);
  return fetch(path).finally(() => guard.close());
}

/** The result, or undefined for an error that tufguard foresaw. Any other error is a crash, and is thrown. */
export async function unlessRefused(work) {
  try {
    return await work();
  } catch (error) {
    if (!(error instanceof TufguardError) || error.code === 'INTERNAL') throw error;
    return undefined;
  }
}

/** The published metadata as text by file name, to hand to another process. */
export const filesOf = ({ published }) =>
  Object.fromEntries([...published.metadata].map(([name, bytes]) => [name, String(bytes)]));
