import { createReadStream, openSync, rmSync } from 'node:fs';
import { type FileHandle, mkdtemp, open, readFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { Readable, type Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { TufguardError } from '../base/errors.js';
import { count } from '../base/terminal.js';
import type { Target } from '../tuf/client.js';
import { ContentCheck, strongestSri } from '../tuf/hashes.js';

const IN_MEMORY_BYTES = 4 * 1024 * 1024;

/** A whole download, held back from its reader: in memory if small, else in a private temporary file. */
export class Spool {
  length = 0;
  #chunks: Buffer[] = [];
  #file: string | undefined;

  static async of(body: AsyncIterable<Buffer>, check?: ContentCheck): Promise<Spool> {
    const spool = new Spool();
    let handle: FileHandle | undefined;
    try {
      for await (const chunk of body) {
        check?.update(chunk);
        spool.length += chunk.length;
        spool.#chunks.push(chunk);
        if (spool.length <= IN_MEMORY_BYTES) continue;
        spool.#file ??= join(await mkdtemp(join(tmpdir(), 'tufguard-')), 'download');
        handle ??= await open(spool.#file, 'ax', 0o600);
        for (const part of spool.#chunks.splice(0)) await handle.appendFile(part);
      }
      return spool;
    } catch (error) {
      spool.discard();
      throw error;
    } finally {
      await handle?.close();
    }
  }

  /** Reads the content once, and discards it. */
  stream(): Readable {
    const stream = this.#file === undefined ? Readable.from(this.#chunks) : createReadStream(this.#file);
    return stream.once('close', () => this.discard());
  }

  /** Reads the content beside its one real reader, who may discard it meanwhile. */
  peek(): Iterable<Buffer> | AsyncIterable<Buffer> {
    return this.#file === undefined ? this.#chunks : createReadStream('', { fd: openSync(this.#file, 'r') });
  }

  /** Writes the content once and ends the destination. A small one skips the cost of a pipeline. */
  async sendTo(destination: Writable): Promise<void> {
    if (this.#file === undefined) destination.end(await this.bytes());
    else await pipeline(this.stream(), destination);
  }

  /** Reads the content once, and discards it. */
  async bytes(): Promise<Buffer> {
    const bytes = this.#file === undefined ? Buffer.concat(this.#chunks) : await readFile(this.#file);
    this.discard();
    return bytes;
  }

  discard(): void {
    this.#chunks = [];
    if (this.#file !== undefined) rmSync(dirname(this.#file), { recursive: true, force: true });
  }
}

export type TargetKind = 'archive' | 'index' | 'attestation' | 'target';
export type SignedFile = Pick<Target, 'length' | 'hashes' | 'role'>;
/** npm's signatures give no length. */
export type SignedBytes = Omit<SignedFile, 'length'> & { readonly length?: number };

/** The `role` of an archive that npm's signature vouches for. */
export const NPM_SIGNER = '(npm)';

export function signerOf({ role }: Pick<SignedFile, 'role'>): string {
  return role === NPM_SIGNER ? 'npm' : `role "${role}"`;
}

export function mismatchError(kind: TargetKind, origin: string, target: SignedBytes, received: string): TufguardError {
  const length = target.length === undefined ? '' : `  ${count(target.length, 'byte')}`;
  return new TufguardError(
    `${kind.toUpperCase()}_MISMATCH`,
    `${origin} is not the ${kind} that ${signerOf(target)} signed.`,
    {
      details: [`signed   ${strongestSri(target.hashes)}${length}`, `received ${received}`],
      hint: "It was not used. Tell the registry's owner; a mirror or proxy may have changed the file.",
    },
  );
}

/** Reads a stream to its end, and returns its content only if that is what was signed. `origin` is for messages. */
export async function verifyStream(
  body: AsyncIterable<Buffer>,
  target: SignedBytes,
  kind: TargetKind,
  origin: string,
): Promise<Spool> {
  const check = new ContentCheck(target);
  async function* bounded(): AsyncGenerator<Buffer> {
    for await (const chunk of body) {
      if (check.length + chunk.length > (target.length ?? Infinity))
        throw mismatchError(kind, origin, target, 'more bytes than that');
      yield chunk;
    }
  }
  const spool = await Spool.of(bounded(), check);
  const received = check.mismatch();
  if (!received) return spool;
  spool.discard();
  throw mismatchError(kind, origin, target, `${strongestSri(received)}  ${count(check.length, 'byte')}`);
}
