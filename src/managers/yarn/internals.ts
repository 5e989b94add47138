import type { Dict } from '../../base/data.js';

// The parts of Yarn 4 that the plugin touches.

export interface Ident {
  readonly scope: string | null;
  readonly name: string;
}
export interface Descriptor extends Ident {
  readonly range: string;
}
export interface Locator extends Ident {
  readonly reference: string;
  readonly locatorHash: string;
}
export interface Package extends Locator {
  readonly version: string | null;
  readonly bin: ReadonlyMap<string, string>;
  readonly dependencies: ReadonlyMap<string, Descriptor>;
}

export interface Configuration {
  readonly projectCwd: string | null;
  readonly plugins: Map<string, Dict>;
  get(key: string): unknown;
}

export interface InstallOptions {
  readonly mode?: string;
}

export interface Project {
  readonly cwd: string;
  readonly configuration: Configuration;
  readonly workspaces: readonly {
    cwd: string;
    manifest: Record<'dependencies' | 'devDependencies' | 'peerDependencies', ReadonlyMap<string, Descriptor>> & {
      resolutions: readonly { pattern: { descriptor: { fullName: string } }; reference: string }[];
    };
  }[];
  readonly lockfileNeedsRefresh: boolean;
  readonly originalPackages: ReadonlyMap<string, Package>;
  readonly storedPackages: ReadonlyMap<string, Package>;
  readonly storedDescriptors: ReadonlyMap<string, Descriptor>;
  readonly storedResolutions: ReadonlyMap<string, string>;
  /** What Yarn remembers of the tree on disk. */
  readonly storedBuildState: Map<string, string>;
  readonly linkersCustomData: Map<string, unknown>;
  setupResolutions: (this: Project) => Promise<void>;
  install: (this: Project, options: InstallOptions) => Promise<void>;
  preparePackage: (this: Project, found: Package, options: { resolveOptions: Dict }) => Promise<Package>;
  linkEverything: (this: Project, options: unknown) => Promise<void>;
  fetchEverything: (this: Project, options: unknown) => Promise<void>;
}

export interface Zip {
  getRealPath(): string;
  saveAndClose(): void;
}

export interface FetchOptions {
  readonly loader?: () => Promise<Zip>;
  readonly mockedPackages?: ReadonlySet<string>;
  readonly skipIntegrityCheck?: boolean;
}

export type Fetched = [files: { getRealPath(): string }, release: () => void, checksum: string | null];

export interface Cache {
  readonly configuration: Configuration;
  readonly cacheKey: string;
  readonly immutable: boolean;
  readonly markedFiles: Set<string>;
  getLocatorPath(locator: Locator, checksum: string | null): string;
  getLocatorMirrorPath(locator: Locator): string | null;
  fetchPackageFromCache: (
    this: Cache,
    locator: Locator,
    checksum: string | null,
    options: FetchOptions,
  ) => Promise<Fetched>;
}

export interface Core {
  readonly YarnVersion: string | null;
  readonly Project: { readonly prototype: Project };
  readonly Cache: { readonly prototype: Cache };
  readonly ReportError: new (code: number, message: string) => Error;
  readonly hashUtils: { checksumFile(path: string): Promise<string> };
  readonly structUtils: {
    stringifyIdent: (ident: Ident) => string;
    stringifyLocator: (locator: Locator) => string;
    stringifyDescriptor: (descriptor: Descriptor) => string;
    getIdentVendorPath(ident: Ident): string;
  };
  readonly tgzUtils: { convertToZip(archive: Buffer, options: Dict): Promise<Zip> };
}

export interface Yarn {
  readonly core: Core;
  /** Yarn's paths are POSIX-like on every system. */
  nativePath(path: string): string;
}
