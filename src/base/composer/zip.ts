/** Reads a package's zip as Composer unpacks it. */
import { buffer } from 'node:stream/consumers';
import { promisify } from 'node:util';
import yauzl, { type Entry, type Options, type ZipFile } from 'yauzl';
import { type Dict, isDict } from '../data.js';
import { LIMITS } from '../limits.js';
import { decodeText } from '../text.js';

const SMALL_BYTES = 8 * 1024 * 1024;

export interface ZippedFile {
  /** Its content is then the link's target. */
  readonly isLink: boolean;
  readonly length: number;
  open(): Promise<NodeJS.ReadableStream>;
}

/** By their paths in the package's folder. */
export type ZippedFiles = ReadonlyMap<string, ZippedFile>;

/** Fails for a name that would leave the package's folder. */
function entriesOf(zip: ZipFile): Promise<Entry[]> {
  return new Promise((resolve, reject) => {
    const entries: Entry[] = [];
    zip.on('error', reject).on('end', () => resolve(entries));
    zip.on('entry', (entry: Entry) => {
      entries.push(entry);
      zip.readEntry();
    });
    zip.readEntry();
  });
}

/** Composer takes the content of an archive's only folder for the package. */
export function topFolderOf(paths: readonly string[], ignored = ['.DS_Store']): string {
  const tops = new Set(paths.map((path) => path.replace(/\/.*/s, '/')).filter((top) => !ignored.includes(top)));
  const [top = ''] = tops;
  return tops.size === 1 && top.endsWith('/') ? top : '';
}

/** Hands a zip's files to `use`. With `ignored`, those names at its top do not keep a folder from being the only one. */
export async function withZip<T>(
  content: Buffer | { readonly file: string },
  use: (files: ZippedFiles) => Promise<T>,
  ignored?: string[],
): Promise<T> {
  const options = { lazyEntries: true, autoClose: false };
  const zip = await ('file' in content
    ? promisify<string, Options, ZipFile>(yauzl.open)(content.file, options)
    : promisify<Buffer, Options, ZipFile>(yauzl.fromBuffer)(content, options));
  try {
    const entries = await entriesOf(zip);
    if (entries.reduce((sum, entry) => sum + entry.uncompressedSize, 0) > LIMITS.archiveBytes)
      throw new Error('it unpacks to more than an archive may hold');
    const pathOf = ({ fileName }: Entry): string => fileName.replace(/(?<=^|\/)\.?\/+/g, '');
    const top = topFolderOf(entries.map(pathOf).filter(Boolean), ignored);
    const open = promisify(zip.openReadStream.bind(zip)) as (entry: Entry) => Promise<NodeJS.ReadableStream>;
    const files = new Map<string, ZippedFile>();
    for (const entry of entries) {
      if (entry.fileName.endsWith('/') || !pathOf(entry).startsWith(top)) continue;
      const isLink = ((entry.externalFileAttributes >>> 16) & 0o170000) === 0o120000;
      files.set(pathOf(entry).slice(top.length), { isLink, length: entry.uncompressedSize, open: () => open(entry) });
    }
    return await use(files);
  } finally {
    zip.close();
  }
}

export async function textIn(files: ZippedFiles, path: string): Promise<string | undefined> {
  const file = files.get(path);
  if (file && file.length > SMALL_BYTES) throw new Error(`its ${path} is too large`);
  return file && decodeText(await buffer(await file.open()), path);
}

/** The package's composer.json, if it has one. */
export async function manifestIn(files: ZippedFiles): Promise<Dict | undefined> {
  const text = await textIn(files, 'composer.json');
  if (text === undefined) return undefined;
  try {
    const manifest: unknown = JSON.parse(text);
    if (isDict(manifest)) return manifest;
  } catch {
    // Told below.
  }
  throw new Error('its composer.json is not JSON');
}
