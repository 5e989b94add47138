import { existsSync, realpathSync, rmSync, statSync } from 'node:fs';
import { relative } from 'node:path';
import { readIfPresent, writeAtomic } from '../base/files.js';
import { decodeForEditing } from '../base/text.js';

/** Changes to a project's files, held back until all of them could be worked out. */
export class Edits {
  readonly #files = new Map<string, Buffer | undefined>();
  /** What the user should know about these changes. */
  readonly notes: string[] = [];

  read(file: string): Buffer | undefined {
    return this.#files.has(file) ? this.#files.get(file) : readIfPresent(file);
  }

  /** Sets a file's bytes; undefined deletes it. */
  set(file: string, bytes: Uint8Array | undefined): void {
    this.#files.set(file, bytes && Buffer.from(bytes));
  }

  /**
   * Edits a user's text file, keeping its encoding and line ends. `change` sees `\n`, and '' for a missing file.
   * A file that the change leaves empty is deleted.
   */
  text(file: string, change: (text: string) => string): void {
    const { text: saved, encode } = decodeForEditing(this.read(file) ?? Buffer.alloc(0), file);
    const crlf = saved.includes('\r\n') && !/(^|[^\r])\n/.test(saved);
    const before = crlf ? saved.replaceAll('\r\n', '\n') : saved;
    const after = change(before);
    if (after === before) return;
    this.set(file, after.trim() === '' ? undefined : encode(crlf ? after.replaceAll('\n', '\r\n') : after));
  }

  /** The files that would change, relative to `dir`. */
  pending(dir: string): string[] {
    return this.#changes().map(([file]) => relative(dir, file).replaceAll('\\', '/'));
  }

  apply(): void {
    for (const [file, bytes] of this.#changes()) {
      if (!bytes) rmSync(file, { force: true });
      else if (existsSync(file)) writeAtomic(realpathSync(file), bytes, statSync(file).mode);
      else writeAtomic(file, bytes);
    }
  }

  #changes(): [string, Buffer | undefined][] {
    return [...this.#files].filter(([file, bytes]) => {
      const current = readIfPresent(file);
      return bytes && current ? !bytes.equals(current) : bytes !== current;
    });
  }
}

/** Adds whole lines to a file whose last line may lack its end. */
export const appendLines = (text: string, lines: string): string => text.replace(/([^\n])$/, '$1\n') + lines;

/** Sets or, with undefined, removes the line that `matches` finds in a line-based file such as .npmrc. */
export function setLine(text: string, matches: (line: string) => boolean, line: string | undefined): string {
  const lines = text === '' ? [] : text.replace(/\n$/, '').split('\n');
  const at = lines.findLastIndex(matches);
  if (at < 0 && line === undefined) return text;
  lines.splice(at < 0 ? lines.length : at, 1, ...(line === undefined ? [] : [line]));
  return lines.length === 0 ? '' : `${lines.join('\n')}\n`;
}
