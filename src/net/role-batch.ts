/**
 * Many role files in one answer, from a host that offers it. This is transport only: the client verifies each file as
 * if it had come alone, and asks again singly for any that the answer lacks.
 *
 * The request is a POST of `{"files": [...]}` to `roles` below the metadata. For each file in turn, the answer has four
 * bytes of length and then the file in gzip. A length of 0 leaves it out.
 */
import { gunzipSync } from 'node:zlib';
import { LIMITS } from '../base/limits.js';
import type { Http } from './http.js';

/** On the timestamp of a host that answers such requests. */
export const BATCH_HEADER = 'tufguard-roles';
export const BATCH_PATH = 'roles';

export function packBatch(parts: readonly (Buffer | undefined)[]): Buffer {
  return Buffer.concat(
    parts.flatMap((part = Buffer.alloc(0)) => {
      const head = Buffer.alloc(4);
      head.writeUInt32BE(part.length);
      return [head, part];
    }),
  );
}

interface Waiting {
  readonly file: string;
  readonly maxBytes: number;
  readonly resolve: (bytes: Buffer | undefined) => void;
}

export class RoleBatch {
  readonly #http: Http;
  readonly #url: string;
  readonly #waiting: Waiting[] = [];
  #works = true;

  constructor(http: Http, metadataUrl: string) {
    this.#http = http;
    this.#url = metadataUrl + BATCH_PATH;
  }

  /** Joins the files that are asked for in the same turn. Undefined if this one must be fetched alone. */
  fetch(file: string, maxBytes: number): Promise<Buffer | undefined> {
    if (this.#waiting.length === 0) {
      setImmediate(() => {
        while (this.#waiting.length > 0) void this.#send(this.#waiting.splice(0, LIMITS.rolesPerBatch));
      });
    }
    return new Promise((resolve) => this.#waiting.push({ file, maxBytes, resolve }));
  }

  async #send(batch: readonly Waiting[]): Promise<void> {
    try {
      if (batch.length < 2 || !this.#works) return;
      const json = { files: batch.map(({ file }) => file) };
      let rest = await this.#http.bytes(this.#url, { maxBytes: LIMITS.batchBytes + 4 * batch.length, json });
      let room = LIMITS.metadataBytes;
      for (const { maxBytes, resolve } of batch) {
        const end = 4 + rest.readUInt32BE();
        const bytes =
          end > 4 ? gunzipSync(rest.subarray(4, end), { maxOutputLength: Math.min(maxBytes, room) }) : undefined;
        room -= bytes?.length ?? 0;
        resolve(bytes);
        rest = rest.subarray(end);
      }
    } catch {
      // A CDN in front of the host may pass no POST. Whatever else is wrong, the single requests will name it.
      this.#works = false;
    } finally {
      for (const { resolve } of batch) resolve(undefined);
    }
  }
}
