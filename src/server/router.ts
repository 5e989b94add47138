import type { IncomingMessage, ServerResponse } from 'node:http';
import { type Dict, memo, own } from '../base/data.js';
import { asTufguardError, type TufguardError } from '../base/errors.js';
import { forbidden, type Identity } from './access.js';
import type { Route } from './call.js';
import type { ServerConfig } from './config.js';
import { FILES } from './files.js';
import { allows, type Use, worstOf } from './health.js';
import { Bodies, Downloads, RateLimit } from './limits.js';
import { log } from './log.js';
import type { Metrics } from './metrics.js';
import { NPM_ROUTES } from './npm.js';
import { HOME_PAGE } from './page/home.js';
import { PACKAGE_PAGE } from './page/package.js';
import { badRequest, failure, json, notFound, type Reply, Resource } from './respond.js';
import { ROLE_BATCH } from './role-batch.js';
import { prepare, type Prepared, send } from './send.js';
import type { Site } from './site.js';
import { SUBMISSION_ROUTES } from './submissions.js';
import { withUpstream } from './upstream/routes.js';

const PATH_CHARACTERS = 2048;
const HEALTH_PATHS: Dict<Use> = { '/-/health': 'install', '/-/health/publish': 'publish', '/-/health/live': 'live' };
const ROUTES = [HOME_PAGE, PACKAGE_PAGE, ...SUBMISSION_ROUTES, ROLE_BATCH, FILES];
const WITH_NPM = [...NPM_ROUTES, ...ROUTES];

/** What is learned of a request on the way, for its log line. */
interface Trace {
  route: string;
  readonly address: string;
  readonly method: string | undefined;
  path?: string;
  repository?: string;
  subject?: string;
}

function routesOf({ ecosystem, uplink }: Site): readonly Route[] {
  if (uplink) return withUpstream(uplink, WITH_NPM);
  return ecosystem.name === 'npm' ? WITH_NPM : ROUTES;
}

/** Decoded once. It has no segment that could lead out of a folder. */
function pathOf({ url = '' }: IncomingMessage): string {
  let path = '';
  try {
    path = decodeURIComponent(url.replace(/\?.*/s, ''));
  } catch {
    // Refused below.
  }
  if (path.startsWith('/') && path.length <= PATH_CHARACTERS && !/\/\/|\/\.\.?(\/|$)|[\\\p{Cc}]/u.test(path))
    return path;
  throw badRequest('The path is malformed.');
}

/** The last value is the one that our own proxy added. */
function forwarded(request: IncomingMessage, name: string): string | undefined {
  return request.headers[`x-forwarded-${name}`]?.toString().split(',').at(-1)?.trim();
}

/** Takes each request through the limits and the access checks to its route. */
export class Router {
  /** Set while the server stops, so that clients take their next request elsewhere. */
  closing = false;
  readonly #config: ServerConfig;
  readonly #sites: readonly Site[];
  readonly #routes = new Map<Site, readonly Route[]>();
  readonly #metrics: Metrics;
  readonly #bodies: Bodies;
  readonly #downloads: Downloads;
  readonly #requests: RateLimit;
  readonly #writes: RateLimit;

  constructor(config: ServerConfig, sites: readonly Site[], metrics: Metrics) {
    this.#config = config;
    this.#sites = sites;
    this.#metrics = metrics;
    this.#bodies = new Bodies(config.limits);
    this.#downloads = new Downloads(config.limits.bufferedBytes);
    this.#requests = new RateLimit(config.limits.requestsPerMinute, 'request');
    this.#writes = new RateLimit(config.limits.writesPerMinute, 'write');
  }

  async handle(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const started = performance.now();
    const { behindProxy, logReads } = this.#config;
    const address = (behindProxy && forwarded(request, 'for')) || (request.socket.remoteAddress ?? '');
    const trace: Trace = { route: 'none', address, method: request.method };
    let prepared: Prepared;
    let error: TufguardError | undefined;
    try {
      const answer = await this.#answer(request, trace);
      const { resource } = answer;
      const held = resource instanceof Resource ? await this.#downloads.hold(resource, response) : resource;
      prepared = await prepare(request, { ...answer, resource: held });
    } catch (cause) {
      error = request.errored ? badRequest('The request was cut short.') : asTufguardError(cause);
      let reply = failure(error);
      // A browser asks for a login only if it is told to. Managers would then ask for a password.
      if (trace.route === 'page' && reply.status === 401) {
        reply = { ...reply, headers: { 'www-authenticate': 'Basic realm="Give a token as the password"' } };
      }
      // Discards the rest of a refused body, since a client reads the answer only after it has sent that.
      request.resume();
      prepared = await prepare(request, reply);
    }
    if (this.closing) response.setHeader('connection', 'close');
    const ms = performance.now() - started;
    let { status } = prepared;
    await send(response, prepared).catch((cause: unknown) => {
      // It counts as the failure that it was, whatever status had gone out.
      error = asTufguardError(cause);
      status = failure(error).status;
    });
    this.#metrics.answered(trace.route, status, ms / 1000);
    const isRoutine =
      (trace.method === 'GET' || trace.method === 'HEAD') &&
      (status < 400 || status === 404 || trace.route === 'health');
    // A flood must not fill the disk: those refusals are counted in the metrics.
    if ((isRoutine && !logReads) || status === 429) return;
    const level = status >= 500 ? 'error' : status >= 400 && status !== 404 ? 'warn' : 'info';
    log(level, 'request', { ...trace, status, ms: Math.round(ms), error });
  }

  async #answer(request: IncomingMessage, trace: Trace): Promise<Reply> {
    const method = request.method === 'HEAD' ? 'GET' : request.method;
    this.#requests.take(trace.address);
    const path = (trace.path = pathOf(request));
    const use = own(HEALTH_PATHS, path);
    if (method === 'GET' && (use || path === '/-/metrics')) {
      trace.route = use ? 'health' : 'metrics';
      return use ? this.#health(use) : this.#report(request);
    }
    const site = this.#sites.find(({ config }) => `${path}/`.startsWith(config.prefix));
    if (!site) throw notFound();
    trace.repository = site.config.name;
    const below = path.slice(site.config.prefix.length);
    const routes = memo(this.#routes, site, () => routesOf(site));
    const route = routes.find((candidate) => candidate.method === method && candidate.path.test(below));
    if (!route || (below.endsWith('/') && route.name !== 'packument')) throw notFound();
    trace.route = route.name;

    const identify = async (): Promise<Identity> => {
      const identity = await site.access.identify(request.headers.authorization, url);
      trace.subject = identity.subject;
      return identity;
    };
    const params = route.path.exec(below)?.groups ?? {};
    const [url, bodies] = [this.#urlOf(request) + site.config.prefix.slice(1), this.#bodies];
    const call = { request, site, params, identify, url, path: below, address: trace.address, bodies };
    if ('read' in route) {
      if (site.config.read === 'token') await identify();
      return route.read(call);
    }
    // No body is read for a stranger.
    const caller = { ...(await identify()), address: trace.address };
    if (caller.packages.length === 0) throw forbidden(caller, 'anything');
    this.#writes.take(JSON.stringify([site.config.name, caller.issuer, caller.subject]));
    return bodies.withJson(request, (body, decode) => route.write({ ...call, caller, body, decode }));
  }

  #urlOf(request: IncomingMessage): string {
    const { url, tls, behindProxy } = this.#config;
    if (url !== undefined) return url;
    const { host = '' } = request.headers;
    // It ends up in archive URLs, and in a command that people paste.
    if (!/^([\w.-]{1,253}|\[[0-9a-f:.]{2,45}\])(:\d{1,5})?$/i.test(host))
      throw badRequest('The Host header is malformed.');
    return `${tls || (behindProxy && forwarded(request, 'proto') === 'https') ? 'https' : 'http'}://${host}/`;
  }

  /** Open to anyone, so it names no repository. */
  async #health(use: Use): Promise<Reply> {
    const health = worstOf(await Promise.all(this.#sites.map((site) => site.checks.run(use))));
    const ok = allows(health, use) && !this.closing;
    const uses = use === 'live' ? {} : { install: allows(health, 'install'), publish: allows(health, 'publish') };
    // These are told, and do not fail the check: the server still serves all that is signed.
    const [upstream, malware] = (['upstream', 'malware'] as const).map((part) => {
      const known = this.#sites.flatMap(({ uplink }) => uplink?.status[part] ?? []);
      return known.find((status) => status !== 'ok') ?? known[0];
    });
    return json({ ok, ...uses, ...health, upstream, malware }, ok ? 200 : 503);
  }

  async #report(request: IncomingMessage): Promise<Reply> {
    const all = await Promise.all(this.#sites.map((site) => site.checks.run('publish')));
    const observed = this.#sites.map(async (site, i) => {
      // A storage that hangs must not take the figures that say so with it.
      const isUp = all[i]?.storage === 'ok';
      if (site.config.read === 'token' && !isUp) return [];
      try {
        if (site.config.read === 'token') await site.access.identify(request.headers.authorization);
      } catch {
        return [];
      }
      return {
        repository: site.config.name,
        state: isUp ? await site.state().catch(() => undefined) : undefined,
        uplink: site.uplink,
      };
    });
    return this.#metrics.report((await Promise.all(observed)).flat(), worstOf(all));
  }
}
