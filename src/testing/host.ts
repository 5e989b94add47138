import { once } from 'node:events';
import { createServer, type IncomingHttpHeaders, type IncomingMessage, type ServerResponse } from 'node:http';
import { createServer as createSecureServer, type ServerOptions } from 'node:https';
import type { AddressInfo } from 'node:net';
import { unescape } from 'node:querystring';
import { setTimeout as sleep } from 'node:timers/promises';
import { own } from '../base/data.js';
import { messageOf, TufguardError } from '../base/errors.js';
import { type Fault, FAULTS } from './faults.js';
import type { TestRepository } from './repository.js';

export interface HostOptions {
  /** `-/tuf/` by default; Composer's is `metadata/`. */
  readonly metadataPath?: string;
  /** Serves HTTPS. Takes `key`, `cert` and the other options of `https.createServer`. */
  readonly tls?: ServerOptions;
  readonly latencyMs?: number;
}

export interface LoggedRequest {
  readonly method: string;
  /** As sent. */
  readonly url: string;
  /** Decoded, without the leading slash and the query. Routes and faults are matched against this. */
  readonly path: string;
  readonly headers: IncomingHttpHeaders;
}

/** Answers a request, or calls `next` for the answer that it would have had without this route. */
export type Handler = (request: IncomingMessage, response: ServerResponse, next: () => void) => unknown;

export interface TestHost {
  /** Ends in a slash. */
  readonly url: string;
  readonly metadataUrl: string;
  readonly requests: LoggedRequest[];
  /** The wait before each answer. */
  latencyMs: number;
  /** Serves unsigned content, or runs a handler, ahead of the repository and earlier routes. Returns its undoing. */
  route(path: string | RegExp, answer: Uint8Array | string | Handler): () => void;
  /** Mishandles matching files, `times` times or for good. Returns its undoing. */
  fault(path: string | RegExp, fault: Fault, times?: number): () => void;
  close(): Promise<void>;
}

/** Things that apply to some paths, the latest first. */
class ByPath<T> {
  readonly #entries = new Set<{ pattern: string | RegExp; value: T }>();

  add(pattern: string | RegExp, value: T): () => void {
    const entry = { pattern: typeof pattern === 'string' ? pattern.replace(/^\//, '') : pattern, value };
    this.#entries.add(entry);
    return () => void this.#entries.delete(entry);
  }

  matching(path: string): T[] {
    return [...this.#entries]
      .filter(({ pattern }) => (typeof pattern === 'string' ? pattern === path : path.search(pattern) >= 0))
      .map(({ value }) => value)
      .reverse();
  }
}

/** Serves whatever the repository has published at the time of each request, on a free port of 127.0.0.1. */
export async function serve(repository?: TestRepository, options: HostOptions = {}): Promise<TestHost> {
  const metadataPath = `${options.metadataPath ?? '-/tuf/'}/`.replace(/\/+$/, '/').replace(/^\//, '');
  const routes = new ByPath<Uint8Array | string | Handler>();
  const faults = new ByPath<{ send: (typeof FAULTS)[Fault]; times: number }>();

  function published(path: string): Buffer | undefined {
    const { metadata, targets } = repository?.published ?? {};
    return (path.startsWith(metadataPath) && metadata?.get(path.slice(metadataPath.length))) || targets?.get(path);
  }

  function send(path: string, response: ServerResponse, bytes: Buffer | undefined): void {
    const isJson = !bytes || /^\s*[{[]/.test(bytes.toString('latin1', 0, 16));
    response.setHeader('content-type', isJson ? 'application/json' : 'application/octet-stream');
    if (!bytes) return void response.writeHead(404).end('{"error":"not found"}');
    const fault = faults.matching(path).find(({ times }) => times > 0);
    if (!fault) return void response.end(bytes);
    fault.times--;
    fault.send(response, bytes);
  }

  async function answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { method = 'GET', url = '/', headers } = request;
    const path = unescape(url.replace(/^\/|\?.*/gs, ''));
    host.requests.push({ method, url, path, headers });
    if (host.latencyMs > 0) await sleep(host.latencyMs);
    for (const route of routes.matching(path)) {
      if (typeof route !== 'function') return send(path, response, Buffer.from(route));
      await new Promise<void>((next, fail) => void Promise.resolve(route(request, response, next)).catch(fail));
    }
    send(path, response, published(path));
  }

  const server = options.tls ? createSecureServer(options.tls) : createServer();
  server.on('request', (request: IncomingMessage, response: ServerResponse) => {
    answer(request, response).catch((error) => {
      if (response.headersSent) response.destroy();
      else response.writeHead(500).end(messageOf(error));
    });
  });
  // Closing an idle connection would race with a client that is about to use it again.
  server.keepAliveTimeout = 600_000;
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const url = `${options.tls ? 'https' : 'http'}://127.0.0.1:${(server.address() as AddressInfo).port}/`;
  const host: TestHost = {
    url,
    metadataUrl: url + metadataPath,
    requests: [],
    latencyMs: options.latencyMs ?? 0,
    route: (path, content) => routes.add(path, content),
    fault(path, fault, times = Infinity) {
      const send = own(FAULTS, fault);
      if (!send) throw new TufguardError('USAGE', `"${fault}" is not a fault.`, { hint: 'See docs/testing.md.' });
      return faults.add(path, { send, times });
    },
    close: () =>
      new Promise((resolve) => {
        server.close(() => resolve());
        server.closeAllConnections();
      }),
  };
  return host;
}
