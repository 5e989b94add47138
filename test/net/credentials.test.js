import assert from 'node:assert/strict';
import { X509Certificate } from 'node:crypto';
import { test } from 'node:test';
import { inspect } from 'node:util';
import { TestRepository } from 'tufguard/testing';
import { normalizeRegistry } from '../../dist/base/urls.js';
import { Http } from '../../dist/net/http.js';
import { networkFromNpmrc, npmrcFromArguments, readPem } from '../../dist/net/npmrc.js';
import {
  basicAuthorization,
  hostSettings,
  prefixOf,
  proxiesFromEnvironment,
  proxyFor,
} from '../../dist/net/settings.js';
import { tempDir, writeFiles } from '../support/process.js';
import { fetchOnce, hosted, protectedProject } from '../testing/support.js';
import { certificate, get, proxyTo, status, WITH_OPENSSL } from './support.js';

const headers = { authorization: 'Bearer s3cret' };
const tokenFor = (url) => ({ hosts: [{ prefix: prefixOf(url), headers }] });
const sent = (host) => host.requests.splice(0).map((request) => request.headers.authorization);
const keepsSecret = (code) => (error) => error.code === code && !inspect(error, { depth: 9 }).includes('s3cret');

async function hostWithFile(t, options) {
  const host = await hosted(t, undefined, options);
  host.route(/a$/, 'content');
  return host;
}

test('credentials apply below their prefix only, and the longest prefix wins', () => {
  const hosts = [
    { prefix: '//Registry.example:443/npm/deep', headers: 'deep' },
    { prefix: '//registry.example/npm/', headers: 'npm', cert: 'npm' },
  ];
  for (const [url, expected] of [
    ['https://registry.example/npm/a', 'npm'],
    ['https://registry.example/npm/deep/a', 'deep'],
    ['https://registry.example/npm/deeper', 'npm'],
    ['https://registry.example/npm-other/a', undefined],
    ['https://registry.example/npm/../a', undefined],
    ['https://registry.example:8443/npm/a', undefined],
    ['https://registry.example.org/npm/a', undefined],
  ]) {
    assert.equal(hostSettings({ hosts }, new URL(url)).headers, expected, url);
  }
  assert.equal(hostSettings({ hosts }, new URL('https://registry.example/npm/deep/a')).cert, 'npm');
});

test('credentials follow a redirect within their origin, and never to another or back from it', async (t) => {
  const [registry, cdn] = [await hostWithFile(t), await hostWithFile(t)];
  registry.route('moved', status(302, { location: '/out' }));
  registry.route('out', status(302, { location: `${cdn.url}back` }));
  cdn.route('back', status(302, { location: `${registry.url}a` }));
  assert.equal(await get(`${registry.url}moved`, tokenFor(registry.url)), 'content');
  assert.deepEqual(sent(registry), [headers.authorization, headers.authorization, undefined]);
  assert.deepEqual(sent(cdn), [undefined]);
});

test('a redirect may lead to HTTPS, and never away from it', WITH_OPENSSL, async (t) => {
  const tls = certificate();
  const [secure, open] = [await hostWithFile(t, { tls }), await hostWithFile(t)];
  open.route('moved', status(302, { location: `${secure.url}a` }));
  secure.route('moved', status(302, { location: `${open.url}a` }));
  assert.equal(await get(`${open.url}moved`, { ca: [tls.cert] }), 'content');
  await assert.rejects(get(`${secure.url}moved`, { ca: [tls.cert] }), { message: /not HTTPS/ });
});

test("an archive outside its registry's path gets the credentials on the same origin only", async (t) => {
  const [host, other] = [await hostWithFile(t), await hostWithFile(t)];
  const registry = `${host.url}npm/`;
  for (const { url } of [host, other]) await get(`${url}files/a`, tokenFor(registry), { registry });
  assert.deepEqual([sent(host), sent(other)], [[headers.authorization], [undefined]]);
});

test('a login in a URL is sent, and no error shows a token, login or signed query', async (t) => {
  const host = await hostWithFile(t);
  const withLogin = host.url.replace('//', '//me:s3cret%40%@');
  await get(`${withLogin}a`);
  assert.deepEqual(sent(host), [basicAuthorization('me', 's3cret@%')]);
  host.route('moved', status(302, { location: '/missing?signature=s3cret' }));
  await assert.rejects(get(`${host.url}moved`, tokenFor(host.url)), keepsSecret('NOT_FOUND'));
  await assert.rejects(get(`${withLogin}missing`), keepsSecret('NOT_FOUND'));
  await assert.rejects(get(`${withLogin}a?s3cret`, {}, { maxBytes: 1 }), keepsSecret('TOO_LARGE'));
  await assert.rejects(get(`${host.url}a`, { httpProxy: 'http://me:s3cret/@127.0.0.1:1' }), keepsSecret('CONFIG_URL'));
  assert.throws(() => normalizeRegistry('https://me:s3cret/x@registry.example'), keepsSecret('CONFIG_URL'));
});

test('NO_PROXY takes hosts, domains, ports, addresses and subnets', () => {
  for (const [noProxy, url, direct] of [
    ['', 'https://a.example', false],
    ['*', 'https://a.example', true],
    ['other, A.Example', 'https://a.example', true],
    ['example', 'https://a.example', true],
    ['.example', 'https://a.example', true],
    ['*.example', 'https://a.example', true],
    ['ample', 'https://a.example', false],
    ['a.example:443', 'https://a.example', true],
    ['a.example:80', 'https://a.example', false],
    ['::1', 'http://[::1]:8', true],
    ['[::1]:8', 'http://[::1]:8', true],
    ['192.0.2.0/24', 'http://192.0.2.7', true],
    ['192.0.2.0/30', 'http://192.0.2.7', false],
    ['192.0.2.0/99,2001:db8::/32', 'http://[2001:db8::1]', true],
  ]) {
    const proxy = proxyFor({ httpProxy: 'proxy:1', httpsProxy: 'proxy:1', noProxy }, new URL(url));
    assert.equal(proxy, direct ? undefined : 'http://proxy:1', `${noProxy} ${url}`);
  }
  const settings = proxiesFromEnvironment({
    HTTP_PROXY: 'upper',
    https_proxy: 'lower',
    HTTPS_PROXY: 'x',
    NO_PROXY: 'n',
  });
  assert.deepEqual(settings, { httpProxy: 'upper', httpsProxy: 'lower', noProxy: 'n' });
});

for (const secure of [false, true]) {
  test(
    `${secure ? 'HTTPS' : 'HTTP'} goes through a proxy with its login, unless NO_PROXY says otherwise`,
    secure ? WITH_OPENSSL : {},
    async (t) => {
      const tls = secure ? certificate() : undefined;
      const host = await hostWithFile(t, { tls });
      const proxy = await proxyTo(t, host, 'me:s3cret@');
      const through = (login, more) =>
        get(`${host.url}a`, {
          [secure ? 'httpsProxy' : 'httpProxy']: login + proxy.address,
          ca: tls && [tls.cert],
          ...more,
        });
      assert.equal(await through('me:s3cret%40@'), 'content');
      assert.deepEqual(
        proxy.seen.splice(0).map(({ method }) => method),
        [secure ? 'CONNECT' : 'GET'],
      );
      assert.equal(await through('', { noProxy: '127.0.0.1' }), 'content');
      assert.deepEqual(proxy.seen, []);
      await assert.rejects(through('me:s3cret@'), keepsSecret('UNAUTHORIZED'));
      if (secure) await assert.rejects(through('me:s3cret%40@', { ca: undefined }), { code: 'UNREACHABLE' });
    },
  );
}

test('a private CA is trusted only where it is configured', WITH_OPENSSL, async (t) => {
  const [tls, other, misnamed] = [certificate(), certificate(), certificate('DNS:other.example')];
  const host = await hostWithFile(t, { tls });
  const url = `${host.url}a`;
  const untrusted = { code: 'UNREACHABLE', hint: /private CA/ };
  await assert.rejects(get(url), untrusted);
  await assert.rejects(get(url, { ca: [other.cert] }), untrusted);
  assert.deepEqual(host.requests, []);
  assert.equal(await get(url, { ca: [other.cert + tls.cert] }), 'content');
  assert.equal(await get(url, { hosts: [{ prefix: prefixOf(host.url), ca: [tls.cert] }] }), 'content');
  assert.equal(await get(url, { strictSsl: false }), 'content');
  const impostor = await hostWithFile(t, { tls: misnamed });
  await assert.rejects(get(`${impostor.url}a`, { ca: [misnamed.cert] }), untrusted);
});

test('two paths of one host do not share a CA', WITH_OPENSSL, async (t) => {
  const [tls, other] = [certificate(), certificate()];
  const host = await hostWithFile(t, { tls });
  const hosts = Object.entries({ one: tls, two: other }).map(([path, { cert }]) => ({
    prefix: prefixOf(host.url + path),
    ca: [cert],
  }));
  const http = new Http({ hosts });
  t.after(() => http.close());
  await http.bytes(`${host.url}one/a`, { maxBytes: 9 });
  await assert.rejects(http.bytes(`${host.url}two/a`, { maxBytes: 9 }), { code: 'UNREACHABLE' });
});

test('a client certificate is presented, and its absence or a bad key is named', WITH_OPENSSL, async (t) => {
  const [tls, client] = [certificate(), certificate()];
  const host = await hostWithFile(t, { tls: { ...tls, requestCert: true, ca: client.cert } });
  const fetch = (settings) => get(`${host.url}a`, { ca: [tls.cert], ...settings });
  assert.equal(await fetch(client), 'content');
  assert.equal(await fetch({ hosts: [{ prefix: prefixOf(host.url), ...client }] }), 'content');
  const named = { code: 'UNREACHABLE', hint: /client certificate/ };
  await assert.rejects(fetch({ hosts: [{ prefix: '//other.example/', ...client }] }), named);
  await assert.rejects(fetch({ ...client, key: tls.key }), named);
});

test("metadata requests use the proxy, CA, certificate and token of the manager's .npmrc", WITH_OPENSSL, async (t) => {
  const [tls, client] = [certificate(), certificate()];
  const repo = new TestRepository().addTarget('a', 'one').publish();
  const host = await hosted(t, repo, { tls: { ...tls, requestCert: true, ca: client.cert } });
  const proxy = await proxyTo(t, host);
  const prefix = prefixOf(host.url);
  const npmrc = { 'https-proxy': proxy.address, noproxy: 'none', cafile: 'ca', [`${prefix}:_authToken`]: 's3cret' };
  Object.assign(npmrc, { [`${prefix}:certfile`]: 'cert', [`${prefix}:keyfile`]: 'key' });
  // As Windows tools save them.
  const saved = {
    ca: `\ufeff${tls.cert}`,
    cert: client.cert.replaceAll('\n', '\r\n'),
    key: Buffer.from(`\ufeff${client.key}`, 'utf16le'),
  };
  const network = networkFromNpmrc(npmrc, writeFiles(tempDir(), saved));
  assert.equal(await fetchOnce(protectedProject(repo), host.url, 'a', { network }), 'one');
  assert.deepEqual(sent(host), Array(5).fill(headers.authorization));
  assert.ok(proxy.seen.length > 0 && !JSON.stringify(proxy.seen).includes('s3cret'));
});

test('an install is offline only if its last word on that says so', () => {
  for (const [args, offline] of [
    ['install --offline', true],
    ['--offline=true install', true],
    ['--no-offline --offline', true],
    ['--offline false', false],
    ['--offline --offline=false', false],
    ['--offline --no-offline', false],
    ['--prefer-offline -- --offline', undefined],
  ]) {
    assert.equal(npmrcFromArguments(args.split(' ')).offline, offline, args);
  }
});

test('offline in a file is read as npm reads it', () => {
  for (const offline of [true, 'True', '1']) assert.equal(networkFromNpmrc({ offline }, '.').offline, true);
  for (const offline of [false, '0', undefined]) assert.equal(networkFromNpmrc({ offline }, '.').offline, false);
});

test('a certificate is read however it was saved, and one that is not PEM is named', WITH_OPENSSL, () => {
  const { cert } = certificate();
  const { raw } = new X509Certificate(cert);
  const read = (content) => readPem('ca', writeFiles(tempDir(), { ca: content }));
  for (const saved of [
    cert.replaceAll('\n', '\r'),
    cert.replace(/^/gm, '  '),
    Buffer.from(`# Zoë\n${cert}`, 'latin1'),
  ]) {
    assert.deepEqual(new X509Certificate(read(saved)).raw, raw);
  }
  assert.throws(() => read(raw), { code: 'CONFIG_INVALID', message: /ca is not in PEM form/ });
  assert.throws(() => readPem('ca', tempDir()), { code: 'CONFIG_INVALID', message: /does not exist/ });
});
