/** Starts a manager behind the proxy gateway, and keeps the gateway out of its scripts' sight as far as it can. */
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { TufguardError } from '../base/errors.js';
import type { FetchGate } from '../guard/npm/fetch-gate.js';
import type { LockEntry } from '../lockfiles/lock.js';
import { certificatesIn, defaultAuthorities } from '../net/authorities.js';
import { type NetworkSettings, proxyFor } from '../net/settings.js';
import { type Proxy, startProxy } from './gateway/proxy.js';
import { type LineFilter, run } from './programs.js';
import type { VerifiedCache } from './verified-cache.js';

export interface Launch {
  readonly gate: FetchGate;
  readonly proxy: Proxy;
  readonly cacheDir: string;
  /** A private folder that lasts as long as the manager runs. */
  readonly folder: string;
  /** The locked packages that have passed the lock gate. */
  readonly passed: readonly LockEntry[];
  /** Every authority to trust, for a setting that replaces the manager's own. */
  readonly caFile: () => string;
}

export interface Launcher {
  /** The program, and any arguments that come before the manager's own. */
  readonly program: readonly [string, ...string[]];
  /** It runs no script before it has every archive, but passes over an optional one. So a refusal must end it. */
  readonly stopsAtRefusal?: boolean;
  /**
   * It may keep bytes that fail their digest, so the gateway must look into every host that has a protected archive.
   * One that comes to light during the run ends it, and it starts again. That needs `stopsAtRefusal`.
   */
  readonly needsAllHosts?: boolean;
  readonly filterStderr?: LineFilter;
  /** `env` is laid over ours. `succeeded` is called if the manager does, and `stopped` if a refusal ended it. */
  launch(launch: Launch): {
    args: readonly string[];
    env: NodeJS.ProcessEnv;
    succeeded?: () => void;
    stopped?: () => void;
    /** Called however it ended, before a signal can end us. */
    ended?: () => void;
    /** What a hook inside the manager refused. Except at level `audit`, that ended it. */
    refusal?: () => TufguardError | undefined;
  };
}

const PROXY_VARIABLES = ['HTTP_PROXY', 'HTTPS_PROXY', 'ALL_PROXY'];

/** Whether a manager could take an entry of NO_PROXY to cover the origin. They differ, so this errs towards yes. */
function mayCover(entry: string, origin: string): boolean {
  const url = new URL(origin);
  const noProxy = entry.replace(/(?<=^[^:]*|\]):\d+$/, '');
  const isSuffix = url.host.includes(noProxy.toLowerCase().replace(/^[*.]+/, ''));
  return isSuffix || proxyFor({ httpProxy: 'on', httpsProxy: 'on', noProxy }, url) === undefined;
}

/** The variables that send a program to the gateway: those in `names`, and any other that the user has set. */
export function proxyVariables({ proxy, folder }: Launch, names = PROXY_VARIABLES): NodeJS.ProcessEnv {
  const { env } = process;
  // The gateway applies what is left out here. The list is never empty, so that no .env file can fill it.
  const direct = (env.no_proxy || env.NO_PROXY || '').split(/[\s,]+/);
  const kept = direct.filter((entry) => entry && !proxy.origins.some((origin) => mayCover(entry, origin)));
  const used = PROXY_VARIABLES.filter((name) => names.includes(name) || env[name] || env[name.toLowerCase()]);
  const variables = [...used.map((name) => [name, proxy.url]), ['NO_PROXY', kept.join(',') || 'tufguard.invalid']];
  const extra = join(folder, 'extra-ca.pem');
  writeFileSync(extra, [proxy.ca, ...certificatesIn(env.NODE_EXTRA_CA_CERTS)].join('\n'));
  return {
    ...Object.fromEntries(
      variables.flatMap(([name = '', value]) => [name, name.toLowerCase()].map((key) => [key, value] as const)),
    ),
    NODE_EXTRA_CA_CERTS: extra,
  };
}

/** Bun and Deno also take a proxy from ALL_PROXY. The gateway can go through it unless it speaks SOCKS. */
export function withAllProxy(network: NetworkSettings): NetworkSettings {
  const all = process.env.ALL_PROXY || process.env.all_proxy;
  if (!all || /^socks|\/\/tufguard:/.test(all)) return network;
  return { ...network, httpProxy: network.httpProxy ?? all, httpsProxy: network.httpsProxy ?? all };
}

export async function launch(
  manager: Launcher,
  gate: FetchGate,
  cache: VerifiedCache,
  { passed = [], isCacheThrownAway = false }: { passed?: readonly LockEntry[]; isCacheThrownAway?: boolean } = {},
): Promise<number> {
  const stop = new AbortController();
  const otherOrigins = (): Set<string> => (manager.needsAllHosts ? gate.archiveOrigins() : new Set());
  const restart = Symbol();
  const proxy = await startProxy(gate, otherOrigins(), {
    mayTunnel(origin) {
      if (otherOrigins().has(origin)) stop.abort(restart);
      return !stop.signal.aborted;
    },
    refusedArchive() {
      if (manager.stopsAtRefusal && gate.guard.level !== 'audit') stop.abort();
      return stop.signal.aborted;
    },
    index: (name) => cache.review(name),
    archive: (id) => (isCacheThrownAway ? Promise.resolve() : cache.note(id)),
  });
  const folder = mkdtempSync(join(tmpdir(), 'tufguard-'));
  const caFile = (): string => {
    // Other hosts are tunnelled, so the manager must go on trusting what it trusted.
    const file = join(folder, 'ca.pem');
    writeFileSync(file, [proxy.ca, ...(gate.guard.http.settings.ca ?? defaultAuthorities())].join('\n'));
    return file;
  };
  try {
    const cacheDir = isCacheThrownAway ? join(folder, 'cache') : cache.dir;
    const { args, env, succeeded, stopped, ended, refusal } = manager.launch({
      gate,
      proxy,
      cacheDir,
      folder,
      passed,
      caFile,
    });
    const [command, ...before] = manager.program;
    const code = await run(
      command,
      [...before, ...args],
      { ...process.env, ...env },
      stop.signal,
      manager.filterStderr,
    ).finally(ended);
    if (code === 0) succeeded?.();
    const error = refusal?.();
    if (error && gate.guard.level !== 'audit') throw error;
    if (error) gate.guard.report.refuse(error);
    if (!stop.signal.aborted) return code;
    stopped?.();
    if (stop.signal.reason !== restart) return 1;
  } finally {
    proxy.close();
    rmSync(folder, { recursive: true, force: true });
  }
  return launch(manager, gate, cache, { passed, isCacheThrownAway });
}
