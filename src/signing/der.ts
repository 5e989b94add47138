// The little DER that Node cannot write for us. Nothing here parses.

export function der(tag: number, ...parts: readonly Uint8Array[]): Buffer {
  const body = Buffer.concat(parts);
  const size = body.length < 0x80 ? [body.length] : bigEndian(body.length);
  return Buffer.concat([Buffer.from([tag, ...(body.length < 0x80 ? [] : [0x80 | size.length]), ...size]), body]);
}

function bigEndian(value: number): number[] {
  return value < 0x100 ? [value] : [...bigEndian(value >>> 8), value & 0xff];
}

export const sequence = (...parts: readonly Uint8Array[]): Buffer => der(0x30, ...parts);
export const octets = (bytes: Uint8Array): Buffer => der(0x04, bytes);
export const oid = (hex: string): Buffer => der(0x06, Buffer.from(hex, 'hex'));

/** A number from 0 up, or one given as big-endian bytes. */
export function integer(value: number | Uint8Array): Buffer {
  const digits = typeof value === 'number' ? bigEndian(value) : [...value];
  while (digits.length > 1 && digits[0] === 0) digits.shift();
  return der(0x02, Buffer.from((digits[0] ?? 0) < 0x80 ? digits : [0, ...digits]));
}
