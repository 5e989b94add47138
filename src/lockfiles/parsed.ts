/** Parsing a large lockfile's text takes as long as all else in a warm install, and gives the same data every time. */
import { deserialize, serialize } from 'node:v8';
import { BUILD } from '../base/build.js';
import type { Cache } from '../project/cache.js';
import { digestOf } from '../tuf/hashes.js';

const WORTH_KEEPING = 16 * 1024;
let cache: Cache | undefined;

/** For an install. `check` believes nothing that was kept. */
export function keepParsedIn(chosen: Cache): void {
  cache = chosen;
}

/** `syntax` must stand for all that `parse` does. */
export function parsedOnce<T>(syntax: string, text: string, parse: (text: string) => T): T {
  if (!cache || text.length < WORTH_KEEPING) return parse(text);
  const name = `parsed/${digestOf('sha256', `${BUILD} ${syntax} ${text}`)}`;
  try {
    const stored = cache.read(name);
    if (stored) return deserialize(stored) as T;
  } catch {
    // A damaged copy is made again.
  }
  const data = parse(text);
  cache.write(name, serialize(data));
  return data;
}
