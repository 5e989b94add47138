/** Composer's credentials, proxies and certificate authorities, as settings for our own requests. */
import { existsSync, readdirSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { type Dict, dict, optionalString } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { readPem } from './npmrc.js';
import {
  authorizationIn,
  basicAuthorization,
  type HostSettings,
  type NetworkSettings,
  proxiesFromEnvironment,
} from './settings.js';

export interface Configured {
  readonly dir: string;
  readonly repositories: readonly Dict[];
  /** `config` sections and auth.json files, weakest first. */
  readonly layers: readonly Dict[];
}

/** What only a running Composer knows. */
export interface Running {
  /** Logins by host, with those that were typed in or that a plugin set. */
  readonly logins?: Dict;
  /** The authorities that it found. */
  readonly ssl?: Dict;
}

const SYSTEM_BUNDLES = ['/etc/pki/tls/certs/ca-bundle.crt', '/etc/ssl/certs/ca-certificates.crt', '/etc/ssl/cert.pem'];

type Access = Omit<HostSettings, 'prefix'>;

const text = (value: unknown): string => optionalString(value) ?? '';
const bearer = (token: unknown): Access => ({ headers: { authorization: `Bearer ${text(token)}` } });
const basic = (user: unknown, password: unknown): Access => ({
  headers: { authorization: basicAuthorization(text(user), text(password)) },
});

function headerLines(lines: unknown): Access {
  const pairs = [lines].flat().flatMap((line) => {
    const [, name, value] = /^([\w-]+):\s*(.*?)\s*$/.exec(text(line)) ?? [];
    return name === undefined ? [] : [[name.toLowerCase(), value] as const];
  });
  return pairs.length > 0 ? { headers: Object.fromEntries(pairs) as Dict<string> } : {};
}

function authorities({ cafile, capath }: Dict, dir: string): string[] | undefined {
  const folder = text(capath) && resolve(dir, text(capath));
  const inFolder = folder && existsSync(folder) ? readdirSync(folder).map((name) => join(folder, name)) : [];
  const files = inFolder.filter(
    (file) => /\.(\d+|pem|crt)$/.test(file) && statSync(file, { throwIfNoEntry: false })?.isFile(),
  );
  const pems = new Set([cafile, ...files].flatMap((file) => readPem(file, dir) ?? []));
  return pems.size > 0 ? [...pems] : undefined;
}

/** PHP's `ssl` stream options. A certificate's file may hold its key too. */
function tls(options: unknown, dir: string): Access {
  const { local_cert: cert, local_pk: key = cert, passphrase } = dict(options);
  const ca = authorities(dict(options), dir);
  return { ca, cert: readPem(cert, dir), key: readPem(key, dir), passphrase: optionalString(passphrase) };
}

/** The sections of auth.json, weakest first. */
const SCHEMES: Record<string, (value: unknown, dir: string) => Access> = {
  'github-oauth': (token) => ({ headers: { authorization: `token ${text(token)}` } }),
  'gitlab-oauth': (value) => bearer(dict(value).token ?? value),
  'gitlab-token': (value) =>
    typeof value === 'string'
      ? { headers: { 'private-token': value } }
      : login(dict(value).username, dict(value).token),
  'forgejo-token': (value) => basic(dict(value).username, dict(value).token),
  'http-basic': (value) => login(dict(value).username, dict(value).password),
  bearer,
  'custom-headers': headerLines,
  'client-certificate': tls,
};

/** Composer keeps every kind of credential as a pair, in which the password may name the kind. */
function login(user: unknown, password: unknown): Access {
  if (password === 'bearer' || password === 'oauth2') return bearer(user);
  if (password === 'private-token' || password === 'gitlab-ci-token')
    return { headers: { 'private-token': text(user) } };
  // These never come from a prompt, so the files have them.
  if (password === 'custom-headers' || user === 'client-certificate') return {};
  // That is `github-oauth`, which the files have too.
  if (password === 'x-oauth-basic') return {};
  return basic(user, password);
}

function environmentAuth(): Dict {
  try {
    return dict(JSON.parse(process.env.COMPOSER_AUTH || '{}'));
  } catch {
    throw new TufguardError('CONFIG_INVALID', 'COMPOSER_AUTH is not JSON.', { hint: 'Correct it, or unset it.' });
  }
}

export function networkOf({ dir, layers, repositories }: Configured, running: Running = {}): NetworkSettings {
  const all = [...layers, environmentAuth()];
  // As in Composer, a GitLab domain may have a path, and stands for its whole host.
  const prefix = (host: string): string => `//${host.replace(/\/.*/s, '')}/`;
  const configured = Object.entries(SCHEMES).flatMap(([section, access]) =>
    all.flatMap((layer) =>
      Object.entries(dict(layer[section])).map(([host, value]) => ({
        // Composer sends such a token to GitHub's API alone.
        prefix: prefix(section === 'github-oauth' && host === 'github.com' ? 'api.github.com' : host),
        ...access(value, dir),
      })),
    ),
  );
  const typed = Object.entries(running.logins ?? {}).map(([host, pair]) => ({
    prefix: prefix(host),
    ...login(dict(pair).username, dict(pair).password),
  }));
  const hosts: HostSettings[] = [...configured, ...typed];
  for (const { type, url, options } of repositories) {
    const parsed = type === 'composer' ? URL.parse(text(url)) : null;
    if (!parsed) continue;
    const authorization = authorizationIn(parsed);
    const known = hosts.findLast((host) => host.headers && host.prefix === prefix(parsed.host))?.headers;
    const own = headerLines(dict(dict(options).http).header).headers;
    const headers = { ...own, ...known, ...(authorization && { authorization }) };
    hosts.push({ prefix: prefix(parsed.host), ...tls(dict(options).ssl, dir), headers });
  }

  const { COMPOSER_CAFILE, SSL_CERT_FILE, SSL_CERT_DIR, COMPOSER_DISABLE_NETWORK = '' } = process.env;
  const config = Object.assign({}, ...layers) as Dict;
  const candidates: Dict[] = [
    running.ssl ?? {},
    { cafile: COMPOSER_CAFILE || config.cafile, capath: config.capath },
    { cafile: [SSL_CERT_FILE].find((file) => file && existsSync(file)), capath: SSL_CERT_DIR },
    { cafile: SYSTEM_BUNDLES.find((file) => existsSync(file)) },
  ];
  const ca = authorities(candidates.find(({ cafile, capath }) => cafile || capath) ?? {}, dir);
  return { ...proxiesFromEnvironment(), hosts, ca, offline: !['', '0'].includes(COMPOSER_DISABLE_NETWORK) };
}
