/** A folder in S3-compatible storage. Its address and login come from AWS's usual variables, and from nowhere else. */
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { AwsV4Signer } from 'aws4fetch';
import { Agent, type Dispatcher, ProxyAgent } from 'undici';
import type { Dict } from '../../base/data.js';
import { codeOf, messageOf, TufguardError } from '../../base/errors.js';
import { boundedBody, collect } from '../../net/body.js';
import type { Answer } from '../../net/exchange.js';
import { proxiesFromEnvironment, proxyFor } from '../../net/settings.js';
import { exchange } from '../../net/undici.js';
import { digestOf } from '../../tuf/hashes.js';

const ATTEMPTS = 3;
const STALL_MS = 15_000;
/** A host may store the whole of a large upload before it answers. */
const UPLOAD_MS = 120_000;
const ANSWER_BYTES = 16 * 1024 * 1024;

export interface Upload {
  readonly length: number;
  /** The host refuses other bytes. */
  readonly sha256: string;
  /** Called again for each attempt. */
  chunks(): AsyncIterable<Uint8Array> | Iterable<Uint8Array>;
}

export interface Listed {
  readonly length: number;
  /** Without quotes. Most hosts give the MD5 of the bytes. */
  readonly etag: string;
}

interface Request {
  readonly method: 'GET' | 'HEAD' | 'PUT' | 'DELETE';
  /** Undefined for the bucket itself. */
  readonly key?: string;
  readonly query?: Dict<string>;
  readonly headers?: Dict<string>;
  readonly upload?: Upload;
}

export const uploadOf = (bytes: Uint8Array): Upload => ({
  length: bytes.length,
  sha256: digestOf('sha256', bytes),
  chunks: () => [bytes],
});

/** As the signature spells it, so that no host sees two spellings. */
const escaped = (text: string): string =>
  encodeURIComponent(text).replace(/[!'()*]/g, (char) => `%${char.charCodeAt(0).toString(16).toUpperCase()}`);

const ENTITIES: Dict<string> = { amp: '&', lt: '<', gt: '>', quot: '"', apos: "'" };

/** The text of an element in one of S3's flat answers. */
function element(xml: string, name: string): string | undefined {
  return new RegExp(`<${name}>([^<]*)</${name}>`)
    .exec(xml)?.[1]
    ?.replace(/&(#?)(\w+);/g, (whole, isNumber: string, text: string) =>
      isNumber ? String.fromCodePoint(Number(text.replace(/^x/, '0x'))) : (ENTITIES[text] ?? whole),
    );
}

export class Bucket {
  /** `s3://bucket/folder/`. */
  readonly url: string;
  readonly #prefix: string;
  readonly #base: URL;
  readonly #login: { accessKeyId: string; secretAccessKey: string; sessionToken?: string; region: string };
  readonly #signingKeys = new Map<string, ArrayBuffer>();
  readonly #dispatcher: Dispatcher;

  constructor(url: string, env = process.env) {
    const [, name, folder = ''] = /^s3:\/\/([a-z0-9][a-z0-9.-]{1,61}[a-z0-9])((?:\/[^/]+)*)\/?$/.exec(url) ?? [];
    if (name === undefined || /\/\.\.?(\/|$)/.test(folder)) {
      throw new TufguardError('CONFIG_URL', 'That is not the URL of a bucket.', {
        hint: 'Write it as s3://bucket/folder, and name a host other than AWS in AWS_ENDPOINT_URL.',
      });
    }
    this.url = `s3://${name}${folder}/`;
    this.#prefix = `${folder}/`.slice(1);
    const { AWS_ACCESS_KEY_ID: accessKeyId, AWS_SECRET_ACCESS_KEY: secretAccessKey } = env;
    if (!accessKeyId || !secretAccessKey) {
      const hint = 'Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.';
      throw new TufguardError('CONFIG_OBJECTS', `There is no login for ${this.url}.`, { hint });
    }
    const region = env.AWS_REGION || env.AWS_DEFAULT_REGION || 'us-east-1';
    this.#login = { accessKeyId, secretAccessKey, sessionToken: env.AWS_SESSION_TOKEN || undefined, region };
    const endpoint = env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL;
    // AWS's certificate does not cover a bucket with a dot as part of the host's name.
    const aws = name.includes('.') ? `s3.${region}.amazonaws.com/${name}` : `${name}.s3.${region}.amazonaws.com`;
    const base = URL.parse(endpoint ? `${endpoint.replace(/\/$/, '')}/${name}/` : `https://${aws}/`);
    if (!base || !/^https?:$/.test(base.protocol)) {
      const hint = 'Write it like https://s3.example.com.';
      throw new TufguardError('CONFIG_URL', 'AWS_ENDPOINT_URL is not the URL of a host.', { hint });
    }
    this.#base = base;
    // Without a limit on connections, since each slow reader of a download holds one.
    const uri = proxyFor(proxiesFromEnvironment(env), base);
    this.#dispatcher = uri === undefined ? new Agent() : new ProxyAgent({ uri, proxyTunnel: false });
  }

  /** Undefined if there is no such object. */
  async length(key: string): Promise<number | undefined> {
    const answer = await this.#send({ method: 'HEAD', key }, [200, 404]);
    return answer.statusCode === 200 ? Number(answer.headers['content-length']) : undefined;
  }

  /** A small object, whole. */
  async read(key: string): Promise<Buffer | undefined> {
    const answer = await this.#send({ method: 'GET', key }, [200, 404]);
    const bytes = await this.#collect(answer);
    return answer.statusCode === 200 ? bytes : undefined;
  }

  /** The bytes from `start` up to `end`. A transfer that breaks goes on where it was. */
  async *chunks(key: string, start: number, end: number): AsyncGenerator<Buffer> {
    for (let at = start, failures = 0; at < end;) {
      const headers = { range: `bytes=${at}-${end - 1}` };
      const { body, statusCode } = await this.#send({ method: 'GET', key, headers }, [at === 0 ? 200 : 206, 206, 404]);
      if (statusCode === 404) {
        body.cancel();
        throw new TufguardError('OBJECT_MISSING', `${this.url}${key} is missing.`, {
          hint: 'Restore it from a backup.',
        });
      }
      let problem: unknown = 'it is shorter than what was stored';
      try {
        for await (const chunk of body) {
          const wanted = chunk.subarray(0, end - at);
          at += wanted.length;
          yield wanted;
          if (wanted.length < chunk.length) return;
        }
      } catch (error) {
        problem = error;
      } finally {
        body.cancel();
      }
      if (at < end && ++failures === ATTEMPTS) throw this.#failed(`GET ${key}`, problem);
    }
  }

  async put(key: string, upload: Upload, headers: Dict<string> = {}): Promise<void> {
    await this.#collect(await this.#send({ method: 'PUT', key, upload, headers }, [200]));
  }

  async delete(key: string): Promise<void> {
    await this.#collect(await this.#send({ method: 'DELETE', key }, [200, 204, 404]));
  }

  async list(): Promise<Map<string, Listed>> {
    const found = new Map<string, Listed>();
    // The first version of the call, which every host has.
    for (let marker: string | undefined; ;) {
      const query = { ...(this.#prefix && { prefix: this.#prefix }), ...(marker && { marker }) };
      const xml = (await this.#collect(await this.#send({ method: 'GET', query }, [200]))).toString();
      const previous = marker;
      for (const item of xml.split('<Contents>').slice(1)) {
        marker = element(item, 'Key') ?? '';
        const etag = element(item, 'ETag')?.replaceAll('"', '') ?? '';
        found.set(marker.slice(this.#prefix.length), { length: Number(element(item, 'Size')), etag });
      }
      if (element(xml, 'IsTruncated') === 'false') return found;
      if (marker === previous) throw this.#failed('Listing', "the answer is not one of S3's");
    }
  }

  close(): Promise<void> {
    return this.#dispatcher.destroy();
  }

  #failed(what: string, cause: unknown): TufguardError {
    return new TufguardError('OBJECTS_FAILED', `${what} in ${this.url} failed: ${messageOf(cause) || codeOf(cause)}.`, {
      hint: `Check that ${this.#base.host} is up, and AWS_ENDPOINT_URL, AWS_REGION and the login's rights.`,
      cause,
    });
  }

  #collect({ body }: Answer): Promise<Buffer> {
    return collect(boundedBody(body, { url: this.url, maxBytes: ANSWER_BYTES, stallMs: STALL_MS })).catch(
      (cause: unknown) => Promise.reject(this.#failed('An answer', cause)),
    );
  }

  /** Every request here can be repeated safely. None follows a redirect, since it carries a signature. */
  async #send(request: Request, expected: readonly number[]): Promise<Answer> {
    for (let attempt = 1; ; attempt++) {
      let problem: unknown;
      let mayPass = true;
      try {
        const answer = await this.#attempt(request);
        const status = answer.statusCode;
        if (expected.includes(status)) return answer;
        const code = element(String(await this.#collect(answer)), 'Code');
        problem = `HTTP ${status}${code ? ` ${code}` : ''}`;
        mayPass = status >= 500 || status === 429 || code === 'RequestTimeout';
      } catch (error) {
        problem = error;
      }
      if (!mayPass || attempt === ATTEMPTS) throw this.#failed(`${request.method} ${request.key ?? '/'}`, problem);
      await sleep(100 * 3 ** attempt * Math.random());
    }
  }

  async #attempt({ method, key, query = {}, headers, upload }: Request): Promise<Answer> {
    const url = new URL(this.#base);
    if (key !== undefined) url.pathname += (this.#prefix + key).split('/').map(escaped).join('/');
    url.search = Object.entries(query)
      .map((pair) => pair.map(escaped).join('='))
      .join('&');
    const signed = await new AwsV4Signer({
      ...this.#login,
      service: 's3',
      cache: this.#signingKeys,
      method,
      url: url.href,
      headers: { ...headers, 'x-amz-content-sha256': (upload ?? uploadOf(Buffer.alloc(0))).sha256 },
    }).sign();
    return exchange(this.#dispatcher, {
      origin: url.origin,
      path: url.pathname + url.search,
      method,
      headers: { ...Object.fromEntries(signed.headers), ...(upload && { 'content-length': String(upload.length) }) },
      body: upload && upload.length > 0 ? Readable.from(upload.chunks(), { objectMode: false }) : undefined,
      headersTimeout: upload ? UPLOAD_MS : STALL_MS,
      bodyTimeout: STALL_MS,
    });
  }
}
