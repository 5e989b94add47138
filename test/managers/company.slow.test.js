// A real Verdaccio over HTTPS with a private CA and a token, behind a proxy with a login, with metadata on a second host.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { Agent, request } from 'undici';
import { issueCertificates } from '../../dist/install/gateway/certificate.js';
import { certificate, WITH_OPENSSL } from '../net/support.js';
import { TOOLS } from '../support/managers.js';
import { isolatedEnv, run, succeeded, tempDir, writeFiles } from '../support/process.js';
import { archivePath, Registry } from '../support/registry.js';
import { integrityOf } from '../support/tarball.js';
import { App, EVIL, managerIds, World } from '../support/world.js';

// Only the proxy knows these names, so nothing works around it.
const REGISTRY = 'https://npm.corp.test/';
const METADATA = 'https://tuf.corp.test/-/tuf/';

async function listening(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server.address().port;
}

async function startVerdaccio(dir, ca, cleanups) {
  const probe = createServer();
  const port = await listening(probe);
  await new Promise((resolve) => probe.close(resolve));
  const rights = { access: '$authenticated', publish: '$authenticated', unpublish: '$authenticated' };
  const config = {
    storage: './storage',
    auth: { htpasswd: { file: './htpasswd', algorithm: 'sha1' } },
    packages: { '**': rights },
    web: { enable: false },
    https: { key: join(dir, 'key.pem'), cert: join(dir, 'cert.pem'), ca: join(dir, 'ca.pem') },
    log: { type: 'stdout', level: 'error' },
  };
  writeFiles(dir, { 'config.yaml': config });
  const args = [
    join(TOOLS, 'verdaccio/bin/verdaccio'),
    '--config',
    join(dir, 'config.yaml'),
    '--listen',
    `https://127.0.0.1:${port}`,
  ];
  const { child } = run(process.execPath, args, {
    env: isolatedEnv(dir, { VERDACCIO_PUBLIC_URL: REGISTRY }),
    timeout: 900_000,
  });
  cleanups.push(() => child.kill());
  const dispatcher = new Agent({ connect: { ca } });
  const put = async (path, body, token) => {
    const headers = { 'content-type': 'application/json', ...(token && { authorization: `Bearer ${token}` }) };
    return (
      await request(`https://127.0.0.1:${port}/${path}`, {
        dispatcher,
        method: 'PUT',
        headers,
        body: JSON.stringify(body),
      })
    ).body.json();
  };
  for (let attempt = 0; ; attempt++) {
    try {
      return {
        port,
        put,
        ...(await put('-/user/org.couchdb.user:ci', { name: 'ci', password: 'throwaway-password' })),
      };
    } catch (error) {
      if (attempt > 300) throw error;
      await sleep(200);
    }
  }
}

describe('a company network', () => {
  const cleanups = [];
  const dir = tempDir('company');
  let signer, verdaccio, proxyUrl;

  before(async () => {
    const { ca, ...tls } = issueCertificates(['npm.corp.test', 'tuf.corp.test', '127.0.0.1']);
    writeFiles(dir, { 'ca.pem': ca, 'cert.pem': tls.cert, 'key.pem': tls.key });
    signer = await Registry.start({ after: (cleanup) => cleanups.push(cleanup) }, { tls });
    verdaccio = await startVerdaccio(dir, ca, cleanups);
    for (const manifest of [
      { name: '@acme/leaf', version: '1.0.0' },
      { name: 'top', version: '1.0.0', dependencies: { '@acme/leaf': '1.0.0' } },
    ]) {
      const { name } = manifest;
      const bytes = signer.add(manifest);
      const dist = {
        ...signer.index(name).versions['1.0.0'].dist,
        tarball: REGISTRY + archivePath(name, '1.0.0'),
        integrity: integrityOf(bytes),
      };
      const _attachments = {
        [archivePath(name, '1.0.0').split('/').pop()]: { data: bytes.toString('base64'), length: bytes.length },
      };
      const body = {
        name,
        'dist-tags': { latest: '1.0.0' },
        versions: { '1.0.0': { ...manifest, dist } },
        _attachments,
      };
      assert.ok((await verdaccio.put(encodeURIComponent(name), body, verdaccio.token)).success);
    }

    const ports = { 'npm.corp.test:443': verdaccio.port, 'tuf.corp.test:443': Number(new URL(signer.url).port) };
    const proxy = createServer((_, response) => response.writeHead(403).end()).on(
      'connect',
      ({ url, headers }, socket) => {
        socket.on('error', () => {});
        if (headers['proxy-authorization'] !== `Basic ${btoa('staff:door')}` || !ports[url])
          return socket.end('HTTP/1.1 407 No\r\n\r\n');
        const upstream = connect(
          ports[url],
          '127.0.0.1',
          () => (socket.write('HTTP/1.1 200 OK\r\n\r\n'), socket.pipe(upstream).pipe(socket)),
        );
        upstream.on('error', () => socket.destroy());
        cleanups.push(() => socket.destroy());
      },
    );
    proxyUrl = `http://staff:door@127.0.0.1:${await listening(proxy)}`;
    cleanups.push(() => proxy.close());
  });
  after(() => Promise.all(cleanups.map((cleanup) => cleanup())));

  /** Each manager gets its CA, token and proxy the way that its own documentation has it. */
  async function employee(id) {
    const ca = join(dir, 'ca.pem');
    const app = App.create(
      id,
      { default: REGISTRY },
      { name: `app-${id}`, private: undefined, license: 'MIT', dependencies: { top: '1.0.0', '@acme/leaf': '1.0.0' } },
    );
    Object.assign(app.env, { CORP_TOKEN: verdaccio.token }, id === 'deno' && { DENO_CERT: ca });
    if (id === 'yarn4')
      app.edit(
        '.yarnrc.yml',
        (text) =>
          `${text}npmAlwaysAuth: true\nnpmAuthToken: "\${CORP_TOKEN}"\nhttpsCaFilePath: ${ca}\nhttpsProxy: ${proxyUrl}\n`,
      );
    else
      writeFiles(app.home, {
        '.npmrc': `//npm.corp.test/:_authToken=\${CORP_TOKEN}\nalways-auth=true\ncafile=${ca}\n`,
      });
    if (id !== 'yarn4') app.env.HTTPS_PROXY = proxyUrl;
    return app.protect({ url: REGISTRY, repo: signer.repo }, '--metadata-url', METADATA);
  }

  for (const id of managerIds()) {
    test(`${id}: installs, refuses what Verdaccio's storage was changed to, and still publishes`, async () => {
      const app = await employee(id);
      const { output } = succeeded(await app.run());
      assert.equal(app.installed('@acme/leaf'), 'honest @acme/leaf@1.0.0');
      assert.match(output, /2 packages verified/);
      assert.ok(!output.includes(verdaccio.token) && !app.lockfile.includes('127.0.0.1'));
      assert.ok(
        signer.host.requests.every(({ headers }) => !headers.authorization),
        'the token stays with its host',
      );

      const stored = join(dir, 'storage/@acme/leaf/leaf-1.0.0.tgz');
      const honest = readFileSync(stored);
      writeFileSync(stored, new World().evilArchive());
      const victim = Object.assign(app.clone(), { isProtected: true });
      victim.env = { ...app.env, ...victim.env };
      if (id !== 'yarn4') writeFiles(victim.home, { '.npmrc': readFileSync(join(app.home, '.npmrc')) });
      const result = await victim.run(app.manager.frozen).finally(() => writeFileSync(stored, honest));
      assert.match(result.output, /refused @acme\/leaf@1.0.0 \(ARCHIVE_MISMATCH\)/);
      assert.notEqual(victim.installed('@acme/leaf'), EVIL);

      if (id === 'deno') return;
      // With or without tufguard, some managers ignore cafile when they publish through a proxy.
      Object.assign(app.env, { NODE_EXTRA_CA_CERTS: join(dir, 'ca.pem'), npm_config_cafile: join(dir, 'ca.pem') });
      const prefix = id === 'yarn4' ? ['npm'] : [];
      succeeded(
        await app.run([
          ...prefix,
          'publish',
          ...({ pnpm: ['--no-git-checks'] }[app.manager.name] ?? []),
          ...(id === 'yarn1' ? ['--non-interactive'] : []),
        ]),
      );
      // What was just published is not signed, and can be looked at all the same.
      assert.match(succeeded(await app.run([...prefix, 'info', `app-${id}`])).stdout, /1\.0\.0/);
    });
  }

  for (const id of managerIds('npm11')) {
    test(`${id}: login works`, async () => {
      const app = await employee(id);
      const login = app.run(['login', '--auth-type=legacy'], { input: null });
      login.child.stdout.on('data', (text) =>
        login.child.stdin.write(
          { U: 'ci\n', P: 'throwaway-password\n' }[/(U)sername|(P)assword/.exec(text)?.[0][0]] ?? '',
        ),
      );
      assert.match(succeeded(await login).output, /Logged in/);
    });
  }
});

for (const id of managerIds('npm11', 'pnpm12', 'yarn4', 'bun')) {
  test(`${id}: audit reaches the registry`, async (t) => {
    const world = await World.start(t, id);
    const app = await world.app();
    world.registry.host.route(/^-\/npm\/v1\/security\//, '{}');
    succeeded(await app.run());
    succeeded(await app.run(id === 'yarn4' ? ['npm', 'audit'] : ['audit']));
    assert.ok(world.registry.host.requests.some(({ method, path }) => method === 'POST' && path.includes('security')));
  });
}

for (const id of managerIds('npm11', 'pnpm11', 'yarn4', 'bun')) {
  test(`${id}: a client certificate and basic credentials are used`, WITH_OPENSSL, async (t) => {
    const [server, client] = [certificate(), certificate('DNS:client.test')];
    const world = await World.start(t, id, { tls: { ...server, ca: client.cert, requestCert: true } });
    world.registry.host.route(/./, (request, response, next) =>
      request.headers.authorization === `Basic ${btoa('ci:pass')}` ? next() : response.writeHead(401).end(),
    );
    const app = await world.app();
    const pems = writeFiles(tempDir('pems'), { ca: server.cert, cert: client.cert, key: client.key });
    const prefix = world.registry.url.replace('https:', '');
    const configure = (user, login) => {
      if (id === 'yarn4')
        writeFiles(user.home, {
          '.yarnrc.yml': `httpsCaFilePath: ${pems}/ca\nhttpsCertFilePath: ${pems}/cert\nhttpsKeyFilePath: ${pems}/key\nnpmAuthIdent: "${login}"\n`,
        });
      else
        writeFiles(user.home, {
          '.npmrc': `cafile=${pems}/ca\n${prefix}:certfile=${pems}/cert\n${prefix}:keyfile=${pems}/key\n${prefix}:_auth=${btoa(login)}\n`,
        });
      return user;
    };
    const stranger = configure(app.clone(), 'ci:wrong');
    world.assertRefused(stranger, await stranger.run(), 'UNAUTHORIZED');
    world.assertInstalled(app, await configure(app, 'ci:pass').run());
  });
}
