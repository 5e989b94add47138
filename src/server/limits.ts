import type { IncomingMessage } from 'node:http';
import { createGunzip } from 'node:zlib';
import { TufguardError } from '../base/errors.js';
import { count } from '../base/terminal.js';
import type { Limits } from './config.js';

const MINUTE = 60_000;
const MOST_CLIENTS = 100_000;
/** Deflate can do no better. */
const BEST_RATIO = 1032;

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

  async withJson<T>(request: IncomingMessage, task: (body: unknown) => Promise<T>): Promise<T> {
    const { bodyBytes, bufferedBytes } = this.#limits;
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
      return await task(parseBody(Buffer.concat(chunks.splice(0))));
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
