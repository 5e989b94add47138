import { memo, own } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import type { Signer } from '../../signing/signer.js';
import { canonicalJson } from '../../tuf/canonical.js';
import type { Envelope, Key, Signature, Signed } from '../../tuf/metadata.js';
import type { Authority } from '../../tuf/trust.js';
import { ownerOf } from '../roles/layout.js';

export interface KeySource {
  /** Undefined if the private key is not here. Nothing is unlocked until it signs. */
  signer(keyid: string, key: Key): Signer | undefined;
}

/** A role file to be signed. */
export interface Unsigned<T extends Signed = Signed> {
  readonly name: string;
  readonly signed: T;
  /** Each must reach its threshold. A new root has two: the old keys and its own. */
  readonly authorities: readonly Authority[];
  /** Keys that are being replaced. Their signature keeps the repository whole until the new root is in place. */
  readonly former?: Authority;
}

/** The keys at hand during one commit. */
export class Signers {
  readonly #source: KeySource;
  readonly #found = new Map<string, Signer | undefined>();

  constructor(source: KeySource) {
    this.#source = source;
  }

  of({ keyids, keys }: Authority): Signer[] {
    return keyids.flatMap((keyid) => {
      const key = own(keys, keyid);
      return (key && memo(this.#found, keyid, () => this.#source.signer(keyid, key))) ?? [];
    });
  }

  canSign(authority: Authority): boolean {
    return this.of(authority).length >= authority.threshold;
  }

  /** No more signers than it takes, since each may ask for a passphrase. */
  require(authority: Authority): Signer[] {
    const { name, keyids, threshold } = authority;
    const held = this.of(authority);
    if (held.length >= threshold) return held.slice(0, threshold);
    const message = `Role "${ownerOf(name)}" must be signed by ${threshold} of its keys, and ${held.length} of them ${held.length === 1 ? 'is' : 'are'} here.`;
    throw new TufguardError('KEY_MISSING', message, {
      details: keyids.map((keyid) => `${keyid} ${held.some((signer) => signer.keyid === keyid) ? 'here' : 'missing'}`),
      hint: 'Put the keys in keys/, or have their holders sign the file from "tufguard repo publish --export".',
    });
  }

  async sign<T extends Signed>({ signed, authorities, former }: Unsigned<T>): Promise<Envelope<T>> {
    const needed = authorities.flatMap((authority) => this.require(authority));
    const message = canonicalJson(signed);
    const signatures = new Map<string, Signature>();
    const add = async (signer: Signer): Promise<void> => {
      const { keyid } = signer;
      if (!signatures.has(keyid)) signatures.set(keyid, { keyid, sig: await signer.sign(message) });
    };
    for (const signer of needed) await add(signer);
    // A key that is lost, or whose passphrase is, must not stop its own replacement.
    if (former && this.canSign(former))
      for (const signer of this.require(former)) await add(signer).catch(() => undefined);
    return { signatures: [...signatures.values()], signed };
  }
}
