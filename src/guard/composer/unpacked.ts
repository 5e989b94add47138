import { posix } from 'node:path';
import { topFolderOf } from '../../base/composer/zip.js';
import type { Location } from '../../lockfiles/composer.js';
import type { Hashes } from '../../tuf/metadata.js';
import { type Contents, type ContentsStore, fileDigest, LINK, readZip, tarballContents } from '../tree/contents.js';
import type { OnDisk } from '../tree/files.js';

/** Composer also knows rar, xz, phar and lone files. */
export function canUnpack({ type, url }: Pick<Location, 'type' | 'url'>): boolean {
  return type === 'zip' || (type === 'tar' && !/\.t?bz2?$/.test(url));
}

/** Counts the changes to what `unpacked` makes of an archive, so that no earlier listing is believed. */
const READER = 4;

/** The files that Composer makes of an archive. `read` must give bytes that were verified against `hashes`. */
export function contentsOf(
  store: ContentsStore,
  hashes: Hashes,
  type: string,
  read: () => Promise<Buffer> | Buffer,
): Promise<Contents> {
  return store.of(hashes, async () => unpacked(type, await read()), undefined, `composer ${READER} ${type} `);
}

/** unzip and PHP both put an absolute path, or one that starts with "..", below the folder. */
const inside = (path: string): string => posix.join('/', path).slice(1);
const slashed = (path: string): string => path.replaceAll('\\', '/');

/** A tar's entries less its pax headers, which PHP skips. A long name is then cut short, as it is on disk. */
async function withoutPax(archive: Buffer): Promise<Buffer[]> {
  const tar = archive.readUInt16BE() === 0x1f8b ? (await import('node:zlib')).gunzipSync(archive) : archive;
  const kept: Buffer[] = [];
  for (let rest = tar; rest.length > 0;) {
    const size = Math.abs(parseInt(rest.toString('latin1', 124, 136), 8)) || 0;
    const end = 512 * (1 + Math.ceil(size / 512));
    if (!/[xg]/.test(rest.toString('latin1', 156, 157))) kept.push(rest.subarray(0, end));
    rest = rest.subarray(end);
  }
  return kept;
}

async function unpacked(type: string, archive: Buffer): Promise<Contents> {
  const found = new Map<string, string>();
  if (type === 'zip') {
    await readZip(
      archive,
      (path, read, isLink) => found.set(inside(path), isLink ? LINK + read().toString() : fileDigest(read())),
      { anyName: true },
    );
  } else {
    const { files } = await tarballContents(await withoutPax(archive), { keepTop: true });
    for (const [path, digest] of Object.entries(files)) found.set(inside(path), digest);
  }
  // In a zip, an empty folder too keeps another from being the only one.
  const top = topFolderOf([...found.keys()].map(slashed).filter((path) => path && path !== './'));
  const files = [...found].flatMap(([path, digest]) =>
    slashed(path).startsWith(top) && /[^\\/]$/.test(path) ? [[path.slice(top.length), digest] as const] : [],
  );
  return { files: Object.fromEntries(files), manifest: {} };
}

/** The part of a path from its first to its last character that not every unpacker keeps, as in `é`, or `;1`. */
const UNSURE = /[^ -~](?:.*[^ -~])?(?:.*;\d*$)?|;\d*$/s;

/**
 * The signed files under the names that they were given on disk. What unzip, 7z and PHP make of such a part depends on
 * their version, the locale and the system that made the zip, so that file is known by its bytes and the rest of its name.
 */
export async function respelled(signed: Contents['files'], read: () => OnDisk): Promise<Contents['files']> {
  const unsure = Object.entries(signed).filter(([path]) => UNSURE.test(path));
  if (unsure.length === 0) return signed;
  const [files, named] = [await read().files(), new Map(Object.entries(signed))];
  const others = new Map<string, string>();
  for (const [path, read] of files) {
    const content = named.has(path) ? undefined : read();
    if (content !== undefined) others.set(path, typeof content === 'string' ? content : fileDigest(content));
  }
  for (const [path, digest] of unsure.filter(([path]) => !files.has(path))) {
    const [start = '', end = ''] = path.split(UNSURE);
    const [name] =
      [...others].find(([name, its]) => its === digest && name.startsWith(start) && name.endsWith(end)) ?? [];
    if (name === undefined) continue;
    others.delete(name);
    named.delete(path);
    named.set(name, digest);
  }
  return Object.fromEntries(named);
}
