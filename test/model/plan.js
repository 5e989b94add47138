// Draws what a run of the model does. A plan is plain data, so that it can be printed, cut down and replayed.
import { createHash } from 'node:crypto';
import { MANAGERS } from '../support/managers.js';

const npmrc = (line) => ({ '.npmrc': `${line}\n` });
const pnpm = (line) => ({ 'pnpm-workspace.yaml': `${line}\n` });

/** Lines for a manager's configuration files, by the name of a setting. */
export function settingsOf(id) {
  const family = id === 'yarn1' ? id : MANAGERS[id].name;
  return {
    npm: {
      nested: npmrc('install-strategy=nested'),
      preferOffline: npmrc('prefer-offline=true'),
      withoutUrls: npmrc('omit-lockfile-registry-resolved=true'),
    },
    pnpm: {
      hoisted: pnpm('nodeLinker: hoisted'),
      ownLockfiles: pnpm('sharedWorkspaceLockfile: false'),
      preferOffline: pnpm('preferOffline: true'),
    },
    yarn1: {
      mirror: { '.yarnrc': 'yarn-offline-mirror "./mirror"\n' },
      preferOffline: { '.yarnrc': '--install.prefer-offline true\n' },
    },
    yarn: { pnp: {}, pnpm: {}, localCache: { '.yarnrc.yml': 'enableGlobalCache: false\n' } },
    bun: {
      isolated: { 'bunfig.toml': '[install]\nlinker = "isolated"\n' },
      hoisted: { 'bunfig.toml': '[install]\nlinker = "hoisted"\n' },
    },
    deno: { auto: { 'deno.json': '{ "nodeModulesDir": "auto" }\n' } },
  }[family];
}

export const INSTALLS = ['install', 'install', 'frozen', 'update', 'add', 'inMember', 'plain'];
const CHANGES = [
  ...['publish', 'publishUnsigned', 'revoke', 'revokeArchive', 'swap', 'swap', 'unswap'],
  ...['unprotected', 'unprotected', 'otherProject', 'editTree', 'editDigest', 'editUrl', 'editVersion'],
  ...['deleteLockfile', 'deleteTree', 'deleteOurCache', 'newUser', 'restore'],
];

export function drawPlan(seed, ids) {
  let draws = 0;
  const pick = (choices) =>
    choices[createHash('sha256').update(`${seed} ${draws++}`).digest().readUInt32BE() % choices.length];
  const round = () => [...Array.from({ length: pick([1, 2, 2, 3]) }, () => pick(CHANGES)), pick(INSTALLS)];
  return {
    id: ids[seed % ids.length],
    layout: pick(['direct', 'transitive', 'alias', 'workspace']),
    setting: pick(['none', ...Object.keys(settingsOf(ids[seed % ids.length]))]),
    // The end shows that whatever happened, an honest install can follow.
    steps: [pick(['install', 'unprotected']), ...round(), ...round(), ...round(), 'unswap', 'startOver', 'install'],
  };
}
