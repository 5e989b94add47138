import type { Writable } from 'node:stream';
import type { Dict } from '../../base/data.js';

// The parts of npm 11 and 12 that the hook touches.

export interface TreeEdge {
  readonly name: string;
  readonly spec: string;
  readonly from?: TreeNode;
}

export interface TreeNode {
  /** The folder's name; `packageName` differs for an alias. */
  readonly name: string;
  readonly packageName: string | null;
  readonly version: string;
  readonly path: string;
  readonly realpath: string;
  readonly location: string;
  readonly resolved: string | null;
  readonly integrity: string | { toString(): string } | null;
  readonly isLink: boolean;
  readonly isTop: boolean;
  readonly inDepBundle: boolean;
  /** Not for this platform. */
  readonly inert?: boolean;
  shouldOmit?(omit: ReadonlySet<unknown>): boolean;
  readonly edgesOut: ReadonlyMap<string, TreeEdge>;
  readonly inventory: ReadonlyMap<string, TreeNode>;
  readonly target: TreeNode;
  /** The lockfile that a root was loaded from. */
  readonly meta?: { readonly data?: { readonly packages?: Dict } };
}

export interface Arborist {
  readonly idealTree: TreeNode;
  readonly explicitRequests: Iterable<TreeEdge>;
  buildIdealTree: (this: Arborist, options?: { add?: string[] }) => Promise<unknown>;
  readonly path: string;
  loadActual: (this: Arborist, options?: unknown) => Promise<TreeNode>;
  loadVirtual: (this: Arborist, options?: unknown) => Promise<TreeNode>;
  rebuild: (this: Arborist, options?: unknown) => Promise<unknown>;
}

export interface RegistryFetcher {
  readonly spec: { readonly name: string };
  packument: (this: RegistryFetcher) => Promise<unknown>;
}

export interface Pacote {
  extract: (spec: string, destination: string, options: Dict) => Promise<unknown>;
  readonly RegistryFetcher: { readonly prototype: RegistryFetcher };
}

export interface Cacache {
  readonly get: { hasContent(cache: string, integrity: string): Promise<unknown> };
  readonly put: { stream(cache: string, key: string, options: Dict): Writable & { promise(): Promise<void> } };
}

export interface Npm {
  readonly flatOptions: Record<string, unknown>;
  readonly localPrefix: string;
  readonly global: boolean;
  readonly config: { get(key: string): unknown };
  exec: (this: Npm, command: string, args?: string[]) => Promise<unknown>;
}
