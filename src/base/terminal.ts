import { writeSync } from 'node:fs';
import { isatty } from 'node:tty';
import { codeOf, type TufguardError } from './errors.js';

/** Escapes control and direction characters, so that text from a registry cannot drive the terminal or forge a line. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

// Synchronous, because hooks print from exit handlers and just before their host is ended.
function write(fd: 1 | 2, text: string): void {
  let bytes = Buffer.from(text);
  while (bytes.length > 0) {
    try {
      bytes = bytes.subarray(writeSync(fd, bytes));
    } catch (error) {
      if (codeOf(error) !== 'EAGAIN') return;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2);
    }
  }
}

/** Writes lines of a command's result to standard output. */
export function print(...lines: string[]): void {
  write(1, lines.map((line) => `${printable(line)}\n`).join(''));
}

export function printJson(value: unknown): void {
  print(...JSON.stringify(value, null, 2).split('\n'));
}

/** Writes one line of progress or warning to standard error. */
export function notify(message: string): void {
  write(2, `tufguard: ${printable(message)}\n`);
}

export function errorLines(error: TufguardError): string[] {
  const head = error.subject === undefined ? 'failed' : `refused ${error.subject}`;
  const body = [error.message, ...error.details, ...(error.hint === undefined ? [] : [error.hint])];
  return [`tufguard: ${head} (${error.code})`, ...body.map((line) => `  ${line}`)].map(printable);
}

export function printError(error: TufguardError): void {
  const [head, ...body] = errorLines(error);
  const coloured = isatty(2) && !process.env.NO_COLOR && process.env.TERM !== 'dumb';
  write(2, [coloured ? `\x1b[1;31m${head}\x1b[0m` : head, ...body, ''].join('\n'));
}

export function count(n: number, noun: string): string {
  return `${String(n).replace(/\B(?=(\d{3})+$)/g, ',')} ${noun}${n === 1 ? '' : 's'}`;
}
