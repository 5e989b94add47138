import { once } from 'node:events';
import * as http from 'node:http';
import * as https from 'node:https';
import type { AddressInfo } from 'node:net';
import { messageOf, TufguardError } from '../base/errors.js';
import { readText } from '../base/text.js';
import type { PassphraseSource } from '../signing/signer.js';
import { Cache } from './cache.js';
import { isProtectedUrl, type ServerConfig } from './config.js';
import { log, logFailure } from './log.js';
import { Metrics } from './metrics.js';
import { Router } from './router.js';
import { Site } from './site.js';
import { openStorage } from './storage.js';

const HEADERS_MS = 10_000;
/** Longer than the minute for which load balancers commonly keep a connection. */
const KEEP_ALIVE_MS = 65_000;

export interface RunningServer {
  /** Answers the requests under way, and then lets go of everything. */
  close(): Promise<void>;
}

function createListener({ tls, limits }: ServerConfig): http.Server {
  const requestTimeout = limits.requestSeconds * 1000;
  const headersTimeout = Math.min(HEADERS_MS, requestTimeout);
  const options = {
    requestTimeout,
    headersTimeout,
    keepAliveTimeout: KEEP_ALIVE_MS,
    connectionsCheckingInterval: 1000,
  };
  if (!tls) return http.createServer(options);
  const pem = (file: string): string => {
    const text = readText(file);
    if (text?.includes('-----BEGIN ')) return text;
    throw new Error(`${file} is missing, or is not PEM`);
  };
  try {
    const mutual = tls.clientCa && { ca: pem(tls.clientCa), requestCert: true, rejectUnauthorized: true };
    const identity = { cert: pem(tls.cert), key: pem(tls.key) };
    return https.createServer({ ...options, ...identity, ...mutual, handshakeTimeout: headersTimeout });
  } catch (cause) {
    const hint = 'Give a certificate and its unencrypted key as tls.cert and tls.key.';
    throw new TufguardError('CONFIG_INVALID', `TLS cannot be set up: ${messageOf(cause)}.`, { hint, cause });
  }
}

async function listen(listener: http.Server, { host, port, tls, behindProxy }: ServerConfig): Promise<void> {
  try {
    await once(listener.listen({ host, port, backlog: 4096 }), 'listening');
  } catch (cause) {
    const hint = 'Choose another address with --listen.';
    throw new TufguardError('LISTEN_FAILED', `The server cannot listen: ${messageOf(cause)}.`, { hint, cause });
  }
  listener.on('error', (error) => logFailure('listener-failed', error));
  const bound = (listener.address() as AddressInfo).port;
  const url = `${tls ? 'https' : 'http'}://${host.includes(':') ? `[${host}]` : host}:${bound}/`;
  if (!isProtectedUrl(new URL(url)) && !behindProxy) {
    log('warn', 'no-tls', { hint: 'Tokens cross the network in the clear. Set tls, or put a TLS proxy in front.' });
  }
  log('info', 'listening', { url });
}

export async function startServer(
  config: ServerConfig,
  passphraseOf: (repository: string) => PassphraseSource,
): Promise<RunningServer> {
  const { limits } = config;
  const listener = createListener(config);
  const services = { cache: new Cache(limits.cacheBytes), metrics: new Metrics() };
  const sites: Site[] = [];
  const release = (): Promise<unknown> => Promise.all(sites.map((site) => site.close()));
  const router = new Router(config, sites, services.metrics);
  listener.maxConnections = limits.connections;
  // Also ends a download that its client has stopped reading.
  listener.timeout = limits.requestSeconds * 1000 + HEADERS_MS;
  listener.on('request', (request, response) => {
    router.handle(request, response).catch((error: unknown) => {
      logFailure('request', error);
      response.destroy();
    });
  });
  try {
    for (const entry of config.sites) {
      const storage = await openStorage(entry.dir, config.database, entry.name);
      const site = new Site(entry, storage, passphraseOf(entry.name), services);
      sites.push(site);
      await site.start();
    }
    await listen(listener, config);
  } catch (error) {
    await release();
    throw error;
  }
  return {
    async close() {
      log('info', 'stopping');
      router.closing = true;
      const idle = setInterval(() => listener.closeIdleConnections(), 100);
      const deadline = setTimeout(() => listener.closeAllConnections(), limits.shutdownSeconds * 1000);
      await once(listener.close(), 'close');
      clearInterval(idle);
      clearTimeout(deadline);
      await release();
      log('info', 'stopped');
    },
  };
}
