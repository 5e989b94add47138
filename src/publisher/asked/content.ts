import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { TufguardError } from '../../base/errors.js';
import { count } from '../../base/terminal.js';

/** Bytes in memory, or a local file that is streamed, so that memory stays flat with an archive's size. */
export type Content = Uint8Array | { readonly file: string };

/** Content with its length and digests. The content is absent if another host keeps the file. */
export interface Blob {
  readonly length: number;
  readonly sha1: string;
  readonly sha256: string;
  readonly sha512: string;
  /** For an npm tarball, the digest of the files in it. */
  readonly files?: string;
  readonly content?: Content;
}

export type Chunks = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

export function chunksOf(content: Content): Chunks {
  return content instanceof Uint8Array ? [content] : createReadStream(content.file);
}

export async function bytesOf(content: Content): Promise<Buffer> {
  return content instanceof Uint8Array
    ? Buffer.from(content.buffer, content.byteOffset, content.length)
    : readFile(content.file);
}

/** The sha256, in hex. */
export async function digestOfChunks(chunks: Chunks): Promise<string> {
  const hash = createHash('sha256');
  for await (const chunk of chunks) hash.update(chunk);
  return hash.digest('hex');
}

export async function blobOf(content: Content, maxBytes = Infinity, label = 'The file'): Promise<Blob> {
  const [sha1, sha256, sha512] = [createHash('sha1'), createHash('sha256'), createHash('sha512')];
  let length = 0;
  for await (const chunk of chunksOf(content)) {
    length += chunk.length;
    if (length > maxBytes) {
      throw new TufguardError(
        'TOO_LARGE',
        `${label} is longer than the ${count(maxBytes, 'byte')} that clients take.`,
        {
          hint: 'Make it smaller.',
        },
      );
    }
    for (const hash of [sha1, sha256, sha512]) hash.update(chunk);
  }
  return { length, sha1: sha1.digest('hex'), sha256: sha256.digest('hex'), sha512: sha512.digest('hex'), content };
}
