import { archiveTarget, isName, parseArchiveTarget } from '../../base/npm/names.js';
import type { Packument } from '../../base/npm/packument.js';
import type { FetchGate, PackageId } from '../../guard/npm/fetch-gate.js';
import { hostSettings } from '../../net/settings.js';
import { isSecret } from './secret.js';
import { forward, type Handler, sendArchive, sendIndex, sendJson } from './serve.js';

export interface RegistryGatewayOptions {
  readonly secret: string;
  /** Point archives at the gateway. Off when the manager would write those URLs into its lockfile. */
  readonly archives: boolean;
  /** Sends the manager elsewhere for some archives, and is told which indexes it was given. */
  readonly direct: { urlOf(id: PackageId): Promise<string | undefined>; readonly served: Set<string> };
  /** Answers `/<secret>/-/tufguard`, where the manager's hook asks its questions. */
  readonly control: Handler;
}

/** The gateway as a registry at `/<secret>/`, for a manager whose hook can change its registry. */
export function registryGateway(gate: FetchGate, options: RegistryGatewayOptions): Handler {
  return async (request, response) => {
    const [, secret, path = ''] = /^\/([^/]*)\/(.*)$/.exec(request.url ?? '') ?? [];
    if (!isSecret(secret, options.secret)) return sendJson(response, 403, { error: 'not your gateway' });
    if (path === '-/tufguard') return options.control(request, response);
    if (/^-\/npm\/v1\/(security\/[\w/]+|keys)$/.test(path)) {
      const url = new URL(gate.router.routeScope('default').registry + path);
      return forward(gate, url, request, response, hostSettings(gate.guard.http.settings, url).headers);
    }
    const target = decodeURIComponent(path);
    const id = parseArchiveTarget(target);
    if (request.method !== 'GET' || (!id && !isName(target)))
      return sendJson(response, 404, { error: 'not a package' });
    if (id) {
      const location = await options.direct.urlOf(id);
      if (location === undefined) return sendArchive(gate, id, response);
      return void response.writeHead(307, { location, 'content-length': 0 }).end();
    }
    options.direct.served.add(target);

    // Only usual URLs move: the manager leaves those out of its lockfile, and would record any other.
    const { registry } = gate.router.route(target);
    const base = `http://127.0.0.1:${request.socket.localPort}/${options.secret}/`;
    const repoint = (index: Packument): Packument => {
      const versions = Object.entries(index.versions).map(([version, manifest]) => {
        const usual = archiveTarget(target, version);
        if (!options.archives || manifest.dist.tarball !== registry + usual) return [version, manifest] as const;
        return [version, { ...manifest, dist: { ...manifest.dist, tarball: base + usual } }] as const;
      });
      return { ...index, versions: Object.fromEntries(versions) };
    };
    return sendIndex(gate, target, response, repoint);
  };
}
