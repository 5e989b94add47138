/** The socket, with its certificates and its limits on time. */
import { createPrivateKey, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import * as http from 'node:http';
import * as https from 'node:https';
import type { AddressInfo } from 'node:net';
import { createSecureContext, type SecureContextOptions } from 'node:tls';
import { messageOf, TufguardError } from '../base/errors.js';
import { readText } from '../base/text.js';
import { isProtectedUrl, type ServerConfig } from './config.js';
import { log, logFailure } from './log.js';

const HEADERS_MS = 10_000;
/** Longer than the minute for which load balancers commonly keep a connection. */
const KEEP_ALIVE_MS = 65_000;

function readTls(tls: NonNullable<ServerConfig['tls']>): SecureContextOptions & { cert: string } {
  const pem = (file: string): string => {
    const text = readText(file);
    if (text?.includes('-----BEGIN ')) return text;
    throw new Error(`${file} is missing, or is not PEM`);
  };
  try {
    const options = { cert: pem(tls.cert), key: pem(tls.key), ca: tls.clientCa && pem(tls.clientCa) };
    createSecureContext(options);
    if (!new X509Certificate(options.cert).checkPrivateKey(createPrivateKey(options.key))) {
      throw new Error(`${tls.key} is not the key of ${tls.cert}`);
    }
    return options;
  } catch (cause) {
    const hint = 'Give a certificate and its unencrypted key as tls.cert and tls.key.';
    throw new TufguardError('CONFIG_INVALID', `TLS cannot be set up: ${messageOf(cause)}.`, { hint, cause });
  }
}

/** What can change while it listens. Reading them may fail, and applying them cannot. */
export function settingsOf({ tls, limits }: ServerConfig): {
  readonly certificateExpires: number | undefined;
  apply(listener: http.Server): void;
} {
  const identity = tls && readTls(tls);
  return {
    certificateExpires: identity && Date.parse(new X509Certificate(identity.cert).validTo),
    apply(listener) {
      if (identity && listener instanceof https.Server) listener.setSecureContext(identity);
      listener.requestTimeout = limits.requestSeconds * 1000;
      listener.headersTimeout = Math.min(HEADERS_MS, listener.requestTimeout);
      listener.maxConnections = limits.connections;
      // Also ends a download that its client has stopped reading.
      listener.timeout = listener.requestTimeout + HEADERS_MS;
    },
  };
}

export function createListener({ tls, limits }: ServerConfig): http.Server {
  const options = { keepAliveTimeout: KEEP_ALIVE_MS, connectionsCheckingInterval: 1000 };
  if (!tls) return http.createServer(options);
  const mutual = tls.clientCa && { requestCert: true, rejectUnauthorized: true };
  const handshakeTimeout = Math.min(HEADERS_MS, limits.requestSeconds * 1000);
  return https.createServer({ ...options, ...mutual, handshakeTimeout });
}

/** Throws if a setting changed that only a new process can take on. */
export function checkReloadable(running: ServerConfig, next: ServerConfig): void {
  const fixed = ({ host, port, database, tls, limits }: ServerConfig): [string, unknown][] =>
    Object.entries({
      listen: `${host} ${port}`,
      database,
      tls: tls && tls.clientCa !== undefined,
      'limits.cacheBytes': limits.cacheBytes,
    });
  const before = new Map(fixed(running));
  const [changed] = fixed(next).find(([name, value]) => before.get(name) !== value) ?? [];
  if (changed === undefined) return;
  const hint = 'Nothing was reloaded. Restart the server.';
  throw new TufguardError('CONFIG_INVALID', `"${changed}" cannot change like this while the server runs.`, { hint });
}

export async function listen(listener: http.Server, { host, port, tls, behindProxy }: ServerConfig): Promise<void> {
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
