import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { parseEnv } from 'node:util';
import { type Dict, dict, optionalString, stringEntries } from '../../base/data.js';
import { readData } from '../../base/text.js';
import { flagValue } from '../../install/arguments.js';
import { withAllProxy } from '../../install/launch.js';
import { type ManagerSettings, settingsFromNpmrc } from '../../install/settings.js';
import { type Npmrc, npmrcFromArguments, readNpmrcFile } from '../../net/npmrc.js';
import { prefixOf } from '../../net/settings.js';
import { BUNFIG, installTableIn } from './bunfig.js';

function readBunfig(file: string, env: Dict): Npmrc {
  const install = installTableIn(file);
  const expand = (value: unknown): string | undefined =>
    optionalString(value)?.replace(/^\$\{?(\w+)\}?$/, (whole, name: string) => optionalString(env[name]) ?? whole);
  const npmrc: Record<string, unknown> = { cafile: install.cafile, ca: install.ca };
  const scopes = Object.entries(dict(install.scopes)).map(
    ([scope, value]) => [`${scope.replace(/^@?/, '@')}:registry`, value] as const,
  );
  for (const [key, value] of [['registry', install.registry] as const, ...scopes]) {
    const { url = value, token, username, password } = dict(value);
    const registry = (npmrc[key] = expand(url));
    if (registry === undefined || !URL.canParse(registry)) continue;
    const prefix = prefixOf(registry).replace(/\/?$/, '/');
    npmrc[`${prefix}:_authToken`] = expand(token);
    if (username)
      npmrc[`${prefix}:_auth`] = Buffer.from(`${expand(username)}:${expand(password) ?? ''}`).toString('base64');
  }
  return Object.fromEntries(Object.entries(npmrc).filter(([, value]) => value !== undefined));
}

export function bunSettings(dir: string, args: readonly string[] = []): ManagerSettings {
  const envFiles = flagValue(args, '--env-file')?.split(',') ?? [
    '.env',
    '.env.production',
    '.env.local',
    '.env.production.local',
  ];
  const env = Object.assign(
    {},
    ...(args.includes('--no-env-file') ? [] : envFiles).map((file) => readData(resolve(dir, file), parseEnv)),
    process.env,
  ) as Dict;
  const config = optionalString(env.XDG_CONFIG_HOME) ?? homedir();
  // Bun takes this flag's value only after an equals sign.
  const named = flagValue(
    args.filter((arg) => arg.includes('=')),
    '--config',
    '-c',
  );
  const committed = readBunfig(resolve(dir, named ?? BUNFIG), env);
  const userNpmrc = optionalString(env.NPM_CONFIG_USERCONFIG ?? env.npm_config_userconfig);
  const files = {
    ...readNpmrcFile(userNpmrc ?? [join(config, '.npmrc')].find(existsSync) ?? join(homedir(), '.npmrc')),
    ...readNpmrcFile(join(dir, '.npmrc')),
    ...readBunfig(join(config, `.${BUNFIG}`), env),
    ...committed,
  };
  const registry = [env.BUN_CONFIG_REGISTRY, env.NPM_CONFIG_REGISTRY, env.npm_config_registry]
    .map(optionalString)
    .find(Boolean);
  const effective: Record<string, unknown> = {
    ...files,
    ...Object.fromEntries(stringEntries({ registry })),
    ...(env.NODE_TLS_REJECT_UNAUTHORIZED === '0' && { 'strict-ssl': false }),
    ...npmrcFromArguments(args),
  };
  const token =
    flagValue(args, '--token') ?? [env.BUN_CONFIG_TOKEN, env.NPM_CONFIG_TOKEN].map(optionalString).find(Boolean);
  const url = optionalString(effective.registry);
  if (token && url && URL.canParse(url)) effective[`${prefixOf(url).replace(/\/?$/, '/')}:_authToken`] = token;
  const { routing, network } = settingsFromNpmrc(dir, effective, readBunfig(join(dir, BUNFIG), env));
  return { routing, network: withAllProxy(network) };
}
