import { isAbsolute } from 'node:path';
import { TufguardError } from '../base/errors.js';

/** The parts of an RFC 7512 URI that find a key. */
export interface KeyAddress {
  readonly module: string;
  /** Fields of CK_TOKEN_INFO that must match. */
  readonly token: Readonly<Record<string, string | undefined>>;
  readonly label?: string;
  readonly id?: Buffer;
}

const KNOWN = ['token', 'serial', 'manufacturer', 'model', 'object', 'id', 'type', 'module-path'];

/** As bytes, since an id need not be text. */
function percentDecoded(value: string): Buffer {
  const pieces = value.split(/%([0-9a-f]{2})/i);
  return Buffer.concat(pieces.map((piece, i) => Buffer.from(piece, i % 2 ? 'hex' : 'utf8')));
}

export function parsePkcs11Uri(uri: string): KeyAddress {
  // The URI is never quoted: it may hold a PIN.
  const invalid = (what: string): TufguardError =>
    new TufguardError('USAGE', `The PKCS#11 URI ${what}.`, {
      hint: 'Write it as "pkcs11:token=<label>;object=<label>?module-path=<library>". A PIN is asked for, or taken from TUFGUARD_PIN.',
    });
  if (!uri.startsWith('pkcs11:')) throw invalid('must start with "pkcs11:"');
  const parts = new Map<string, Buffer>();
  for (const part of uri.slice(7).split(/[;?&]/).filter(Boolean)) {
    const [, name = '', value = ''] = /^([\w-]+)=(.*)$/.exec(part) ?? [];
    if (!KNOWN.includes(name)) throw invalid(`has "${name}", and may have only ${KNOWN.join(', ')}`);
    parts.set(name, percentDecoded(value));
  }
  const text = (name: string): string | undefined => parts.get(name)?.toString();
  const module = text('module-path') ?? '';
  if (!isAbsolute(module)) throw invalid('needs an absolute module-path');
  if (!parts.has('object') && !parts.has('id')) throw invalid('needs an object or an id');
  const token = {
    label: text('token'),
    serialNumber: text('serial'),
    manufacturerID: text('manufacturer'),
    model: text('model'),
  };
  return { module, token, label: text('object'), id: parts.get('id') };
}
