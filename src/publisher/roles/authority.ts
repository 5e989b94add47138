import { usage } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { sameJson, sorted } from '../../base/sorted-json.js';
import { certificatesIn } from '../../project/certificates.js';
import { CERTIFICATES, certifies } from '../../project/certified-root.js';
import { sameKey } from '../../signing/public-key.js';
import { canonicalJson } from '../../tuf/canonical.js';
import { digestOf } from '../../tuf/hashes.js';
import { decodeKey } from '../../tuf/keys.js';
import { type Key, type RoleType, type Root, TOP_LEVEL_ROLES } from '../../tuf/metadata.js';
import { type Authority, authorityOf } from '../../tuf/trust.js';
import type { KeysChange } from '../asked/changes.js';
import type { Ecosystem } from '../ecosystems/contract.js';
import { keysOf } from './layout.js';

export const SPEC_VERSION = '1.0.31';

export type Authorities = Readonly<Record<RoleType, Authority>>;

export function authoritiesOf(root: Root): Authorities {
  const entries = TOP_LEVEL_ROLES.map((name) => {
    const authority = authorityOf(root, name);
    return [name, { ...authority, keys: keysOf(authority.keyids, root.keys) }];
  });
  return Object.fromEntries(entries) as Authorities;
}

export function sameKeys(a: Omit<Authority, 'name'>, b: Omit<Authority, 'name'>): boolean {
  return a.threshold === b.threshold && sameJson(a.keyids, b.keyids) && sameJson(a.keys, b.keys);
}

/** The id of the root key that a chain certifies. */
export function certifiedKey({ keyids, keys }: Authority, chain: string): string {
  const [leaf] = certificatesIn(chain);
  const keyid = keyids.find((id) => leaf && keys[id] && certifies(leaf, keys[id]));
  if (keyid !== undefined) return keyid;
  throw usage('The certificate is not for a key of the root role.', 'Put it first in its file, before its issuers.');
}

/** `chainOf` gives the certificates of a root key, if it has any. */
export function rootOf(
  authorities: Authorities,
  version: number,
  expires: string,
  chainOf?: (keyid: string) => string | undefined,
): Root {
  const chains = authorities.root.keyids.map((keyid) => [keyid, chainOf?.(keyid)] as const).filter(([, pem]) => pem);
  const all = Object.values(authorities);
  return sorted({
    _type: 'root',
    spec_version: SPEC_VERSION,
    version,
    expires,
    consistent_snapshot: true,
    ...(chains.length > 0 && { [CERTIFICATES]: Object.fromEntries(chains) }),
    keys: Object.assign({}, ...all.map(({ keys }) => keys)) as Root['keys'],
    roles: Object.fromEntries(all.map(({ name, keyids, threshold }) => [name, { keyids, threshold }])) as Root['roles'],
  });
}

/** The same role with other keys or another threshold. */
export function withKeys<T extends Authority>(authority: T, change: KeysChange, ecosystem: Ecosystem): T {
  const { name } = authority;
  const keys = new Map<string, Key>(change.replaceKeys ? [] : Object.entries(authority.keys));
  for (const prefix of change.removeKeys ?? []) {
    const [keyid, ...others] = [...keys.keys()].filter((id) => id.startsWith(prefix.toLowerCase()));
    if (keyid === undefined || others.length > 0) {
      throw usage(
        `"${prefix}" does not name one key of role "${name}".`,
        `Its keys are ${[...keys.keys()].join(', ')}.`,
      );
    }
    keys.delete(keyid);
  }
  for (const key of change.addKeys ?? []) {
    if (!decodeKey(key)) throw usage(`A key for role "${name}" is malformed or weak.`, 'Use ed25519, ECDSA or RSA.');
    if ([...keys.values()].some((known) => sameKey(known, key))) continue;
    keys.set(ecosystem.keyid?.(key) ?? digestOf('sha256', canonicalJson(key)), key);
  }
  const threshold = change.threshold ?? authority.threshold;
  if (!Number.isInteger(threshold) || threshold < 1 || threshold > keys.size) {
    const message = `Role "${name}" would have ${keys.size} distinct keys and a threshold of ${threshold}.`;
    throw usage(message, 'Give it more keys, or a threshold that they can reach.');
  }
  // A new root is signed by its old keys and its new ones.
  if (keys.size > LIMITS.signatures / 2) {
    throw usage(`Role "${name}" would have more than ${LIMITS.signatures / 2} keys.`, 'Give it fewer.');
  }
  return { ...authority, keyids: [...keys.keys()].sort(), keys: Object.fromEntries(keys), threshold };
}
