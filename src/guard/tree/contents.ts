/** What a verified archive holds, file by file. It is worked out once for each archive and kept per user. */
import { createHash, hash } from 'node:crypto';
import { posix } from 'node:path';
import type { ReadEntry } from 'tar/read-entry';
import { type Dict, dict, memo } from '../../base/data.js';
import { messageOf, TufguardError } from '../../base/errors.js';
import type { Cache } from '../../project/cache.js';
import { digestOf, strongestSri } from '../../tuf/hashes.js';
import type { Hashes } from '../../tuf/metadata.js';

export interface Contents {
  /** Digests by path. A link has `link:` before its target or its target's digest, and npm's managers may leave it out. */
  readonly files: Dict<string>;
  /** Its package.json or composer.json. */
  readonly manifest: Dict;
}

/** Contents by path. A link's content is `link:` and its target, as a string. */
export type Files = Map<string, () => Buffer | string>;

export const LINK = 'link:';
const MANIFEST_BYTES = 8 * 1024 * 1024;

export const fileDigest = (bytes: Uint8Array | string): string => hash('sha256', bytes, 'base64url');

export function parseManifest(bytes: Buffer | undefined): Dict {
  try {
    return dict(JSON.parse(bytes?.toString().replace(/^\ufeff/, '') ?? '{}'));
  } catch {
    return {};
  }
}

/** Stands for exactly these files. A repository may sign it with an archive, so that no client need unpack that. */
function listDigest(files: Contents['files']): string {
  return fileDigest(JSON.stringify(Object.entries(files).sort(([a], [b]) => (a < b ? -1 : 1))));
}

/** The digest to sign for a tarball. One with links or bundled packages gets none, since no folder equals it. */
export function signableDigest({ files }: Contents): string | undefined {
  const isPlain = Object.entries(files).every(
    ([path, digest]) => !/^node_modules\//.test(path) && !digest.startsWith(LINK),
  );
  return isPlain ? listDigest(files) : undefined;
}

/** An npm tarball, less its top folder, or with `keepTop` any other. As when it is unpacked, the last entry of a name wins. */
export async function tarballContents(
  body: AsyncIterable<Buffer> | Iterable<Buffer>,
  { keepTop = false } = {},
): Promise<Contents> {
  const { Parser } = await import('tar/parse');
  const files = Object.create(null) as Record<string, string>;
  const pathOf = (path: string): string => posix.normalize(keepTop ? path : path.replace(/^\/*[^/]*\/+/, ''));
  let manifest: Buffer[] = [];
  const onReadEntry = (entry: ReadEntry): void => {
    const path = pathOf(entry.path);
    if (entry.type === 'SymbolicLink') files[path] = LINK + entry.linkpath;
    if (entry.type === 'Link') files[path] = LINK + files[pathOf(entry.linkpath ?? '')];
    if (!entry.type.endsWith('File')) return void entry.resume();
    const digest = createHash('sha256');
    // npm leaves out what lies beside the top folder, such as macOS's ._package, and paths with "..".
    const isOptional = !keepTop && /^\/*[^/]*$|\/\.\.\//.test(entry.path);
    const isShadowed = isOptional && path in files;
    const kept = path === 'package.json' && !isShadowed && entry.size <= MANIFEST_BYTES ? (manifest = []) : undefined;
    entry.on('end', () => {
      if (!isShadowed) files[path] = (isOptional ? LINK : '') + digest.digest('base64url');
    });
    entry.on('data', (chunk: Buffer) => void (digest.update(chunk), (kept as Buffer[] | undefined)?.push(chunk)));
  };
  const parser = new Parser({ onReadEntry });
  const ended = new Promise((resolve, reject) => parser.on('end', resolve).on('error', reject).on('abort', reject));
  const feed = async (): Promise<void> => {
    // The parser inflates each write at once, so small writes bound its memory.
    for await (const chunk of body)
      for (let at = 0; at < chunk.length; at += 65_536) parser.write(chunk.subarray(at, at + 65_536));
    parser.end();
  };
  await Promise.all([ended, feed()]);
  return { files, manifest: parseManifest(Buffer.concat(manifest)) };
}

/**
 * Calls `each` with every entry of a zip. A folder's path ends in a slash, and a link's content is its target.
 * With `anyName`, a path keeps its backslashes, and may lead anywhere.
 */
export async function readZip(
  zip: Buffer,
  each: (path: string, read: () => Buffer, isLink: boolean) => void,
  { anyName = false } = {},
): Promise<void> {
  const [{ default: yauzl }, { inflateRawSync }] = await Promise.all([import('yauzl'), import('node:zlib')]);
  await new Promise((resolve, reject) =>
    yauzl.fromBuffer(zip, { decodeStrings: !anyName }, (error, file) => {
      if (error) return reject(error);
      file.on('error', reject).on('end', resolve);
      file.on('entry', (entry: import('yauzl').Entry) => {
        // The library's own streams take ten times as long as the hashing.
        const read = (): Buffer => {
          const header = entry.relativeOffsetOfLocalHeader;
          const start = header + 30 + zip.readUInt16LE(header + 26) + zip.readUInt16LE(header + 28);
          const data = zip.subarray(start, start + entry.compressedSize);
          return entry.compressionMethod === 0 ? data : inflateRawSync(data);
        };
        const path = anyName
          ? yauzl.getFileNameLowLevel(entry.generalPurposeBitFlag, entry.fileNameRaw, entry.extraFields, true)
          : entry.fileName;
        each(path, read, entry.externalFileAttributes >>> 28 === 0xa);
      });
    }),
  );
}

const nameOf = (digest: string): string => `contents/${digestOf('sha256', digest)}`;

/** The contents of archives, by their signed digest. */
export class ContentsStore {
  readonly #cache: Cache;
  readonly #known = new Map<string, Promise<Contents>>();

  constructor(cache: Cache) {
    this.#cache = cache;
  }

  /**
   * `read` must read bytes that were verified against `hashes`. It is called only if they were never read before, and
   * no folder was seen to have the signed digest `listed`. Each `reader` has listings of its own; npm's has no name.
   */
  of(hashes: Hashes, read: () => Promise<Contents>, listed?: string, reader = ''): Promise<Contents> {
    const name = nameOf(reader + strongestSri(hashes));
    // Another target may have the same bytes, and owe nothing to whoever signed `listed`.
    const key = `${name} ${listed}`;
    return memo(this.#known, key, async () => {
      for (const other of listed === undefined ? [name] : [name, nameOf(listed)]) {
        const stored = parseManifest(this.#cache.read(other));
        if (stored.format === 1) return stored as unknown as Contents;
      }
      const contents = await read().catch((cause) => {
        this.#known.delete(key);
        if (cause instanceof TufguardError) throw cause;
        const message = `The signed archive cannot be unpacked: ${messageOf(cause)}.`;
        throw new TufguardError('ARCHIVE_INVALID', message, { hint: "Tell the package's publisher.", cause });
      });
      this.#cache.write(name, JSON.stringify({ format: 1, ...contents }));
      return contents;
    });
  }

  /** Whether these files have the signed digest `listed`. If so they are kept, for a later comparison that is offline. */
  confirm(listed: string, files: Files): boolean {
    const digests = Object.create(null) as Record<string, string>;
    let manifest: Buffer | undefined;
    for (const [path, read] of files) {
      const content = read();
      if (typeof content === 'string') return false;
      digests[path] = fileDigest(content);
      if (path === 'package.json') manifest = content;
    }
    if (listDigest(digests) !== listed) return false;
    // Under its own digest, so that one repository's word never stands for another's archive.
    if (!this.#cache.read(nameOf(listed)))
      this.#cache.write(
        nameOf(listed),
        JSON.stringify({ format: 1, files: digests, manifest: parseManifest(manifest) }),
      );
    return true;
  }
}
