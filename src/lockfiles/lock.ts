import { TufguardError } from '../base/errors.js';
import type { Dependency } from '../base/npm/packument.js';

/** One locked package, as a manager's lockfile reader understood it. Nothing in it is believed. */
export interface LockEntry {
  /** The real name, also of an alias. */
  readonly name: string;
  readonly version: string;
  /** The names that it is installed under, if they are not just `name`. */
  readonly aliases?: readonly string[];
  /** An archive URL, git source or `file:` path. Absent if the manager derives it from name and version. */
  readonly url?: string;
  /** The name that pnpm's settings give the registry at `url`, as in `work:^1.0.0`. */
  readonly prefix?: string;
  readonly integrity?: string;
  /** The patches that the lockfile applies to it. */
  readonly patches?: readonly LockPatch[];
  /** Install scripts that the manager runs from the lockfile, in place of the package's own. */
  readonly scripts?: Readonly<Record<string, string>>;
  /** It names only a version, as npm may write. It is installed under the signed digest. */
  readonly unpinned?: boolean;
  /** What each of its dependencies is locked to, by the name that it uses for them. */
  readonly edges?: ReadonlyMap<string, LockEdge>;
  /**
   * The dependencies that the lockfile claims for it, where the manager may resolve from that claim. `mayStand` is set
   * if the manager may do so although the project overrides that name.
   */
  readonly specs?: readonly (Pick<Dependency, 'name' | 'spec'> & { readonly mayStand?: boolean })[];
  /** The package whose archive holds this one, so the lockfile says, and all the names that it says are bundled there. */
  readonly bundledIn?: Pick<LockEntry, 'name' | 'version'> & { readonly bundles?: readonly string[] };
  /** For a link, the installed package that it leads into. `dir` is that package's folder. */
  readonly linksInto?: Pick<LockEntry, 'name' | 'version'> & { readonly dir: string };
  /** Set where the manager uses it only for these requests, none of which is for a version on a registry. */
  readonly askedAs?: readonly string[];
  /** Set if nothing in the lockfile leads to it. These are the packages that it lies in, each with its path there. */
  readonly strayIn?: readonly (Pick<LockEntry, 'name' | 'version' | 'url'> & { readonly path: string })[];
  /** Text to find the entry by in the file. */
  readonly key?: string;
}

export interface LockPatch {
  /** From the lockfile's folder, or from the package `inside`. */
  readonly path: string;
  readonly inside?: Pick<LockEntry, 'name' | 'version'>;
}

/** A dependency's target: the real name and version, where the lockfile resolves it to a registry package. */
export type LockEdge = Pick<LockEntry, 'name' | 'version' | 'prefix'> | undefined;

export interface Lock {
  readonly file: string;
  /** What relative paths start from. */
  readonly dir: string;
  readonly entries: readonly LockEntry[];
  /** The project's own dependencies. */
  readonly roots?: readonly (readonly [name: string, edge: LockEdge])[];
  /** Aliases outside any entry, as in the lockfile's copy of the overrides, that the manager may follow when it resolves. */
  readonly specs?: readonly Pick<Dependency, 'name' | 'spec'>[];
  /** The lockfile has no digest of the archive, so the manager's hook must check the bytes itself. */
  readonly withoutIntegrity?: boolean;
  /** Its digests may be those of the archives' uncompressed tars. */
  readonly pinsTars?: boolean;
}

/** Such folders of node_modules, or of a scope, hold commands and stores. The tree gate finds no package in them. */
export const isHiddenFolder = (name: string): boolean => /^(@[^/]*\/)?\./.test(name);

/** For a reader: an entry that it does not understand is refused, never skipped. */
export function unreadableLock(file: string, problem: string): TufguardError {
  return new TufguardError('LOCKFILE_INVALID', `${file} cannot be checked: ${problem}.`, {
    hint: 'Restore it from version control, or delete it and install again.',
  });
}
