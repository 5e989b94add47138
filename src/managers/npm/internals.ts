import { Module } from 'node:module';
import type { Writable } from 'node:stream';
import type { Dict } from '../../base/data.js';
import { needHookPoint } from '../../install/programs.js';

// The parts of npm 10 to 12 that the hook touches.

export interface TreeEdge {
  readonly name: string;
  readonly spec: string;
  readonly from?: TreeNode;
  readonly to?: TreeNode | null;
}

export interface TreeNode {
  /** The folder's name; `packageName` differs for an alias. */
  readonly name: string;
  readonly packageName: string | null;
  readonly version: string;
  readonly path: string;
  readonly realpath: string;
  readonly location: string;
  resolved: string | null;
  readonly integrity: string | { toString(): string } | null;
  readonly isLink: boolean;
  readonly isTop: boolean;
  /** The folder from whose node_modules it hangs, through any packages in between. */
  readonly top: TreeNode;
  /** Directly in the global folder. */
  readonly globalTop: boolean;
  readonly isProjectRoot: boolean;
  readonly isWorkspace: boolean;
  getBundler(): TreeNode | null;
  readonly package: Dict;
  /** Not for this platform. */
  readonly inert?: boolean;
  shouldOmit?(omit: ReadonlySet<unknown>): boolean;
  readonly edgesOut: ReadonlyMap<string, TreeEdge>;
  readonly inventory: ReadonlyMap<string, TreeNode>;
  readonly target: TreeNode;
  readonly root: TreeNode;
  readonly linksIn: ReadonlySet<TreeNode>;
  /** The folders below it that are listed, but are no package in a node_modules. */
  readonly fsChildren: Set<TreeNode>;
  /** The lockfile that a root was loaded from. */
  readonly meta?: { readonly data?: { readonly packages?: Dict }; readonly lockfileVersion?: number | null };
}

export interface Arborist {
  readonly idealTree: TreeNode | null;
  readonly explicitRequests: Iterable<TreeEdge>;
  buildIdealTree: (this: Arborist, options?: { add?: string[] }) => Promise<TreeNode>;
  reify: (this: Arborist, options?: unknown) => Promise<unknown>;
  readonly path: string;
  readonly options: Dict;
  loadActual: (this: Arborist, options?: Dict) => Promise<TreeNode>;
  loadVirtual: (this: Arborist, options?: unknown) => Promise<TreeNode>;
  rebuild: (this: Arborist, options?: unknown) => Promise<unknown>;
}

export interface RegistryFetcher {
  readonly spec: { readonly name: string };
  packument: (this: RegistryFetcher) => Promise<unknown>;
}

export interface ParsedSpec {
  readonly type: string;
  readonly name?: string;
  readonly rawSpec: string;
}

export interface Pacote {
  manifest: (spec: string | ParsedSpec, options: Dict) => Promise<unknown>;
  extract: (spec: string, destination: string, options: Dict) => Promise<unknown>;
  readonly RegistryFetcher: { readonly prototype: RegistryFetcher };
}

export interface Cacache {
  readonly get: { byDigest(cache: string, integrity: string): Promise<unknown> };
  readonly rm: { content(cache: string, integrity: string): Promise<unknown> };
  readonly put: { stream(cache: string, key: string, options: Dict): Writable & { promise(): Promise<void> } };
}

export interface Npm {
  readonly flatOptions: Record<string, unknown>;
  readonly localPrefix: string;
  readonly global: boolean;
  readonly command: string | undefined;
  readonly config: { get(key: string): unknown; find(key: string): string | null };
  exec: (this: Npm, command: string, args?: string[]) => Promise<unknown>;
}

/** A lockfile in memory. `commit` makes the data that is saved. */
export interface Shrinkwrap {
  readonly path: string;
  readonly hiddenLockfile: boolean;
  npmExtensionHash?: string | null;
  load: (this: Shrinkwrap) => Promise<unknown>;
  commit: (this: Shrinkwrap) => { packages?: Record<string, Record<string, unknown>> };
}

export interface ShrinkwrapClass {
  readonly prototype: Shrinkwrap;
}

export const SHRINKWRAP = '@npmcli/arborist/lib/shrinkwrap.js';

/** npm 12's .npm-extension.mjs or .cjs in the folder `root`. `load` runs it. */
interface NpmExtension {
  readonly root: string;
  load: (this: NpmExtension) => Promise<void>;
}

export interface ArboristClass {
  readonly NpmExtension?: { readonly prototype: NpmExtension };
  new (options: unknown): Arborist;
  readonly prototype: Arborist;
}

export type RunScript = (options: { event: string; pkg: Dict; path: string }) => Promise<unknown>;

/**
 * Changes one of npm's modules once it has loaded, before anything has used it. `patch` may return other exports.
 * Loading Arborist ahead of need would double the time of an `npm run`.
 */
export function whenLoaded<T>(require: NodeJS.Require, name: string, patch: (exports: T) => T | void): void {
  const file = require.resolve(name);
  needHookPoint('npm', `${name} that loads on demand`, !require.cache[file]);
  const prototype = Module.prototype as Module & { load: (this: Module, filename: string) => void };
  const { load } = prototype;
  prototype.load = function (filename) {
    load.call(this, filename);
    if (filename === file) this.exports = patch(this.exports as T) ?? (this.exports as T);
  };
}
