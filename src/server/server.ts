import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { sameJson } from '../base/sorted-json.js';
import type { PassphraseSource } from '../signing/signer.js';
import { Cache } from './cache.js';
import type { ServerConfig, SiteConfig } from './config.js';
import { checkReloadable, createListener, listen, settingsOf } from './listener.js';
import { log, logFailure } from './log.js';
import { Metrics } from './metrics.js';
import { Router } from './router.js';
import { Site } from './site.js';
import { openStorage } from './storage.js';

export interface RunningServer {
  /** Takes on new settings and certificates, all or none. Never rejects: a failure is logged, and the old ones stay. */
  reload(load: () => ServerConfig): Promise<void>;
  /** Answers the requests under way, and then lets go of everything. */
  close(): Promise<void>;
}

/** Whether a running site can take on these settings, with its keys still unlocked. */
function canKeep({ config }: Site, entry: SiteConfig): boolean {
  return sameJson({ ...config, read: entry.read, issuers: [] }, { ...entry, issuers: [] });
}

export async function startServer(
  first: ServerConfig,
  passphraseOf: (repository: string) => PassphraseSource,
): Promise<RunningServer> {
  const listener = createListener(first);
  const services = { cache: new Cache(first.limits.cacheBytes), metrics: new Metrics() };
  let config = first;
  let sites: Site[] = [];
  let router: Router;
  let reloading = Promise.resolve();
  const retiring: Promise<unknown>[] = [];
  const stopping = new AbortController();
  const closeAll = (all: readonly Site[]): Promise<unknown> => Promise.all(all.map((site) => site.close()));

  /** All that can fail comes before the first change. */
  async function adopt(next: ServerConfig): Promise<void> {
    const settings = settingsOf(next);
    const changes = [() => settings.apply(listener)];
    const wanted: Site[] = [];
    try {
      for (const entry of next.sites) {
        const kept = sites.find((site) => canKeep(site, entry));
        const storage = kept?.storage ?? (await openStorage(entry.dir, next.database, entry.name));
        const site = kept ?? new Site(entry, storage, passphraseOf(entry.name), services);
        wanted.push(site);
        changes.push(site.accessFor(entry));
        if (!kept) await site.start();
      }
    } catch (error) {
      await closeAll(wanted.filter((site) => !sites.includes(site)));
      throw error;
    }
    for (const change of changes) change();
    const dropped = sites.filter((site) => !wanted.includes(site));
    [config, sites, router] = [next, wanted, new Router(next, wanted, services.metrics)];
    services.metrics.configured(true, settings.certificateExpires);
    if (dropped.length === 0) return;
    // They may have requests under way.
    const grace = sleep(next.limits.shutdownSeconds * 1000, undefined, { signal: stopping.signal });
    retiring.push(grace.catch(() => undefined).then(() => closeAll(dropped)));
  }

  await adopt(first);
  listener.on('request', (request, response) => {
    router.handle(request, response).catch((error: unknown) => {
      logFailure('request', error);
      response.destroy();
    });
  });
  await listen(listener, first).catch(async (error: unknown) => {
    await closeAll(sites);
    throw error;
  });
  return {
    reload: (load) =>
      (reloading = reloading.then(async () => {
        if (router.closing) return;
        try {
          const next = load();
          checkReloadable(first, next);
          await adopt(next);
          log('info', 'reloaded');
        } catch (error) {
          services.metrics.configured(false);
          logFailure('reload-failed', error);
        }
      })),
    async close() {
      await reloading;
      router.closing = true;
      log('info', 'stopping');
      const idle = setInterval(() => listener.closeIdleConnections(), 100);
      const deadline = setTimeout(() => listener.closeAllConnections(), config.limits.shutdownSeconds * 1000);
      await once(listener.close(), 'close');
      clearInterval(idle);
      clearTimeout(deadline);
      stopping.abort();
      await Promise.all([closeAll(sites), ...retiring]);
      log('info', 'stopped');
    },
  };
}
