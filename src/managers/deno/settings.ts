import { homedir } from 'node:os';
import { join } from 'node:path';
import { parseEnv } from 'node:util';
import { readData } from '../../base/text.js';
import { flagValue } from '../../install/arguments.js';
import { withAllProxy } from '../../install/launch.js';
import { type ManagerSettings, settingsFromNpmrc } from '../../install/settings.js';
import { defaultAuthorities } from '../../net/authorities.js';
import { readNpmrcFile, readPem } from '../../net/npmrc.js';

const UNCHECKED = '--unsafely-ignore-certificate-errors';

/** Deno reads two .npmrc files and one of npm's variables. */
export function denoSettings(dir: string, args: readonly string[] = []): ManagerSettings {
  const envFiles = args.flatMap((arg) => (/^--env(-file)?(=|$)/.test(arg) ? (arg.split('=')[1] ?? '.env') : []));
  const env = Object.assign({}, ...envFiles.map((file) => readData(file, parseEnv)), process.env) as NodeJS.ProcessEnv;
  const files = { ...readNpmrcFile(join(homedir(), '.npmrc')), ...readNpmrcFile(join(dir, '.npmrc')) };
  const registry = env.NPM_CONFIG_REGISTRY || files.registry;
  const { routing, network } = settingsFromNpmrc(dir, {
    ...files,
    ...(args.includes(UNCHECKED) && { 'strict-ssl': false }),
    registry,
    offline: args.includes('--cached-only'),
  });
  const extra = readPem(flagValue(args, '--cert') ?? env.DENO_CERT);
  const ca = extra === undefined ? network.ca : [extra, ...(network.ca ?? defaultAuthorities())];
  const uncheckedHosts = args.flatMap((arg) => (arg.startsWith(`${UNCHECKED}=`) ? arg.split(/[=,]/).slice(1) : []));
  return { routing, network: withAllProxy({ ...network, ca, uncheckedHosts }), offlineSwitch: 'add --cached-only' };
}
