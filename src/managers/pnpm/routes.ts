/** Which of pnpm's registries the gateway stands in for, and under which paths. */
import { type Dict, memo } from '../../base/data.js';
import { parseArchiveTarget } from '../../base/npm/names.js';
import { normalizeRegistry } from '../../base/urls.js';
import type { FetchGate } from '../../guard/npm/fetch-gate.js';
import { registryGateway, type RegistryGatewayOptions } from '../../install/gateway/registry.js';
import { isSecret } from '../../install/gateway/secret.js';
import { forward, type Handler } from '../../install/gateway/serve.js';
import { hostSettings } from '../../net/settings.js';

/**
 * pnpm writes a package under a prefix such as `work:` if its registry has the URL of that prefix. So each named
 * registry gets a path of its own at the gateway, which it shares with the scopes that are routed to it.
 */
export class Routes {
  readonly scopes: string[];
  readonly #gate: FetchGate;
  /** The named registries that we stand in for, by prefix. */
  readonly #named: Map<string, string>;

  constructor(gate: FetchGate, prefixes: Dict<string>) {
    const { guard, router } = gate;
    const filtersAll = guard.policy.hasDenials();
    this.#gate = gate;
    this.scopes = router.scopes().filter((scope) => filtersAll || router.routeScope(scope).repository);
    const ours = this.scopes.map((scope) => router.routeScope(scope).registry);
    const named = Object.entries(prefixes).map(([prefix, url]) => [prefix, normalizeRegistry(url)] as const);
    this.#named = new Map(named.filter(([, url]) => ours.includes(url)).sort());
  }

  /** What pnpm's settings become, given the gateway's URL. */
  at(url: string): { registries: Dict<string>; prefixes: Dict<string> } {
    const standIn = (registry: string): string => {
      const [prefix] = [...this.#named].find(([, other]) => other === registry) ?? [];
      return prefix === undefined ? url : url.replace(/\/$/, `-${prefix}/`);
    };
    const { router } = this.#gate;
    return {
      registries: Object.fromEntries(this.scopes.map((scope) => [scope, standIn(router.routeScope(scope).registry)])),
      prefixes: Object.fromEntries([...this.#named].map(([prefix, registry]) => [prefix, standIn(registry)])),
    };
  }

  handler(options: RegistryGatewayOptions): Handler {
    const gate = this.#gate;
    const handlers = new Map<string, Handler>();
    const below = (secret: string): Handler =>
      memo(handlers, secret, () => registryGateway(gate, { ...options, secret }));
    return (request, response) => {
      const [, secret, prefix = '', path = ''] = /^\/(\w+)-([^/]+)\/(.*)$/.exec(request.url ?? '') ?? [];
      const registry = this.#named.get(prefix);
      if (registry === undefined || !isSecret(secret, options.secret)) return below(options.secret)(request, response);
      const target = decodeURIComponent(path);
      if (
        target.startsWith('-/') ||
        gate.router.route(parseArchiveTarget(target)?.name ?? target).registry === registry
      )
        return below(`${options.secret}-${prefix}`)(request, response);
      // The name belongs elsewhere, so this is a source like any URL, and the lock gate judges it as one.
      const url = new URL(registry + path);
      return forward(gate, url, request, response, hostSettings(gate.guard.http.settings, url).headers);
    };
  }
}
