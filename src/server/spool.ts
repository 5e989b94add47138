/**
 * npm's protocol puts an archive into JSON, as base64. This reads such a body with each very long run of base64 decoded
 * into a file as it arrives, and a token that no sender can guess left in its place.
 */
import { randomBytes } from 'node:crypto';
import { type FileHandle, mkdtemp, open, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Content } from '../publisher/asked/content.js';
import { badRequest } from './respond.js';

const LONG_CHARACTERS = 256 * 1024;
const NOT_BASE64 = /[^A-Za-z0-9+/=]/;

export class Spool {
  /** The body but for what went to files, a character for each byte. */
  #text = '';
  #last = '';
  /** The start of a string that is all base64 so far, less what was written. */
  #run: string | undefined;
  #writing: FileHandle | undefined;
  #dir: string | undefined;
  readonly #files = new Map<string, string>();

  /** The bytes that it keeps in memory. */
  get held(): number {
    return this.#text.length + (this.#run?.length ?? 0);
  }

  async take(chunk: Buffer): Promise<void> {
    let rest = chunk.toString('latin1');
    if (this.#run !== undefined) {
      const end = rest.search(NOT_BASE64);
      await this.#extend(this.#run + (end < 0 ? rest : rest.slice(0, end)), rest[end]);
      if (end < 0) return;
      // No run ends in a backslash.
      [rest, this.#last] = [rest.slice(end), ''];
    }
    // A string that lies within one chunk is short, so only the last can matter.
    const start = rest.lastIndexOf('"') + 1;
    const opens = start > 0 && (rest[start - 2] ?? this.#last) !== '\\' && !NOT_BASE64.test(rest.slice(start));
    this.#text += opens ? rest.slice(0, start) : rest;
    if (opens) this.#run = rest.slice(start);
    this.#last = rest.at(-1) ?? this.#last;
  }

  /** Undefined for an empty body. */
  json(): unknown {
    const text = Buffer.from(this.#text + (this.#run ?? ''), 'latin1').toString();
    this.#text = '';
    try {
      return text === '' ? undefined : JSON.parse(text);
    } catch {
      throw badRequest('The body is not JSON.');
    }
  }

  /** The bytes that a base64 string of the body stands for. */
  decoded(text: string): Content {
    const file = this.#files.get(text);
    return file === undefined ? Buffer.from(text, 'base64') : { file };
  }

  async discard(): Promise<void> {
    await this.#writing?.close().catch(() => undefined);
    if (this.#dir !== undefined) await rm(this.#dir, { recursive: true, force: true });
  }

  /** `next` is the character that ends the run, if it has come. */
  async #extend(run: string, next: string | undefined): Promise<void> {
    if (!this.#writing && run.length >= LONG_CHARACTERS) {
      const token = randomBytes(16).toString('hex');
      const file = join((this.#dir ??= await mkdtemp(join(tmpdir(), 'tufguard-upload-'))), token);
      this.#files.set(token, file);
      this.#text += token;
      this.#writing = await open(file, 'wx');
    }
    const whole = next === undefined ? run.length - (run.length % 4) : run.length;
    await this.#writing?.writeFile(Buffer.from(run.slice(0, whole), 'base64'));
    this.#run = this.#writing ? run.slice(whole) : run;
    if (next === undefined) return;
    if (this.#writing && next !== '"') throw badRequest('A long string of the body starts as base64, and is not.');
    await this.#writing?.close();
    this.#text += this.#run;
    this.#run = this.#writing = undefined;
  }
}
