import type { IncomingMessage, ServerResponse } from 'node:http';
import { pipeline } from 'node:stream/promises';
import { createGunzip } from 'node:zlib';
import { memo } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { count } from '../base/terminal.js';
import { chunksOf, type Content } from '../publisher/asked/content.js';
import type { Limits } from './config.js';
import { badRequest, type Download, notFound, type Resource } from './respond.js';
import { Spool } from './spool.js';

const MINUTE = 60_000;
const MOST_CLIENTS = 100_000;
/** Deflate can do no better. */
const BEST_RATIO = 1032;
/** Smaller answers are bounded well enough by the number of connections. */
const LARGE_BYTES = 256 * 1024;
/** What is left of a body without its archives becomes one string, and those end near 512 MiB. */
const TEXT_BYTES = 500 * 1024 * 1024;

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

const busy = (what: string): TufguardError =>
  new TufguardError('BUSY', `Too many ${what} are under way.`, { hint: 'Try again shortly.' });

/** Reads request bodies, within a limit for each, and limits on the memory and the disk that all of them hold. */
export class Bodies {
  readonly #limits: Limits;
  #inMemory = 0;
  #received = 0;

  constructor(limits: Limits) {
    this.#limits = limits;
  }

  /** `decode` gives the bytes of a base64 string in the body. Those of a long one are in a file until the task ends. */
  async withJson<T>(
    request: IncomingMessage,
    task: (body: unknown, decode: (text: string) => Content) => Promise<T>,
  ): Promise<T> {
    const spool = new Spool();
    const take = async (chunk: Buffer): Promise<number> => (await spool.take(chunk), spool.held);
    try {
      return await this.#read(request, Infinity, take, () => task(spool.json(), (text) => spool.decoded(text)));
    } finally {
      await spool.discard();
    }
  }

  /** `most` is for a route that takes less than the server does. */
  withBytes<T>(request: IncomingMessage, most: number, task: (bytes: Buffer) => T | Promise<T>): Promise<T> {
    const chunks: Buffer[] = [];
    let size = 0;
    const take = (chunk: Buffer): number => (chunks.push(chunk), (size += chunk.length));
    return this.#read(request, most, take, () => task(Buffer.concat(chunks.splice(0))));
  }

  /** Measures off the main thread, which reading the archive would hold for as long as it inflates. */
  async checkUnpacked(archive: Content): Promise<void> {
    const { unpackedBytes } = this.#limits;
    if (archive instanceof Uint8Array) {
      if (archive[0] !== 0x1f || archive[1] !== 0x8b) throw badRequest('The archive is not gzip.');
      if (archive.length * BEST_RATIO <= unpackedBytes) return;
    }
    let size = 0;
    await pipeline(chunksOf(archive), createGunzip({ chunkSize: 1 << 18 }), async (chunks: AsyncIterable<Buffer>) => {
      for await (const chunk of chunks) if ((size += chunk.length) > unpackedBytes) throw new RangeError();
    }).catch(() => {
      if (size > unpackedBytes) throw tooLarge('The unpacked archive', unpackedBytes, 'unpackedBytes');
      throw badRequest('The archive is damaged, or is not gzip.');
    });
  }

  /** `take` tells how much of the body so far it keeps in memory. */
  async #read<T>(
    request: IncomingMessage,
    most: number,
    take: (chunk: Buffer) => number | Promise<number>,
    task: () => T | Promise<T>,
  ): Promise<T> {
    const { bufferedBytes, spooledBytes } = this.#limits;
    const bodyBytes = Math.min(this.#limits.bodyBytes, most);
    if (Number(request.headers['content-length']) > bodyBytes) throw tooLarge('The request', bodyBytes, 'bodyBytes');
    const textBytes = Math.min(this.#limits.bodyBytes, TEXT_BYTES);
    let [size, held] = [0, 0];
    try {
      // The connection must outlive a refusal, or the client would not learn the reason.
      for await (const chunk of request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
        size += chunk.length;
        this.#received += chunk.length;
        if (size > bodyBytes) throw tooLarge('The request', bodyBytes, 'bodyBytes');
        const kept = await take(chunk);
        this.#inMemory += kept - held;
        held = kept;
        if (held > textBytes) throw badRequest('The body is too long, apart from its archives.');
        if (this.#inMemory > Math.max(bufferedBytes, textBytes)) throw busy('uploads');
        if (this.#received > Math.max(spooledBytes, this.#limits.bodyBytes)) throw busy('uploads');
      }
      return await task();
    } finally {
      this.#received -= size;
      this.#inMemory -= held;
    }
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

  /** The resource to send, which counts until the response has ended. Past the limit, a stored file is streamed. */
  async hold(resource: Resource, response: ServerResponse): Promise<Resource | Download> {
    const { socket } = response.req;
    if (resource.length < LARGE_BYTES || socket.destroyed) return resource;
    const key = `${resource.etag} ${resource.type}`;
    if (!this.#shared.has(key) && this.#held > 0 && this.#held + resource.length > this.#most) {
      if (!resource.stored) throw busy('downloads');
      const download = await resource.stored.open();
      if (!download) throw notFound();
      return { ...download, etag: resource.etag };
    }
    const entry = memo(this.#shared, key, () => {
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
