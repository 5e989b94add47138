import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { AwsClient } from 'aws4fetch';
import { TOOLS } from '../support/managers.js';
import { tempDir } from '../support/process.js';

/** TEST_S3=http://key:secret@127.0.0.1:port names another server on this machine, such as radosgw. */
async function startHost(t) {
  if (process.env.TEST_S3) return new URL(process.env.TEST_S3);
  const S3rver = createRequire(import.meta.url)(join(TOOLS, 's3rver'));
  const server = new S3rver({ address: '127.0.0.1', port: 0, silent: true, directory: tempDir('s3') });
  const { port } = await server.run();
  t.after(() => server.httpServer.close().closeAllConnections());
  return new URL(`http://S3RVER:S3RVER@127.0.0.1:${port}`);
}

/**
 * An empty bucket behind a relay. `fault(request)` may give a status to answer with, `cut` to break an answer midway,
 * or a promise to wait for. `log` has the requests that reached the host.
 */
export async function startBucket(t) {
  const host = await startHost(t);
  const name = `test-${process.pid}-${Date.now()}`;
  const client = new AwsClient({
    accessKeyId: host.username,
    secretAccessKey: host.password,
    service: 's3',
    region: 'us-east-1',
    retries: 0,
  });
  const bucket = {
    url: `s3://${name}/npm`,
    log: [],
    fault: () => undefined,
    /** Past the relay, and below the folder. */
    fetch: (key, options) => client.fetch(`${host.origin}/${name}/npm/${key}`, options),
  };
  await client.fetch(`${host.origin}/${name}`, { method: 'PUT' });
  const relay = createServer(async (asked, answer) => {
    const { method, url: path, headers } = asked;
    const key = decodeURIComponent(path).slice(`/${name}/npm/`.length);
    const fault = await bucket.fault({ method, key });
    if (typeof fault === 'number') return asked.resume().on('end', () => answer.writeHead(fault).end());
    bucket.log.push(`${method} ${key}`);
    const passed = request({ host: host.hostname, port: host.port, method, path, headers }, (response) => {
      answer.writeHead(response.statusCode, response.headers).on('close', () => passed.destroy());
      if (fault !== 'cut') return response.pipe(answer);
      response.once('data', (chunk) => answer.write(chunk.subarray(0, 1000), () => answer.destroy()));
    });
    asked.pipe(passed).on('error', () => answer.destroy());
  });
  await once(relay.listen(0, '127.0.0.1'), 'listening');
  t.after(() => relay.close().closeAllConnections());
  bucket.env = {
    AWS_ENDPOINT_URL: `http://127.0.0.1:${relay.address().port}`,
    AWS_ACCESS_KEY_ID: host.username,
    AWS_SECRET_ACCESS_KEY: host.password,
  };
  return bucket;
}
