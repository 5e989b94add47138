import type { OutgoingHttpHeaders } from 'node:http';
import { promisify } from 'node:util';
import { gzip } from 'node:zlib';
import { type Dict, own } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import type { StoredFile } from '../publisher/storage/storage.js';
import { digestOf } from '../tuf/hashes.js';

export const JSON_TYPE = 'application/json';
const WORTH_COMPRESSING = 1024;

/** A file that is streamed from the storage for each request. */
export interface Download {
  readonly file: StoredFile;
  readonly type: string;
  readonly etag: string;
}

export function downloadOf(file: StoredFile, type: string): Download {
  return { file, type, etag: digestOf('sha256', `${file.length} ${file.tag}`).slice(0, 32) };
}

/** A body, with what is worked out once for all the requests that get it. */
export class Resource {
  readonly bytes: Buffer;
  readonly type: string;
  readonly etag: string;
  readonly compressible: boolean;
  /** Set if it could be streamed instead. */
  readonly stored: { readonly etag: string; open(): Promise<Download | undefined> } | undefined;
  #gzipped: Promise<Buffer> | undefined;

  constructor(bytes: Buffer, type: string, stored?: Resource['stored']) {
    this.bytes = bytes;
    this.stored = stored;
    this.type = type;
    this.etag = digestOf('sha256', bytes).slice(0, 32);
    // An archive is never encoded: clients disagree on whether to undo that before they hash it.
    this.compressible = bytes.length >= WORTH_COMPRESSING && /^text\/|json$/.test(type);
  }

  /** The memory that it may come to hold. */
  get length(): number {
    return this.bytes.length * (this.compressible ? 2 : 1);
  }

  gzipped(): Promise<Buffer> {
    return (this.#gzipped ??= promisify(gzip)(this.bytes));
  }
}

export interface Reply {
  readonly status?: number;
  readonly resource: Resource | Download;
  /** A part of it may be asked for. */
  readonly ranges?: boolean;
  /** `no-store` by default. */
  readonly cache?: string;
  readonly headers?: OutgoingHttpHeaders;
}

export function json(value: unknown, status = 200): Reply {
  return { status, resource: new Resource(Buffer.from(JSON.stringify(value)), JSON_TYPE) };
}

export function badRequest(message: string): TufguardError {
  return new TufguardError('REQUEST_INVALID', message, { hint: 'Use a package manager or tufguard to send it.' });
}

export function notFound(what = 'This path'): TufguardError {
  return new TufguardError('NOT_FOUND', `${what} is not on this registry.`, { hint: 'Check the name and the URL.' });
}

const CODES: Dict<readonly string[]> = {
  400: ['REQUEST_INVALID', 'USAGE', 'NAME_INVALID', 'ARCHIVE_INVALID', 'FILE_INVALID', 'FORMAT_UNSUPPORTED'],
  401: ['UNAUTHORIZED'],
  403: ['FORBIDDEN', 'KEY_MISSING', 'PATH_NOT_DELEGATED', 'SIGNATURE_THRESHOLD'],
  404: ['NOT_FOUND', 'TARGET_UNKNOWN'],
  409: ['CONFLICT', 'VERSION_EXISTS', 'VERSION_REVOKED', 'VERSION_MISMATCH', 'ROLLBACK', 'ROLE_UNSIGNED'],
  413: ['TOO_LARGE'],
  422: [
    ...['METADATA_INVALID', 'METADATA_MISMATCH', 'DELEGATION_INVALID', 'ROLE_UNKNOWN', 'EXPIRED', 'LIMIT_EXCEEDED'],
    ...['CONTENT_MISMATCH', 'CONTENT_MISSING', 'HASH_UNSUPPORTED', 'INDEX_INVALID'],
  ],
  429: ['RATE_LIMITED'],
  502: ['UPSTREAM_UNREACHABLE'],
  503: [
    'BUSY',
    'DATABASE_FAILED',
    'ISSUER_UNREACHABLE',
    'PLUGIN_FAILED',
    'PKCS11_FAILED',
    'OBJECTS_FAILED',
    'SIGNER_UNAVAILABLE',
  ],
};
const HEADERS: Dict<OutgoingHttpHeaders> = {
  401: { 'www-authenticate': 'Bearer' },
  429: { 'retry-after': '60' },
  503: { 'retry-after': '2' },
};

export function failure(error: TufguardError): Reply & { status: number } {
  const status = Number(Object.keys(CODES).find((key) => CODES[key]?.includes(error.code)) ?? 500);
  // The server's own troubles name its files and hosts, so those are for its log alone.
  const hidden = { code: error.code, message: 'The server cannot do this now.', hint: 'Try again, or tell its owner.' };
  const told = status < 500 ? error.toJSON() : hidden;
  // Managers print `error`, and nothing else.
  const summary = `${told.code}: ${told.message} ${told.hint ?? ''}`.trim();
  return { ...json({ ok: false, error: summary, ...told }), status, headers: own(HEADERS, String(status)) };
}
