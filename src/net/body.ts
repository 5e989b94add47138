import { pipeline, type Readable, type Transform } from 'node:stream';
import { createBrotliDecompress, createUnzip } from 'node:zlib';
import { own } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { count } from '../base/terminal.js';

const DECODERS: Record<string, () => Transform> = {
  gzip: createUnzip,
  'x-gzip': createUnzip,
  deflate: createUnzip,
  br: createBrotliDecompress,
};

export interface BodyLimits {
  /** For messages. */
  readonly url: string;
  readonly maxBytes: number;
  readonly stallMs: number;
  /** The Content-Encoding to undo. */
  readonly encoding?: string;
}

/** A response's decoded bytes. Ends in an error when they pass the limit or arrive too slowly. */
export async function* boundedBody(body: Readable, limits: BodyLimits): AsyncGenerator<Buffer> {
  const { url, maxBytes, stallMs, encoding = '' } = limits;
  const decoder = own(DECODERS, encoding)?.();
  const stream = decoder ? pipeline(body, decoder, () => undefined) : body;
  let total = 0;
  let totalAtLastTick = 0;
  const watchdog = setInterval(() => {
    if (total - totalAtLastTick < LIMITS.stallBytes) {
      const hint = 'Check your connection and the host, then try again.';
      stream.destroy(new TufguardError('STALLED', `${url} stalled after ${count(total, 'byte')}.`, { hint }));
    }
    totalAtLastTick = total;
  }, stallMs).unref();
  try {
    for await (const chunk of stream as AsyncIterable<Buffer>) {
      total += chunk.length;
      if (total > maxBytes) {
        throw new TufguardError('TOO_LARGE', `${url} is longer than the ${count(maxBytes, 'byte')} allowed for it.`, {
          hint: "Tell the repository's owner; a mirror or proxy may have changed the file.",
        });
      }
      yield chunk;
    }
  } finally {
    clearInterval(watchdog);
  }
}

export async function collect(chunks: AsyncIterable<Buffer>): Promise<Buffer> {
  const all: Buffer[] = [];
  for await (const chunk of chunks) all.push(chunk);
  return Buffer.concat(all);
}
