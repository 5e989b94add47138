import type { KeyObject } from 'node:crypto';
import { closeSync, existsSync, fsyncSync, mkdirSync, openSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { memo } from '../base/data.js';
import { codeOf, TufguardError } from '../base/errors.js';
import { writeAtomic } from '../base/files.js';
import { pemText } from '../base/text.js';
import { decodeKey } from '../tuf/keys.js';
import type { Key } from '../tuf/metadata.js';
import { integer, sequence } from './der.js';
import { type Holder, readKeyRecord, RECORD_VERSION } from './key-record.js';
import { openPkcs11, pkcs11PublicKey } from './pkcs11.js';
import { decryptPrivateKey, encryptPrivateKey, generatePrivateKey, signWith } from './pkcs8.js';
import { openPlugin, type PluginKey, pluginPublicKey } from './plugin.js';
import { type IdentifiedKey, identify, sameKey, tufKeyOf } from './public-key.js';
import type { KeyType, PassphraseSource, RawSign, Signer } from './signer.js';

/** Signed to see that a key works. It is not JSON, so its signature fits no metadata. */
export const PROBE = Buffer.from('tufguard key check');

export interface KeyEntry extends IdentifiedKey {
  /** The role that the key was made for, which chooses its passphrase. Metadata alone says what it may sign. */
  readonly role: string;
  readonly holder: Holder;
  /** The path of its record, without the extension. */
  readonly base: string;
  /** False while its file is kept elsewhere, as a root key should be. */
  readonly present: boolean;
}

export interface HeldKey extends Signer, KeyEntry {
  /** `sign` does this when needed. Call it first to have prompts and their errors before other work. */
  unlock(): Promise<void>;
}

function writePrivately(file: string, text: string): void {
  writeAtomic(file, text, 0o600);
  // Metadata that names this key may be published next, and must not outlive it in a power cut.
  const fd = openSync(file, 'r+');
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

/** A faulty signer must not reach a repository, so each signature is verified as a client would. */
function checked({ key, keyid, role }: KeyEntry, message: Uint8Array, signature: Uint8Array): string {
  const half = signature.length / 2;
  const pair = (): Buffer => sequence(integer(signature.subarray(0, half)), integer(signature.subarray(half)));
  const forms = key.keytype === 'ecdsa' && (half === 32 || half === 48) ? [pair(), signature] : [signature];
  const hex = forms
    .map((form) => Buffer.from(form).toString('hex'))
    .find((sig) => decodeKey(key)?.verify(message, sig));
  if (hex) return hex;
  throw new TufguardError('KEY_MISMATCH', `The signer for the ${role} key ${keyid} signed with another key.`, {
    hint: 'Restore the key that was there, or import the new one and rotate the role to it.',
  });
}

/** A folder of keys. Listing needs no passphrase; a key is unlocked when it first signs, and stays so. */
export class Keyring {
  readonly dir: string;
  readonly #passphrase: PassphraseSource;
  readonly #unlocked = new Map<string, Promise<RawSign>>();

  constructor(dir: string, passphrase: PassphraseSource) {
    this.dir = dir;
    this.#passphrase = passphrase;
  }

  list(): KeyEntry[] {
    const names = existsSync(this.dir) ? readdirSync(this.dir).filter((name) => /^[^.].*\.json$/.test(name)) : [];
    return names.sort().map((name) => this.#entry(join(this.dir, name.slice(0, -5))));
  }

  /** The signer for a key that metadata names, if its private half is here. With `key`, any id for it will do. */
  signer(keyid: string, key?: Key): HeldKey | undefined {
    const matches = (entry: KeyEntry): boolean => (key ? sameKey(entry.key, key) : entry.keyid === keyid);
    const entry = this.list().find((candidate) => candidate.present && matches(candidate));
    return entry && { ...this.#held(entry), keyid, key: key ?? entry.key };
  }

  async generate(role: string, type: KeyType = 'ed25519'): Promise<HeldKey> {
    return this.#addFile(role, await generatePrivateKey(type), 'The new key');
  }

  /** Copies a PEM private key into the ring, under the role's passphrase. */
  async importFile(role: string, file: string, current = this.#passphrase): Promise<HeldKey> {
    const pem = pemText(readFileSync(file));
    return this.#addFile(role, await decryptPrivateKey(pem, file, () => current(role, 'unlock')), file);
  }

  /** Records a key that is on a token, or with `generate` has the token make it. */
  async addPkcs11(role: string, uri: string, generate?: KeyType): Promise<HeldKey> {
    const pin = await this.#passphrase(role, 'pin');
    const found = await pkcs11PublicKey(uri, () => pin, generate);
    return this.#add(role, found, { kind: 'pkcs11', uri }, await openPkcs11(uri, found.key, () => pin));
  }

  async addPlugin(role: string, key: PluginKey): Promise<HeldKey> {
    return this.#add(role, await pluginPublicKey(key, PROBE), { kind: 'plugin', ...key }, await openPlugin(key));
  }

  /** Encrypts a key's file afresh. */
  async changePassphrase(entry: KeyEntry, next: PassphraseSource): Promise<void> {
    const privateKey = await this.#privateKey(entry);
    writePrivately(`${entry.base}.pem`, await encryptPrivateKey(privateKey, await next(entry.role, 'new')));
  }

  /** Deletes a key's file and record. A key on a token or behind a plugin stays there. */
  remove(entry: KeyEntry): void {
    for (const extension of ['pem', 'json']) rmSync(`${entry.base}.${extension}`, { force: true });
    this.#unlocked.delete(entry.keyid);
  }

  #entry(base: string): KeyEntry {
    const { role, key, holder } = readKeyRecord(`${base}.json`);
    return { ...identify(key), role, holder, base, present: holder.kind !== 'file' || existsSync(`${base}.pem`) };
  }

  #held(entry: KeyEntry): HeldKey {
    const unlock = (): Promise<RawSign> =>
      memo(this.#unlocked, entry.keyid, () =>
        this.#open(entry).catch((error: unknown) => {
          // Any failure may be tried again but a wrong PIN, of which a token allows few.
          if (codeOf(error) !== 'PIN_WRONG') this.#unlocked.delete(entry.keyid);
          throw error;
        }),
      );
    return {
      ...entry,
      unlock: async () => void (await unlock()),
      sign: async (message) => checked(entry, message, await (await unlock())(message)),
    };
  }

  async #open(entry: KeyEntry): Promise<RawSign> {
    const { holder, key, role } = entry;
    if (holder.kind === 'pkcs11') return openPkcs11(holder.uri, key, () => this.#passphrase(role, 'pin'));
    return holder.kind === 'plugin' ? openPlugin(holder) : signWith(await this.#privateKey(entry), key);
  }

  async #privateKey({ base, role, keyid, holder }: KeyEntry): Promise<KeyObject> {
    const file = `${base}.pem`;
    if (holder.kind === 'file' && existsSync(file)) {
      return decryptPrivateKey(pemText(readFileSync(file)), file, () => this.#passphrase(role, 'unlock'));
    }
    const hint = holder.kind === 'file' ? `Put it back at ${file}.` : "Manage it with its token's or service's tools.";
    throw new TufguardError('KEY_MISSING', `The ${role} key ${keyid} has no file here.`, { hint });
  }

  async #addFile(role: string, privateKey: KeyObject, source: string): Promise<HeldKey> {
    const found = tufKeyOf(privateKey, source);
    const pem = await encryptPrivateKey(privateKey, await this.#passphrase(role, 'new'));
    return this.#add(role, found, { kind: 'file' }, signWith(privateKey, found.key), pem);
  }

  async #add(role: string, found: IdentifiedKey, holder: Holder, sign: RawSign, pem?: string): Promise<HeldKey> {
    const { keyid, key } = found;
    const known = this.list().find((entry) => sameKey(entry.key, key));
    if (known?.present) {
      const hint = 'Use it as it is, or remove it first.';
      throw new TufguardError('KEY_EXISTS', `This is the ${known.role} key ${known.keyid}, which is here.`, { hint });
    }
    const name = `${role.replace(/[^a-z0-9-]/gi, '_').slice(0, 40)}-${keyid.slice(0, 16)}`;
    const entry = { keyid, key, role, holder, base: known?.base ?? join(this.dir, name), present: true };
    checked(entry, PROBE, await sign(PROBE));
    mkdirSync(join(this.dir, '..'), { recursive: true });
    mkdirSync(this.dir, { recursive: true, mode: 0o700 });
    if (pem) writePrivately(`${entry.base}.pem`, pem);
    writePrivately(
      `${entry.base}.json`,
      `${JSON.stringify({ version: RECORD_VERSION, role, key, holder }, null, 2)}\n`,
    );
    this.#unlocked.set(keyid, Promise.resolve(sign));
    return this.#held(entry);
  }
}
