import { setImmediate as nextTurn } from 'node:timers/promises';
import { signableDigest, tarballContents } from '../../../guard/tree/contents.js';
import { type Blob, chunksOf, type Content } from '../../asked/content.js';

const SLICE_BYTES = 65_536;

/** A server has other requests to answer meanwhile. */
async function* slowly(content: Content): AsyncGenerator<Buffer> {
  for await (const chunk of chunksOf(content)) {
    for (let at = 0; at < chunk.length; at += SLICE_BYTES) {
      if (at > 0) await nextTurn();
      yield Buffer.from(chunk.subarray(at, at + SLICE_BYTES));
    }
  }
}

/** The digest of a tarball's files, worked out as a client would. A client reports one that cannot be unpacked. */
export function filesDigest(content: Content): Promise<string | undefined> {
  return tarballContents(slowly(content)).then(signableDigest, () => undefined);
}

export async function withFilesDigest(blob: Blob): Promise<Blob> {
  const files = blob.content && (await filesDigest(blob.content));
  return files === undefined ? blob : { ...blob, files };
}
