import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { type Dict, dict, optionalString, stringEntries } from '../../base/data.js';
import { globMatches } from '../../base/glob.js';
import { readData } from '../../base/text.js';
import type { Registries } from '../../guard/npm/routing.js';
import type { ManagerSettings } from '../../install/settings.js';
import { expandVariables, networkFromNpmrc } from '../../net/npmrc.js';
import { prefixOf } from '../../net/settings.js';
import { directoriesUpward } from '../../project/places.js';
import { findProject } from '../../project/project.js';
import { parseYaml } from '../../project/yaml.js';

export const YARNRC = '.yarnrc.yml';
const DEFAULT_REGISTRY = 'https://registry.yarnpkg.com';

/** The settings that we read, under Yarn's names. */
export const SETTINGS =
  `npmRegistryServer npmAuthToken npmAuthIdent npmScopes npmRegistries networkSettings httpProxy httpsProxy
  httpsCaFilePath httpsCertFilePath httpsKeyFilePath enableStrictSsl enableNetwork enableOfflineMode httpRetry`.split(
    /\s+/,
  );

function readYarnrc(dir: string): Dict {
  const expand = (key: string, value: unknown): unknown => {
    if (typeof value !== 'string') return value;
    return key.endsWith('FilePath') ? resolve(dir, expandVariables(value)) : expandVariables(value);
  };
  return dict(JSON.parse(JSON.stringify(readData(join(dir, YARNRC), parseYaml) ?? {}), expand));
}

function registriesOf(yarnrc: Dict, scopeDefault: string): Registries {
  const scopes = Object.entries(dict(yarnrc.npmScopes)).map(
    ([scope, settings]) => [`@${scope}`, dict(settings).npmRegistryServer ?? scopeDefault] as const,
  );
  return Object.fromEntries(stringEntries({ default: yarnrc.npmRegistryServer, ...Object.fromEntries(scopes) }));
}

function merge(below: Dict, above: Dict): Dict {
  const merged = Object.entries(above).map(
    ([key, value]) => [key, typeof value === 'object' && value ? merge(dict(below[key]), dict(value)) : value] as const,
  );
  return { ...below, ...Object.fromEntries(merged) };
}

function readEffective(dir: string): Dict {
  const variables = SETTINGS.map(
    (key) => [key, process.env[`YARN_${key.replace(/[A-Z]/g, '_$&').toUpperCase()}`]] as const,
  );
  const files = [homedir(), ...directoriesUpward(dir).reverse()].map(readYarnrc);
  return [...files, Object.fromEntries(variables.filter(([, value]) => value))].reduce(merge, {});
}

/** `yarnrc` is what a running Yarn reports; without it, the files are read. */
export function yarnSettings(dir: string, yarnrc: Dict = readEffective(dir)): ManagerSettings {
  const effective = { default: DEFAULT_REGISTRY, ...registriesOf(yarnrc, DEFAULT_REGISTRY) };
  const npmrc: Record<string, unknown> = {};
  const login = (url: string, settings: unknown): void => {
    const [token, ident] = [dict(settings).npmAuthToken, dict(settings).npmAuthIdent].map(optionalString);
    const prefix = URL.canParse(url, 'https://host') && prefixOf(new URL(url, 'https://host').href);
    if (!prefix || !(token || ident)) return;
    npmrc[`${prefix.replace(/\/?$/, '/')}:_authToken`] = token;
    npmrc[`${prefix.replace(/\/?$/, '/')}:_auth`] = ident?.includes(':')
      ? Buffer.from(ident).toString('base64')
      : ident;
  };
  for (const url of Object.values(effective)) login(url, yarnrc);
  for (const [url, settings] of Object.entries(dict(yarnrc.npmRegistries))) login(url, settings);
  for (const [scope, url] of Object.entries(effective)) login(url, dict(yarnrc.npmScopes)[scope.slice(1)]);

  const repositories = Object.entries(findProject(dir)?.config.repositories ?? {});
  const urls = [
    ...Object.values(effective),
    ...repositories.flatMap(([url, { metadataUrl }]) => [url, metadataUrl ?? url]),
  ];
  for (const { host, hostname, protocol } of urls.flatMap((url) => URL.parse(url) ?? [])) {
    const matching = Object.entries(dict(yarnrc.networkSettings)).filter(([glob]) => globMatches(glob, hostname));
    for (const [, settings] of matching.sort(([a], [b]) => a.length - b.length)) {
      const { httpsCaFilePath, httpsCertFilePath, httpsKeyFilePath, httpProxy, httpsProxy } = dict(settings);
      const values = {
        cafile: httpsCaFilePath,
        certfile: httpsCertFilePath,
        keyfile: httpsKeyFilePath,
        proxy: protocol === 'https:' ? httpsProxy : httpProxy,
      };
      for (const [key, value] of stringEntries(values)) npmrc[`//${host}/:${key}`] = value;
    }
  }
  for (const { host } of urls.flatMap((url) => URL.parse(url) ?? [])) {
    npmrc[`//${host}/:certfile`] ??= yarnrc.httpsCertFilePath;
    npmrc[`//${host}/:keyfile`] ??= yarnrc.httpsKeyFilePath;
  }
  const general = {
    'http-proxy': yarnrc.httpProxy,
    'https-proxy': yarnrc.httpsProxy,
    cafile: yarnrc.httpsCaFilePath,
    'strict-ssl': yarnrc.enableStrictSsl,
    offline: /^(false|0)$/.test(String(yarnrc.enableNetwork)) || /^(true|1)$/.test(String(yarnrc.enableOfflineMode)),
    'fetch-retries': yarnrc.httpRetry,
  };
  const committed = readYarnrc(dir);
  return {
    offlineSwitch: 'set YARN_ENABLE_NETWORK=0',
    // A scope that the project lists without a registry is not routed by the project.
    routing: {
      committed: Object.fromEntries(Object.entries(registriesOf(committed, '')).filter(([, url]) => url)),
      effective,
    },
    network: networkFromNpmrc({ ...npmrc, ...general }, dir),
  };
}
