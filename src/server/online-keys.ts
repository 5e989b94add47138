import { codeOf } from '../base/errors.js';
import { authoritiesOf } from '../publisher/roles/authority.js';
import { type KeySource, Signers } from '../publisher/signing/signers.js';
import type { State } from '../publisher/storage/published-state.js';
import { type HeldKey, type KeyEntry, type Keyring, PROBE } from '../signing/keyring.js';
import { sameKey } from '../signing/public-key.js';
import type { Signer } from '../signing/signer.js';
import { decodeKey } from '../tuf/keys.js';
import type { Key } from '../tuf/metadata.js';
import { log } from './log.js';

/** Under any scheme, since it is the private half that matters. */
function isRootKey({ parts: { root } }: State, { role, key }: KeyEntry): boolean {
  const identities = root.roles.root.keyids.map((keyid) => root.keys[keyid] && decodeKey(root.keys[keyid])?.identity);
  return role === 'root' || identities.includes(decodeKey(key)?.identity);
}

/** The operator's mistake, which no waiting mends. */
export const isWrongSecret = (error: unknown): boolean =>
  /^(USAGE|CANCELLED|PASSPHRASE_|PIN_)/.test(codeOf(error) ?? '');

/** The keys that a server signs with: those in its folder that it can unlock, and never one of the root role. */
export class OnlineKeys implements KeySource {
  readonly #keyring: Keyring;
  readonly #repository: string;
  readonly #failures = new Map<string, unknown>();
  #held: HeldKey[] = [];

  constructor(keyring: Keyring, repository: string) {
    this.#keyring = keyring;
    this.#repository = repository;
  }

  signer(keyid: string, key: Key): Signer | undefined {
    const held = this.#held.find((candidate) => sameKey(candidate.key, key));
    return held && { keyid, key, sign: (message) => held.sign(message) };
  }

  /** Follows the folder, so that a rotation needs no restart. */
  async load(state: State): Promise<void> {
    const held: HeldKey[] = [];
    for (const entry of this.#keyring.list()) {
      const { keyid, role } = entry;
      if (isRootKey(state, entry) || !entry.present || this.#failures.has(keyid)) continue;
      const key = this.#held.find((known) => known.keyid === keyid) ?? this.#keyring.signer(keyid);
      try {
        await key?.unlock();
        if (key) held.push(key);
      } catch (error) {
        this.#failures.set(keyid, error);
        log('warn', 'key-not-loaded', { repository: this.#repository, role, keyid, error });
      }
    }
    this.#held = held;
  }

  /** A token or service may be back. A wrong secret stays wrong, unless the operator asks for `all`. */
  retryFailed(all = false): void {
    for (const [keyid, error] of this.#failures) {
      if (all || !isWrongSecret(error)) this.#failures.delete(keyid);
    }
  }

  /** Throws unless a snapshot and a timestamp can be signed now, and each other role whose keys are here. */
  async check(state: State): Promise<void> {
    const { snapshot, timestamp } = authoritiesOf(state.parts.root);
    const signers = new Signers(this);
    const ours = state
      .roles()
      .map(({ grant }) => grant)
      // A locked key may have been left here on purpose.
      .filter((grant) => signers.canSign(grant) || grant.keyids.some((keyid) => this.#isDown(keyid)));
    for (const authority of [snapshot, timestamp, ...ours]) {
      const failed = authority.keyids.find((keyid) => this.#failures.has(keyid));
      if (failed !== undefined && !signers.canSign(authority)) throw this.#failures.get(failed);
      for (const signer of signers.require(authority)) await signer.sign(PROBE);
    }
  }

  #isDown(keyid: string): boolean {
    return this.#failures.has(keyid) && !isWrongSecret(this.#failures.get(keyid));
  }

  roles(): string[] {
    return this.#held.map(({ role }) => role);
  }

  /** Whether a root key that this process could reach lies in the folder. */
  hasRootKeyNearby(state: State): boolean {
    return this.#keyring
      .list()
      .some((entry) => entry.holder.kind === 'file' && entry.present && isRootKey(state, entry));
  }
}
