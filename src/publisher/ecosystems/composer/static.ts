/** Signs a repository that another tool has built, such as Satis, with its files as they are. */
import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { glob } from 'tinyglobby';
import { hasArchive, type IndexFile, type Listed, parseIndex } from '../../../base/composer/index-file.js';
import { archiveTarget, isDevVersion } from '../../../base/composer/names.js';
import { dict, optionalString } from '../../../base/data.js';
import { TufguardError, usage } from '../../../base/errors.js';
import { LIMITS } from '../../../base/limits.js';
import { redact } from '../../../base/urls.js';
import type { FileChange } from '../../asked/changes.js';
import { blobOf } from '../../asked/content.js';

const ROOT_INDEX = 'packages.json';

/** The folder does not say where it is hosted, so a URL stands for the longest end of its path that exists there. */
function findIn(dir: string, url: string, kind: 'isFile' | 'isDirectory'): string | undefined {
  const path = url.replace(/^[\w.+-]+:\/\/[^/]*/, '').replace(/[?#].*/s, '');
  const decoded = path.replace(/(%[0-9a-f]{2})+/gi, (hex) => Buffer.from(hex.replaceAll('%', ''), 'hex').toString());
  const segments = decoded.split(/[\\/]/).filter(Boolean);
  if (segments.includes('..') || decoded.includes('\0')) return undefined;
  const ends = [...segments.keys(), segments.length].map((start) => segments.slice(start).join('/'));
  return ends.find((end) => statSync(join(dir, end), { throwIfNoEntry: false })?.[kind]());
}

function missing(dir: string, what: string, hint: string): TufguardError {
  return new TufguardError('CONTENT_MISSING', `${dir} does not have ${what}.`, { hint });
}

/** Every index that Composer 2 can ask for, by target. */
async function readIndexes(dir: string): Promise<Map<string, IndexFile>> {
  const files = new Map<string, IndexFile>();
  const add = (path: string): IndexFile => {
    if (findIn(dir, path, 'isFile') !== path)
      throw missing(dir, path, 'Give the folder that the repository was built in.');
    const file = files.get(path) ?? parseIndex(readFileSync(join(dir, path)), join(dir, path));
    files.set(path, file);
    return file;
  };
  const { data } = add(ROOT_INDEX);
  const template = optionalString(data['metadata-url']);
  if (template === undefined) {
    if (data['providers-url'] ?? data['providers-lazy-url'])
      throw usage(`${dir} has only Composer 1 provider files.`, 'Build it again with a metadata-url.');
    for (const file of files.values()) Object.keys(dict(file.data.includes)).forEach(add);
    return files;
  }
  const [before = '', after = ''] = template.split('%package%');
  const folder = findIn(dir, before, 'isDirectory') ?? '';
  for (const path of (await glob('*/*', { cwd: join(dir, folder) })).sort())
    if (path.endsWith(after)) add(folder === '' ? path : `${folder}/${path}`);
  return files;
}

async function archiveOf(dir: string, { name, version, manifest }: Listed): Promise<FileChange> {
  const { url, shasum } = dict(manifest.dist);
  const path = findIn(dir, String(url), 'isFile');
  if (path === undefined) {
    const hint = 'Only archives that are here can be signed. With Satis, set "archive" in satis.json and build again.';
    throw missing(dir, `the archive of ${name} ${String(manifest.version)} (${redact(String(url))})`, hint);
  }
  const file = join(dir, path);
  const blob = await blobOf({ file }, LIMITS.archiveBytes, file);
  if (shasum && shasum !== blob.sha1) {
    const hint = 'Find out why it changed, and build the repository again.';
    throw new TufguardError('CONTENT_MISMATCH', `${file} does not have the shasum that its index lists.`, { hint });
  }
  // The host has the archives already. Those of branches are replaced in time, and for that the publisher keeps them.
  const content = isDevVersion(version) ? blob.content : undefined;
  return { type: 'file', path: archiveTarget(name, version), blob: { ...blob, content } };
}

export async function readStaticRepository(dir: string): Promise<FileChange[]> {
  const changes: FileChange[] = [];
  for (const [path, file] of await readIndexes(dir)) {
    for (const listed of [...file.packages.values()].flat())
      if (hasArchive(listed.manifest)) changes.push(await archiveOf(dir, listed));
    changes.push({ type: 'file', path, blob: await blobOf(file.bytes, LIMITS.indexBytes, path) });
  }
  return changes;
}
