import { once } from 'node:events';
import { createReadStream, statSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';

/** Hosts a folder on loopback, as any static web server would. */
export async function hostFolder(dir, port = 0) {
  const server = createServer((request, response) => {
    try {
      const file = join(dir, join('/', decodeURIComponent(request.url)));
      if (statSync(file).isFile()) return createReadStream(file).pipe(response);
    } catch {
      // Missing, or badly encoded.
    }
    response.writeHead(404).end();
  });
  await once(server.listen(port, '127.0.0.1'), 'listening');
  return server;
}
