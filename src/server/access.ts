/** Who is asking, and what they may write. Nothing else in the server says yes to a token. */
import {
  createLocalJWKSet,
  createRemoteJWKSet,
  customFetch,
  decodeJwt,
  errors,
  type JSONWebKeySet,
  type JWTPayload,
  jwtVerify,
  type JWTVerifyGetKey,
} from 'jose';
import { optionalString, own } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { globMatches } from '../base/glob.js';
import { readData } from '../base/text.js';
import type { Ecosystem } from '../publisher/ecosystems/contract.js';
import type { StorageReader } from '../publisher/storage/storage.js';
import { pathMatches } from '../tuf/delegations.js';
import type { IssuerConfig } from './config.js';
import { OWN_ISSUER, readToken } from './tokens.js';

const ALGORITHMS = ['RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512', 'ES256', 'ES384', 'EdDSA', 'Ed25519'];
const CLOCK_SLACK_SECONDS = 30;

export interface Identity {
  readonly issuer: string;
  readonly subject: string;
  /** The token's id, if it has one. */
  readonly token?: string;
  readonly packages: readonly string[];
}

function unauthorized(message: string): TufguardError {
  const hint = 'Get a token from "tufguard token create", and set it as _authToken for this registry in .npmrc.';
  return new TufguardError('UNAUTHORIZED', message, { hint });
}

/** Browsers and Composer send a token as the password of a login. */
export function tokenIn(authorization = ''): string {
  const [, scheme = '', value = ''] = /^(bearer|basic) +(\S+)$/i.exec(authorization) ?? [];
  if (!value) throw unauthorized('This request needs a token.');
  return /^basic$/i.test(scheme)
    ? Buffer.from(value, 'base64')
        .toString()
        .replace(/^[^:]*:/, '')
    : value;
}

function keysOf({ issuer, jwks }: IssuerConfig): JWTVerifyGetKey {
  if (/^https?:/.test(jwks)) {
    // Loaded on use, since nothing else in a server needs an HTTP client.
    const fetch = async (): Promise<Response> => (await import('./issuer-keys.js')).fetchKeys(issuer, new URL(jwks));
    return createRemoteJWKSet(new URL(jwks), { [customFetch]: fetch });
  }
  try {
    return createLocalJWKSet(readData(jwks) as JSONWebKeySet);
  } catch (cause) {
    const hint = `Save the keys of ${issuer} there.`;
    throw new TufguardError('CONFIG_INVALID', `${jwks} is missing, or is not a JWK set.`, { hint, cause });
  }
}

function hasClaims(payload: JWTPayload, wanted: Record<string, string>): boolean {
  return Object.entries(wanted).every(([name, glob]) => {
    const value = own(payload, name);
    return ['string', 'number', 'boolean'].includes(typeof value) && globMatches(glob, String(value));
  });
}

export class Access {
  readonly #storage: StorageReader;
  readonly #issuers: readonly (IssuerConfig & { keys: JWTVerifyGetKey })[];

  constructor(storage: StorageReader, issuers: readonly IssuerConfig[]) {
    this.#storage = storage;
    this.#issuers = issuers.map((issuer) => ({ ...issuer, keys: keysOf(issuer) }));
  }

  /** `url` is the repository's, as the caller knows it. */
  async identify(authorization: string | undefined, url?: string): Promise<Identity> {
    const token = tokenIn(authorization);
    try {
      // Unverified, and used only to choose the key.
      const { iss, jti } = decodeJwt(token);
      return await (iss === OWN_ISSUER ? this.#own(token, optionalString(jti) ?? '') : this.#foreign(token, iss, url));
    } catch (error) {
      if (error instanceof errors.JWTExpired) throw unauthorized('The token has expired.');
      throw error instanceof errors.JOSEError ? unauthorized(`The token is not valid: ${error.message}.`) : error;
    }
  }

  async #own(token: string, id: string): Promise<Identity> {
    const record = await readToken(this.#storage, id);
    if (!record) throw unauthorized("The token is not one of this repository's.");
    await jwtVerify(token, record.key, { algorithms: ['EdDSA'], requiredClaims: ['exp'] });
    if (record.revoked) throw unauthorized('The token was revoked.');
    return { issuer: OWN_ISSUER, subject: record.subject, token: id, packages: record.packages };
  }

  async #foreign(token: string, iss: string | undefined, url = ''): Promise<Identity> {
    const trusted = this.#issuers.find(({ issuer }) => issuer === iss);
    if (!trusted) throw unauthorized("The token's issuer is not trusted here.");
    const { issuer, keys, rules } = trusted;
    // npm asks for the audience npm:<host name>, and Yarn for the same with the registry's port.
    const { hostname, host } = URL.parse(url) ?? {};
    const audience = [trusted.audience]
      .flat()
      .flatMap((name) => (name === `npm:${hostname}` ? [name, `npm:${host}`] : name));
    const checks = { algorithms: ALGORITHMS, requiredClaims: ['exp'], clockTolerance: CLOCK_SLACK_SECONDS };
    const { payload } = await jwtVerify(token, keys, { issuer, audience, ...checks });
    const subject = optionalString(payload.sub);
    if (!subject) throw unauthorized('The token names no subject.');
    const matching = rules.filter(({ claims }) => hasClaims(payload, claims));
    if (matching.length === 0) throw unauthorized(`No rule for ${issuer} matches the token's claims.`);
    const packages = matching.flatMap((rule) => rule.packages);
    return { issuer, subject, token: optionalString(payload.jti), packages };
  }
}

export function forbidden({ subject, packages }: Identity, what: string): TufguardError {
  const scope = packages.length > 0 ? `write only ${packages.join(', ')}` : 'only read';
  return new TufguardError('FORBIDDEN', `The token of ${subject} may ${scope}, and cannot change ${what}.`, {
    hint: 'Use a token whose --packages covers it.',
  });
}

/** Globs mean what they do in a delegation, except that `*` also covers plain files. */
export function authorize(identity: Identity, ecosystem: Ecosystem, targets: readonly string[]): void {
  if (identity.packages.includes('*')) return;
  const patterns = identity.packages.flatMap((glob) => ecosystem.patterns(glob));
  const outside = targets.find((path) => !patterns.some((glob) => pathMatches(glob, path, ecosystem.pathMatching)));
  if (outside !== undefined) throw forbidden(identity, outside);
}
