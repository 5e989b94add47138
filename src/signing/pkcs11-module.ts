import { createRequire } from 'node:module';
import { memo } from '../base/data.js';
import { messageOf, TufguardError } from '../base/errors.js';

export type Handle = Buffer;
export type Template = readonly { type: number; value?: number | boolean | string | Buffer }[];
export interface Mechanism {
  readonly mechanism: number;
  readonly parameter?: object;
}

/** What we use of pkcs11js, which is an optional peer and so lends no types. */
export interface Pkcs11 {
  load(library: string): void;
  C_Initialize(options: { flags: number }): void;
  C_GetSlotList(withToken: boolean): Handle[];
  C_GetTokenInfo(slot: Handle): Record<string, unknown> & { flags: number };
  C_OpenSession(slot: Handle, flags: number): Handle;
  C_CloseSession(session: Handle): void;
  C_Login(session: Handle, user: number, pin: string): void;
  C_FindObjectsInit(session: Handle, template: Template): void;
  C_FindObjects(session: Handle, most: number): Handle[];
  C_FindObjectsFinal(session: Handle): void;
  C_GetAttributeValue(session: Handle, object: Handle, template: Template): { value: Buffer }[];
  C_GenerateKeyPair(session: Handle, mechanism: Mechanism, publicKey: Template, privateKey: Template): unknown;
  C_SignInit(session: Handle, mechanism: Mechanism, key: Handle): void;
  C_SignAsync(session: Handle, data: Buffer, output: Buffer): Promise<Buffer>;
}

/** Numbers from the PKCS#11 specification, under its names without the leading "CK". */
export const CK = {
  F_RW_SESSION: 2,
  F_SERIAL_SESSION: 4,
  F_OS_LOCKING_OK: 2,
  F_TOKEN_INITIALIZED: 0x400,
  U_USER: 1,
  U_CONTEXT_SPECIFIC: 2,
  O_PUBLIC_KEY: 2,
  O_PRIVATE_KEY: 3,
  K_RSA: 0,
  A_CLASS: 0,
  A_TOKEN: 1,
  A_PRIVATE: 2,
  A_LABEL: 3,
  A_KEY_TYPE: 0x100,
  A_ID: 0x102,
  A_SENSITIVE: 0x103,
  A_DECRYPT: 0x105,
  A_UNWRAP: 0x107,
  A_SIGN: 0x108,
  A_VERIFY: 0x10a,
  A_MODULUS: 0x120,
  A_MODULUS_BITS: 0x121,
  A_PUBLIC_EXPONENT: 0x122,
  A_EXTRACTABLE: 0x162,
  A_EC_PARAMS: 0x180,
  A_EC_POINT: 0x181,
  A_ALWAYS_AUTHENTICATE: 0x202,
  M_RSA_PKCS_KEY_PAIR_GEN: 0,
  M_RSA_PKCS_PSS: 0xd,
  M_SHA256: 0x250,
  M_EC_KEY_PAIR_GEN: 0x1040,
  M_ECDSA: 0x1041,
  M_EC_EDWARDS_KEY_PAIR_GEN: 0x1055,
  M_EDDSA: 0x1057,
  G_MGF1_SHA256: 2,
} as const;

interface Addon {
  PKCS11: new () => Pkcs11;
  CK_PARAMS_RSA_PSS: number;
}

export function addon(): Addon {
  try {
    return createRequire(import.meta.url)('pkcs11js') as Addon;
  } catch (cause) {
    throw new TufguardError('PEER_MISSING', 'Keys on a PKCS#11 token need the package pkcs11js.', {
      details: messageOf(cause).split('\n').slice(0, 1),
      hint: 'Install it beside tufguard, and let its build script run.',
      cause,
    });
  }
}

// A library may be initialised only once in a process.
const libraries = new Map<string, Pkcs11>();

export function loadLibrary(path: string): Pkcs11 {
  return memo(libraries, path, () => {
    const library = new (addon().PKCS11)();
    library.load(path);
    library.C_Initialize({ flags: CK.F_OS_LOCKING_OK });
    return library;
  });
}
