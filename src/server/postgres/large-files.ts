/**
 * A file is one row, unless it is kept apart: in a bucket under its sha256, or in rows that each hold a piece. A row
 * below apart/ then says where. All of it fits the first schema, so a database needs no migration to open.
 */
import { createHash } from 'node:crypto';
import { TufguardError } from '../../base/errors.js';
import type { Chunks } from '../../publisher/asked/content.js';
import { PUBLIC } from '../../publisher/storage/storage.js';
import { digestOf } from '../../tuf/hashes.js';

export const APART = 'apart/';
export const PIECES = 'pieces/';
/** The row that names the repository's bucket. Every replica and command follows it. */
export const BUCKET_FILE = 'objects.json';
/** What one query brings of a file that is streamed, and so what a slow reader holds. */
export const PIECE_BYTES = 512 * 1024;
/** The driver holds several copies of a row. */
export const ROW_BYTES = 16 * 1024 * 1024;

export interface Pointer {
  readonly in: 'bucket' | 'pieces';
  readonly length: number;
  readonly sha256: string;
}

/** Archives, attestations and plain files. Metadata and indexes stay in the database. */
export const belongsInBucket = (path: string): boolean => path.startsWith(PUBLIC) && !path.endsWith('.json');

export const piecesOf = (path: string): string => `${PIECES}${digestOf('sha256', path)}/`;
/** With the digest in its name, a reader of a file that is replaced meets a gap, and never a mixture. */
export const piecePath = (path: string, { sha256 }: Pointer, n: number): string => `${piecesOf(path)}${sha256}-${n}`;

export async function* inPieces(chunks: Chunks): AsyncGenerator<Buffer> {
  const held: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of chunks) {
    held.push(chunk);
    if ((size += chunk.length) < PIECE_BYTES) continue;
    let rest = Buffer.concat(held.splice(0));
    for (; rest.length >= PIECE_BYTES; rest = rest.subarray(PIECE_BYTES)) yield rest.subarray(0, PIECE_BYTES);
    held.push(rest);
    size = rest.length;
  }
  if (size > 0) yield Buffer.concat(held);
}

/** Holds back the last chunk until the digest agrees, so that nobody gets the whole of a changed object. */
export async function* unchanged(chunks: Chunks, path: string, { sha256 }: Pointer): AsyncGenerator<Uint8Array> {
  const hash = createHash('sha256');
  let last: Uint8Array | undefined;
  for await (const chunk of chunks) {
    if (last) yield last;
    hash.update((last = chunk));
  }
  if (hash.digest('hex') !== sha256) {
    throw new TufguardError('CONTENT_CHANGED', `The object ${sha256} is not what was stored for ${path}.`, {
      hint: 'Restore it from a backup, and find out what changed it.',
    });
  }
  if (last) yield last;
}
