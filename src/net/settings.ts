import type { Dict } from '../base/data.js';

/** What applies to URLs below one prefix. */
export interface HostSettings {
  /** As in .npmrc: `//host[:port]/path/`. */
  readonly prefix: string;
  readonly headers?: Dict<string>;
  readonly ca?: readonly string[];
  readonly cert?: string;
  readonly key?: string;
  readonly passphrase?: string;
  readonly proxy?: string;
}

/** A manager's network configuration, as plain data that can be handed to another process. */
export interface NetworkSettings {
  readonly httpProxy?: string;
  readonly httpsProxy?: string;
  readonly noProxy?: string;
  /** PEM certificates that replace the default authorities. */
  readonly ca?: readonly string[];
  readonly cert?: string;
  readonly key?: string;
  readonly strictSsl?: boolean;
  readonly hosts?: readonly HostSettings[];
  readonly offline?: boolean;
  readonly retries?: number;
  readonly stallMs?: number;
}

export function proxiesFromEnvironment(env: NodeJS.ProcessEnv = process.env): NetworkSettings {
  const httpProxy = env.http_proxy || env.HTTP_PROXY;
  return {
    httpProxy,
    httpsProxy: env.https_proxy || env.HTTPS_PROXY || httpProxy,
    noProxy: env.no_proxy || env.NO_PROXY,
  };
}

export function prefixOf(url: string): string {
  const { host, pathname } = new URL(url);
  return `//${host}${pathname}`;
}

/** The settings of every prefix that covers the URL, with longer prefixes winning. */
export function hostSettings(settings: NetworkSettings, url: URL): Omit<HostSettings, 'prefix'> {
  const address = `//${url.host}${url.pathname}/`;
  const covers = ({ prefix }: HostSettings): boolean => {
    const parsed = URL.parse(`${url.protocol}${prefix}`);
    return parsed !== null && address.startsWith(prefixOf(parsed.href).replace(/\/*$/, '/'));
  };
  const covering = (settings.hosts ?? []).filter(covers).sort((a, b) => a.prefix.length - b.prefix.length);
  return Object.fromEntries(
    covering.flatMap((host) => Object.entries(host)).filter(([, value]) => value !== undefined),
  );
}

function bypassesProxy(noProxy: string, url: URL): boolean {
  const port = url.port || (url.protocol === 'https:' ? '443' : '80');
  return noProxy.split(/[\s,]+/).some((entry) => {
    const [, host, onlyPort = port] = /^(?:\*?\.)?(.+?)(?::(\d+))?$/.exec(entry.toLowerCase()) ?? [];
    if (entry === '*' || `[${entry}]` === url.hostname) return true;
    return host !== undefined && onlyPort === port && (url.hostname === host || url.hostname.endsWith(`.${host}`));
  });
}

export function proxyFor(settings: NetworkSettings, url: URL): string | undefined {
  if (bypassesProxy(settings.noProxy ?? '', url)) return undefined;
  const proxy =
    hostSettings(settings, url).proxy ?? (url.protocol === 'https:' ? settings.httpsProxy : settings.httpProxy);
  if (!proxy) return undefined;
  return proxy.includes('://') ? proxy : `http://${proxy}`;
}

export function basicAuthorization(user: string, password: string): string {
  return `Basic ${Buffer.from(`${user}:${password}`).toString('base64')}`;
}

/** The header for a login written into a URL. */
export function authorizationIn(url: URL): string | undefined {
  if (!url.username && !url.password) return undefined;
  return basicAuthorization(decodeURIComponent(url.username), decodeURIComponent(url.password));
}
