import { messageOf, TufguardError } from '../base/errors.js';
import { boundedBody, collect } from '../net/body.js';
import { Http } from '../net/http.js';
import { proxiesFromEnvironment } from '../net/settings.js';

const MAX_BYTES = 1024 * 1024;
const STALL_MS = 10_000;

/** An issuer's JWK set. Only TLS vouches for it, so no redirect is followed: one could lead to plain HTTP. */
export async function fetchKeys(issuer: string, url: URL): Promise<Response> {
  const http = new Http({ ...proxiesFromEnvironment(), stallMs: STALL_MS });
  try {
    const { statusCode, body } = await http.exchange(url, {
      waitMs: STALL_MS,
      method: 'GET',
      headers: { 'user-agent': 'tufguard', accept: 'application/json' },
    });
    const bytes = await collect(boundedBody(body, { url: url.href, maxBytes: MAX_BYTES, stallMs: STALL_MS }));
    if (statusCode === 200) return new Response(bytes);
    throw new Error(`${url.href} answered with HTTP ${statusCode}.`);
  } catch (cause) {
    const hint = 'Check that its "jwks" is the URL of the keys themselves, or try again later.';
    const context = { details: [messageOf(cause)], hint, cause };
    throw new TufguardError('ISSUER_UNREACHABLE', `The keys of ${issuer} cannot be fetched.`, context);
  } finally {
    await http.close();
  }
}
