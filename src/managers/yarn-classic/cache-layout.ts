import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { escapePath, globSync } from 'tinyglobby';
import { dict } from '../../base/data.js';
import type { CacheLayout } from '../../install/verified-cache.js';

/** A name as Yarn writes it in a folder of its cache. */
const slugOf = (name: string): string => name.replace(/[^@a-z0-9]+/g, '-').replace(/^-|-$/g, '');

function packageIn(metadataFile: string): unknown {
  try {
    return dict(dict(JSON.parse(readFileSync(metadataFile, 'utf8'))).manifest).name;
  } catch {
    // Another Yarn is still writing it.
    return undefined;
  }
}

/** Yarn names a folder after an alias, or a lockfile's `name` field, so only its contents tell which package it holds. */
export const classicCacheLayout: CacheLayout = (name, version, id, cacheDir) => {
  const others = globSync(`v*/*-${version}{,-*}/node_modules/{*,@*/*}/.yarn-metadata.json`, {
    cwd: cacheDir,
    dot: true,
  })
    .filter((file) => packageIn(join(cacheDir, file)) === id.name)
    .map((file) => escapePath(file.split('/', 2).join('/')));
  return [`v*/{npm,yarn}-${slugOf(name)}-${version}-*`, ...others];
};
