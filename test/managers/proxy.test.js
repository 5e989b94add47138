import assert from 'node:assert/strict';
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { request } from 'node:http';
import { createServer, connect } from 'node:tls';
import { test } from 'node:test';
import { issueCertificates } from '../../dist/install/gateway/certificate.js';
import { succeeded } from '../support/process.js';
import { World } from '../support/world.js';

function through(proxy, method, path, headers) {
  return new Promise((resolve, reject) => {
    const answered = (response) => (response.socket.destroy(), resolve(response.statusCode));
    request({ host: '127.0.0.1', port: proxy.port, method, path, headers }, answered)
      .on('connect', answered)
      .on('error', reject)
      .end();
  });
}

for (const signal of ['SIGINT', 'SIGKILL']) {
  test(`the proxy serves only those who know its secret, and is gone after ${signal}`, async (t) => {
    const world = await World.start(t, 'deno');
    const script = "console.log(Deno.env.get('ALL_PROXY')); await Deno.stdin.read(new Uint8Array(1));";
    const app = await world.app({ dependencies: {} }, { files: { 'wait.js': script } });
    const running = app.run(['run', '--allow-env', '--node-modules-dir=auto', 'wait.js'], { input: null });
    const proxy = new URL((await once(running.child.stdout, 'data'))[0].trim());
    const index = `${world.registry.url}top`;
    const login = (password) => ({ 'proxy-authorization': `Basic ${btoa(`tufguard:${password}`)}` });
    assert.equal(proxy.hostname, '127.0.0.1');
    assert.equal(await through(proxy, 'GET', index, login(proxy.password)), 200);
    assert.equal(await through(proxy, 'GET', index, login('guess')), 407);
    assert.equal(await through(proxy, 'GET', index), 407);
    assert.equal(await through(proxy, 'CONNECT', new URL(index).host), 407);
    assert.equal(
      await through(proxy, 'CONNECT', new URL(index).host, login(proxy.password)),
      502,
      'no tunnel past the gate',
    );

    running.child.kill(signal);
    await once(running.child, 'exit');
    running.child.stdin.destroy();
    await assert.rejects(through(proxy, 'GET', index, login(proxy.password)), { code: 'ECONNREFUSED' });
  });
}

test("the wrapper passes on the manager's exit code", async (t) => {
  const world = await World.start(t, 'deno');
  const app = await world.app({ dependencies: {} });
  assert.equal((await app.run(['eval', 'Deno.exit(7)'])).code, 7);
  succeeded(await app.run(['eval', '1']));
});

test("the proxy's certificate is good for its hosts and no others", async (t) => {
  const { ca, ...identity } = issueCertificates(['npm.example.com', '127.0.0.1', '[::1]']);
  const server = createServer(identity, (socket) => socket.end());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close());
  const visit = (servername) =>
    once(connect({ host: '127.0.0.1', port: server.address().port, ca, servername }).resume(), 'secureConnect');
  await visit('npm.example.com');
  await visit(undefined);
  await assert.rejects(visit('bank.example.com'), { code: 'ERR_TLS_CERT_ALTNAME_INVALID' });
  assert.equal(new X509Certificate(identity.cert).checkIP('::1'), '::1');
});
