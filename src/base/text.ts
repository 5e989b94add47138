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

/** Decodes a file as an editor or PowerShell may have saved it. */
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

/** A PEM file as OpenSSL wants it, however it was saved. PEM is ASCII, so the code page of comments does not matter. */
export function pemText(bytes: Uint8Array): string {
  const lines = new TextDecoder(formatOf(bytes).encoding).decode(bytes).split(/\r\n?|\n/);
  return lines.map((line) => line.trim()).join('\n');
}

export function encodeText(text: string, format: TextFormat): Buffer {
  const bytes = Buffer.from(format.bom ? `\ufeff${text}` : text, format.encoding === 'utf-8' ? 'utf8' : 'utf16le');
  return format.encoding === 'utf-16be' ? bytes.swap16() : bytes;
}

/** A user's text file, or undefined if there is none. */
export function readText(file: string): string | undefined {
  const bytes = readIfPresent(file);
  return bytes && decodeText(bytes, file);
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
