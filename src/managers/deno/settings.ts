import { homedir } from 'node:os';
import { join } from 'node:path';
import { rootCertificates } from 'node:tls';
import { flagValue } from '../../install/arguments.js';
import { type ManagerSettings, settingsFromNpmrc } from '../../install/settings.js';
import { readNpmrcFile, readPem } from '../../net/npmrc.js';

/** Deno reads two .npmrc files and one of npm's variables. */
export function denoSettings(dir: string, args: readonly string[] = []): ManagerSettings {
  const files = { ...readNpmrcFile(join(homedir(), '.npmrc')), ...readNpmrcFile(join(dir, '.npmrc')) };
  const registry = process.env.NPM_CONFIG_REGISTRY || files.registry;
  const { routing, network } = settingsFromNpmrc(dir, { ...files, registry, offline: args.includes('--cached-only') });
  const extra = readPem(flagValue(args, '--cert') ?? process.env.DENO_CERT);
  return {
    routing,
    network: extra === undefined ? network : { ...network, ca: [extra, ...(network.ca ?? rootCertificates)] },
  };
}
