import { isUtf8 } from 'node:buffer';
import { messageOf, TufguardError } from './errors.js';
import { readIfPresent } from './files.js';

export interface TextFormat {
  readonly encoding: 'utf-8' | 'utf-16le' | 'utf-16be';
  readonly bom: boolean;
}

export function formatOf(bytes: Uint8Array): TextFormat {
  const [a, b, c] = bytes;
  if (a === 0xff && b === 0xfe) return { encoding: 'utf-16le', bom: true };
  if (a === 0xfe && b === 0xff) return { encoding: 'utf-16be', bom: true };
  // Our formats start with an ASCII character, so a zero byte there shows UTF-16 without a mark.
  if (a && b === 0) return { encoding: 'utf-16le', bom: false };
  if (a === 0 && b) return { encoding: 'utf-16be', bom: false };
  return { encoding: 'utf-8', bom: a === 0xef && b === 0xbb && c === 0xbf };
}

/** Decodes a file as an editor or PowerShell may have saved it, and refuses a code page. */
export function decodeText(bytes: Uint8Array, file: string): string {
  const { encoding } = formatOf(bytes);
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch (cause) {
    const lines = new TextDecoder(encoding).decode(bytes).split('\n');
    const line = lines.findIndex((text) => text.includes('\ufffd')) + 1;
    const message = `${file} is not valid ${encoding.toUpperCase()} text in line ${line}.`;
    throw new TufguardError('CONFIG_ENCODING', message, { hint: 'Save it as UTF-8.', cause });
  }
}

/**
 * Decodes a file that a manager reads too. Managers take a byte of a code page for U+FFFD, and the gates must see what
 * they see, down to two keys that become one.
 */
export function decodeAsManagers(bytes: Uint8Array): string {
  return new TextDecoder(formatOf(bytes).encoding).decode(bytes);
}

/** A PEM file as OpenSSL wants it, however it was saved. PEM is ASCII, so the code page of comments does not matter. */
export function pemText(bytes: Uint8Array): string {
  const lines = decodeAsManagers(bytes).split(/\r\n?|\n/);
  return lines.map((line) => line.trim()).join('\n');
}

function encodeText(text: string, format: TextFormat): Buffer {
  const bytes = Buffer.from(format.bom ? `\ufeff${text}` : text, format.encoding === 'utf-8' ? 'utf8' : 'utf16le');
  return format.encoding === 'utf-16be' ? bytes.swap16() : bytes;
}

const STAND_IN = 0xf700;

/**
 * A file's text, and the way back to its bytes. No file says which code page it is in, so there each byte past ASCII
 * gets a private-use character as its stand-in, which parsers pass through.
 */
export function decodeForEditing(bytes: Buffer, file: string): { text: string; encode: (text: string) => Buffer } {
  const format = formatOf(bytes);
  if (format.encoding !== 'utf-8' || isUtf8(bytes))
    return { text: decodeText(bytes, file), encode: (text) => encodeText(text, format) };
  const body = bytes.toString('latin1', format.bom ? 3 : 0);
  const restore = (part: string, i: number): Buffer =>
    i % 2 ? Buffer.of(part.charCodeAt(0) - STAND_IN) : encodeText(part, { ...format, bom: format.bom && i === 0 });
  return {
    text: body.replace(/[\x80-\xff]/g, (char) => String.fromCharCode(STAND_IN + char.charCodeAt(0))),
    encode: (text) => Buffer.concat(text.split(/([\uf780-\uf7ff])/).map(restore)),
  };
}

/** For values that tufguard alone reads: a code page may be in the comments around them, but is never guessed at. */
export function exactly<T>(value: T, file: string): T {
  if (JSON.stringify(value ?? '').includes('\ufffd')) decodeText(readIfPresent(file) ?? Buffer.alloc(0), file);
  return value;
}

/** A user's text file, or undefined if there is none. */
export function readText(file: string): string | undefined {
  const bytes = readIfPresent(file);
  return bytes && decodeAsManagers(bytes);
}

/** Reads a user's file with the given parser, and names the file if that fails. Undefined if there is none. */
export function readData(
  file: string,
  parse: (text: string) => unknown = JSON.parse,
  code = 'CONFIG_INVALID',
): unknown {
  const text = readText(file);
  try {
    return text === undefined ? undefined : parse(text);
  } catch (cause) {
    if (cause instanceof TufguardError) throw cause;
    // The rest of a parser's message quotes the file, which may hold a token.
    const message = `${file} cannot be parsed: ${messageOf(cause).split(/\n|, (?:\.\.\.)?"/)[0]}`;
    throw new TufguardError(code, message, { hint: 'Correct the file, or restore it from version control.', cause });
  }
}
