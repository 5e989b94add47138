import { collectDefaultMetrics, Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { State } from '../publisher/storage/published-state.js';
import { lifetime } from '../publisher/storage/settings.js';
import { everyRole } from '../publisher/upkeep/describe.js';
import { allows, type Health } from './health.js';
import type { Entry } from './history.js';
import { type Reply, Resource } from './respond.js';
import { upstreamMetrics } from './upstream/metrics.js';
import type { Uplink } from './upstream/uplink.js';

export interface Observed {
  readonly repository: string;
  /** Undefined if its storage cannot be read. */
  readonly state: State | undefined;
  readonly uplink?: Uplink;
}

/** Labels come from the configuration and from fixed lists, never from a request. */
export class Metrics {
  readonly #registry = new Registry();
  readonly #requests = new Counter({
    name: 'tufguard_requests_total',
    help: 'Requests answered.',
    labelNames: ['route', 'status'],
    registers: [this.#registry],
  });
  readonly #seconds = new Histogram({
    name: 'tufguard_request_seconds',
    help: 'Time to an answer.',
    labelNames: ['route'],
    buckets: [0.001, 0.01, 0.1, 1, 10],
    registers: [this.#registry],
  });
  readonly #totals = new Map<string, { commits: number; releases: number }>();
  #reloadOk = true;
  #certificateExpires: number | undefined;

  constructor() {
    collectDefaultMetrics({ register: this.#registry });
  }

  configured(ok: boolean, certificateExpires = this.#certificateExpires): void {
    [this.#reloadOk, this.#certificateExpires] = [ok, certificateExpires];
  }

  answered(route: string, status: number, seconds: number): void {
    this.#requests.inc({ route, status });
    this.#seconds.observe({ route }, seconds);
  }

  committed(repository: string, entries: readonly Entry[]): void {
    const { commits = 0, releases = 0 } = this.#totals.get(repository) ?? {};
    const added = entries.filter(({ release }) => release).length;
    this.#totals.set(repository, { commits: commits + 1, releases: releases + added });
  }

  /** The process's figures, and those of the repositories that the caller may read. */
  async report(observed: readonly Observed[], health: Health): Promise<Reply> {
    const registry = new Registry();
    const common = { labelNames: ['repository'], registers: [registry] };
    const up = new Gauge({ name: 'tufguard_storage_up', help: 'Whether the storage can be read.', ...common });
    const commits = new Counter({ name: 'tufguard_commits_total', help: 'Commits made for requests.', ...common });
    const releases = new Counter({ name: 'tufguard_releases_total', help: 'Releases published.', ...common });
    const expiry = new Gauge({
      name: 'tufguard_role_expiry_seconds',
      help: 'Time until a role expires.',
      labelNames: ['repository', 'role'],
      registers: [registry],
    });
    const lifetimes = new Gauge({
      name: 'tufguard_role_lifetime_seconds',
      help: 'The time that a role is signed for.',
      labelNames: ['repository', 'role'],
      registers: [registry],
    });
    const gauge = (name: string, help: string, value: number | boolean): void =>
      new Gauge({ name: `tufguard_${name}`, help, registers: [registry] }).set(Number(value));
    gauge('can_install', 'Whether installs work from every repository.', allows(health, 'install'));
    gauge('can_publish', 'Whether every repository can be published to.', allows(health, 'publish'));
    gauge('reload_ok', 'Whether the last reload of the settings succeeded.', this.#reloadOk);
    if (this.#certificateExpires !== undefined) {
      const left = Math.floor((this.#certificateExpires - Date.now()) / 1000);
      gauge('tls_expiry_seconds', 'Time until the certificate in use expires.', left);
    }
    for (const { repository, state } of observed) {
      up.set({ repository }, state ? 1 : 0);
      commits.inc({ repository }, this.#totals.get(repository)?.commits ?? 0);
      releases.inc({ repository }, this.#totals.get(repository)?.releases ?? 0);
      for (const { name, expires } of state ? everyRole(state) : []) {
        if (!expires || !state) continue;
        expiry.set({ repository, role: name }, Math.floor((Date.parse(expires) - Date.now()) / 1000));
        lifetimes.set({ repository, role: name }, lifetime(state.settings.expiry, name));
      }
    }
    const text = await Registry.merge([registry, await upstreamMetrics(observed), this.#registry]).metrics();
    return { resource: new Resource(Buffer.from(text), registry.contentType) };
  }
}
