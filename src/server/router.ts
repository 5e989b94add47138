import type { IncomingMessage, ServerResponse } from 'node:http';
import { memo } from '../base/data.js';
import { asTufguardError, type TufguardError } from '../base/errors.js';
import { forbidden, type Identity } from './access.js';
import type { Route } from './call.js';
import type { ServerConfig } from './config.js';
import { FILES } from './files.js';
import { badRequest, Bodies, Downloads, RateLimit } from './limits.js';
import { log } from './log.js';
import type { Metrics } from './metrics.js';
import { NPM_ROUTES } from './npm.js';
import { PAGE } from './page.js';
import { failure, json, notFound, type Reply, send } from './respond.js';
import type { Site } from './site.js';
import { SUBMISSION_ROUTES } from './submissions.js';
import { withUpstream } from './upstream/routes.js';

const PATH_CHARACTERS = 2048;
const ROUTES = [PAGE, ...SUBMISSION_ROUTES, FILES];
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
    let reply: Reply;
    let error: TufguardError | undefined;
    try {
      const answer = await this.#answer(request, trace);
      reply = { ...answer, resource: this.#downloads.hold(answer.resource, response) };
    } catch (cause) {
      error = request.errored ? badRequest('The request was cut short.') : asTufguardError(cause);
      reply = failure(error);
      // A browser asks for a login only if it is told to. Managers would then ask for a password.
      if (trace.route === 'page' && reply.status === 401) {
        reply = { ...reply, headers: { 'www-authenticate': 'Basic realm="Give a token as the password"' } };
      }
      // Discards the rest of a refused body, since a client reads the answer only after it has sent that.
      request.resume();
    }
    if (this.closing) response.setHeader('connection', 'close');
    const status = await send(request, response, reply);
    const ms = performance.now() - started;
    this.#metrics.answered(trace.route, status, ms / 1000);
    const isRoutine = (trace.method === 'GET' || trace.method === 'HEAD') && (status < 400 || status === 404);
    // A flood must not fill the disk: those refusals are counted in the metrics.
    if ((isRoutine && !logReads) || status === 429) return;
    const level = status >= 500 ? 'error' : status >= 400 && status !== 404 ? 'warn' : 'info';
    log(level, 'request', { ...trace, status, ms: Math.round(ms), error });
  }

  async #answer(request: IncomingMessage, trace: Trace): Promise<Reply> {
    const method = request.method === 'HEAD' ? 'GET' : request.method;
    this.#requests.take(trace.address);
    const path = (trace.path = pathOf(request));
    if (method === 'GET' && (path === '/-/health' || path === '/-/metrics')) {
      trace.route = path.slice('/-/'.length);
      return trace.route === 'health' ? this.#health() : this.#report(request);
    }
    const site = this.#sites.find(({ config }) => `${path}/`.startsWith(config.prefix));
    if (!site) throw notFound();
    trace.repository = site.config.name;
    const below = path.slice(site.config.prefix.length);
    const routes = memo(this.#routes, site, () => routesOf(site));
    const route = routes.find((candidate) => candidate.method === method && candidate.path.test(below));
    if (!route || below.endsWith('/')) throw notFound();
    trace.route = route.name;

    const identify = async (): Promise<Identity> => {
      const identity = await site.access.identify(request.headers.authorization);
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
    return bodies.withJson(request, (body) => route.write({ ...call, caller, body }));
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
  async #health(): Promise<Reply> {
    const all = await Promise.all(this.#sites.map((site) => site.health()));
    const worst = (part: 'storage' | 'signer'): string => all.find((health) => health[part] !== 'ok')?.[part] ?? 'ok';
    const [storage, signer] = [worst('storage'), worst('signer')];
    const ok = storage === 'ok' && signer === 'ok' && !this.closing;
    // These are told, and do not fail the check: the server still serves all that is signed.
    const [upstream, malware] = (['upstream', 'malware'] as const).map((part) => {
      const known = this.#sites.flatMap(({ uplink }) => uplink?.status[part] ?? []);
      return known.find((status) => status !== 'ok') ?? known[0];
    });
    return json({ ok, storage, signer, upstream, malware }, ok ? 200 : 503);
  }

  async #report(request: IncomingMessage): Promise<Reply> {
    const observed = this.#sites.map(async (site) => {
      try {
        if (site.config.read === 'token') await site.access.identify(request.headers.authorization);
      } catch {
        return [];
      }
      return { repository: site.config.name, state: await site.state().catch(() => undefined), uplink: site.uplink };
    });
    return this.#metrics.report((await Promise.all(observed)).flat());
  }
}
