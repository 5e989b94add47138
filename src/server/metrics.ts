import { collectDefaultMetrics, Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { State } from '../publisher/storage/published-state.js';
import { describeRoles, type RoleInfo } from '../publisher/upkeep/describe.js';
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

const withDelegates = (role: RoleInfo): RoleInfo[] => [role, ...role.delegates.flatMap(withDelegates)];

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

  constructor() {
    collectDefaultMetrics({ register: this.#registry });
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
  async report(observed: readonly Observed[]): Promise<Reply> {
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
    for (const { repository, state } of observed) {
      up.set({ repository }, state ? 1 : 0);
      commits.inc({ repository }, this.#totals.get(repository)?.commits ?? 0);
      releases.inc({ repository }, this.#totals.get(repository)?.releases ?? 0);
      for (const { name, expires } of state ? describeRoles(state).flatMap(withDelegates) : []) {
        if (expires) expiry.set({ repository, role: name }, Math.floor((Date.parse(expires) - Date.now()) / 1000));
      }
    }
    const text = await Registry.merge([registry, await upstreamMetrics(observed), this.#registry]).metrics();
    return { resource: new Resource(Buffer.from(text), registry.contentType) };
  }
}
