import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { after, before, test } from 'node:test';
import { decodeJwt, exportJWK, generateKeyPair, SignJWT, UnsecuredJWT } from 'jose';
import { Agent, request as undiciRequest } from 'undici';
import { loadConfig } from '../../dist/server/config.js';
import { openssl } from '../signing/support.js';
import { needs, succeeded, tempDir, which, writeFiles } from '../support/process.js';
import { App } from '../support/world.js';
import { cli, freePort, pack, publish, repository, request, serve } from './support.js';

const ISSUER = 'https://ci.example';
let open, closed, server, issuer, issuers, pair, urls;
before(async () => {
  pair = await generateKeyPair('ES256');
  const jwks = { keys: [{ ...(await exportJWK(pair.publicKey)), kid: 'k' }] };
  issuer = createServer(({ url }, response) =>
    url === '/moved' ? response.writeHead(302, { location: '/' }).end() : response.end(JSON.stringify(jwks)),
  );
  await once(issuer.listen(0, '127.0.0.1'), 'listening');
  const rules = [{ claims: { project: 'acme/ui', ref: 'refs/tags/*' }, packages: ['@acme/ui-*'] }];
  const trust = (name, keys) => ({ issuer: name, audience: 'npm:127.0.0.1', jwks: keys, rules });
  issuers = [
    trust(ISSUER, `http://127.0.0.1:${issuer.address().port}/`),
    trust('from a file', join(writeFiles(tempDir(), { 'jwks.json': jwks }), 'jwks.json')),
    trust('moved', `http://127.0.0.1:${issuer.address().port}/moved`),
    trust('down', `http://127.0.0.1:${await freePort()}/`),
  ];
  [open, closed] = [await repository(), await repository()];
  server = await serve({
    repositories: { open: { repo: open.dir, issuers }, closed: { repo: closed.dir, read: 'token' } },
  });
  urls = { open: `${server.url}open/`, closed: `${server.url}closed/` };
});
after(() => (issuer.close().closeAllConnections(), server.stop()));

let names = 0;
const tryToken = async (token, name = `@acme/ui-${names++}`) => (await publish(urls.open, token, name)).status;
const signed = (claims, key = pair.privateKey, alg = 'ES256') =>
  new SignJWT(claims).setProtectedHeader({ alg, kid: 'k' }).sign(key);
const job = (claims) => ({
  iss: ISSUER,
  aud: 'npm:127.0.0.1',
  sub: 'job 7',
  exp: Math.floor(Date.now() / 1000) + 600,
  project: 'acme/ui',
  ref: 'refs/tags/v1',
  ...claims,
});

test('every write needs a token that covers its package', async () => {
  const [wide, narrow, reader] = [await open.token(), await open.token(['@acme', 'ui-*']), await open.token([])];
  for (const name of ['@acme/a', 'ui-kit']) assert.equal(await tryToken(narrow, name), 201);
  for (const name of ['@acme-evil/a', '@other/ui-kit', 'acme']) assert.equal(await tryToken(narrow, name), 403);
  assert.equal((await publish(urls.open, narrow, '@acme/b', '1.0.0', pack('victim'))).status, 400);
  await tryToken(wide, 'victim');
  const { json: index } = await request(`${urls.open}victim`);
  const writes = [
    ['PUT', '-/package/victim/dist-tags/next', '"1.0.0"'],
    ['DELETE', '-/package/victim/dist-tags/next'],
    ['PUT', 'victim', { ...index, versions: { '1.0.0': { deprecated: 'old' } } }],
    ['POST', '-/npm/v1/oidc/token/exchange/package/victim'],
    ['PUT', `victim/-rev/${index._rev}`, { ...index, versions: {} }],
    ['DELETE', `victim/-rev/${index._rev}`],
    ['DELETE', `victim/-/victim-1.0.0.tgz/-rev/${index._rev}`],
  ];
  for (const [method, path, body] of writes) {
    const statuses = [];
    for (const token of [undefined, reader, narrow, wide])
      statuses.push((await request(urls.open + path, { method, token, body })).status);
    assert.deepEqual(statuses, [401, 403, 403, method === 'POST' ? 201 : 200], `${method} ${path}`);
  }
  assert.equal(
    (await request(`${urls.open}-/tufguard/v1/roles`, { method: 'POST', token: reader, body: {} })).status,
    403,
  );
});

test('a token that is expired, forged or changed is refused', async () => {
  const token = await open.token(['@acme/*']);
  const claims = decodeJwt(token);
  const [head, , signature] = token.split('.');
  const refused = [
    await open.token(['*'], { seconds: -1 }),
    await signed(claims, (await generateKeyPair('EdDSA')).privateKey, 'EdDSA'),
    await signed(claims, new Uint8Array(32), 'HS256'),
    new UnsecuredJWT(claims).encode(),
    [head, Buffer.from(JSON.stringify({ ...claims, exp: 9e9 })).toString('base64url'), signature].join('.'),
    await signed({ ...claims, jti: '../repository' }),
    await signed({ ...claims, jti: { toString: 1 } }),
    'nonsense',
  ];
  for (const [i, bad] of refused.entries()) assert.equal(await tryToken(bad), 401, `case ${i}`);
  assert.equal(await tryToken(token), 201);
});

test('a token is created, listed and revoked while the server runs', async () => {
  const token = (...args) => cli(['token', ...args, '--repo', open.dir, '--json']);
  const made = JSON.parse(succeeded(await token('create', '--packages', '@acme', '--expires', '2h')).stdout);
  assert.equal(Date.parse(made.expires) - Date.parse(made.created), 7_200_000);
  assert.equal(await tryToken(made.token), 201);
  succeeded(await token('revoke', made.id));
  assert.match((await publish(urls.open, made.token, '@acme/late')).json.error, /revoked/);
  assert.ok(JSON.parse((await token('list')).stdout).tokens.find(({ id }) => id === made.id).revoked);
  assert.ok(!readFileSync(join(open.dir, `tokens/${made.id}.json`), 'utf8').includes('"d"'));
  assert.equal((await token('create', '--packages', 'a/b/c')).code, 2);
});

test("an issuer's token counts only with its signature, audience, time and claims", async () => {
  for (const iss of [ISSUER, 'from a file']) assert.equal(await tryToken(await signed(job({ iss }))), 201);
  const wrong = [
    { iss: 'https://other.example' },
    { aud: 'other' },
    { exp: 1 },
    { exp: undefined },
    { nbf: 9e9 },
    { sub: undefined },
    { sub: { toString: 1 } },
    { project: 'acme/ui2' },
    { ref: 'refs/heads/main' },
    { ref: undefined },
    { project: ['acme/ui'] },
  ];
  for (const claims of wrong) assert.equal(await tryToken(await signed(job(claims))), 401, JSON.stringify(claims));
  assert.equal(await tryToken(await signed(job(), (await generateKeyPair('ES256')).privateKey)), 401);
  assert.equal(await tryToken(await signed(job({ packages: ['*'] })), '@acme/core'), 403);
  for (const iss of ['down', 'moved']) assert.equal(await tryToken(await signed(job({ iss }))), 503);
});

test("npm's trusted publishing needs no stored token", async (t) => {
  // npm asks for the exchange at the top of the host, so the repository has to be served there.
  const alone = await serve({ repo: open.dir, issuers });
  t.after(() => alone.stop());
  const app = App.create('npm11', { default: alone.url }, { name: '@acme/ui-ci', private: undefined });
  succeeded(await app.plain(['publish'], { env: { GITLAB_CI: 'true', NPM_ID_TOKEN: await signed(job()) } }));
  assert.equal((await request(`${urls.open}@acme/ui-ci`)).status, 200);
});

test('repositories share nothing, and a private one shows nothing without a token', async () => {
  const [own, reader, foreign] = [await closed.token(), await closed.token([]), await open.token()];
  assert.equal((await publish(urls.closed, own, 'secret')).status, 201);
  for (const token of [foreign, await signed(job())])
    assert.equal((await publish(urls.closed, token, '@acme/ui-x')).status, 401);
  for (const path of [
    '',
    'secret',
    'secret/-/secret-1.0.0.tgz',
    '-/tuf/1.root.json',
    '-/package/secret/dist-tags',
    '-/tufguard/v1/repository.json',
  ]) {
    const allowed = await request(urls.closed + path, { token: reader });
    assert.equal(allowed.status, 200, path);
    assert.match(allowed.headers.get('cache-control'), /^(private|no-store)/);
    for (const token of [undefined, foreign])
      assert.equal((await request(urls.closed + path, { token })).status, 401, path);
  }
  for (const path of ['secret', 'secret/-/secret-1.0.0.tgz'])
    assert.equal((await request(urls.open + path)).status, 404);
  const basic = { authorization: `Basic ${btoa(`anyone:${reader}`)}` };
  assert.equal((await request(urls.closed, { headers: basic })).status, 200);
  const metrics = async (token) => (await request(`${server.url}-/metrics`, { token })).bytes.toString();
  assert.doesNotMatch(await metrics(), /repository="closed"/);
  assert.match(await metrics(reader), /repository="closed"/);
});

test("TLS, and mutual TLS that admits only the authority's clients", needs('openssl', which('openssl')), async (t) => {
  const dir = tempDir('tls');
  const make = (name, ...args) => {
    const [key, cert] = [join(dir, `${name}.key`), join(dir, `${name}.crt`)];
    const curve = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256'];
    openssl('req', '-x509', '-nodes', '-subj', `/CN=${name}`, ...curve, '-keyout', key, '-out', cert, ...args);
    return { key, cert };
  };
  const ca = make('ca');
  const issued = ['-CA', ca.cert, '-CAkey', ca.key, '-addext', 'subjectAltName=IP:127.0.0.1'];
  const [host, member, stranger] = [make('host', ...issued), make('member', ...issued), make('stranger')];
  const get = async (url, { key, cert } = {}) => {
    const connect = { ca: readFileSync(ca.cert), ...(key && { key: readFileSync(key), cert: readFileSync(cert) }) };
    return (await undiciRequest(url, { dispatcher: new Agent({ connect }), reset: true })).body.text();
  };
  const [plain, mutual] = await Promise.all(
    [{}, { clientCa: ca.cert }].map((more) => serve({ repo: open.dir, tls: { ...host, ...more } })),
  );
  t.after(() => Promise.all([plain.stop(), mutual.stop()]));
  assert.match(await get(plain.url), /tufguard protect https:\/\/127/);
  assert.match(await get(mutual.url, member), /tufguard protect/);
  for (const client of [undefined, stranger]) await assert.rejects(get(mutual.url, client));
});

test('settings come from flags, then variables, then the file', () => {
  const dir = writeFiles(tempDir(), {
    'a.yaml': 'repo: here\nlisten: "[::1]:1"\nurl: ${TUFGUARD_TEST_UNSET:-https://a.example}',
  });
  const config = join(dir, 'a.yaml');
  const address = ({ host, port }) => `${host} ${port}`;
  assert.equal(address(loadConfig({ repo: '.' }, {})), '127.0.0.1 4880');
  assert.equal(address(loadConfig({ config }, {})), '::1 1');
  assert.equal(address(loadConfig({ config }, { TUFGUARD_LISTEN: ':2' })), '127.0.0.1 2');
  assert.equal(address(loadConfig({ config, listen: 'localhost:3' }, { TUFGUARD_LISTEN: ':2' })), 'localhost 3');
  const { sites, url } = loadConfig({}, { TUFGUARD_SERVER_CONFIG: config });
  assert.deepEqual([sites[0].dir, url], [join(dir, 'here'), 'https://a.example/']);
});

test('a mistake in the settings is named', () => {
  const trusting = (jwks, claims) => ({
    issuers: [{ issuer: 'a', audience: 'b', jwks, rules: [{ claims, packages: ['*'] }] }],
  });
  for (const [settings, message] of [
    [{ raed: 'token' }, /"raed" is not known/],
    [{ version: 2 }, /newer tufguard/],
    [{ limits: { bodyBytes: '1mb' } }, /"limits.bodyBytes" is wrong/],
    [{ tls: { cert: 'a' } }, /"tls.key" is missing/],
    [{ listen: 'everywhere' }, /not an address/],
    [{ database: '${TUFGUARD_TEST_UNSET}' }, /TUFGUARD_TEST_UNSET is not set/],
    [{ repositories: { a: { repo: 'b' } } }, /either/],
    [trusting('keys.json', {}), /narrow down/],
    [trusting('keys.json', { sub: '*' }), /narrow down/],
    [trusting('keys.json', { sub: '?*' }), /narrow down/],
    [trusting('keys.json', { iss: 'a', aud: 'b' }), /narrow down/],
    [{ issuers: [issuers[0], issuers[0]] }, /each issuer once/],
    [trusting('http://ci.example/keys', { sub: 'a' }), /https URL/],
  ]) {
    const config = join(writeFiles(tempDir(), { 'a.json': { repo: '.', ...settings } }), 'a.json');
    assert.throws(() => loadConfig({ config }, {}), { code: 'CONFIG_INVALID', message });
  }
});
