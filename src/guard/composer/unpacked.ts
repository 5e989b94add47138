import { posix } from 'node:path';
import { topFolderOf } from '../../base/composer/zip.js';
import type { Location } from '../../lockfiles/composer.js';
import { type Contents, fileDigest, LINK, readZip, tarballContents } from '../tree/contents.js';

/** Composer also knows rar, xz, phar and lone files. */
export function canUnpack({ type, url }: Pick<Location, 'type' | 'url'>): boolean {
  return type === 'zip' || (type === 'tar' && !/\.t?bz2?$/.test(url));
}

/** The files that Composer makes of an archive. */
export async function unpacked(type: string, archive: Buffer): Promise<Contents> {
  const found = new Map<string, string>();
  if (type === 'zip') {
    await readZip(archive, (path, read, isLink) =>
      found.set(posix.normalize(path), isLink ? LINK + read().toString() : fileDigest(read())),
    );
  } else {
    const { files } = await tarballContents([archive], { keepTop: true });
    for (const [path, digest] of Object.entries(files)) found.set(path, digest);
  }
  const top = topFolderOf([...found.keys()]);
  const files = [...found].flatMap(([path, digest]) =>
    path.startsWith(top) ? [[path.slice(top.length), digest] as const] : [],
  );
  return { files: Object.fromEntries(files), manifest: {} };
}
