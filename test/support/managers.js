import { chmodSync, existsSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CLI, tempDir, TOP } from './process.js';

export const TOOLS = join(TOP, 'test/tools/node_modules');

/** A file in whichever platform package npm installed. */
function platformFile(folder, prefix, file) {
  const candidates = readdirSync(join(TOOLS, folder)).filter((name) => name.startsWith(prefix));
  return candidates.map((name) => join(TOOLS, folder, name, file)).find((path) => existsSync(path));
}

/** npm 12, pnpm 11 and tuf-js need a newer Node than tufguard does. */
export const NEW_NODE = platformFile('.', 'node-', 'bin/node');

const npm = (major, node) => ({
  name: 'npm',
  node,
  programs: { npm: join(TOOLS, `npm${major}/bin/npm-cli.js`), npx: join(TOOLS, `npm${major}/bin/npx-cli.js`) },
  wrapped: true,
  lockfile: 'package-lock.json',
  frozen: ['ci'],
  add: ['install'],
  files: {
    '.npmrc': `audit=false\nfund=false\nupdate-notifier=false\n${major > 11 ? 'dangerously-allow-all-scripts=true\nallow-git=all\nallow-remote=all\n' : ''}`,
  },
});
const pnpm = (program, node) => ({
  name: 'pnpm',
  node,
  programs: { pnpm: program },
  lockfile: 'pnpm-lock.yaml',
  frozen: ['install', '--frozen-lockfile'],
  files: {
    'pnpm-workspace.yaml':
      'dangerouslyAllowAllBuilds: true\nupdateNotifier: false\nsideEffectsCache: false\nfetchRetries: 0\nblockExoticSubdeps: false\n',
  },
});

/** The real managers. `wrapped` ones run as `tufguard <name>`; the others are hooked by committed files alone. */
export const MANAGERS = {
  npm10: npm(10),
  npm11: npm(11),
  npm12: npm(12, NEW_NODE),
  pnpm10: pnpm(join(TOOLS, 'pnpm10/bin/pnpm.cjs')),
  pnpm11: pnpm(join(TOOLS, 'pnpm11/bin/pnpm.mjs'), NEW_NODE),
  pnpm12: pnpm(platformFile('@pnpm', 'exe.', 'pnpm')),
  yarn1: {
    name: 'yarn',
    programs: { yarn: join(TOOLS, 'yarn1/bin/yarn.js') },
    lockfile: 'yarn.lock',
    frozen: ['install', '--frozen-lockfile'],
    files: { '.yarnrc': 'disable-self-update-check true\n' },
  },
  // Without inline builds, Yarn can start a script before its log file is open, and then fails on a busy machine.
  yarn4: {
    name: 'yarn',
    programs: { yarn: join(TOOLS, 'yarn4/bin/yarn.js') },
    lockfile: 'yarn.lock',
    frozen: ['install', '--immutable'],
    files: {
      '.yarnrc.yml':
        'nodeLinker: node-modules\nenableTelemetry: false\nenableScripts: true\nenableInlineBuilds: true\nnpmMinimalAgeGate: 0\nhttpRetry: 0\nunsafeHttpWhitelist:\n  - 127.0.0.1\n  - localhost\n',
    },
  },
  bun: {
    name: 'bun',
    programs: { bun: platformFile('@oven', 'bun-', 'bin/bun') },
    wrapped: true,
    lockfile: 'bun.lock',
    frozen: ['install', '--frozen-lockfile'],
    files: {},
  },
  deno: {
    name: 'deno',
    programs: { deno: platformFile('@deno', '', 'deno') },
    wrapped: true,
    lockfile: 'deno.lock',
    frozen: ['install', '--frozen'],
    files: {},
  },
};

const bins = new Map();
/** A folder for PATH that holds the manager, its Node and tufguard. */
export function binDir(manager) {
  if (bins.has(manager)) return bins.get(manager);
  const dir = tempDir('bin');
  symlinkSync(manager.node ?? process.execPath, join(dir, 'node'));
  symlinkSync(CLI, join(dir, 'tufguard'));
  for (const [name, file] of Object.entries(manager.programs)) {
    chmodSync(file, 0o755);
    symlinkSync(file, join(dir, name));
  }
  bins.set(manager, dir);
  return dir;
}

/** Variables that keep a manager's caches in `home`, and the manager away from every host but loopback. */
export function managerEnv(manager, home) {
  writeFileSync(join(home, 'global-npmrc'), '');
  return {
    PATH: `${binDir(manager)}:/usr/bin:/bin`,
    HOME: home,
    NO_COLOR: '1',
    TUFGUARD_CACHE_DIR: join(home, 'tufguard-cache'),
    npm_config_globalconfig: join(home, 'global-npmrc'),
    DENO_NO_UPDATE_CHECK: '1',
    DO_NOT_TRACK: '1',
    // Page faults are dear on a virtual machine. Huge pages save a tenth of the time of these short runs.
    ...(process.env.CI && { GLIBC_TUNABLES: 'glibc.malloc.hugetlb=1' }),
    ...(manager === MANAGERS.yarn1 && { YARN_CACHE_FOLDER: join(home, 'yarn-cache') }),
  };
}
