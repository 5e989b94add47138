// A static host with a fixed wait before each answer. It is a process of its own, as a real host would be.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, statSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { gzipSync } from 'node:zlib';

export async function startHost(dir, port) {
  const child = fork(fileURLToPath(import.meta.url), [dir, port]);
  await once(child, 'message');
  return {
    url: `http://127.0.0.1:${port}/`,
    /** Sets the wait, and returns the number of requests since the last call. */
    async reset(latency) {
      child.send(latency);
      return (await once(child, 'message'))[0];
    },
    close: () => child.kill(),
  };
}

function serve(dir, port) {
  let latency = 0;
  let requests = 0;
  const files = new Map();
  const load = (path) => {
    const file = [join(dir, path), join(dir, path, 'index.json')].find((name) =>
      statSync(name, { throwIfNoEntry: false })?.isFile(),
    );
    const body = file && readFileSync(file);
    return body && { body, etag: `"${statSync(file).mtimeMs}"`, gzip: file.endsWith('.json') && gzipSync(body) };
  };
  const answer = (request, response) => {
    const path = join('/', decodeURIComponent(request.url));
    if (!files.has(path) || path.endsWith('/timestamp.json')) files.set(path, load(path));
    const { body, etag, gzip } = files.get(path) ?? {};
    if (!body) return response.writeHead(404).end();
    if (request.headers['if-none-match'] === etag) return response.writeHead(304, { etag }).end();
    const encoded = gzip && /gzip/.test(request.headers['accept-encoding']);
    const headers = {
      etag,
      // As the public registry does for its indexes and archives.
      ...(!path.startsWith('/-/') && { 'cache-control': gzip ? 'public, max-age=300' : 'public, max-age=31557600' }),
      'content-type': gzip ? 'application/json' : 'application/octet-stream',
      ...(encoded && { 'content-encoding': 'gzip' }),
    };
    response
      .writeHead(200, { ...headers, 'content-length': (encoded ? gzip : body).length })
      .end(encoded ? gzip : body);
  };
  createServer({ keepAliveTimeout: 60_000 }, (request, response) => {
    requests++;
    if (latency === 0) answer(request, response);
    else setTimeout(answer, latency, request, response);
  }).listen(port, '127.0.0.1', () => process.send('ready'));
  process.on('disconnect', () => process.exit());
  process.on('message', (ms) => {
    process.send(requests);
    [latency, requests] = [ms, 0];
  });
}

if (process.argv[1] === fileURLToPath(import.meta.url)) serve(process.argv[2], Number(process.argv[3]));
