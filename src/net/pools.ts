/** Applies a manager's proxy and TLS settings. A plain request to a plain host loads no code for either. */
import type { Duplex } from 'node:stream';
import type { ConnectionOptions } from 'node:tls';
import { directPool, type Pool } from './exchange.js';
import { hostSettings, type NetworkSettings, proxyFor } from './settings.js';

async function trustOf({ strictSsl = true }: NetworkSettings, ca: NetworkSettings['ca']): Promise<ConnectionOptions> {
  return { ca: [...(ca ?? (await import('./authorities.js')).defaultAuthorities())], rejectUnauthorized: strictSsl };
}

export async function openPool(settings: NetworkSettings, url: URL): Promise<Pool> {
  const { ca = settings.ca, cert = settings.cert, key = settings.key, passphrase } = hostSettings(settings, url);
  let tls: ConnectionOptions | undefined;
  if (url.protocol === 'https:') {
    const { rejectUnauthorized, ...trust } = await trustOf(settings, ca);
    // Made once, since parsing a bundle of authorities costs more than a handshake.
    const secureContext = (await import('node:tls')).createSecureContext({ ...trust, cert, key, passphrase });
    tls = { secureContext, rejectUnauthorized: rejectUnauthorized && !settings.uncheckedHosts?.includes(url.hostname) };
  }
  const proxy = proxyFor(settings, url);
  if (proxy === undefined) return directPool(tls);
  const proxyTls = proxy.startsWith('https:') ? await trustOf(settings, ca) : {};
  return (await import('./undici.js')).proxiedPool(proxy, tls ?? {}, proxyTls);
}

/** A connection to a host that we do not look into, through the user's own proxy if there is one. */
export async function tunnel(settings: NetworkSettings, url: URL): Promise<Duplex> {
  const port = Number(url.port || 443);
  const proxy = proxyFor(settings, url);
  if (proxy !== undefined) {
    const { tunnelThrough } = await import('./undici.js');
    return tunnelThrough(new URL(proxy), `${url.hostname}:${port}`, await trustOf(settings, settings.ca));
  }
  const socket = (await import('node:net')).connect(port, url.hostname.replace(/^\[|\]$/g, ''));
  return new Promise((resolve, reject) => socket.once('error', reject).once('connect', () => resolve(socket)));
}
