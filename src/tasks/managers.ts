import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { globSync } from 'tinyglobby';
import { dict, optionalString } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { readData } from '../base/text.js';
import { type Manager, MANAGER_NAMES, type ManagerName } from '../install/manager.js';
import { LOCKFILES as JAVASCRIPT_LOCKFILES } from '../lockfiles/names.js';
import { bun } from '../managers/bun/manager.js';
import { composer } from '../managers/composer/manager.js';
import { deno } from '../managers/deno/manager.js';
import { npm } from '../managers/npm/manager.js';
import { pnpm } from '../managers/pnpm/manager.js';
import { yarnClassic } from '../managers/yarn-classic/manager.js';
import { yarnModern } from '../managers/yarn/manager.js';
import { composerManifestIn } from '../project/config.js';
import { directoriesUpward } from '../project/places.js';
import { isClassicYarn } from './yarn-generation.js';

const inUse = (dir: string): Manager => (isClassicYarn(dir) ? yarnClassic : yarnModern);

/** Yarn 1 and Yarn 4 share a name and little else. */
const yarn: Manager = {
  ...yarnModern,
  hookFiles: (dir) => inUse(dir).hookFiles(dir),
  hook: (edits, dir, options) => inUse(dir).hook(edits, dir, options),
  route: (edits, dir, registry, scopes) => inUse(dir).route(edits, dir, registry, scopes),
  view: (project, options) => inUse(options.dir ?? project.dir).view(project, options),
  unhook(edits, dir) {
    for (const generation of [yarnModern, yarnClassic]) generation.unhook(edits, dir);
  },
};

export const MANAGERS: Record<ManagerName, Manager> = { npm, pnpm, yarn, bun, deno, composer };

const LOCKFILES: Record<ManagerName, string[]> = {
  ...JAVASCRIPT_LOCKFILES,
  composer: ['composer.lock', 'composer.json'],
};
const CONFIG_FILES: Partial<Record<ManagerName, string[]>> = {
  pnpm: ['pnpm-workspace.yaml'],
  yarn: ['.yarnrc.yml', '.yarnrc'],
  bun: ['bunfig.toml'],
  deno: ['deno.json', 'deno.jsonc'],
  npm: ['package.json'],
};

/** The managers that a project uses, by its `packageManager` field and lockfiles, else by its configuration files. */
export function detectManagers(dir: string): ManagerName[] {
  const has = (files: string[] = []): boolean => files.some((file) => existsSync(join(dir, file)));
  const declared = optionalString(dict(readData(join(dir, 'package.json'))).packageManager)?.split('@')[0];
  const found = MANAGER_NAMES.filter(
    (name) =>
      name === declared || has(name === 'composer' ? ['composer.lock', composerManifestIn(dir)] : LOCKFILES[name]),
  );
  if (found.some((name) => name !== 'composer'))
    return found.sort((a, b) => Number(b === declared) - Number(a === declared));
  const configured = (Object.keys(CONFIG_FILES) as ManagerName[]).find((name) => has(CONFIG_FILES[name]));
  return configured ? [configured, ...found] : found;
}

export const NOT_SOURCES = ['**/node_modules/**', '**/vendor/**', '**/.{git,pki,yarn,pnpm-store}/**'];

/** Folders below a project that have a lockfile, parents first. Installed packages and other repositories are left out. */
export function lockedFoldersBelow(
  top: string,
  skip: readonly string[] = [],
): { dir: string; managers: ManagerName[] }[] {
  const names = MANAGER_NAMES.flatMap((manager) => LOCKFILES[manager]).filter((name) => name !== 'composer.json');
  const ignore = [...NOT_SOURCES, ...skip];
  const files = globSync(
    names.map((name) => `*/**/${name}`),
    { cwd: top, dot: true, ignore, followSymbolicLinks: false },
  );
  const dirs = [...new Set(files.map((file) => join(top, file, '..')))].sort();
  const isLocked = (dir: string, manager: ManagerName): boolean =>
    LOCKFILES[manager].some((name) => names.includes(name) && existsSync(join(dir, name)));
  return dirs
    .filter((dir) => directoriesUpward(dir).includes(top))
    .map((dir) => ({ dir, managers: MANAGER_NAMES.filter((manager) => isLocked(dir, manager)) }));
}

export function requireManagers(dir: string, chosen?: ManagerName): [ManagerName, ...ManagerName[]] {
  const [first, ...rest] = chosen ? [chosen] : detectManagers(dir);
  if (first) return [first, ...rest];
  throw new TufguardError('USAGE', `${dir} has no package.json, deno.json or composer.json.`, {
    hint: 'Run this in the top folder of your project.',
  });
}
