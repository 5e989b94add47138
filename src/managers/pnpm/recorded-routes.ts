// pnpm 11 and 12 record their registries in node_modules. If the record differs from the configuration, an install
// resolves afresh and `pnpm run` installs first. So it names the gateway during an install, and only then.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Dict, dict, isDict, own, stringEntries } from '../../base/data.js';
import { writeAtomic } from '../../base/files.js';
import type { Opened, Start } from './protocol.js';

const GATEWAY = /^http:\/\/127\.0\.0\.1:\d+\/[0-9a-f]{32}(-[^/]+)?\/$/;

export const stateFileOf = ({ lockfileDir, topDir }: Start): string =>
  join(lockfileDir ?? topDir, 'node_modules/.pnpm-workspace-state-v1.json');

type Change = (recorded: [string, string][], table: 'registries' | 'prefixes') => [string, string][];

function rewrite(start: Start, change: Change): void {
  const file = stateFileOf(start);
  try {
    const state = dict(JSON.parse(readFileSync(file, 'utf8')));
    const before = dict(state.settings);
    if (!isDict(before.registryRoutes)) return;
    const changed = (recorded: unknown, table: 'registries' | 'prefixes'): Dict<string> =>
      Object.fromEntries(change(stringEntries(recorded), table));
    const { default: defaultRegistry, ...registryRoutes } = changed(
      { ...before.registryRoutes, default: before.defaultRegistry },
      'registries',
    );
    const settings = {
      ...before,
      registryRoutes,
      ...(isDict(before.registryPrefixes) && {
        defaultRegistry,
        registryPrefixes: changed(before.registryPrefixes, 'prefixes'),
      }),
    };
    if (JSON.stringify(settings) === JSON.stringify(before)) return;
    writeAtomic(file, `${JSON.stringify({ ...state, settings }, null, 2)}\n`);
  } catch {
    // Without a record that fits, pnpm only does more work.
  }
}

export function recordGateway(start: Start, opened: Opened): void {
  rewrite(start, (recorded, table) => [...recorded, ...Object.entries(opened[table])]);
}

/** Puts pnpm's own configuration back. This also takes the gateway's secret out of the project. */
export function recordRegistries(start: Start): void {
  rewrite(start, (recorded, table) =>
    recorded.flatMap(([name, url]): [string, string][] => {
      const real = GATEWAY.test(url) ? own(start[table], name) : url;
      return real === undefined ? [] : [[name, real]];
    }),
  );
}
