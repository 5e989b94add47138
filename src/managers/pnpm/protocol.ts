import type { Dict } from '../../base/data.js';
import type { LockEntry } from '../../lockfiles/lock.js';
import { HOOK_DIR } from '../../project/places.js';

// What the pnpmfile and its gateway process say to each other.

/** One line on the gateway's standard input. */
export interface Start {
  /** The protected project. */
  readonly projectDir: string;
  /** The workspace or the lone package that pnpm installs, which may lie below the project. */
  readonly topDir: string;
  /** The package that the command runs in. */
  readonly dir: string;
  /** Whether the command is recursive without a workspace file, and so works on every project below. */
  readonly hasUnlistedMembers: boolean;
  /** Undefined if each member of the workspace has a lockfile of its own. */
  readonly lockfileDir: string | undefined;
  /** Which branches' lockfiles pnpm reads. */
  readonly branches: 'none' | 'current' | 'all';
  /** The pnpmfiles that count towards the lockfile's checksum. */
  readonly pnpmfiles: readonly string[];
  /** Whether the wrapper brought the hook, as pnpm's global pnpmfile. */
  readonly isGlobal: boolean;
  /** pnpm's registries without us, by scope and by prefix. */
  readonly registries: Dict<string>;
  readonly prefixes: Dict<string>;
  /** The gateway ends when this process does. */
  readonly pnpmPid: number;
  readonly version: string;
  readonly command: string;
  readonly args: readonly string[];
  readonly npmrc: Dict;
  readonly writesTree: boolean;
  /** Settings that move parts of the tree, as pnpm reports them. */
  readonly modulesDir: string | undefined;
  readonly virtualStoreDir: string | undefined;
  /** Whether the hoisted linker may be at work. */
  readonly isHoisted: boolean;
  /** Whether packages are built and used in a store that other projects use too. */
  readonly hasGlobalStore: boolean;
  /** The shell that scripts run in, if a shell script can stand in for it. */
  readonly scriptShell: string | undefined;
  readonly ignoreScripts: boolean;
  readonly lockfileHasUrls: boolean;
}

export interface Opened {
  readonly url: string;
  /** Where pnpm is to ask instead, by scope and by prefix. */
  readonly registries: Dict<string>;
  readonly prefixes: Dict<string>;
  readonly cacheDir: string;
  /** A folder for scripts' PATH, on which other managers are the wrapper. */
  readonly shims: string;
  /** See `writeScriptShell` and `sharesBuilds`. */
  readonly scriptShell?: string;
  readonly sharesBuilds: boolean;
  /** The checksum that pnpm is to take for its pnpmfiles', or null for none; see `Checksum`. */
  readonly checksum?: string | null;
  /** Whether every lockfile could be read. If not, pnpm must show the hooks what it makes of them. */
  readonly isRead: boolean;
}

/** One line on its standard output, once the lockfiles and the tree on disk have passed. */
export type Started = { readonly refused: string } | Opened;

/** A module that `NODE_OPTIONS` preloads may write to the same output, so our line is marked. */
export const markedLine = (value: unknown): string => `\ntufguard-answer ${JSON.stringify(value)}\n`;
export const markedIn = (output: string): unknown =>
  JSON.parse(/\ntufguard-answer ([^\n]*)\n/.exec(output)?.[1] ?? 'null') ?? undefined;

/** Posted to `<url>-/tufguard`. */
export type Question =
  | {
      readonly kind: 'wanted' | 'resolved';
      readonly lockfile: unknown;
      readonly dir?: string;
      readonly tellsSources?: boolean;
    }
  // pnpm 12 has resolved a package from outside a registry. Only a hook that `tellsSources` says so.
  | { readonly kind: 'source' }
  | { readonly kind: 'packages'; readonly entries: readonly LockEntry[] }
  | { readonly kind: 'script'; readonly dir: string; readonly event?: string }
  // A `preinstall` has succeeded.
  | { readonly kind: 'scriptEnded'; readonly dir: string }
  | { readonly kind: 'finish' };

export interface Answer {
  readonly refused?: string;
  /** What the lockfile is to say about pnpmfiles; see `Checksum`. Null removes a field. */
  readonly fields?: Dict;
}

/** pnpm 12 runs later hooks in another process, which finds the gateway's URL in this file. */
export const addressFileName = (pnpmPid: number): string => `gateway-${pnpmPid}`;
/** Tells the script that ends an install of pnpm 12 which pnpm that is. */
export const PNPM_PID = 'tufguard_pnpm';
export const LAST_COMMAND = `node -e "process.env.${PNPM_PID}&&require('./${HOOK_DIR}/pnpm.cjs').finish()"`;
