import { setTimeout as sleep } from 'node:timers/promises';
import { Agent, type Dispatcher, ProxyAgent } from 'undici';
import { type Dict, memo } from '../base/data.js';
import { codeOf, messageOf, TufguardError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { redact } from '../base/urls.js';
import { boundedBody, collect } from './body.js';
import { hostSettings, type NetworkSettings, proxyFor } from './settings.js';

export interface RequestOptions {
  readonly maxBytes: number;
  readonly headers?: Dict<string>;
  /** A URL on the same origin whose credentials apply, for archives that lie outside their registry's path. */
  readonly registry?: string;
  /** Leave a Content-Encoding as it is. */
  readonly raw?: boolean;
  /** A web page is a valid answer. By default it is taken for a login or error page. */
  readonly html?: boolean;
}

export interface ResponseInfo {
  readonly encoding: string | undefined;
}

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

const CONNECTIONS_PER_HOST = 64;
const PASSING = /^(ECONN|EPIPE|ETIMEDOUT|EAI_AGAIN|E(NET|HOST)UNREACH|UND_ERR_(SOCKET|\w+_TIMEOUT|RES_CONTENT))/;

function header(response: Dispatcher.ResponseData, name: string): string | undefined {
  const value = response.headers[name];
  return Array.isArray(value) ? value[0] : value;
}

function statusError(url: string, response: Dispatcher.ResponseData): Error {
  const status = response.statusCode;
  const message = `${url} answered with HTTP ${status}.`;
  if (status === 403 || status === 404) {
    const hint = "Check the URL and your access to it. If both are right, tell the repository's owner.";
    return new TufguardError('NOT_FOUND', message, { hint });
  }
  if (status === 401 || status === 407) {
    const hint = `Check the credentials that your package manager has for ${status === 401 ? 'this host' : 'the proxy'}.`;
    return new TufguardError('UNAUTHORIZED', message, { hint });
  }
  const failure = new TufguardError('HTTP_STATUS', message, { hint: "Try again later, or tell the host's owner." });
  if (status < 500 && status !== 408 && status !== 429) return failure;
  const after = header(response, 'retry-after') ?? '';
  const afterMs = /^\d+$/.test(after) ? Number(after) * 1000 : Date.parse(after) - Date.now();
  return afterMs > LIMITS.retryAfterMs ? failure : new Transient(failure, afterMs > 0 ? afterMs : undefined);
}

function networkError(url: string, cause: unknown): unknown {
  // Ours, or the consumer's own trouble with a file.
  if (cause instanceof TufguardError || cause instanceof Transient) return cause;
  if (['open', 'write', 'mkdtemp'].includes((cause as NodeJS.ErrnoException).syscall ?? '')) return cause;
  const code = codeOf(cause) ?? '';
  if (/^(Z_|ERR__ERROR_)/.test(code)) {
    const hint = "Tell the host's owner.";
    return new TufguardError('BAD_ENCODING', `${url} does not match its Content-Encoding.`, { hint, cause });
  }
  const hint = /CERT|SELF_SIGNED|UNABLE_TO_/.test(code)
    ? "If the host uses a private CA or wants a client certificate, set that in your package manager's configuration."
    : 'Check your connection and proxy settings. To install from cached metadata, use --offline.';
  const failure = new TufguardError('UNREACHABLE', `${url} cannot be fetched: ${messageOf(cause) || code}`, {
    hint,
    cause,
  });
  return PASSING.test(code) ? new Transient(failure) : failure;
}

/** All outgoing HTTP: a manager's credentials, proxies and authorities, with retries and limits on size and time. */
export class Http {
  readonly settings: NetworkSettings;
  readonly #dispatchers = new Map<string, Dispatcher>();
  readonly #closed = new AbortController();

  constructor(settings: NetworkSettings) {
    this.settings = settings;
  }

  bytes(url: string, options: RequestOptions): Promise<Buffer> {
    return this.download(url, options, collect);
  }

  /** Hands the body to `consume`, which starts afresh if the transfer is retried. */
  async download<T>(
    url: string,
    options: RequestOptions,
    consume: (body: AsyncIterable<Buffer>, info: ResponseInfo) => Promise<T>,
  ): Promise<T> {
    const shown = redact(url);
    if (this.settings.offline) {
      const hint = 'Install once with the network, so that it is cached.';
      throw new TufguardError('OFFLINE', `${shown} is needed, but this install is offline.`, { hint });
    }
    for (let attempt = 0; ; attempt++) {
      try {
        const response = await this.#follow(new URL(url), options);
        const encoding = header(response, 'content-encoding')?.toLowerCase();
        const html = header(response, 'content-type')?.startsWith('text/html') ?? false;
        const stallMs = this.settings.stallMs ?? LIMITS.stallMs;
        const limits = {
          url: shown,
          maxBytes: options.maxBytes,
          stallMs,
          encoding: options.raw ? undefined : encoding,
        };
        const body = boundedBody(response.body, limits);
        return await consume(html && !options.html ? refuseWebPage(body, shown) : body, { encoding });
      } catch (cause) {
        const error = networkError(shown, cause);
        if (!(error instanceof Transient)) throw error;
        if (attempt >= (this.settings.retries ?? 2) || this.#closed.signal.aborted) throw error.failure;
        const backoff = Math.min(200 * 3 ** attempt, 10_000) * (1 + Math.random() / 2);
        await sleep(error.afterMs ?? backoff);
      }
    }
  }

  /** The connection pool for a URL, with its proxy and TLS settings, and without its credentials. */
  dispatcher(url: URL): Dispatcher {
    const { settings } = this;
    const { ca = settings.ca, cert = settings.cert, key = settings.key, passphrase } = hostSettings(settings, url);
    const proxy = proxyFor(settings, url);
    return memo(this.#dispatchers, [url.origin, proxy, cert, ca?.[0]?.length].join(' '), () => {
      const trust = { ca: ca && [...ca], rejectUnauthorized: settings.strictSsl ?? true };
      const tls = { ...trust, cert, key, passphrase };
      const pool = { connections: CONNECTIONS_PER_HOST, headersTimeout: settings.stallMs ?? LIMITS.stallMs };
      return proxy === undefined
        ? new Agent({ ...pool, connect: tls })
        : new ProxyAgent({ ...pool, uri: proxy, requestTls: tls, proxyTls: trust, proxyTunnel: false });
    });
  }

  /** Ends open requests, prefetches among them, so that the process can exit. */
  async close(): Promise<void> {
    this.#closed.abort();
    await Promise.all([...this.#dispatchers.values()].map((dispatcher) => dispatcher.destroy()));
  }

  async #follow(first: URL, options: RequestOptions): Promise<Dispatcher.ResponseData> {
    const registry = options.registry === undefined ? undefined : new URL(options.registry);
    let credentials =
      hostSettings(this.settings, first).headers ??
      (registry?.origin === first.origin ? hostSettings(this.settings, registry).headers : undefined);
    let url = first;
    for (let hop = 0; hop <= LIMITS.redirects; hop++) {
      this.#closed.signal.throwIfAborted();
      if (url.origin !== first.origin) credentials = undefined;
      const response = await this.dispatcher(url).request({
        origin: url.origin,
        path: url.pathname + url.search,
        method: 'GET',
        headers: { 'user-agent': 'tufguard', 'accept-encoding': 'gzip', ...options.headers, ...credentials },
      });
      if (response.statusCode === 200) return response;
      void response.body.dump().catch(() => undefined);
      const location = [301, 302, 303, 307, 308].includes(response.statusCode) && header(response, 'location');
      const next = location ? URL.parse(location, url.href) : null;
      if (next?.protocol !== 'https:' && next?.protocol !== 'http:') throw statusError(redact(url.href), response);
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
