// A relay on loopback that holds what a client sends for a fixed time, as a distant server would seem to.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/** Set `port` to that of the server behind it. `requests` counts those that went through. */
export async function startLink(ms) {
  const link = { port: 0, requests: 0 };
  const relay = createServer({ noDelay: true }, (client) => {
    const server = connect({ host: '127.0.0.1', port: link.port, noDelay: true });
    client.on('data', (chunk) => {
      if (/^(GET|POST) /.test(chunk.toString('latin1', 0, 5))) link.requests++;
      setTimeout(() => server.write(chunk), ms);
    });
    server.pipe(client);
    client.on('close', () => server.destroy()).on('error', () => undefined);
    server.on('error', () => client.destroy());
  });
  await once(relay.listen(0, '127.0.0.1').unref(), 'listening');
  return Object.assign(link, { url: `http://127.0.0.1:${relay.address().port}/` });
}
