/** Requests by undici: to a bucket, and through the user's proxy. An install loads this only if it has a proxy. */
import type { Duplex } from 'node:stream';
import type { ConnectionOptions } from 'node:tls';
import { setFlagsFromString } from 'node:v8';
import { Client, type Dispatcher, ProxyAgent } from 'undici';
import { type Answer, type Body, CANCELLED, CONNECTIONS_PER_HOST, type Pool } from './exchange.js';
import { authorizationIn } from './settings.js';

const QUEUED_BYTES = 256 * 1024;

/** One request. An install makes a thousand small ones, for which undici's streams would double the processor time. */
export function exchange(dispatcher: Dispatcher, request: Dispatcher.DispatchOptions): Promise<Answer> {
  const queue: Buffer[] = [];
  let queued = 0;
  let ended = false;
  let failure: Error | undefined;
  let wake: (() => void) | undefined;
  let transfer: Dispatcher.DispatchController | undefined;

  const body: Body = {
    async *[Symbol.asyncIterator]() {
      for (;;) {
        if (failure) throw failure;
        const chunk = queue.shift();
        if (chunk) {
          queued -= chunk.length;
          yield chunk;
        } else if (ended) return;
        else {
          await new Promise<void>((resolve) => {
            wake = resolve;
            if (transfer?.paused) transfer.resume();
          });
        }
      }
    },
    cancel(reason = CANCELLED) {
      failure ??= reason;
      if (!ended) transfer?.abort(reason);
      wake?.();
    },
  };

  return new Promise((resolve, reject) => {
    dispatcher.dispatch(request, {
      onRequestStart(controller) {
        transfer = controller;
      },
      onResponseStart(_controller, statusCode, headers) {
        if (statusCode >= 200) resolve({ statusCode, headers, body });
      },
      onResponseData(controller, chunk) {
        queue.push(chunk);
        if ((queued += chunk.length) > QUEUED_BYTES) controller.pause();
        wake?.();
      },
      onResponseEnd() {
        ended = true;
        wake?.();
      },
      onResponseError(_controller, error) {
        ended = true;
        failure ??= error;
        reject(error);
        wake?.();
      },
    });
  });
}

let isParserMade = false;

/** undici parses HTTP in WebAssembly. V8 would spend longer optimising that after one answer than an install can save. */
function unoptimised(first: Promise<Answer>): Promise<Answer> {
  if (isParserMade) return first;
  isParserMade = true;
  setFlagsFromString('--liftoff-only');
  // Yarn 4's own work is in WebAssembly too, and kept code is valid only under the flags that it started with.
  return first.finally(() => setFlagsFromString('--no-liftoff-only'));
}

export function proxiedPool(uri: string, requestTls: ConnectionOptions, proxyTls: ConnectionOptions): Pool {
  const agent = new ProxyAgent({ connections: CONNECTIONS_PER_HOST, uri, requestTls, proxyTls, proxyTunnel: false });
  return {
    exchange: ({ origin, pathname, search }, { method, headers, body, waitMs }) =>
      unoptimised(exchange(agent, { origin, path: pathname + search, method, headers, body, headersTimeout: waitMs })),
    destroy: () => agent.destroy(),
  };
}

/** A raw connection to `path`, a host and port. */
export async function tunnelThrough(proxy: URL, path: string, connect: ConnectionOptions): Promise<Duplex> {
  const login = authorizationIn(proxy);
  const client = new Client(proxy.origin, { connect });
  const { statusCode, socket } = await client.connect({
    path,
    headers: { host: path, ...(login && { 'proxy-authorization': login }) },
  });
  void client.close();
  if (statusCode === 200) return socket;
  socket.destroy();
  throw new Error(`The proxy answered with HTTP ${statusCode}.`);
}
