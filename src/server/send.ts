/** Turns a reply into a response: validators, compression, ranges and streaming. */
import { once } from 'node:events';
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { pipeline } from 'node:stream/promises';
import { codeOf } from '../base/errors.js';
import { type Reply, Resource } from './respond.js';

export interface Prepared {
  readonly status: number;
  readonly headers: OutgoingHttpHeaders;
  readonly body?: Buffer | { readonly first: Uint8Array; readonly rest: AsyncIterator<Uint8Array> };
}

/** From `start` up to `end`. Undefined asks for all, as several ranges or a malformed one do. */
function rangeOf({ headers }: IncomingMessage, etag: string, length: number): [start: number, end: number] | undefined {
  const [, from = '', to = ''] = /^bytes=(\d*)-(\d*)$/.exec(headers.range ?? '') ?? [];
  if (from + to === '' || (headers['if-range'] ?? etag) !== etag) return undefined;
  if (from === '') return [Math.max(length - Number(to), 0), length];
  if (to !== '' && Number(to) < Number(from)) return undefined;
  return [Number(from), to === '' ? length : Math.min(Number(to) + 1, length)];
}

/** Reads a stream's first chunk too, so that a storage that is down gets its status and not a broken 200. */
export async function prepare(request: IncomingMessage, reply: Reply): Promise<Prepared> {
  const { resource, cache = 'no-store', status = 200, ranges = false } = reply;
  const accepted = request.headers['accept-encoding'] ?? '';
  const isRanged = ranges && request.headers.range !== undefined;
  const compressible = resource instanceof Resource && resource.compressible;
  const encoded = compressible && !isRanged && /\bgzip\b(?!\s*;\s*q=0(\.0*)?\s*(,|$))/.test(accepted);
  const etag = `"${resource.etag}${encoded ? '-gzip' : ''}"`;
  const headers: OutgoingHttpHeaders = {
    'cache-control': cache,
    'x-content-type-options': 'nosniff',
    ...reply.headers,
  };
  if (compressible) headers.vary = [headers.vary ?? [], 'Accept-Encoding'].flat().join(', ');
  if (ranges) headers['accept-ranges'] = 'bytes';
  if (reply.cache) headers.etag = etag;
  if (reply.cache && request.headers['if-none-match']?.includes(etag)) return { status: 304, headers };

  const source = resource instanceof Resource ? (encoded ? await resource.gzipped() : resource.bytes) : resource.file;
  const range = isRanged ? rangeOf(request, etag, source.length) : undefined;
  const [start, end] = range ?? [0, source.length];
  if (range && start >= end) {
    return {
      status: 416,
      headers: { 'cache-control': 'no-store', 'content-range': `bytes */${source.length}`, 'content-length': 0 },
    };
  }
  if (range) headers['content-range'] = `bytes ${start}-${end - 1}/${source.length}`;
  if (encoded) headers['content-encoding'] = 'gzip';
  headers['content-type'] = resource.type;
  headers['content-length'] = end - start;
  const head = { status: range ? 206 : status, headers };
  if (Buffer.isBuffer(source)) return { ...head, body: source.subarray(start, end) };
  if (request.method === 'HEAD') return head;
  const rest = source.chunks(start, end)[Symbol.asyncIterator]();
  const first = await rest.next();
  return first.done ? head : { ...head, body: { first: first.value, rest } };
}

/** Rejects if the storage fails midway. The connection is then broken, so no client takes the part for the whole. */
export async function send(response: ServerResponse, { status, headers, body }: Prepared): Promise<void> {
  response.writeHead(status, headers);
  if (!body || Buffer.isBuffer(body)) return void response.end(body);
  const { first, rest } = body;
  const { socket } = response.req;
  // A response that waits behind another on its connection does not hear of that closing.
  const gone = new AbortController();
  const abort = (): void => gone.abort();
  socket.setMaxListeners(0).once('close', abort);
  async function* all(): AsyncGenerator<Uint8Array> {
    yield first;
    yield* { [Symbol.asyncIterator]: () => rest };
  }
  try {
    if (socket.destroyed) return;
    await Promise.race([pipeline(all(), response), once(gone.signal, 'abort')]);
  } catch (error) {
    if (codeOf(error) !== 'ERR_STREAM_PREMATURE_CLOSE') throw error;
  } finally {
    socket.off('close', abort);
    await rest.return?.();
  }
}
