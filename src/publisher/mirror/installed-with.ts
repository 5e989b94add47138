import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { Parser, type ReadEntry } from 'tar';
import { type Dict, dict, own, stringEntries } from '../../base/data.js';
import { LIMITS } from '../../base/limits.js';
import { isName, isVersion } from '../../base/npm/names.js';
import { dependenciesOf, type Dependency } from '../../base/npm/packument.js';
import type { LockEntry } from '../../lockfiles/lock.js';
import { parseNpmLock } from '../../lockfiles/npm.js';
import { type Blob, chunksOf, type Content } from '../asked/content.js';

/** Yarn adds node-gyp to a package that has such a script. */
export const BUILDS_NATIVELY = /\b(node-gyp|prebuild-install)\b/;

/** The dependencies that every manager installs with a version. */
export function installedWith(manifest: Dict): Dependency[] {
  const bundled = manifest.bundleDependencies ?? manifest.bundledDependencies;
  return dependenciesOf(manifest).filter(({ name, optional }) => {
    const isInside = bundled === true ? !optional : Array.isArray(bundled) && bundled.includes(name);
    return !isInside && !(optional && dict(own(dict(manifest.peerDependenciesMeta), name)).optional);
  });
}

/** Those that only Yarn asks the registry for: node-gyp, and the ones that the archive bundles. */
export function addedByYarn(manifest: Dict): Dependency[] {
  const usual = new Set(installedWith(manifest).map(({ name }) => name));
  const bundled = dependenciesOf(manifest, ['dependencies', 'optionalDependencies']).filter(
    ({ name }) => !usual.has(name),
  );
  const builds = stringEntries(manifest.scripts).some(([, script]) => BUILDS_NATIVELY.test(script));
  const hasGyp = dependenciesOf(manifest).some(({ name }) => name === 'node-gyp');
  const added = [...bundled, ...(builds && !hasGyp ? [{ name: 'node-gyp', spec: 'latest' }] : [])];
  return added.map(({ name, spec }) => ({ name, spec, optional: true }));
}

/** The registry packages that an archive's npm-shrinkwrap.json pins for those who install it. */
export async function pinnedBy({ content }: Blob): Promise<LockEntry[]> {
  const chunks: Buffer[] = [];
  const onReadEntry = (entry: ReadEntry): void => {
    if (!/^[^/]+\/npm-shrinkwrap\.json$/.test(entry.path) || entry.size > LIMITS.metadataBytes)
      return void entry.resume();
    entry.on('data', (chunk: Buffer) => chunks.push(chunk));
  };
  try {
    await pipeline(Readable.from(chunksOf(content as Content)), new Parser({ onReadEntry }));
    const { entries } = parseNpmLock(JSON.parse(Buffer.concat(chunks).toString()), 'npm-shrinkwrap.json', '.');
    return entries.filter(({ name, version, bundledIn }) => !bundledIn && isName(name) && isVersion(version));
  } catch {
    // npm too goes by the ranges if it cannot read the file.
    return [];
  }
}
