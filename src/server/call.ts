import type { IncomingMessage } from 'node:http';
import { gunzipSync } from 'node:zlib';
import type { Content } from '../publisher/asked/content.js';
import type { Identity } from './access.js';
import type { Bodies } from './limits.js';
import { badRequest, type Reply } from './respond.js';
import type { Site } from './site.js';
import type { Caller } from './writer.js';

/** A request to one repository, from someone who may read it. */
export interface Call {
  readonly request: IncomingMessage;
  readonly site: Site;
  /** The repository's URL as the client knows it, with its trailing slash. */
  readonly url: string;
  /** Decoded, and below the repository. */
  readonly path: string;
  /** The client's address. */
  readonly address: string;
  readonly bodies: Bodies;
  /** The named groups of the route's pattern. */
  readonly params: Readonly<Record<string, string | undefined>>;
  identify(): Promise<Identity>;
}

/** A request from someone who may write some packages. Which ones is checked by the writer. */
export interface WriteCall extends Call {
  readonly caller: Caller;
  readonly body: unknown;
  /** The bytes of a base64 string in the body. */
  readonly decode: (text: string) => Content;
}

export type Route = {
  /** For logs and metrics. */
  readonly name: string;
  readonly method: 'GET' | 'PUT' | 'POST' | 'DELETE';
  /** Matched against the decoded path below the repository. */
  readonly path: RegExp;
} & ({ read(call: Call): Promise<Reply> } | { write(call: WriteCall): Promise<Reply> });

export function cacheControl({ site }: Call, immutable: boolean): string {
  return `${site.config.read === 'token' ? 'private' : 'public'}, ${immutable ? 'max-age=31536000, immutable' : 'no-cache'}`;
}

const BODY_BYTES = 8 * 1024 * 1024;

/** A reader's JSON, which npm compresses. */
export function readJson({ request, bodies }: Call): Promise<unknown> {
  return bodies.withBytes(request, BODY_BYTES, (bytes) => {
    try {
      const plain = bytes[0] === 0x1f ? gunzipSync(bytes, { maxOutputLength: BODY_BYTES }) : bytes;
      return JSON.parse(plain.toString()) as unknown;
    } catch {
      throw badRequest('The body is not JSON, or is too long.');
    }
  });
}

export const queryOf = ({ request }: Call): URLSearchParams => new URLSearchParams(request.url?.replace(/^[^?]*/, ''));
