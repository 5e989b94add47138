import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, request as forward } from 'node:http';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { networkOf } from '../../dist/net/composer-network.js';
import { hostSettings } from '../../dist/net/settings.js';
import { needs, run, succeeded, tempDir, which } from '../support/process.js';
import { Project, Registry, withComposer } from './support.js';

describe("Composer's network settings apply to metadata", withComposer, () => {
  async function start(t, options) {
    const registry = await Registry.start(options);
    t.after(() => registry.host.close());
    await registry.add('acme/lib', '1.0.0');
    const project = Project.create({ require: { 'acme/lib': '*' } });
    await project.protect(registry);
    return { registry, project };
  }

  test('auth.json and cafile', needs('openssl', which('openssl')), async (t) => {
    const dir = tempDir('tls');
    const [key, cert] = ['key.pem', 'cert.pem'].map((name) => join(dir, name));
    const subject = ['-subj', '/CN=test', '-addext', 'subjectAltName=IP:127.0.0.1', '-keyout', key, '-out', cert];
    succeeded(
      await run('openssl', [
        'req',
        '-x509',
        '-newkey',
        'ec',
        '-pkeyopt',
        'ec_paramgen_curve:P-256',
        '-nodes',
        ...subject,
      ]),
    );
    const { registry, project } = await start(t, { tls: { key: readFileSync(key), cert: readFileSync(cert) } });
    registry.host.route(/./, (request, response, next) =>
      request.headers.authorization === `Basic ${btoa('me:secret')}` ? next() : response.writeHead(401).end(),
    );

    await project.refuses(['update'], /UNREACHABLE[^]*certificate/);
    project.edit('composer.json', ({ config }) => (config.cafile = cert));
    await project.refuses(['update'], /UNAUTHORIZED/);
    const auth = JSON.stringify(
      { 'http-basic': { [new URL(registry.url).host]: { username: 'me', password: 'secret' } } },
      null,
      '\t',
    );
    project.write({ 'auth.json': auth.replaceAll('\n', '\r\n') });
    assert.match(succeeded(await project.composer(['update'])).stderr, /1 package verified/);
    // Composer itself refuses a byte order mark.
    assert.equal(
      (
        await project
          .clone()
          .write({ 'auth.json': `\ufeff${auth}` })
          .check()
      ).verified,
      1,
    );
  });

  test('http_proxy, and secure-http', async (t) => {
    const { registry, project } = await start(t);
    const seen = [];
    const proxy = createServer((request, response) => {
      if (!request.url.startsWith(registry.url)) return void response.writeHead(502).end();
      seen.push(request.url);
      forward(request.url, (answer) => answer.pipe(response.writeHead(answer.statusCode, answer.headers))).end();
    }).listen(0, '127.0.0.1');
    await once(proxy, 'listening');
    t.after(() => proxy.close().closeAllConnections());

    succeeded(await project.composer(['update'], { http_proxy: `http://127.0.0.1:${proxy.address().port}` }));
    assert.ok(seen.includes(`${registry.url}metadata/timestamp.json`));
    assert.equal(seen.length, registry.host.requests.length);
    await project
      .edit('composer.json', ({ config }) => delete config['secure-http'])
      .refuses(['update'], /does not allow connections/);
  });
});

test('each kind of credential becomes the header that Composer would send, to its host alone', () => {
  const layers = [
    { bearer: { 'a.example': 'old' }, 'http-basic': { 'b.example:8443': { username: 'u', password: 'p' } } },
    {
      bearer: { 'a.example': 'new' },
      'gitlab-token': { 'c.example': 't' },
      'custom-headers': { 'd.example': ['X-Key: k'] },
    },
  ];
  const repositories = [
    { type: 'composer', url: 'https://e.example/r', options: { http: { header: ['X-Repo: r'] } } },
    { type: 'composer', url: 'https://u:p@f.example' },
  ];
  const settings = networkOf(
    { dir: '.', layers, repositories },
    { logins: { 'g.example': { username: 'u', password: 'p' } } },
  );
  const basic = { authorization: `Basic ${btoa('u:p')}` };
  const expected = {
    'a.example': { authorization: 'Bearer new' },
    'b.example:8443': basic,
    'b.example': undefined,
    'c.example': { 'private-token': 't' },
    'd.example': { 'x-key': 'k' },
    'e.example': { 'x-repo': 'r' },
    'f.example': basic,
    'g.example': basic,
  };
  for (const [host, headers] of Object.entries(expected))
    assert.deepEqual(hostSettings(settings, new URL(`https://${host}/metadata/timestamp.json`)).headers, headers, host);
});
