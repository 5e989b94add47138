import type { Dict } from '../../base/data.js';
import type { LockEntry } from '../../lockfiles/lock.js';

// What the pnpmfile and its gateway process say to each other.

/** One line on the gateway's standard input. */
export interface Start {
  readonly projectDir: string;
  readonly lockfileDir: string;
  /** Where pnpm records its routes, and what they are without us. */
  readonly stateDir: string;
  readonly registries: Dict<string>;
  /** The gateway ends when this process does. */
  readonly pnpmPid: number;
  readonly major: number;
  readonly command: string;
  readonly args: readonly string[];
  readonly npmrc: Dict;
  readonly lockfileHasUrls: boolean;
}

/** One line on its standard output, once the lockfile on disk has passed. */
export type Started =
  { readonly refused: string } | { readonly url: string; readonly scopes: string[]; readonly cacheDir: string };

/** Posted to `<url>-/tufguard`. */
export type Question =
  | { readonly kind: 'wanted' | 'resolved'; readonly lockfile: unknown; readonly dir?: string }
  | { readonly kind: 'packages'; readonly entries: readonly LockEntry[] };

export interface Answer {
  readonly refused?: string;
  readonly summary?: string;
}

/** pnpm 12 runs later hooks in another process, which finds the gateway's URL in this file. */
export const addressFileName = (pnpmPid: number): string => `gateway-${pnpmPid}`;
