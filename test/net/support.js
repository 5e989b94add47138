import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { Http } from '../../dist/net/http.js';
import { needs, tempDir, which } from '../support/process.js';

export const WITH_OPENSSL = needs('openssl', which('openssl'));

export async function get(url, settings, options) {
  const http = new Http({ retries: 0, ...settings });
  try {
    return String(await http.bytes(url, { maxBytes: 1000, ...options }));
  } finally {
    await http.close();
  }
}

/** A throwaway self-signed certificate, which is also its own authority. */
export function certificate(names = 'IP:127.0.0.1') {
  const cwd = tempDir('tls');
  const args = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -subj /CN=test';
  execFileSync('openssl', [...args.split(' '), '-addext', `subjectAltName=${names}`], { cwd, stdio: 'pipe' });
  return { key: readFileSync(join(cwd, 'key'), 'utf8'), cert: readFileSync(join(cwd, 'cert'), 'utf8') };
}

/** A forward proxy to one test host. With `login` it wants that user and password. */
export async function proxyTo(t, host, login) {
  const { hostname, port } = new URL(host.url);
  const seen = [];
  const sockets = new Set();
  const admits = ({ method, url, headers }) => {
    seen.push({ method, url, headers });
    return !login || headers['proxy-authorization'] === `Basic ${Buffer.from(login).toString('base64')}`;
  };
  const server = createServer((incoming, response) => {
    if (!admits(incoming)) return response.writeHead(407).end();
    const options = { hostname, port, path: new URL(incoming.url).pathname, headers: incoming.headers, agent: false };
    request(options, (answer) => answer.pipe(response.writeHead(answer.statusCode, answer.headers))).end();
  });
  server.on('connection', (socket) => sockets.add(socket.on('error', () => {})));
  server.on('connect', (incoming, socket) => {
    if (!admits(incoming)) return socket.end('HTTP/1.1 407 Proxy Authentication Required\r\n\r\n');
    const upstream = connect(port, hostname, () => socket.write('HTTP/1.1 200 OK\r\n\r\n'));
    sockets.add(upstream.on('error', () => {}));
    socket.pipe(upstream).pipe(socket);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return { address: `127.0.0.1:${server.address().port}`, seen };
}

export const status = (code, headers) => (_, response) => response.writeHead(code, headers).end();
export const answer = (body, headers) => (_, response) => response.writeHead(200, headers).end(body);
