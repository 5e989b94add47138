import { posix } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import semver from 'semver';
import { Parser, type ReadEntry } from 'tar';
import { type Dict, dict, isDict } from '../../../base/data.js';
import { messageOf, TufguardError } from '../../../base/errors.js';
import { LIMITS } from '../../../base/limits.js';
import { ANY_REGISTRY, archiveTarget, isName, isVersion } from '../../../base/npm/names.js';
import { INSTALL_SCRIPTS } from '../../../base/npm/packument.js';
import { decodeAsManagers } from '../../../base/text.js';
import { toSri } from '../../../tuf/hashes.js';
import type { ReleaseChange } from '../../asked/changes.js';
import { type Blob, blobOf, type Chunks, chunksOf, type Content } from '../../asked/content.js';
import { withFilesDigest } from './files-digest.js';
import { normalized } from './normalize.js';

const MANIFEST_BYTES = 8 * 1024 * 1024;

/** The manifest, and the paths of the files below the tarball's top folder. Reads to the end, to find any damage. */
export async function unpack(archive: Chunks): Promise<{ json: Buffer | undefined; files: string[] }> {
  const files: string[] = [];
  let chunks: Buffer[] | undefined;
  let failure: Error | undefined;
  const onReadEntry = (entry: ReadEntry): void => {
    const path = posix.normalize(entry.path.split('/').slice(1).join('/'));
    if (entry.type !== 'Directory') files.push(path);
    if (path !== 'package.json') return void entry.resume();
    if (entry.size > MANIFEST_BYTES) failure ??= new Error('its package.json is too large');
    // As when it is extracted, the last entry of a name wins.
    const collected: Buffer[] = (chunks = []);
    entry.on('data', (chunk: Buffer) => void (failure ?? collected.push(chunk)));
  };
  const parser = new Parser({ strict: true, onReadEntry });
  const ended = new Promise<void>((resolve) => {
    parser.on('end', resolve).on('error', (error: Error) => {
      failure ??= error;
      resolve();
    });
  });
  for await (const chunk of archive) {
    // The parser inflates each write at once, so small writes bound what a compression bomb can allocate.
    for (let at = 0; at < chunk.length && !failure; at += 16_384) {
      // A server has other requests to answer meanwhile.
      if (at > 0) await nextTurn();
      parser.write(Buffer.from(chunk.subarray(at, at + 16_384)));
    }
    if (failure) throw failure;
  }
  parser.end();
  await ended;
  if (failure) throw failure;
  return { json: chunks && Buffer.concat(chunks), files };
}

function isDeeper(value: unknown, levels: number): boolean {
  if (typeof value !== 'object' || value === null) return false;
  return levels === 0 || Object.values(value).some((member) => isDeeper(member, levels - 1));
}

export function hasInstallScript(manifest: Dict): true | undefined {
  return (
    manifest.hasInstallScript === true || INSTALL_SCRIPTS.some((name) => dict(manifest.scripts)[name]) || undefined
  );
}

/** A version's entry in a signed index. */
export function indexEntry(manifest: Dict, blob: Blob, tarball: string, dist: Dict = {}): Dict {
  return {
    ...manifest,
    readme: undefined,
    readmeFilename: undefined,
    hasInstallScript: hasInstallScript(manifest),
    dist: { ...dist, tarball, integrity: toSri('sha512', blob.sha512), shasum: blob.sha1 },
  };
}

/** The change that publishes an npm tarball. Its index entry is made from the package.json inside it. */
export async function readRelease(content: Content, label: string): Promise<ReleaseChange> {
  const broken = (problem: string, cause?: unknown): TufguardError =>
    new TufguardError('ARCHIVE_INVALID', `${label} is not a valid npm tarball: ${problem}.`, {
      hint: 'Make it again with "npm pack". To add it as a plain file, give it a path with --as.',
      cause,
    });
  const blob = await blobOf(content, LIMITS.archiveBytes, label);
  const { json, files } = await unpack(chunksOf(content)).catch((cause) => {
    throw broken(messageOf(cause), cause);
  });
  if (!json) throw broken('it has no package.json');
  let manifest: unknown;
  try {
    manifest = JSON.parse(decodeAsManagers(json));
  } catch (cause) {
    throw broken('its package.json is not JSON', cause);
  }
  if (!isDict(manifest) || typeof manifest.name !== 'string' || !isName(manifest.name)) {
    throw broken('its package.json has no valid name');
  }
  if (isDeeper(manifest, LIMITS.nesting)) throw broken(`its package.json is over ${LIMITS.nesting} levels deep`);
  const { name } = manifest;
  // As npm publishes it: without a leading "v" or build metadata.
  const version = typeof manifest.version === 'string' ? semver.clean(manifest.version) : null;
  if (version === null || !isVersion(version)) throw broken('its package.json has no valid version');
  // Fields with an underscore, like `dist`, are the registry's to set.
  const declared = Object.fromEntries(Object.entries(manifest).filter(([field]) => !field.startsWith('_')));
  const completed = {
    ...(await normalized({ ...declared, version }, files).catch((cause: unknown) => {
      throw broken(`npm would refuse its package.json (${messageOf(cause)})`, cause);
    })),
    _id: `${name}@${version}`,
    _hasShrinkwrap: files.includes('npm-shrinkwrap.json') || undefined,
    hasInstallScript: undefined,
  };
  const entry = indexEntry(completed, blob, ANY_REGISTRY + archiveTarget(name, version));
  return { type: 'release', name, version, manifest: entry, blob: await withFilesDigest(blob) };
}
