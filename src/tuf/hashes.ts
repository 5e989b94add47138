import { createHash, type Hash } from 'node:crypto';
import { TufguardError } from '../base/errors.js';
import type { Hashes } from './metadata.js';

const ALGORITHMS = ['sha256', 'sha384', 'sha512'];

export function digestOf(algorithm: string, data: Uint8Array | string): string {
  return createHash(algorithm).update(data).digest('hex');
}

export interface Expected {
  readonly length?: number;
  readonly hashes?: Hashes;
}

/** Holds a stream of bytes against a signed length and every signed hash. */
export class ContentCheck {
  length = 0;
  readonly #expected: Expected;
  readonly #hashes: [string, Hash][];

  constructor(expected: Expected) {
    this.#expected = expected;
    this.#hashes = Object.keys(expected.hashes ?? {}).map((algorithm) => {
      if (ALGORITHMS.includes(algorithm)) return [algorithm, createHash(algorithm)];
      const hint = "Ask the repository's owner to sign with sha256 or sha512.";
      throw new TufguardError('HASH_UNSUPPORTED', `The hash algorithm "${algorithm}" is not supported.`, { hint });
    });
  }

  update(chunk: Uint8Array): this {
    this.length += chunk.length;
    for (const [, hash] of this.#hashes) hash.update(chunk);
    return this;
  }

  /** Ends the check. Returns the hashes of what was received if it is not what was signed. */
  mismatch(): Hashes | undefined {
    const { length = this.length, hashes = {} } = this.#expected;
    const received = this.#hashes.map(([algorithm, hash]) => [algorithm, hash.digest('hex')] as const);
    const same =
      length === this.length && received.every(([algorithm, hex]) => hashes[algorithm]?.toLowerCase() === hex);
    return same ? undefined : Object.fromEntries(received);
  }
}

export function matches(bytes: Uint8Array, expected: Expected): boolean {
  return new ContentCheck(expected).update(bytes).mismatch() === undefined;
}

/** A digest in the form of a lockfile's `integrity`. */
export function toSri(algorithm: string, hex: string): string {
  return `${algorithm}-${Buffer.from(hex, 'hex').toString('base64')}`;
}

/** The strongest of the hashes, as SRI. */
export function strongestSri(hashes: Hashes): string {
  const algorithm = ALGORITHMS.findLast((name) => hashes[name] !== undefined) ?? 'sha256';
  return toSri(algorithm, hashes[algorithm] ?? '');
}

/** Where a repository with consistent snapshots stores a target: its file name gains a hash as prefix. */
export function hashedPath(path: string, hashes: Hashes): string {
  const name = path.lastIndexOf('/') + 1;
  return `${path.slice(0, name)}${hashes.sha256 ?? Object.values(hashes)[0]}.${path.slice(name)}`;
}
