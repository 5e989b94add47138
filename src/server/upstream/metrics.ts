import { Counter, Gauge, Registry } from 'prom-client';
import type { Uplink } from './uplink.js';

const GAUGES = {
  upstream_up: 'Whether upstream answered the last request for a package.',
  upstream_stored_bytes: 'What packages from upstream take of the storage.',
  upstream_quota_bytes: 'What they may take.',
  malware_feed_up: 'Whether the feed was last read, and all that it lists revoked.',
  malware_feed_age_seconds: 'Time since that last succeeded.',
  malware_advisories: 'Advisories in force, once for each package that they name.',
};

export async function upstreamMetrics(sites: readonly { repository: string; uplink?: Uplink }[]): Promise<Registry> {
  const registry = new Registry();
  if (!sites.some(({ uplink }) => uplink)) return registry;
  const common = { labelNames: ['repository'], registers: [registry] };
  const gauges = new Map(
    Object.entries(GAUGES).map(([name, help]) => [name, new Gauge({ name: `tufguard_${name}`, help, ...common })]),
  );
  const refreshes = new Counter({
    name: 'tufguard_upstream_refreshes_total',
    help: 'Packages looked at again.',
    ...common,
  });
  const events = new Counter({
    name: 'tufguard_upstream_versions_total',
    help: 'Versions fetched, revoked or restored here, and changed or removed by upstream.',
    labelNames: ['repository', 'event'],
    registers: [registry],
  });
  for (const { repository, uplink } of sites) {
    if (!uplink) continue;
    const { status } = uplink;
    const values: Record<keyof typeof GAUGES, number | undefined> = {
      upstream_up: Number(status.upstream === 'ok'),
      upstream_stored_bytes: await uplink.usedBytes().catch(() => undefined),
      upstream_quota_bytes: uplink.config.quotaBytes,
      malware_feed_up: status.malware === undefined ? undefined : Number(status.malware === 'ok'),
      malware_feed_age_seconds: status.malwareReadAt && Math.floor((Date.now() - status.malwareReadAt) / 1000),
      malware_advisories: status.advisories,
    };
    for (const [name, value] of Object.entries(values))
      if (value !== undefined) gauges.get(name)?.set({ repository }, value);
    refreshes.inc({ repository }, status.refreshes);
    for (const [event, total] of Object.entries(status.events)) events.inc({ repository, event }, total);
  }
  return registry;
}
