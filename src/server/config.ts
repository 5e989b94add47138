import { dirname, resolve } from 'node:path';
import * as v from 'valibot';
import { type Dict, isDict } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { readData } from '../base/text.js';
import { normalizeRegistry } from '../base/urls.js';
import { expandVariables } from '../net/npmrc.js';
import { parseYaml } from '../project/yaml.js';
import { ownerProblem } from './owner-claims.js';
import {
  located,
  type UpstreamConfig,
  type UpstreamFlags,
  upstreamSchema,
  withUpstreamFlags,
} from './upstream/settings.js';

const MiB = 1024 * 1024;
export const DEFAULT_NAME = 'default';

const text = v.pipe(v.string(), v.minLength(1, 'It is empty'));
const limit = (usual: number, most = Number.MAX_SAFE_INTEGER): v.OptionalSchema<v.GenericSchema<number>, number> =>
  v.optional(v.pipe(v.number(), v.integer(), v.minValue(1), v.maxValue(most)), usual);
const name = v.pipe(v.string(), v.regex(/^[a-z0-9][a-z0-9-]{0,62}$/, 'Use lower-case letters, digits and dashes'));

/** These are the same for every job, or are the caller's to choose. */
const COMMON_CLAIMS = ['iss', 'aud', 'exp', 'nbf', 'iat', 'jti'];
const narrows = ([claim, glob]: [string, string]): boolean => !COMMON_CLAIMS.includes(claim) && /[^*?]/.test(glob);

const issuer = v.strictObject({
  issuer: text,
  audience: v.union([text, v.pipe(v.array(text), v.minLength(1, 'It is empty'))]),
  jwks: text,
  shared: v.optional(v.boolean(), true),
  rules: v.array(
    v.strictObject({
      // A public issuer gives anyone a token for any audience, so only claims tell whose it is.
      claims: v.pipe(
        v.record(v.string(), text),
        v.check(
          (claims) => Object.entries(claims).some(narrows),
          'It must narrow down a claim that tells whose job it is',
        ),
      ),
      packages: v.array(text),
    }),
  ),
});

const issuers = v.pipe(
  v.array(issuer),
  v.check(
    (all) => new Set(all.map((entry) => entry.issuer)).size === all.length,
    'List each issuer once, with all its rules',
  ),
);

const access = {
  read: v.optional(v.picklist(['public', 'token'])),
  issuers: v.optional(issuers),
  upstream: v.optional(upstreamSchema),
};

const schema = v.strictObject({
  version: v.optional(v.literal(1, 'It is not 1, so a newer tufguard may be needed')),
  listen: v.optional(text, '127.0.0.1:4880'),
  url: v.optional(text),
  database: v.optional(text),
  repo: v.optional(text),
  name: v.optional(name, DEFAULT_NAME),
  ...access,
  repositories: v.optional(v.record(name, v.strictObject({ repo: text, ...access }))),
  tls: v.optional(v.strictObject({ cert: text, key: text, clientCa: v.optional(text) })),
  behindProxy: v.optional(v.boolean(), false),
  logReads: v.optional(v.boolean(), false),
  limits: v.optional(
    v.strictObject({
      bodyBytes: limit(64 * MiB),
      spooledBytes: limit(4096 * MiB),
      bufferedBytes: limit(256 * MiB),
      unpackedBytes: limit(1024 * MiB),
      cacheBytes: limit(128 * MiB),
      connections: limit(4096),
      requestsPerMinute: limit(60_000),
      writesPerMinute: limit(1200),
      requestSeconds: limit(120, 86_400),
      shutdownSeconds: limit(20, 86_400),
    }),
    {},
  ),
});

type Parsed = v.InferOutput<typeof schema>;
export type Limits = Parsed['limits'];
export type IssuerConfig = v.InferOutput<typeof issuer>;

export interface SiteConfig {
  readonly name: string;
  /** The URL path that it is served below, with both slashes. */
  readonly prefix: string;
  readonly dir: string;
  readonly read: 'public' | 'token';
  readonly issuers: readonly IssuerConfig[];
  readonly upstream: UpstreamConfig | undefined;
}

export interface ServerConfig extends Pick<Parsed, 'url' | 'database' | 'tls' | 'behindProxy' | 'logReads' | 'limits'> {
  readonly host: string;
  readonly port: number;
  readonly sites: readonly SiteConfig[];
}

export type ConfigFlags = Partial<Record<'config' | 'repo' | 'name' | 'listen' | 'url' | 'database' | 'read', string>> &
  UpstreamFlags;

function invalid(message: string, hint = "Correct it. tufguard's docs/server.md lists every setting."): TufguardError {
  return new TufguardError('CONFIG_INVALID', message, { hint });
}

/** Whether the URL is safe to send a token to, or to take keys from. */
export function isProtectedUrl({ protocol, hostname }: URL): boolean {
  return protocol === 'https:' || /^(localhost|127(\.\d+){3}|\[::1\])$/.test(hostname);
}

function expanded(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(expanded);
  if (isDict(value)) return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, expanded(item)]));
  if (typeof value !== 'string') return value;
  const result = expandVariables(value);
  const unset = /\$\{(\w+)\}/.exec(result)?.[1];
  if (unset)
    throw invalid(`The variable ${unset} is not set.`, "Set it, or remove it from the server's configuration.");
  return result;
}

function readFile(file: string | undefined): Dict {
  const data = file === undefined ? {} : readData(file, parseYaml);
  if (isDict(data)) return expanded(data) as Dict;
  throw invalid(`${file} is missing, or holds no settings.`);
}

function parse(settings: Dict): Parsed {
  const result = v.safeParse(schema, settings);
  if (result.success) return result.output;
  const [issue] = result.issues;
  // Valibot's own messages quote the value, which may be a password.
  const wrong = issue.message.startsWith('Invalid') ? `It must be ${issue.expected ?? 'whole'}` : issue.message;
  const problem =
    issue.expected === 'never' ? 'is not known' : issue.received === 'undefined' ? 'is missing' : `is wrong. ${wrong}`;
  throw invalid(`The server's setting "${v.getDotPath(issue)}" ${problem}.`);
}

function sitesOf(parsed: Parsed, inFile: (path: string) => string): SiteConfig[] {
  const { repo, repositories = {} } = parsed;
  if ((repo === undefined) === (Object.keys(repositories).length === 0)) {
    throw invalid('A server needs either "repo" or "repositories".', 'Give --repo <dir>, or --config <file>.');
  }
  const locate = (entry: IssuerConfig): IssuerConfig => {
    for (const [i, { claims }] of entry.rules.entries()) {
      const hint = ownerProblem(entry.issuer, entry.shared, claims);
      if (hint)
        throw invalid(`Rule ${i + 1} of ${entry.issuer} names no owner, so a stranger's job would match it.`, hint);
    }
    if (!/^https?:/.test(entry.jwks)) return { ...entry, jwks: inFile(entry.jwks) };
    if (URL.canParse(entry.jwks) && isProtectedUrl(new URL(entry.jwks))) return entry;
    throw invalid(`The keys of ${entry.issuer} must come from an https URL or a file.`);
  };
  if (repo === undefined && parsed.issuers) throw invalid('With "repositories", each one lists its own "issuers".');
  if (repo === undefined && parsed.upstream) throw invalid('With "repositories", each one has its own "upstream".');
  return Object.entries(repo === undefined ? repositories : { [parsed.name]: { ...parsed, repo } }).map(
    ([name, site]) => ({
      name,
      prefix: repo === undefined ? `/${name}/` : '/',
      dir: inFile(site.repo),
      read: site.read ?? parsed.read ?? 'public',
      issuers: (site.issuers ?? []).map(locate),
      upstream: site.upstream && located(site.upstream, inFile),
    }),
  );
}

/** Flags come before variables, and those before the file. Paths in the file are relative to it. */
export function loadConfig(flags: ConfigFlags, env = process.env): ServerConfig {
  const file = flags.config ?? (env.TUFGUARD_SERVER_CONFIG || undefined);
  const written = readFile(file);
  const given = {
    upstream: withUpstreamFlags(written.upstream, flags),
    repo: flags.repo && resolve(flags.repo),
    name: flags.name,
    listen: flags.listen ?? env.TUFGUARD_LISTEN,
    url: flags.url ?? env.TUFGUARD_SERVER_URL,
    database: flags.database ?? env.TUFGUARD_DATABASE_URL,
    read: flags.read ?? env.TUFGUARD_READ,
  };
  const parsed = parse({
    ...written,
    ...Object.fromEntries(Object.entries(given).filter(([, value]) => value)),
  });
  const inFile = (path: string): string => resolve(dirname(file ?? '.'), path);
  const [, v6, other, port] = /^(?:(?:\[(.+)\]|([^:]*)):)?(\d{1,5})$/.exec(parsed.listen) ?? [];
  if (!(Number(port) < 65_536)) throw invalid(`"${parsed.listen}" is not an address.`, 'Write it as 127.0.0.1:4880.');
  const { tls, url } = parsed;
  return {
    ...parsed,
    host: v6 ?? (other || '127.0.0.1'),
    port: Number(port),
    url: url && normalizeRegistry(url),
    tls: tls && { cert: inFile(tls.cert), key: inFile(tls.key), clientCa: tls.clientCa && inFile(tls.clientCa) },
    sites: sitesOf(parsed, inFile),
  };
}
