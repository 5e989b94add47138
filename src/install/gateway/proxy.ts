import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { type Duplex, pipeline } from 'node:stream';
import type { SecureContext } from 'node:tls';
import { isName, plainUrl } from '../../base/npm/names.js';
import type { FetchGate, PackageId } from '../../guard/npm/fetch-gate.js';
import { tunnel } from '../../net/pools.js';
import { basicAuthorization } from '../../net/settings.js';
import { issueCertificates } from './certificate.js';
import { isSecret, newSecret } from './secret.js';
import { createGateway, forward, listen, sendArchive, sendIndex } from './serve.js';

export interface Proxy {
  /** With the secret as its password. */
  readonly url: string;
  /** The authority that the manager must trust, in PEM. */
  readonly ca: string;
  /** The origins that it looks into. */
  readonly origins: readonly string[];
  close(): void;
}

/** Is told of each request before it is answered. */
export interface Watcher {
  index(name: string): Promise<void>;
  archive(id: PackageId): Promise<void>;
  /** Returns whether the manager is being ended. It then gets no answer, on which it might go on meanwhile. */
  refusedArchive(): boolean;
  /** For an origin that the gateway does not look into. */
  mayTunnel(origin: string): boolean;
}

/** The gateway as an HTTP proxy, for a manager that cannot be hooked. The manager keeps its URLs, so its lockfile does. */
export async function startProxy(gate: FetchGate, otherOrigins: Iterable<string>, watcher: Watcher): Promise<Proxy> {
  const secret = newSecret();
  const isOurs = (request: IncomingMessage): boolean =>
    isSecret(request.headers['proxy-authorization'], basicAuthorization('tufguard', secret));
  const filtersAll = gate.guard.policy.hasDenials();
  const routes = gate.router
    .scopes()
    .map((scope) => gate.router.routeScope(scope))
    .filter(({ repository }) => repository ?? filtersAll);
  const registries = [...new Set(routes.flatMap(({ hosts }) => hosts))].sort((a, b) => b.length - a.length);
  const origins = new Set([...registries.map((registry) => new URL(registry).origin), ...otherOrigins]);
  const { ca, ...identity } = issueCertificates([
    'tufguard.invalid',
    ...new Set([...origins].map((origin) => new URL(origin).hostname)),
  ]);
  let secureContext: SecureContext | undefined;
  /** The origin that each decrypted connection was opened for. */
  const decrypted = new WeakMap<Socket, string>();

  async function answer(url: URL, request: IncomingMessage, response: ServerResponse): Promise<void> {
    if (request.method !== 'GET') return forward(gate, url, request, response);
    const id = gate.identify(url.href) ?? gate.identify(url.origin + url.pathname);
    if (id && gate.handles(id.name)) {
      await watcher.archive(id);
      return sendArchive(gate, id, response).catch((error) => {
        if (response.headersSent || !watcher.refusedArchive()) throw error;
      });
    }
    const path = plainUrl(url.origin + url.pathname);
    const names = registries
      .map(plainUrl)
      .flatMap((base) => (path.startsWith(base) ? path.slice(base.length).replace(/\/$/, '') : []));
    // A tarball in a registry's top folder is a URL dependency, which the lock gate judges.
    const name = names.find(
      (candidate) => isName(candidate) && !/\.t(ar\.)?gz$/.test(candidate) && gate.handles(candidate),
    );
    if (name === undefined) return forward(gate, url, request, response);
    await watcher.index(name);
    return sendIndex(gate, name, response);
  }

  const server = createGateway(async (request, response) => {
    const origin = decrypted.get(request.socket);
    if (origin !== undefined) return answer(new URL(request.url ?? '', origin), request, response);
    if (isOurs(request)) return answer(new URL(request.url ?? ''), request, response);
    response.writeHead(407, { 'proxy-authenticate': 'Basic realm="tufguard"' }).end();
  });
  const tunnels = new Set<Duplex>();
  server.on('connect', (request: IncomingMessage, socket: Socket, head: Buffer) => {
    tunnels.add(socket.on('error', () => undefined).on('close', () => tunnels.delete(socket)));
    const url = URL.parse(`https://${request.url}`);
    if (!url || !isOurs(request)) {
      return void socket.end(
        'HTTP/1.1 407 Proxy Authentication Required\r\nProxy-Authenticate: Basic realm="tufguard"\r\nContent-Length: 0\r\nConnection: close\r\n\r\n',
      );
    }
    const established = (): void => {
      socket.write('HTTP/1.1 200 Connection Established\r\n\r\n');
      if (head.length > 0) socket.unshift(head);
    };
    if (origins.has(url.origin)) {
      established();
      const { createSecureContext, TLSSocket } = process.getBuiltinModule('node:tls');
      secureContext ??= createSecureContext(identity);
      const inner = new TLSSocket(socket, { isServer: true, secureContext, ALPNProtocols: ['http/1.1'] });
      decrypted.set(inner, url.origin);
      return void server.emit('connection', inner);
    }
    const refuse = (): void => void socket.end('HTTP/1.1 502 Bad Gateway\r\nContent-Length: 0\r\n\r\n');
    // A plain-HTTP registry reached through a tunnel would pass us unseen.
    if (origins.has(new URL(`http://${request.url}`).origin) || !watcher.mayTunnel(url.origin)) return refuse();
    tunnel(gate.guard.http.settings, url).then((upstream) => {
      established();
      pipeline(socket, upstream, socket, () => undefined);
    }, refuse);
  });

  const port = await listen(server);
  return {
    url: `http://tufguard:${secret}@127.0.0.1:${port}`,
    ca,
    origins: [...origins],
    close() {
      server.close().closeAllConnections();
      for (const socket of tunnels) socket.destroy();
    },
  };
}
