import { type Dict, memo, own } from '../../base/data.js';
import {
  isName,
  isVersion,
  METADATA_PATH,
  NPM_REGISTRY,
  parseArchiveTarget,
  plainUrl,
  scopeOf,
  YARN_REGISTRY,
} from '../../base/npm/names.js';
import { normalizeRegistry } from '../../base/urls.js';
import type { Guard } from '../guard.js';
import type { Repository } from '../repository.js';
import { SignatureSource } from './signatures/source.js';
import { type PackageId, type TrustSource, TufSource } from './source.js';

/** Registry URLs by `@scope`, and under `default`. */
export type Registries = Dict<string>;

export interface Routing {
  /** What the project's own files say. */
  readonly committed: Registries;
  /** What the manager will do, after flags, variables and the user's files. */
  readonly effective: Registries;
}

export interface Route {
  /** The registry that the name belongs to. */
  readonly home: string;
  /** The host that the manager asks: the home, or a mirror held to the home's metadata. */
  readonly registry: string;
  /** The host to ask for npm's signatures and for provenance. */
  readonly attestedAt: string;
  /** Every registry URL that an index or a lockfile may have these names' archives below. */
  readonly hosts: readonly string[];
  /** Set, like `source`, if the name is protected. It signs the packages, or holds npm's keys. */
  readonly repository: Repository | undefined;
  readonly source: TrustSource | undefined;
}

/** Decides which repository a name belongs to. Only committed files can take a name away from one. */
export class Router {
  readonly #guard: Guard;
  readonly routing: Routing;
  readonly #plainHosts = new Map<string, string>();
  readonly #routes = new Map<string, Route>();

  constructor(guard: Guard, routing: Routing) {
    this.#guard = guard;
    this.routing = routing;
  }

  route(name: string): Route {
    return this.routeScope(scopeOf(name) ?? 'default');
  }

  routeScope(scope: string): Route {
    return memo(this.#routes, scope, () => {
      const { committed, effective } = this.routing;
      const registry = normalizeRegistry(own(effective, scope) ?? effective.default ?? NPM_REGISTRY);
      const ownRoute = this.#covering(scope) ?? (scope === 'default' ? undefined : own(committed, scope));
      const claimed = ownRoute ?? this.#covering('*') ?? committed.default ?? NPM_REGISTRY;
      for (const home of [normalizeRegistry(claimed), registry]) {
        const repository = this.#guard.repository(home, { metadata: METADATA_PATH, mirror: registry });
        if (!repository) continue;
        const { npmSignatures, signaturesUrl } = own(this.#guard.project.config.repositories, home) ?? {};
        if (!npmSignatures)
          return {
            home,
            registry,
            attestedAt: registry,
            hosts: [registry, home],
            repository,
            source: new TufSource(repository, registry),
          };
        // A scope with a route of its own may be private, so its names go nowhere else unless it is covered by name.
        const isApart = scope !== 'default' && own(effective, scope) !== undefined && this.#covering(scope) !== home;
        const signatures = signaturesUrl === undefined || isApart ? registry : normalizeRegistry(signaturesUrl);
        const isUsualUrl = ({ name, version }: PackageId, url: string): boolean => this.isUsualUrl(name, version, url);
        const source = new SignatureSource(this.#guard, { repository, registry, signatures, isUsualUrl });
        return {
          home,
          registry,
          attestedAt: signatures,
          hosts: [registry, home, NPM_REGISTRY, YARN_REGISTRY],
          repository,
          source,
        };
      }
      return {
        home: registry,
        registry,
        attestedAt: registry,
        hosts: [registry],
        repository: undefined,
        source: undefined,
      };
    });
  }

  /** Whether the URL is a version's usual one, on the registry that its name belongs to or the host that is asked. */
  isUsualUrl(name: string, version: string, url: string): boolean {
    if (!isName(name) || !isVersion(version)) return false;
    const id = this.#archiveAt(url, this.route(name));
    return id?.name === name && id.version === version;
  }

  /** The version whose usual URL this is, on any registry of the project. */
  archiveAt(url: string): PackageId | undefined {
    return this.scopes().reduce<PackageId | undefined>(
      (id, scope) => id ?? this.#archiveAt(url, this.routeScope(scope)),
      undefined,
    );
  }

  /** The version that a URL source stands for, if it is that version's usual URL on a protected registry. */
  protectedAt(url: string): PackageId | undefined {
    const id = this.archiveAt(url);
    return id && this.route(id.name).repository && this.isUsualUrl(id.name, id.version, url) ? id : undefined;
  }

  /** `default`, and every scope that may have a route of its own. */
  scopes(): string[] {
    const covered = Object.values(this.#guard.project.config.repositories ?? {}).flatMap(({ covers }) => covers ?? []);
    const routed = Object.keys({ ...this.routing.committed, ...this.routing.effective });
    return [...new Set(['default', ...covered, ...routed])].filter((scope) => scope !== '*');
  }

  repositories(): Repository[] {
    return [...new Set(this.scopes().flatMap((scope) => this.routeScope(scope).repository ?? []))];
  }

  #archiveAt(url: string, { hosts, source }: Route): PackageId | undefined {
    const plain = plainUrl(url);
    for (const base of hosts.map((host) => memo(this.#plainHosts, host, () => plainUrl(host)))) {
      if (!plain.startsWith(base)) continue;
      const path = plain.slice(base.length);
      // Some mirrors repeat the scope in the file's name. Without a signed index, nothing else could tell of that.
      const id = parseArchiveTarget(
        source?.signsIndexes === false ? path.replace(/^(@[^/]+\/)([^/]+\/-\/)\1/, '$1$2') : path,
      );
      if (id) return id;
    }
    return undefined;
  }

  #covering(names: string): string | undefined {
    const repositories = Object.entries(this.#guard.project.config.repositories ?? {});
    return repositories.find(([, { covers }]) => covers?.includes(names))?.[0];
  }
}
