// pnpm 11 and 12 record each scope's registry in node_modules. If the record differs from the configuration, an install
// resolves that scope afresh and `pnpm run` installs first. So it names the gateway during an install, and only then.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Dict, dict, isDict, own, stringEntries } from '../../base/data.js';
import { writeAtomic } from '../../base/files.js';

const GATEWAY = /^http:\/\/127\.0\.0\.1:\d+\/[0-9a-f]{32}\/$/;

function rewrite(dir: string, change: (routes: [string, string][]) => [string, string][]): void {
  const file = join(dir, 'node_modules/.pnpm-workspace-state-v1.json');
  try {
    const state = dict(JSON.parse(readFileSync(file, 'utf8')));
    const settings = dict(state.settings);
    if (!isDict(settings.registryRoutes)) return;
    const registryRoutes = Object.fromEntries(change(stringEntries(settings.registryRoutes)));
    if (JSON.stringify(registryRoutes) === JSON.stringify(settings.registryRoutes)) return;
    writeAtomic(file, `${JSON.stringify({ ...state, settings: { ...settings, registryRoutes } }, null, 2)}\n`);
  } catch {
    // Without a record that fits, pnpm only does more work.
  }
}

export function recordGateway(dir: string, scopes: readonly string[], url: string): void {
  const ours = scopes.filter((scope) => scope !== 'default').map((scope): [string, string] => [scope, url]);
  rewrite(dir, (routes) => [...routes, ...ours]);
}

/** `registries` is pnpm's own configuration, by scope. This also takes the gateway's secret out of the project. */
export function recordRegistries(dir: string, registries: Dict<string>): void {
  rewrite(dir, (routes) =>
    routes.flatMap(([scope, recorded]): [string, string][] => {
      const url = GATEWAY.test(recorded) ? own(registries, scope) : recorded;
      return url === undefined ? [] : [[scope, url]];
    }),
  );
}
