import { METADATA_PATH, nameMatches } from '../../base/composer/names.js';
import { type Dict, dict, memo, optionalString } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { normalizeRegistry } from '../../base/urls.js';
import type { Guard } from '../guard.js';
import type { Repository } from '../repository.js';
import { Catalog } from './catalog.js';

/** A repository of type `composer`, as the project or the user configures it. */
export interface Route {
  readonly registry: string;
  /** Set if it is protected. */
  readonly catalog: Catalog | undefined;
  /** A name that it has is not looked for in later repositories. */
  readonly canonical: boolean;
  serves(name: string): boolean;
}

/** A repository's normalised URL and that of its packages.json. Undefined if it is not served over HTTP. */
export function locateRepository(written: unknown): { registry: string; rootUrl: string } | undefined {
  const text = optionalString(written)?.replace(/^https\?:/, 'https:') ?? '';
  const url = URL.parse(/^[\w.]+:\/\//.test(text) ? text : `http://${text}`);
  if (!url || !/^https?:$/.test(url.protocol) || /^[./]/.test(text)) return undefined;
  if (url.host === 'packagist.org' && url.pathname === '/') url.host = 'repo.packagist.org';
  const file = /[^/]+\.json$/.exec(url.pathname)?.[0] ?? '';
  const registry = normalizeRegistry(url.origin + url.pathname.slice(0, url.pathname.length - file.length));
  return { registry, rootUrl: registry + (file || 'packages.json') + url.search };
}

/** Whether a repository's `only` and `exclude` let it serve a name. */
export function servesName({ only, exclude }: Dict, name: string): boolean {
  const matches = (patterns: unknown): boolean | undefined =>
    Array.isArray(patterns) ? patterns.some((pattern) => nameMatches(String(pattern), name)) : undefined;
  return matches(only) ?? !matches(exclude);
}

/** Knows which of a project's Composer repositories are protected. */
export class Router {
  readonly #guard: Guard;
  readonly #catalogs = new Map<string, Catalog>();
  #routes: readonly Route[] = [];

  constructor(guard: Guard) {
    this.#guard = guard;
  }

  /** Sets the repositories, by their entries in order of priority. What was verified so far is kept. */
  configure(entries: readonly Dict[]): void {
    this.#routes = entries.flatMap((entry) => (entry.type === 'composer' && this.#route(entry)) || []);
  }

  routes(): readonly Route[] {
    return this.#routes;
  }

  catalogs(): Catalog[] {
    return [...new Set(this.#routes.flatMap(({ catalog }) => catalog ?? []))];
  }

  /** The catalog of a repository, by its URL as configured. */
  catalog(url: unknown): Catalog | undefined {
    const registry = locateRepository(url)?.registry;
    return this.#routes.find((route) => route.registry === registry)?.catalog;
  }

  repository(registry: string, metadata = METADATA_PATH): Repository | undefined {
    return this.#guard.repository(registry, { metadata, pathMatching: 'php-tuf' });
  }

  #route(entry: Dict): Route | undefined {
    const located = locateRepository(entry.url);
    const repository = located && this.repository(located.registry, optionalString(dict(entry.tuf)['metadata-url']));
    if (entry.tuf && !repository) {
      const message = `${located?.registry ?? 'A repository that is not on HTTP'} has the "tuf" key, but no root.`;
      throw new TufguardError('CONFIG_NO_ROOT', message, {
        hint: 'Restore its file in tuf/ or .pki/tuf/, or run "tufguard protect <url> --root <file>".',
      });
    }
    if (!located) return undefined;
    const { registry, rootUrl } = located;
    return {
      registry,
      catalog: repository && memo(this.#catalogs, rootUrl, () => new Catalog(repository, rootUrl)),
      canonical: entry.canonical !== false,
      serves: (name) => servesName(entry, name),
    };
  }
}
