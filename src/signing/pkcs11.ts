import { createHash, createPublicKey, randomBytes } from 'node:crypto';
import { messageOf, TufguardError } from '../base/errors.js';
import type { Key } from '../tuf/metadata.js';
import { oid } from './der.js';
import { addon, CK, type Handle, loadLibrary, type Mechanism, type Pkcs11, type Template } from './pkcs11-module.js';
import { type KeyAddress, parsePkcs11Uri } from './pkcs11-uri.js';
import { digestFor, type IdentifiedKey, tufKeyOf } from './public-key.js';
import { type KeyType, type RawSign, RSA_BITS } from './signer.js';

const CURVES = [
  { crv: 'P-256', bytes: 65, params: oid('2a8648ce3d030107') },
  { crv: 'P-384', bytes: 97, params: oid('2b81040022') },
  { crv: 'Ed25519', bytes: 32, params: oid('2b6570') },
  // PKCS#11 3.0 also lets a token give this curve by name.
  { crv: 'Ed25519', bytes: 32, params: Buffer.from('\x13\x0cedwards25519') },
] as const;

type AskPin = () => string | Promise<string>;

function tokenError(uri: string, cause: unknown): TufguardError {
  if (cause instanceof TufguardError) return cause;
  const message = `${uri} cannot be used: ${messageOf(cause)}`;
  return /CKR_PIN_/.test(message)
    ? new TufguardError('PIN_WRONG', message, { hint: 'Check the PIN: tokens lock after a few wrong ones.', cause })
    : new TufguardError('PKCS11_FAILED', message, { hint: 'Check the URI, and that the token is present.', cause });
}

/** A logged-in session on the token that holds one key. */
class Session {
  readonly #library: Pkcs11;
  readonly #address: KeyAddress;
  readonly #handle: Handle;
  #pin = '';

  private constructor(address: KeyAddress, flags: number) {
    this.#address = address;
    const library = (this.#library = loadLibrary(address.module));
    const [slot, ...others] = library.C_GetSlotList(true).filter((candidate) => {
      const info = library.C_GetTokenInfo(candidate);
      const agrees = ([field, value]: [string, string | undefined]): boolean =>
        value === undefined || String(info[field]).trim() === value;
      return info.flags & CK.F_TOKEN_INITIALIZED && Object.entries(address.token).every(agrees);
    });
    // Guessing would try the PIN on a token that it does not belong to.
    if (!slot || others.length > 0) throw new Error(`${slot ? 'more than one' : 'no'} token matches.`);
    this.#handle = library.C_OpenSession(slot, CK.F_SERIAL_SESSION | flags);
  }

  static async open(uri: string, ask: AskPin, flags = 0): Promise<Session> {
    const session = new Session(parsePkcs11Uri(uri), flags);
    try {
      session.#pin = await ask();
      session.#library.C_Login(session.#handle, CK.U_USER, session.#pin);
    } catch (error) {
      if (messageOf(error) === 'CKR_USER_ALREADY_LOGGED_IN') return session;
      session.close();
      throw error;
    }
    return session;
  }

  close(): void {
    try {
      this.#library.C_CloseSession(this.#handle);
    } catch {
      // The token is gone, and the session with it.
    }
  }

  generate(type: KeyType): void {
    if (this.#find(CK.O_PRIVATE_KEY).length > 0) throw new Error('the token has such a key already.');
    const flags = (value: boolean, ...types: number[]): Template => types.map((flag) => ({ type: flag, value }));
    const names = this.#names(this.#address.id ?? randomBytes(8));
    const [mechanism, ...shape] = (
      {
        ed25519: [CK.M_EC_EDWARDS_KEY_PAIR_GEN, { type: CK.A_EC_PARAMS, value: CURVES[2].params }],
        ecdsa: [CK.M_EC_KEY_PAIR_GEN, { type: CK.A_EC_PARAMS, value: CURVES[0].params }],
        rsa: [
          CK.M_RSA_PKCS_KEY_PAIR_GEN,
          { type: CK.A_MODULUS_BITS, value: RSA_BITS },
          { type: CK.A_PUBLIC_EXPONENT, value: Buffer.from([1, 0, 1]) },
        ],
      } as const
    )[type];
    this.#library.C_GenerateKeyPair(
      this.#handle,
      { mechanism },
      [...names, ...shape, ...flags(true, CK.A_TOKEN, CK.A_VERIFY)],
      [
        ...names,
        ...flags(true, CK.A_TOKEN, CK.A_PRIVATE, CK.A_SENSITIVE, CK.A_SIGN),
        ...flags(false, CK.A_EXTRACTABLE, CK.A_DECRYPT, CK.A_UNWRAP),
      ],
    );
  }

  publicKey(source: string): IdentifiedKey {
    // The two halves often have different labels, and share only their id.
    const id = this.#read(this.#only(CK.O_PRIVATE_KEY), CK.A_ID);
    const object = this.#only(CK.O_PUBLIC_KEY, id.length > 0 ? [{ type: CK.A_ID, value: id }] : undefined);
    const read = (type: number): Buffer => this.#read(object, type);
    const text = (bytes: Buffer): string => bytes.toString('base64url');
    let key;
    if (read(CK.A_KEY_TYPE).every((byte) => byte === CK.K_RSA)) {
      key = { kty: 'RSA', n: text(read(CK.A_MODULUS)), e: text(read(CK.A_PUBLIC_EXPONENT)) };
    } else {
      const curve = CURVES.find(({ params }) => params.equals(read(CK.A_EC_PARAMS)));
      if (!curve) throw new Error('its curve is none of P-256, P-384 and Ed25519.');
      // Some tokens wrap the point in DER and some do not; either way it comes last.
      const point = read(CK.A_EC_POINT).subarray(-curve.bytes);
      const y = (curve.bytes + 1) / 2;
      key =
        curve.crv === 'Ed25519'
          ? { kty: 'OKP', crv: curve.crv, x: text(point) }
          : { kty: 'EC', crv: curve.crv, x: text(point.subarray(1, y)), y: text(point.subarray(y)) };
    }
    return tufKeyOf(createPublicKey({ format: 'jwk', key }), source);
  }

  sign(key: Key, message: Uint8Array): Promise<Buffer> {
    const object = this.#only(CK.O_PRIVATE_KEY);
    const pss = { type: addon().CK_PARAMS_RSA_PSS, hashAlg: CK.M_SHA256, mgf: CK.G_MGF1_SHA256, saltLen: 32 };
    const digest = digestFor(key);
    const mechanism: Mechanism =
      key.keytype === 'rsa'
        ? { mechanism: CK.M_RSA_PKCS_PSS, parameter: pss }
        : { mechanism: digest ? CK.M_ECDSA : CK.M_EDDSA };
    const pinEachTime = this.#wantsPinEachTime(object);
    this.#library.C_SignInit(this.#handle, mechanism, object);
    if (pinEachTime) this.#library.C_Login(this.#handle, CK.U_CONTEXT_SPECIFIC, this.#pin);
    const data = digest ? createHash(digest).update(message).digest() : Buffer.from(message);
    return this.#library.C_SignAsync(this.#handle, data, Buffer.alloc(2048));
  }

  /** As the signature slot of a PIV card does. Older tokens do not know the attribute. */
  #wantsPinEachTime(object: Handle): boolean {
    try {
      return Boolean(this.#read(object, CK.A_ALWAYS_AUTHENTICATE)[0]);
    } catch {
      return false;
    }
  }

  #names(id = this.#address.id): Template {
    return [
      { type: CK.A_LABEL, value: this.#address.label },
      { type: CK.A_ID, value: id },
    ].filter(({ value }) => value !== undefined);
  }

  #find(kind: number, names = this.#names()): Handle[] {
    this.#library.C_FindObjectsInit(this.#handle, [{ type: CK.A_CLASS, value: kind }, ...names]);
    try {
      return this.#library.C_FindObjects(this.#handle, 2);
    } finally {
      this.#library.C_FindObjectsFinal(this.#handle);
    }
  }

  #only(kind: number, names?: Template): Handle {
    const [object, other] = this.#find(kind, names);
    if (object && !other) return object;
    throw new Error(
      `${other ? 'more than one' : 'no'} ${kind === CK.O_PUBLIC_KEY ? 'public' : 'private'} key matches.`,
    );
  }

  #read(object: Handle, type: number): Buffer {
    return this.#library.C_GetAttributeValue(this.#handle, object, [{ type }])[0]?.value ?? Buffer.alloc(0);
  }
}

/** The public half of a key on a token. With `generate`, the token first makes the key, and will never reveal it. */
export async function pkcs11PublicKey(uri: string, ask: AskPin, generate?: KeyType): Promise<IdentifiedKey> {
  let session;
  try {
    session = await Session.open(uri, ask, generate ? CK.F_RW_SESSION : 0);
    if (generate) session.generate(generate);
    return session.publicKey(uri);
  } catch (cause) {
    throw tokenError(uri, cause);
  } finally {
    session?.close();
  }
}

export async function openPkcs11(uri: string, key: Key, ask: AskPin): Promise<RawSign> {
  let pin: string | undefined;
  let session: Session | undefined;
  let refusedPin: TufguardError | undefined;
  const use = async <T>(work: (open: Session) => T | Promise<T>): Promise<T> => {
    // Trying a refused PIN again would lock the token.
    if (refusedPin) throw refusedPin;
    try {
      return await work((session ??= await Session.open(uri, async () => (pin ??= await ask()))));
    } catch (cause) {
      // The next signature starts afresh, in case the token was unplugged or restarted.
      session?.close();
      session = undefined;
      const error = tokenError(uri, cause);
      if (error.code === 'PIN_WRONG') refusedPin = error;
      throw error;
    }
  };
  // A session does one thing at a time.
  let last: Promise<unknown> = use(() => undefined);
  await last;
  return (message) => {
    const next = (): Promise<Buffer> => use((open) => open.sign(key, message));
    return (last = last.then(next, next));
  };
}
