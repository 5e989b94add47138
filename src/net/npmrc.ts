import { homedir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { decode } from 'ini';
import { type Dict, dict, optionalString, stringEntries } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { readIfPresent } from '../base/files.js';
import { pemText, readData } from '../base/text.js';
import {
  authorizationIn,
  basicAuthorization,
  type HostSettings,
  type NetworkSettings,
  prefixOf,
  proxiesFromEnvironment,
} from './settings.js';

/** Settings under the names that .npmrc gives them. Other managers' configuration is translated into this. */
export type Npmrc = Dict;

/** Expands `${NAME}`, `${NAME?}` and `${NAME:-default}`. An unset name stays as it is, as in npm. */
export function expandVariables(text: string): string {
  return text.replace(
    /\$\{(\w+)(?:(\?)|(:?)-([^}]*))?\}/g,
    (whole, name: string, optional?: string, colon?: string, fallback?: string) => {
      const value = colon ? process.env[name] || undefined : process.env[name];
      return value ?? fallback ?? (optional ? '' : whole);
    },
  );
}

export function readNpmrcFile(file: string): Npmrc {
  const expand = (value: unknown): unknown => (typeof value === 'string' ? expandVariables(value) : value);
  return Object.fromEntries(
    Object.entries(dict(readData(file, decode))).map(([key, value]) => [expandVariables(key), expand(value)]),
  );
}

/** Settings from variables such as `npm_config_registry`. */
export function npmrcFromEnvironment(prefix: string): Npmrc {
  const entries = stringEntries(process.env).filter(
    ([name, value]) => value !== '' && name.toLowerCase().startsWith(prefix),
  );
  const keyOf = (name: string): string => (name.startsWith('//') ? name : name.replace(/(?!^)_/g, '-').toLowerCase());
  return Object.fromEntries(entries.map(([name, value]) => [keyOf(name.slice(prefix.length)), value]));
}

/** The flags of a command line that change where requests go, or how. */
export function npmrcFromArguments(args: readonly string[]): Npmrc {
  const settings: Record<string, unknown> = {};
  const end = args.includes('--') ? args.indexOf('--') : args.length;
  for (const [i, arg] of args.slice(0, end).entries()) {
    const [, key, value = args[i + 1]] =
      /^--(?:config\.)?((?:@[^:=]+:)?registry|(?:https-)?proxy|cafile|userconfig)(?:=(.*))?$/.exec(arg) ?? [];
    if (key) settings[key] = value;
    const [, negated, offline] = /^--(no-)?(offline)(?:=(?:true|false))?$/.exec(arg) ?? [];
    if (offline) settings.offline = !negated && arg !== '--offline=false' && args[i + 1] !== 'false';
  }
  return settings;
}

/** The global, user and project files and the environment, as npm ranks them. */
export function readNpmrc(dir: string, flags: Npmrc = {}): Npmrc {
  const above = { ...npmrcFromEnvironment('npm_config_'), ...flags };
  const prefix =
    optionalString(above.prefix) ?? resolve(dirname(process.execPath), process.platform === 'win32' ? '.' : '..');
  const files = [
    optionalString(above.globalconfig) ?? join(prefix, 'etc', 'npmrc'),
    optionalString(above.userconfig) ?? join(homedir(), '.npmrc'),
    join(dir, '.npmrc'),
  ];
  return Object.assign({}, ...files.map(readNpmrcFile), above) as Npmrc;
}

/** Registry URLs by `@scope`, and under `default`. */
export function registriesIn(npmrc: Npmrc): Dict<string> {
  const routes = stringEntries(npmrc).filter(([key]) => /^(@[^:]+:)?registry$/.test(key));
  return Object.fromEntries(
    routes.map(([key, url]) => [key === 'registry' ? 'default' : key.slice(0, key.indexOf(':')), url]),
  );
}

export function readPem(file: unknown, dir = '.'): string | undefined {
  if (typeof file !== 'string' || file === '') return undefined;
  const path = resolve(dir, file.replace(/^~(?=[\\/])/, homedir()));
  const bytes = readIfPresent(path);
  if (!bytes) {
    throw new TufguardError('CONFIG_INVALID', `The certificate or key file ${path} does not exist.`, {
      hint: "Correct the path in your package manager's configuration.",
    });
  }
  const text = pemText(bytes);
  if (text === '' || text.includes('-----BEGIN ')) return text;
  throw new TufguardError('CONFIG_INVALID', `The certificate or key file ${path} is not in PEM form.`, {
    hint: 'Convert it, such as with "openssl x509 -inform der" or "openssl pkcs12".',
  });
}

function pemList(value: unknown): string[] | undefined {
  const list = [value].flat().flatMap((item) => (typeof item === 'string' && item ? item.replaceAll('\\n', '\n') : []));
  return list.length > 0 ? list : undefined;
}

function hostIn(npmrc: Npmrc, prefix: string, dir: string): HostSettings {
  const get = (key: string): string | undefined => optionalString(npmrc[`${prefix}:${key}`]) || undefined;
  const [token, auth, user, password] = ['_authToken', '_auth', 'username', '_password'].map(get);
  const login = user && password && basicAuthorization(user, Buffer.from(password, 'base64').toString());
  const authorization = token ? `Bearer ${token}` : auth ? `Basic ${auth}` : login;
  const pem = (key: string): string[] | undefined => pemList(readPem(get(`${key}file`), dir) ?? get(key));
  const headers = authorization ? { authorization } : undefined;
  return { prefix, headers, ca: pem('ca'), cert: pem('cert')?.[0], key: pem('key')?.[0], proxy: get('proxy') };
}

export function networkFromNpmrc(npmrc: Npmrc, dir: string): NetworkSettings {
  const text = (...keys: string[]): string | undefined =>
    keys
      .map((key) =>
        [npmrc[key]]
          .flat()
          .filter((item) => typeof item === 'string')
          .join(','),
      )
      .find((value) => value && value !== 'false');
  const logins = Object.values(registriesIn(npmrc)).flatMap((registry) => {
    const url = URL.parse(registry);
    const authorization = url && authorizationIn(url);
    return authorization ? [{ prefix: prefixOf(registry), headers: { authorization } }] : [];
  });
  const prefixes = Object.keys(npmrc).flatMap((key) => /^(\/\/.+):[a-z_]+$/i.exec(key)?.[1] ?? []);
  const env = proxiesFromEnvironment();
  const retries = Number(npmrc['fetch-retries'] ?? NaN);
  return {
    httpProxy: text('http-proxy', 'proxy', 'https-proxy') ?? env.httpProxy,
    httpsProxy: text('https-proxy', 'proxy') ?? env.httpsProxy,
    noProxy: text('noproxy', 'no-proxy') ?? env.noProxy,
    ca: pemList(readPem(npmrc.cafile, dir) ?? npmrc.ca),
    cert: pemList(npmrc.cert)?.[0],
    key: pemList(npmrc.key)?.[0],
    strictSsl: String(npmrc['strict-ssl']) !== 'false',
    hosts: [...logins, ...[...new Set(prefixes)].map((prefix) => hostIn(npmrc, prefix, dir))],
    offline: /^(true|1)$/i.test(String(npmrc.offline)),
    retries: retries >= 0 ? retries : undefined,
  };
}
