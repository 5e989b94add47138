import { pipeline, type Transform } from 'node:stream';
import { createBrotliDecompress, createUnzip, unzipSync } from 'node:zlib';
import { own } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { count } from '../base/terminal.js';
import type { Body } from './exchange.js';

const DECODERS: Record<string, () => Transform> = {
  gzip: createUnzip,
  'x-gzip': createUnzip,
  deflate: createUnzip,
  br: createBrotliDecompress,
};
const SMALL_BYTES = 64 * 1024;

export interface BodyLimits {
  /** For messages. */
  readonly url: string;
  readonly maxBytes: number;
  readonly stallMs: number;
  /** The Content-Encoding to undo. */
  readonly encoding?: string;
}

/** Undefined if it is large after all, or damaged; the stream then says how. */
function unzipSmall(chunks: readonly Buffer[]): Buffer | undefined {
  try {
    return unzipSync(Buffer.concat(chunks), { maxOutputLength: 16 * SMALL_BYTES });
  } catch {
    return undefined;
  }
}

/** Most bodies are small, and decoding those in one call costs far less than a stream does. */
async function* decoded(body: Body, decoder: () => Transform, held: (bytes: number) => void): AsyncGenerator<Buffer> {
  const rest = body[Symbol.asyncIterator]();
  const head: Buffer[] = [];
  for (let length = 0; decoder === createUnzip && length <= SMALL_BYTES; held(length)) {
    const next = await rest.next();
    const whole = next.done ? unzipSmall(head) : undefined;
    if (whole) {
      yield whole;
      return;
    }
    if (next.done) break;
    head.push(next.value);
    length += next.value.length;
  }
  async function* all(): AsyncGenerator<Buffer> {
    yield* head;
    yield* { [Symbol.asyncIterator]: () => rest };
  }
  yield* pipeline(all(), decoder(), () => undefined);
}

/** A response's decoded bytes. Ends in an error when they pass the limit or arrive too slowly. */
export async function* boundedBody(body: Body, limits: BodyLimits): AsyncGenerator<Buffer> {
  const { url, maxBytes, stallMs, encoding = '' } = limits;
  const decoder = own(DECODERS, encoding);
  let held = 0;
  let total = 0;
  let atLastTick = 0;
  const watchdog = setInterval(() => {
    if (held + total - atLastTick < LIMITS.stallBytes) {
      const hint = 'Check your connection and the host, then try again.';
      body.cancel(new TufguardError('STALLED', `${url} stalled after ${count(total || held, 'byte')}.`, { hint }));
    }
    atLastTick = held + total;
  }, stallMs).unref();
  try {
    for await (const chunk of decoder ? decoded(body, decoder, (bytes) => (held = bytes)) : body) {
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
