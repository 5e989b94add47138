/** Where Bun keeps packages, other than those that it has installed. */
import { existsSync, readdirSync, rmSync, statSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { optionalString } from '../../base/data.js';
import type { CacheLayout } from '../../install/verified-cache.js';
import { BUNFIG, installTableIn } from './bunfig.js';

/** Bun rewrites a version's three numbers, abbreviates what follows, and keeps what was asked for by URL under a hash. */
export const cacheLayout: CacheLayout = (name, version, id) => {
  const [, written = '', rest = ''] = /^(\d+\.\d+\.\d+)(.*)/.exec(id.version) ?? [];
  const folder = `${written.replace(/\b0+\B/g, '')}${/^[+-]\w/.test(rest) ? '[+-]*' : rest && '*'}@@*`;
  return [
    `${name}@${folder}`,
    `${name}/${folder}`,
    `links/${name.replace('/', '+')}@${version}[+-]*`,
    // This matches whatever else is cached by URL, so a miss above would not make the whole cache go.
    '@T@*',
  ];
};

/** An unpacked package, a git checkout, or an index. */
const BUNS_OWN = /@@@\d|^@G@|^[0-9a-f]{16}(-[0-9a-f]{16})?\.(npm|git)$/;

/**
 * If its cache is turned off or cannot be opened, Bun keeps one in node_modules/.cache, whatever we tell it, and reuses
 * that unchecked. Other tools' caches there are let be.
 */
export function emptyLocalCache(dir: string): void {
  const sweep = (folder: string, isStale: (name: string) => boolean): string[] => {
    const names = existsSync(folder) && statSync(folder).isDirectory() ? readdirSync(folder) : [];
    for (const name of names.filter(isStale)) rmSync(join(folder, name), { recursive: true, force: true });
    return names.filter((name) => !isStale(name));
  };
  const isBuns = (name: string): boolean => BUNS_OWN.test(name);
  const cache = join(dir, 'node_modules/.cache');
  for (const name of sweep(cache, isBuns)) if (name.startsWith('@')) sweep(join(cache, name), isBuns);
  // The global store.
  sweep(join(cache, 'links'), (name) => name.includes('@'));
}

/** The folders in which `bun link` may have registered a package. */
export function linkFolders(dir: string): string[] {
  const { BUN_INSTALL_GLOBAL_DIR, BUN_INSTALL, XDG_CACHE_HOME, XDG_CONFIG_HOME = homedir() } = process.env;
  const configured = [join(dir, BUNFIG), join(XDG_CONFIG_HOME, `.${BUNFIG}`)].map((file) =>
    optionalString(installTableIn(file).globalDir),
  );
  const usual = join(BUN_INSTALL ?? join(XDG_CACHE_HOME ?? homedir(), '.bun'), 'install/global');
  return [BUN_INSTALL_GLOBAL_DIR, ...configured, usual].flatMap((top) =>
    top ? resolve(dir, top, 'node_modules') : [],
  );
}
