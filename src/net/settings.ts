import { BlockList, isIP } from 'node:net';
import { unescape } from 'node:querystring';
import type { Dict } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { redact } from '../base/urls.js';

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
  /** The hosts whose certificates are not checked, whatever `strictSsl` says. */
  readonly uncheckedHosts?: readonly string[];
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
export function hostSettings(settings: NetworkSettings, url: URL): Partial<HostSettings> {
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

function inSubnet(cidr: string, hostname: string): boolean {
  const [, network = '', bits] = /^(.+)\/(\d+)$/.exec(cidr) ?? [];
  const address = hostname.replace(/[[\]]/g, '');
  const version = isIP(network);
  if (version === 0 || isIP(address) !== version || Number(bits) > (version === 4 ? 32 : 128)) return false;
  const family = version === 4 ? 'ipv4' : 'ipv6';
  const subnet = new BlockList();
  subnet.addSubnet(network, Number(bits), family);
  return subnet.check(address, family);
}

function bypassesProxy(noProxy: string, url: URL): boolean {
  const port = url.port || (url.protocol === 'https:' ? '443' : '80');
  return noProxy.split(/[\s,]+/).some((entry) => {
    const [, host, onlyPort = port] = /^(?:\*?\.)?(.+?)(?::(\d+))?$/.exec(entry.toLowerCase()) ?? [];
    if (entry === '*' || `[${entry}]` === url.hostname || inSubnet(entry, url.hostname)) return true;
    return host !== undefined && onlyPort === port && (url.hostname === host || url.hostname.endsWith(`.${host}`));
  });
}

export function proxyFor(settings: NetworkSettings, url: URL): string | undefined {
  if (bypassesProxy(settings.noProxy ?? '', url)) return undefined;
  const proxy =
    hostSettings(settings, url).proxy ?? (url.protocol === 'https:' ? settings.httpsProxy : settings.httpProxy);
  if (!proxy) return undefined;
  const full = proxy.includes('://') ? proxy : `http://${proxy}`;
  if (URL.canParse(full)) return full;
  throw new TufguardError('CONFIG_URL', `The proxy "${redact(full)}" is not a URL.`, {
    hint: 'Write it as http://host:port, with any special character of a password percent-encoded.',
  });
}

export function basicAuthorization(user: string, password: string): string {
  return `Basic ${Buffer.from(`${user}:${password}`).toString('base64')}`;
}

/** The header for a login written into a URL. */
export function authorizationIn(url: URL): string | undefined {
  if (!url.username && !url.password) return undefined;
  return basicAuthorization(unescape(url.username), unescape(url.password));
}
