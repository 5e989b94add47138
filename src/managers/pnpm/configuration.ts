/** What the hook reads from a running pnpm's configuration, and what it changes there. */
import { existsSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { type Dict, dict, optionalString, stringEntries } from '../../base/data.js';
import { isMergingBranch } from './branches.js';
import { isRecursive, isTooNew, pnpmCommand, writesTree } from './command.js';
import { type Opened, PNPM_PID, type Start } from './protocol.js';

const registriesKey = (config: Dict): string => (config.registriesByScope ? 'registriesByScope' : 'registries');
const NO_SHARED_BUILDS = {
  sideEffectsCache: false,
  sideEffectsCacheReadonly: false,
  sideEffectsCacheRead: false,
  sideEffectsCacheWrite: false,
};
const mapOf = (value: unknown): Dict<string> => Object.fromEntries(stringEntries(value));

/** From pnpm 11 on, a project's script by such a name is run instead of the command. */
function isShadowed(command: string, args: readonly string[], dir: string): boolean {
  if (!['deploy', 'rebuild', 'rb'].includes(command) || args.includes('pm')) return false;
  try {
    return command in dict(dict(JSON.parse(readFileSync(join(dir, 'package.json'), 'utf8'))).scripts);
  } catch {
    return false;
  }
}

function shellOf({ scriptShell, shellEmulator }: Dict, major: number): string | undefined {
  if (process.platform === 'win32' || (shellEmulator === true && (major < 11 || !scriptShell))) return undefined;
  return optionalString(scriptShell) || (major < 12 ? 'sh' : '/bin/sh');
}

/** The command is '' if it installs nothing. */
export function startOf(config: Dict, args: readonly string[], pnpmPid: number): Start {
  const projectDir = resolve(__dirname, '../..');
  const dir = optionalString(config.dir) ?? projectDir;
  const workspaceDir = optionalString(config.workspaceDir);
  const version =
    optionalString(dict(config.packageManager).version) ?? /^pnpm\/(\S+)/.exec(String(config.userAgent))?.[1] ?? '12';
  const major = parseInt(version);
  const named = major >= 12 ? optionalString(dict(config.extraEnv).npm_command) : undefined;
  const command = pnpmCommand(args, { ...config, ...dict(config.cliOptions) }, named) ?? '';
  // Without a shared lockfile pnpm 12 still names the workspace as lockfileDir.
  const lockfileDir = optionalString(config.lockfileDir) ?? workspaceDir ?? dir;
  const topDir = workspaceDir ?? dir;
  const isOnAll = major >= 12 ? isRecursive(args) : (dict(config.cliOptions).recursive ?? config.recursive) === true;
  const hasUnlistedMembers = isOnAll && !existsSync(join(topDir, 'pnpm-workspace.yaml'));
  const isPerMember =
    (config.sharedWorkspaceLockfile === false && lockfileDir === workspaceDir) ||
    (hasUnlistedMembers && major < 12 && !config.lockfileDir);
  // pnpm 12 applies the pattern only after the hook has seen the configuration.
  const patterns = [config.mergeGitBranchLockfilesBranchPattern].flat().flatMap((one) => optionalString(one) ?? []);
  const isMerging =
    args.includes('--merge-git-branch-lockfiles') ||
    (config.mergeGitBranchLockfiles ?? (command !== '' && isMergingBranch(major, patterns))) === true;
  // pnpm 10 reports the files that it has loaded, with the folder in front.
  const hooksDir = major === 10 && Array.isArray(config.pnpmfile) ? '.' : (optionalString(config.lockfileDir) ?? dir);

  const linker = dict(config.nodeLinker).type ?? config.nodeLinker;
  const registries = mapOf(config[registriesKey(config)]);
  const { httpProxy, httpsProxy, noProxy, strictSsl, offline, fetchRetries } = config;
  const settings = [
    ...Object.entries(registries).map(([scope, url]) => [scope === 'default' ? 'registry' : `${scope}:registry`, url]),
    ['http-proxy', httpProxy],
    ['https-proxy', httpsProxy],
    ['noproxy', noProxy],
    ['strict-ssl', strictSsl],
    ['offline', offline],
    ['fetch-retries', fetchRetries],
  ].filter(([, value]) => value !== undefined && value !== null) as [string, unknown][];
  return {
    projectDir,
    topDir,
    dir,
    hasUnlistedMembers,
    lockfileDir: isPerMember ? undefined : resolve(lockfileDir),
    branches: isMerging ? 'all' : (config.useGitBranchLockfile ?? config.gitBranchLockfile) ? 'current' : 'none',
    pnpmfiles: [config.pnpmfile ?? '.pnpmfile.cjs']
      .flat()
      .flatMap((file) => (typeof file === 'string' && file !== config.globalPnpmfile ? resolve(hooksDir, file) : [])),
    isGlobal: config.globalPnpmfile === __filename,
    registries,
    prefixes: mapOf(config.registriesByPrefix ?? config.namedRegistries),
    pnpmPid,
    version,
    command: isTooNew(command, major) || (major === 11 && isShadowed(command, args, dir)) ? '' : command,
    args,
    npmrc: { ...dict(config.authConfig ?? config.rawConfig), ...Object.fromEntries(settings) },
    writesTree: writesTree(command, args, config),
    modulesDir: optionalString(config.modulesDir),
    virtualStoreDir: optionalString(config.virtualStoreDir),
    // A member that installs by itself may choose its own linker.
    isHoisted: linker === 'hoisted' || isPerMember || args.some((arg) => /(^|=)hoisted$/.test(arg)),
    hasGlobalStore: config.enableGlobalVirtualStore === true || linker === 'loaded',
    scriptShell: shellOf(config, major),
    ignoreScripts: config.ignoreScripts === true || args.includes('--ignore-scripts'),
    lockfileHasUrls: config.lockfileIncludeTarballUrl === true,
  };
}

/** The settings that send pnpm to the gateway. */
export function changesFor(config: Dict, { pnpmPid, version, lockfileDir }: Start, opened: Opened): Dict {
  const { noProxy, registriesByPrefix, extraEnv } = config;
  const { registries, prefixes, cacheDir, isRead, scriptShell, sharesBuilds } = opened;
  const key = registriesKey(config);
  return {
    [key]: { ...dict(config[key]), ...registries },
    ...(registries.default !== undefined && { registry: registries.default }),
    ...(Object.keys(prefixes).length > 0 && { registriesByPrefix: { ...dict(registriesByPrefix), ...prefixes } }),
    noProxy: noProxy === true ? true : [optionalString(noProxy), '127.0.0.1'].filter(Boolean).join(','),
    cacheDir,
    // See DirectArchives. The gateway waits between its own attempts.
    ...(parseInt(version) >= 11 && {
      fetchRetries: Math.max(Number(config.fetchRetries ?? 2), 1),
      fetchRetryMintimeout: 500,
    }),
    // With a relative one, pnpm 10 takes its own tree for another's at the next install.
    ...(parseInt(version) < 11 && Boolean(config.lockfileDir) && lockfileDir !== undefined && { lockfileDir }),
    extraBinPaths: [...[config.extraBinPaths ?? []].flat(), opened.shims],
    extraEnv: {
      // pnpm 9 and 10 hand their registry to scripts, which may record it in a file or outlive the gateway.
      ...(parseInt(version) < 11 && { npm_config_registry: dict(config[key]).default }),
      ...dict(extraEnv),
      [PNPM_PID]: parseInt(version) >= 12 ? String(pnpmPid) : '',
    },
    ...(scriptShell !== undefined && { scriptShell }),
    ...(!sharesBuilds && NO_SHARED_BUILDS),
    // The up-to-date shortcut calls no other hook.
    ...(!isRead && { optimisticRepeatInstall: false }),
  };
}
