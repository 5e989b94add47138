import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Dict, inBackground, memo } from '../base/data.js';
import { codeOf, messageOf, TufguardError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { redact } from '../base/urls.js';
import { boundedBody, collect } from './body.js';
import type { Answer, Pool, Request } from './exchange.js';
import { openPool } from './pools.js';
import { authorizationIn, hostSettings, type NetworkSettings } from './settings.js';

export interface RequestOptions {
  readonly maxBytes: number;
  readonly headers?: Dict<string>;
  /** A URL on the same origin whose credentials apply, for archives that lie outside their registry's path. */
  readonly registry?: string;
  /** Ask for no Content-Encoding, and leave one that comes anyway as it is. */
  readonly raw?: boolean;
  /** A web page is a valid answer. By default it is taken for a login or error page. */
  readonly html?: boolean;
  /** The ETag of a copy that the caller has. If that is current, the answer is `unchanged` and has no body. */
  readonly etag?: string;
  /** Makes the request a POST. It must be safe to repeat. */
  readonly json?: unknown;
}

export interface ResponseInfo {
  readonly encoding: string | undefined;
  readonly unchanged: boolean;
  header(name: string): string | undefined;
}

type Consumer<T> = (body: AsyncIterable<Buffer>, info: ResponseInfo) => Promise<T>;

/** A failure that may pass. */
class Transient extends Error {
  readonly failure: TufguardError;
  readonly afterMs: number | undefined;

  constructor(failure: TufguardError, afterMs?: number) {
    super(failure.message);
    this.failure = failure;
    this.afterMs = afterMs;
  }
}

const HUNG_UP = /^(UND_ERR_SOCKET|ECONNRESET|EPIPE)$/;
const PASSING = /^(ECONN|EPIPE|ETIMEDOUT|EAI_AGAIN|E(NET|HOST)UNREACH|UND_ERR_(SOCKET|\w+_TIMEOUT|RES_CONTENT))/;

function header(response: Answer, name: string): string | undefined {
  const value = response.headers[name];
  return Array.isArray(value) ? value[0] : value;
}

function unauthorized(who: string, status: 401 | 407): TufguardError {
  const hint = `Check the credentials that your package manager has for ${status === 401 ? 'this host' : 'the proxy'}.`;
  return new TufguardError('UNAUTHORIZED', `${who} answered with HTTP ${status}.`, { hint });
}

function statusError(url: string, response: Answer): Error {
  const status = response.statusCode;
  const message = `${url} answered with HTTP ${status}.`;
  if (status === 403 || status === 404) {
    const hint = "Check the URL and your access to it. If both are right, tell the repository's owner.";
    return new TufguardError('NOT_FOUND', message, { hint });
  }
  if (status === 401 || status === 407) return unauthorized(url, status);
  const failure = new TufguardError('HTTP_STATUS', message, { hint: "Try again later, or tell the host's owner." });
  if (status < 500 && status !== 408 && status !== 429) return failure;
  const after = header(response, 'retry-after') ?? '';
  const afterMs = /^\d+$/.test(after) ? Number(after) * 1000 : Date.parse(after) - Date.now();
  return afterMs > LIMITS.retryAfterMs ? failure : new Transient(failure, afterMs > 0 ? afterMs : undefined);
}

function networkError(url: string, cause: unknown): unknown {
  if (cause instanceof TufguardError) return cause.code === 'STALLED' ? new Transient(cause) : cause;
  if (cause instanceof Transient) return cause;
  // undici has no code for this.
  if (/^Proxy .*\(407\)/.test(messageOf(cause))) return unauthorized(`The proxy for ${url}`, 407);
  const code = codeOf(cause) ?? '';
  if (/^(Z_|ERR__ERROR_)/.test(code)) {
    const hint = "Tell the host's owner.";
    return new TufguardError('BAD_ENCODING', `${url} does not match its Content-Encoding.`, { hint, cause });
  }
  // A host that wants a client certificate may just hang up.
  const mayBeTls =
    /CERT|SELF_SIGNED|UNABLE_TO_|^ERR_(OSSL|SSL)_/.test(code) || (url.startsWith('https:') && HUNG_UP.test(code));
  const hint = mayBeTls
    ? "If the host uses a private CA or wants a client certificate, set that in your package manager's configuration."
    : 'Check your connection and proxy settings.';
  const failure = new TufguardError('UNREACHABLE', `${url} cannot be fetched: ${messageOf(cause).trim() || code}`, {
    hint,
    cause,
  });
  return PASSING.test(code) ? new Transient(failure) : failure;
}

/** All outgoing HTTP: a manager's credentials, proxies and authorities, with retries and limits on size and time. */
export class Http {
  readonly settings: NetworkSettings;
  readonly #pools = new Map<string, Promise<Pool>>();
  readonly #closed = new AbortController();

  constructor(settings: NetworkSettings) {
    this.settings = settings;
    // Every request that waits to be retried listens.
    setMaxListeners(0, this.#closed.signal);
  }

  bytes(url: string, options: RequestOptions): Promise<Buffer> {
    return this.download(url, options, collect);
  }

  /** Hands the body to `consume`, which starts afresh if the transfer is retried. */
  async download<T>(url: string, options: RequestOptions, consume: Consumer<T>): Promise<T> {
    const shown = redact(url);
    if (this.settings.offline) {
      const hint = 'Install once with the network, so that it is cached.';
      throw new TufguardError('OFFLINE', `${shown} is needed, but this install is offline.`, { hint });
    }
    for (let attempt = 0; ; attempt++) {
      try {
        return await this.#attempt(url, options, consume);
      } catch (error) {
        if (!(error instanceof Transient)) throw error;
        if (attempt >= (this.settings.retries ?? 2) || this.#closed.signal.aborted) throw error.failure;
        const backoff = Math.min(200 * 3 ** attempt, 10_000) * (1 + Math.random() / 2);
        await sleep(error.afterMs ?? backoff, undefined, { signal: this.#closed.signal }).catch(() => {
          throw error.failure;
        });
      }
    }
  }

  /** One request, with the URL's proxy and TLS settings, and without its credentials. */
  async exchange(url: URL, request: Request): Promise<Answer> {
    this.#closed.signal.throwIfAborted();
    // These two decide all the settings.
    const key = `${url.origin} ${hostSettings(this.settings, url).prefix}`;
    const pool = await memo(this.#pools, key, () => openPool(this.settings, url));
    this.#closed.signal.throwIfAborted();
    return pool.exchange(url, request);
  }

  /** Ends open requests, prefetches among them, so that the process can exit. */
  async close(): Promise<void> {
    this.#closed.abort();
    await Promise.allSettled([...this.#pools.values()].map(async (pool) => (await pool).destroy()));
  }

  /** What `consume` throws by itself, such as a full disk, is passed on as it is. */
  async #attempt<T>(url: string, options: RequestOptions, consume: Consumer<T>): Promise<T> {
    const shown = redact(url);
    const explain = (cause: unknown): never => {
      throw networkError(shown, cause);
    };
    const response = await this.#follow(url, options).catch(explain);
    const unchanged = response.statusCode === 304;
    const encoding = unchanged ? undefined : header(response, 'content-encoding')?.toLowerCase();
    const info = { encoding, unchanged, header: (name: string) => header(response, name) };
    const html = /^text\/html/i.test(header(response, 'content-type') ?? '');
    const stallMs = this.settings.stallMs ?? LIMITS.stallMs;
    const limits = { url: shown, maxBytes: options.maxBytes, stallMs, encoding: options.raw ? undefined : encoding };
    async function* body(): AsyncGenerator<Buffer> {
      try {
        yield* boundedBody(response.body, limits);
      } catch (cause) {
        explain(cause);
      }
    }
    try {
      return await consume(html && !options.html ? refuseWebPage(body(), shown) : body(), info);
    } finally {
      response.body.cancel();
    }
  }

  async #follow(start: string, options: RequestOptions): Promise<Answer> {
    const first = new URL(start);
    const login = authorizationIn(first);
    const registry = options.registry === undefined ? undefined : new URL(options.registry);
    let credentials =
      (login === undefined ? hostSettings(this.settings, first).headers : { authorization: login }) ??
      (registry?.origin === first.origin ? hostSettings(this.settings, registry).headers : undefined);
    const body = options.json === undefined ? undefined : JSON.stringify(options.json);
    const headers = {
      'user-agent': 'tufguard',
      'accept-encoding': options.raw ? 'identity' : 'gzip',
      ...(options.etag !== undefined && { 'if-none-match': options.etag }),
      ...(body !== undefined && { 'content-type': 'application/json' }),
    };
    let url = first;
    for (let hop = 0; hop <= LIMITS.redirects; hop++) {
      if (url.origin !== first.origin) credentials = undefined;
      const response = await this.exchange(url, {
        waitMs: this.settings.stallMs ?? LIMITS.stallMs,
        method: body === undefined ? 'GET' : 'POST',
        body,
        headers: { ...headers, ...options.headers, ...credentials },
      });
      if (response.statusCode === 200 || (response.statusCode === 304 && options.etag !== undefined)) return response;
      // Reading a short body to its end keeps the connection.
      const unread = boundedBody(response.body, { url: '', maxBytes: 64 * 1024, stallMs: LIMITS.stallMs });
      inBackground(collect(unread).finally(() => response.body.cancel()));
      const location = [301, 302, 303, 307, 308].includes(response.statusCode) && header(response, 'location');
      const next = location ? URL.parse(location, url.href) : null;
      if (next?.protocol !== 'https:' && next?.protocol !== 'http:') throw statusError(redact(url.href), response);
      if (url.protocol === 'https:' && next.protocol === 'http:') {
        // A first root and a mirror's upstream have only TLS to vouch for them.
        const message = `${redact(url.href)} redirects to ${redact(next.href)}, which is not HTTPS.`;
        throw new TufguardError('HTTP_STATUS', message, { hint: "Tell the host's owner." });
      }
      url = next;
    }
    const message = `${redact(first.href)} redirects more than ${LIMITS.redirects} times.`;
    throw new TufguardError('LIMIT_EXCEEDED', message, { hint: "Check the URL, or tell the host's owner." });
  }
}

/** Some hosts label every file text/html, so the first bytes decide. */
async function* refuseWebPage(body: AsyncIterable<Buffer>, url: string): AsyncGenerator<Buffer> {
  const page = new TufguardError('HTML_RESPONSE', `${url} answered with a web page (HTTP 200).`, {
    hint: 'A login page or proxy may be in the way. Check the URL and your credentials.',
  });
  let first = true;
  try {
    for await (const chunk of body) {
      if (first && /^\s*</.test(chunk.toString('utf8', 0, 256))) throw page;
      first = false;
      yield chunk;
    }
  } catch (error) {
    throw first && codeOf(error) === 'TOO_LARGE' ? page : error;
  }
}
