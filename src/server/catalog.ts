/** The packages of a repository, for its page and for searches. */
import { indexTarget } from '../base/npm/names.js';
import { type Packument, parsePackument } from '../base/npm/packument.js';
import { inParallel } from '../base/parallel.js';
import { REVOKED } from '../publisher/asked/refusals.js';
import { parseStored } from '../publisher/storage/stored-json.js';
import type { Site } from './site.js';

const INDEX = { npm: /^(.+)\/index\.json$/, composer: /^p2\/(.+?)(?:~dev)?\.json$/ };

/** Sorted, a line each. Worked out once for each snapshot. */
async function names(site: Site): Promise<string> {
  const state = await site.state();
  const pattern = site.ecosystem.name === 'npm' ? INDEX.npm : INDEX.composer;
  return site.cache.get(`${site.id} names`, state.parts.snapshot?.version ?? 0, async () => {
    const found = new Set<string>();
    for (const role of state.roles()) {
      for (const path of (await state.targetsOf(role)).keys()) {
        const name = pattern.exec(path)?.[1];
        if (name !== undefined && site.ecosystem.kindOf(path) === 'index') found.add(name);
      }
    }
    return [...found].sort().join('\n');
  });
}

/** The names that hold every word of the text. One that is the text comes first. */
export async function findPackages(site: Site, text: string): Promise<string[]> {
  const words = text.toLowerCase().split(/\s+/, 16);
  const found = (await names(site))
    .split('\n')
    .filter((name) => name !== '' && words.every((word) => name.toLowerCase().includes(word)));
  const exact = text.trim();
  return found.includes(exact) ? [exact, ...found.filter((name) => name !== exact)] : found;
}

/** An npm package's index, as it is signed. */
export async function signedIndex(site: Site, name: string): Promise<Packument | undefined> {
  const [state, path] = [await site.state(), indexTarget(name)];
  const file = (await state.find(path))?.file;
  return file && parsePackument(await state.readTarget(path, file), name);
}

/** Each revoked archive, with the time. The records are named by hash, and only ever grow in number. */
export async function revocations(site: Site): Promise<[target: string, time: string][]> {
  const paths = await site.storage.list(REVOKED);
  const text = await site.cache.get(`${site.id} revocations`, paths.length, async () => {
    const found: [string, string][] = [];
    await inParallel(paths, 8, async (path) => {
      const { target, revoked } = parseStored<{ target: string; revoked: string }>(
        String(await site.storage.read(path)),
        path,
      );
      found.push([target, revoked]);
    });
    return JSON.stringify(found);
  });
  return JSON.parse(text) as [string, string][];
}
