import type { TufguardError } from '../base/errors.js';
import type { Guard } from '../guard/guard.js';
import type { FetchGate } from '../guard/npm/fetch-gate.js';
import type { Router } from '../guard/npm/routing.js';
import type { Output } from '../guard/report.js';
import type { Repository } from '../guard/repository.js';
import type { Provenance, SignedArchive } from '../guard/signing.js';
import type { Tree } from '../guard/tree/tree-gate.js';
import type { Lock } from '../lockfiles/lock.js';
import type { Edits } from '../project/edit.js';
import type { Project } from '../project/project.js';
import type { Target } from '../tuf/client.js';

export const MANAGER_NAMES = ['npm', 'pnpm', 'yarn', 'bun', 'deno', 'composer'] as const;
export type ManagerName = (typeof MANAGER_NAMES)[number];

export interface Problem {
  readonly error: TufguardError;
  /** The lockfile, and text to find the entry by. */
  readonly file?: string;
  readonly key?: string;
}

export interface Inspection {
  readonly name: string;
  readonly version: string;
  readonly repository: Repository | undefined;
  /** Undefined if the version is not signed. */
  readonly target: Target | undefined;
  /** In its place, under npm's signatures. */
  readonly npmSigned?: SignedArchive;
  /** When the index says that it was published. */
  readonly published?: string;
  /** Or why what the registry has does not verify. */
  readonly provenance?: Provenance | TufguardError;
  /** Why the guard would refuse it. */
  readonly refusal: TufguardError | undefined;
}

/** A project as one manager sees it, outside an install. */
export interface ProjectView {
  readonly guard: Guard;
  /** For a manager of npm registries. */
  readonly gate?: FetchGate;
  /** Every protected registry of this manager's ecosystem that the project uses. */
  repositories(): Repository[];
  /** The repository at a normalised URL, if the project has a root or pin for it. */
  repository(url: string): Repository | undefined;
  /** The lock gate: every problem of the lockfile. Throws LOCKFILE_MISSING if there is none. */
  check(options: { deep?: boolean }): Promise<Problem[]>;
  /** The lockfiles that `check` reads, relative to the view's folder, if there may be some in folders below. */
  lockfiles?(): string[];
  /** For npm registries: where each name belongs, and the lockfiles as read. */
  readonly router?: Router;
  readonly locks?: () => Lock[];
  /** What is installed, for the tree gate. */
  tree?(): Tree;
  /** A version, or without one the newest. */
  inspect(name: string, version?: string): Promise<Inspection>;
}

export interface ViewOptions {
  /** A folder below the project that has a lockfile of its own. */
  readonly dir?: string;
  readonly output?: Output;
  readonly offline?: boolean;
}

export interface HookOptions {
  readonly strict?: boolean;
  /** Whether this machine's programs have a say. They have none in `status`, which must answer alike everywhere. */
  readonly byMachine?: boolean;
}

/** What the commands outside an install need from a manager. */
export interface Manager {
  /** Where a registry keeps its metadata, relative to its URL. */
  readonly metadataPath: string;
  /** The bundles in dist/hook/ that a project commits. */
  hookFiles(dir: string): readonly string[];
  /** Makes the project's configuration load the hook. Changes nothing if it does already. */
  hook(edits: Edits, dir: string, options: HookOptions): void;
  unhook(edits: Edits, dir: string): void;
  /** Settings of the project's own that keep the hook from running, each with its cure. */
  gaps?(dir: string): string[];
  /** Sends the scopes to the registry unless they go there already, and returns the names that it covers. */
  route(edits: Edits, dir: string, registry: string, scopes: readonly string[]): string[] | undefined;
  /** The last step of every edit of a project, for files that depend on others. */
  settle?(edits: Edits, dir: string): void;
  /** The command that installs under protection. */
  readonly installCommand: string;
  view(project: Project, options: ViewOptions): ProjectView;
}
