/** One request and its answer, with no retry, redirect or limit on size. */
import { Agent, type AgentOptions, type IncomingMessage, request as send } from 'node:http';
import type { Readable } from 'node:stream';
import type { ConnectionOptions } from 'node:tls';
import type { Dict } from '../base/data.js';
import { codeOf } from '../base/errors.js';

export interface Request {
  readonly method: string;
  readonly headers: Dict<string | string[] | undefined>;
  readonly body?: string | Readable;
  /** How long the host may take to begin its answer. */
  readonly waitMs: number;
}

/** A body that is read once. */
export interface Body extends AsyncIterable<Buffer> {
  /** Ends the transfer if it is still running. A reader gets the reason. */
  cancel(reason?: Error): void;
}

export interface Answer {
  readonly statusCode: number;
  readonly headers: Dict<string | string[] | undefined>;
  readonly body: Body;
}

/** The connections to one origin. */
export interface Pool {
  exchange(url: URL, request: Request): Promise<Answer>;
  /** Also ends the requests that are open or waiting. */
  destroy(): Promise<void> | void;
}

export const CONNECTIONS_PER_HOST = 64;
export const CANCELLED = new Error('The transfer was cancelled.');
const CONNECT_MS = 10_000;
/** Less than the five seconds after which most servers close an idle connection. */
const IDLE_MS = 4000;

function bodyOf(response: IncomingMessage): Body {
  let failure: Error | undefined;
  // The reader meets the error, whenever it comes to read.
  response.on('error', () => undefined);
  return {
    async *[Symbol.asyncIterator]() {
      try {
        yield* response as AsyncIterable<Buffer>;
      } catch (error) {
        throw failure ?? error;
      }
      if (failure) throw failure;
    },
    cancel(reason = CANCELLED) {
      if (response.readableEnded) return;
      failure ??= reason;
      // One that has arrived whole leaves its connection fit for the next request.
      if (response.complete && response.readableLength === 0) response.resume();
      else response.destroy();
    },
  };
}

/** Without a proxy, Node's own client serves. It starts in a third of undici's time, which counts in a warm install. */
export async function directPool(tls: ConnectionOptions | undefined): Promise<Pool> {
  const options: AgentOptions = { keepAlive: true, maxSockets: CONNECTIONS_PER_HOST, timeout: IDLE_MS };
  const agent = tls ? new (await import('node:https')).Agent({ ...tls, ...options }) : new Agent(options);
  const open = new Set<(reason: Error) => void>();

  const exchange = (url: URL, { method, headers, body, waitMs }: Request): Promise<Answer> =>
    new Promise((resolve, reject) => {
      // A login in the URL is the caller's to send.
      const request = send(url.origin, { agent, method, headers, path: url.pathname + url.search });
      let isSettled = false;
      let timer: NodeJS.Timeout | undefined;
      const settle = (): void => {
        clearTimeout(timer);
        [isSettled, timer] = [true, undefined];
      };
      // The reason is not given to the socket, where nothing may be listening any more.
      const end = (reason: Error): void => (settle(), reject(reason), void request.destroy());
      const allow = (ms: number): void => {
        clearTimeout(timer);
        const late = (): void =>
          end(Object.assign(new Error(`Timeout: no answer within ${ms} ms`), { code: 'ETIMEDOUT' }));
        if (!isSettled) timer = setTimeout(late, ms);
      };
      open.add(end);
      request.on('close', () => open.delete(end));
      request.on('socket', (socket) => {
        allow(socket.connecting ? Math.min(CONNECT_MS, waitMs) : waitMs);
        if (socket.connecting) socket.once('connect', () => allow(waitMs));
      });
      request.on('error', (error) => {
        // The host closed a kept connection just as we used it.
        if (!isSettled && request.reusedSocket && codeOf(error) === 'ECONNRESET' && method === 'GET' && !body)
          resolve(exchange(url, { method, headers, waitMs }));
        end(error);
      });
      request.on('upgrade', (_, socket) => (socket.destroy(), end(new Error('The host changed the protocol.'))));
      request.on('response', (response) => {
        settle();
        resolve({ statusCode: response.statusCode ?? 0, headers: response.headers, body: bodyOf(response) });
      });
      if (typeof body !== 'object') return void request.end(body);
      // Node would send the body of a DELETE with no framing at all.
      if (!request.hasHeader('content-length')) request.setHeader('transfer-encoding', 'chunked');
      body.on('data', () => timer?.refresh()).on('error', end);
      body.pipe(request);
    });

  return {
    exchange,
    destroy() {
      for (const end of open) end(CANCELLED);
      agent.destroy();
    },
  };
}
