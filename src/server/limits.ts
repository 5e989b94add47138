import type { IncomingMessage, ServerResponse } from 'node:http';
import { createGunzip } from 'node:zlib';
import { memo } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { count } from '../base/terminal.js';
import type { Limits } from './config.js';
import type { Resource } from './respond.js';

const MINUTE = 60_000;
const MOST_CLIENTS = 100_000;
/** Deflate can do no better. */
const BEST_RATIO = 1032;
/** Smaller answers are bounded well enough by the number of connections. */
const LARGE_BYTES = 256 * 1024;

/** Counts by the minute, in this process. */
export class RateLimit {
  readonly #most: number;
  readonly #noun: string;
  readonly #counts = new Map<string, number>();
  #since = 0;

  constructor(perMinute: number, noun: string) {
    this.#most = perMinute;
    this.#noun = noun;
  }

  take(client: string, now = Date.now()): void {
    if (now - this.#since >= MINUTE || this.#counts.size > MOST_CLIENTS) {
      this.#counts.clear();
      this.#since = now;
    }
    const used = this.#counts.get(client) ?? 0;
    if (used < this.#most) return void this.#counts.set(client, used + 1);
    const hint = 'Try again in a minute.';
    throw new TufguardError('RATE_LIMITED', `The limit is ${count(this.#most, this.#noun)} a minute.`, { hint });
  }
}

function tooLarge(what: string, bytes: number, setting: string): TufguardError {
  return new TufguardError('TOO_LARGE', `${what} is longer than the ${count(bytes, 'byte')} that this server takes.`, {
    hint: `Make it smaller, or ask the server's owner to raise limits.${setting}.`,
  });
}

/** Reads request bodies, within a limit for each and one for all that are being worked on. */
export class Bodies {
  readonly #limits: Limits;
  #held = 0;

  constructor(limits: Limits) {
    this.#limits = limits;
  }

  withJson<T>(request: IncomingMessage, task: (body: unknown) => Promise<T>): Promise<T> {
    return this.withBytes(request, Infinity, (bytes) => task(parseBody(bytes)));
  }

  /** `most` is for a route that takes less than the server does. */
  async withBytes<T>(request: IncomingMessage, most: number, task: (bytes: Buffer) => T | Promise<T>): Promise<T> {
    const { bufferedBytes } = this.#limits;
    const bodyBytes = Math.min(this.#limits.bodyBytes, most);
    if (Number(request.headers['content-length']) > bodyBytes) throw tooLarge('The request', bodyBytes, 'bodyBytes');
    const chunks: Buffer[] = [];
    let size = 0;
    try {
      // The connection must outlive a refusal, or the client would not learn the reason.
      for await (const chunk of request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
        size += chunk.length;
        this.#held += chunk.length;
        if (size > bodyBytes) throw tooLarge('The request', bodyBytes, 'bodyBytes');
        if (this.#held > Math.max(bufferedBytes, bodyBytes)) {
          throw new TufguardError('BUSY', 'Too many uploads are under way.', { hint: 'Try again shortly.' });
        }
        chunks.push(chunk);
      }
      return await task(Buffer.concat(chunks.splice(0)));
    } finally {
      this.#held -= size;
    }
  }

  /** Measures off the main thread, which reading the archive would hold for as long as it inflates. */
  async checkUnpacked(archive: Buffer): Promise<void> {
    const { unpackedBytes } = this.#limits;
    if (archive[0] !== 0x1f || archive[1] !== 0x8b) throw badRequest('The archive is not gzip.');
    if (archive.length * BEST_RATIO <= unpackedBytes) return;
    let size = 0;
    try {
      for await (const chunk of createGunzip({ chunkSize: 1 << 18 }).end(archive) as AsyncIterable<Buffer>) {
        if ((size += chunk.length) > unpackedBytes) break;
      }
    } catch {
      throw badRequest('The archive is damaged.');
    }
    if (size > unpackedBytes) throw tooLarge('The unpacked archive', unpackedBytes, 'unpackedBytes');
  }
}

/** Bounds the memory that slow readers can hold. Those who get the same bytes share one copy. */
export class Downloads {
  readonly #most: number;
  readonly #shared = new Map<string, { readonly resource: Resource; readonly readers: Set<ServerResponse> }>();
  #held = 0;

  constructor(bytes: number) {
    this.#most = bytes;
  }

  /** The resource to send, which counts until the response has ended. */
  hold(resource: Resource, response: ServerResponse): Resource {
    const { socket } = response.req;
    if (resource.length < LARGE_BYTES || socket.destroyed) return resource;
    const key = `${resource.etag} ${resource.type}`;
    const entry = memo(this.#shared, key, () => {
      if (this.#held > 0 && this.#held + resource.length > this.#most) {
        throw new TufguardError('BUSY', 'Too many downloads are under way.', { hint: 'Try again shortly.' });
      }
      this.#held += resource.length;
      return { resource, readers: new Set<ServerResponse>() };
    });
    entry.readers.add(response);
    const release = (): void => {
      socket.off('close', release);
      if (!entry.readers.delete(response) || entry.readers.size > 0) return;
      this.#shared.delete(key);
      this.#held -= entry.resource.length;
    };
    response.once('close', release);
    // A response that waits behind another on its connection does not hear of that closing.
    socket.once('close', release);
    return entry.resource;
  }
}

export function badRequest(message: string): TufguardError {
  return new TufguardError('REQUEST_INVALID', message, { hint: 'Use a package manager or tufguard to send it.' });
}

function parseBody(bytes: Buffer): unknown {
  try {
    return bytes.length === 0 ? undefined : JSON.parse(bytes.toString());
  } catch {
    throw badRequest('The body is not JSON.');
  }
}
