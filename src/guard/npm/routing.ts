import { type Dict, memo, own } from '../../base/data.js';
import {
  archiveTarget,
  isName,
  isVersion,
  METADATA_PATH,
  NPM_REGISTRY,
  plainUrl,
  scopeOf,
} from '../../base/npm/names.js';
import { normalizeRegistry } from '../../base/urls.js';
import type { Guard } from '../guard.js';
import type { Repository } from '../repository.js';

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
  readonly repository: Repository | undefined;
}

/** Decides which repository a name belongs to. Only committed files can take a name away from one. */
export class Router {
  readonly #guard: Guard;
  readonly #routing: Routing;
  readonly #routes = new Map<string, Route>();

  constructor(guard: Guard, routing: Routing) {
    this.#guard = guard;
    this.#routing = routing;
  }

  route(name: string): Route {
    return this.routeScope(scopeOf(name) ?? 'default');
  }

  routeScope(scope: string): Route {
    return memo(this.#routes, scope, () => {
      const { committed, effective } = this.#routing;
      const registry = normalizeRegistry(own(effective, scope) ?? effective.default ?? NPM_REGISTRY);
      const ownRoute = this.#covering(scope) ?? (scope === 'default' ? undefined : own(committed, scope));
      const claimed = ownRoute ?? this.#covering('*') ?? committed.default ?? NPM_REGISTRY;
      for (const home of [normalizeRegistry(claimed), registry]) {
        const repository = this.#guard.repository(home, { metadata: METADATA_PATH, mirror: registry });
        if (repository) return { home, registry, repository };
      }
      return { home: registry, registry, repository: undefined };
    });
  }

  /** Whether the URL is a version's usual one, on the registry that its name belongs to or the host that is asked. */
  isUsualUrl(name: string, version: string, url: string): boolean {
    if (!isName(name) || !isVersion(version)) return false;
    const { home, registry } = this.route(name);
    const plain = plainUrl(url);
    return [home, registry].some((base) => plainUrl(base + archiveTarget(name, version)) === plain);
  }

  /** `default`, and every scope that may have a route of its own. */
  scopes(): string[] {
    const covered = Object.values(this.#guard.project.config.repositories ?? {}).flatMap(({ covers }) => covers ?? []);
    const routed = Object.keys({ ...this.#routing.committed, ...this.#routing.effective });
    return [...new Set(['default', ...covered, ...routed])].filter((scope) => scope !== '*');
  }

  repositories(): Repository[] {
    return [...new Set(this.scopes().flatMap((scope) => this.routeScope(scope).repository ?? []))];
  }

  #covering(names: string): string | undefined {
    const repositories = Object.entries(this.#guard.project.config.repositories ?? {});
    return repositories.find(([, { covers }]) => covers?.includes(names))?.[0];
  }
}
