import { once } from 'node:events';
import { createServer, request } from 'node:http';

/**
 * A host in front of a server, as a CDN or an HTTP proxy is: whatever host a request names, it goes to `target`.
 * While `front.archive` is set, those bytes are sent for each path that matches `swapped`.
 */
export async function startFront(target, swapped) {
  const server = createServer((incoming, response) => {
    const path = incoming.url.replace(/^http:\/\/[^/]+/, '');
    if (front.archive && swapped.test(path)) return response.end(front.archive);
    const outgoing = request(target, { path, method: incoming.method, headers: incoming.headers }, (answer) =>
      answer.pipe(response.writeHead(answer.statusCode, answer.headers)),
    );
    incoming.pipe(outgoing.on('error', () => response.destroy()));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const front = {
    url: `http://127.0.0.1:${server.address().port}/`,
    close: () => server.close().closeAllConnections(),
  };
  return front;
}
