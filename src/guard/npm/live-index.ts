import { undefinedIfMissing } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { indexTarget } from '../../base/npm/names.js';
import { type Packument, parsePackument } from '../../base/npm/packument.js';
import type { Http } from '../../net/http.js';

export const FULL = 'application/json';
export const ABBREVIATED = 'application/vnd.npm.install-v1+json; q=1.0, application/json; q=0.8';

export function indexUrl(registry: string, name: string): string {
  indexTarget(name);
  return registry + name.replace('/', '%2f');
}

/** A registry's own index, which nothing vouches for. Undefined if it does not know the package. */
export async function liveIndex(
  http: Http,
  registry: string,
  name: string,
  accept = FULL,
): Promise<Packument | undefined> {
  const options = { maxBytes: LIMITS.indexBytes, headers: { accept } };
  const bytes = await http.bytes(indexUrl(registry, name), options).catch(undefinedIfMissing);
  return bytes && parsePackument(bytes, name);
}
