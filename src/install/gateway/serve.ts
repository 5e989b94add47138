import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { pipeline } from 'node:stream/promises';
import type { Dict } from '../../base/data.js';
import { asTufguardError } from '../../base/errors.js';
import type { Packument } from '../../base/npm/packument.js';
import { errorLines } from '../../base/terminal.js';
import type { FetchGate, PackageId } from '../../guard/npm/fetch-gate.js';

// What both kinds of gateway answer with. They decide nothing: every byte of a package comes from the fetch gate.

export type Handler = (request: IncomingMessage, response: ServerResponse) => Promise<void>;

export function sendJson(response: ServerResponse, status: number, value: unknown): void {
  const body = Buffer.from(JSON.stringify(value));
  const headers = { 'content-type': 'application/json', 'content-length': body.length };
  response.writeHead(status, headers).end(body);
}

export async function sendIndex(
  gate: FetchGate,
  name: string,
  response: ServerResponse,
  adapt: (index: Packument) => Packument = (index) => index,
): Promise<void> {
  const index = await gate.index(name);
  if (index) sendJson(response, 200, adapt(index));
  else sendJson(response, 404, { error: `tufguard: no index of ${name}` });
}

export async function sendArchive(gate: FetchGate, id: PackageId, response: ServerResponse): Promise<void> {
  const archive = await gate.archive(id);
  response.writeHead(200, { 'content-type': 'application/octet-stream', 'content-length': archive.length });
  await archive.sendTo(response);
}

const HOP_BY_HOP = /^(connection|keep-alive|proxy-.*|te|trailer|transfer-encoding|upgrade|host|expect)$/;
const endToEnd = (headers: Dict<string | string[] | undefined>): Record<string, string | string[] | undefined> =>
  Object.fromEntries(Object.entries(headers).filter(([name]) => !HOP_BY_HOP.test(name)));

/** Passes on a request that is not for a protected index or archive, such as an audit. */
export async function forward(
  gate: FetchGate,
  url: URL,
  request: IncomingMessage,
  response: ServerResponse,
  credentials?: Dict<string>,
): Promise<void> {
  if (gate.guard.http.settings.offline) return sendJson(response, 502, { error: 'tufguard: this install is offline' });
  const method = request.method ?? 'GET';
  const answer = await gate.guard.http.exchange(url, {
    method,
    headers: { ...endToEnd(request.headers), ...credentials },
    body: (request.headers['content-length'] ?? request.headers['transfer-encoding']) ? request : undefined,
    waitMs: 300_000,
  });
  response.writeHead(answer.statusCode, endToEnd(answer.headers));
  await pipeline(answer.body, response).finally(() => answer.body.cancel());
}

export function createGateway(handler: Handler): Server {
  // Managers reuse idle connections without noticing that they were closed.
  return createServer({ keepAliveTimeout: 0, requestTimeout: 0 }, (request, response) => {
    handler(request, response).catch((cause) => {
      const error = asTufguardError(cause);
      // Managers do not retry a 403. A failure that is not a refusal is the upstream host's.
      const status = error.subject === undefined ? 502 : 403;
      if (response.headersSent) response.destroy();
      else sendJson(response, status, { error: errorLines(error)[0] });
    });
  });
}

/** Listens on loopback only, on `port` if that is free. */
export async function listen(server: Server, port = 0): Promise<number> {
  try {
    await new Promise<void>((resolve, reject) => server.once('error', reject).listen(port, '127.0.0.1', resolve));
  } catch (error) {
    if (port === 0) throw error;
    return listen(server);
  }
  return (server.address() as AddressInfo).port;
}
