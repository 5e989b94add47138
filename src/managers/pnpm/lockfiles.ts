/** Which lockfiles pnpm uses: one for a workspace or one for each member, in any folder, and one for each branch. */
import { existsSync, readdirSync } from 'node:fs';
import { dirname, isAbsolute, join, relative, resolve, sep } from 'node:path';
import { globSync } from 'tinyglobby';
import { type Dict, dict, optionalString } from '../../base/data.js';
import { readData, readText } from '../../base/text.js';
import type { TreePlaces } from '../../guard/npm/tree.js';
import { unreadableLock } from '../../lockfiles/lock.js';
import { PNPM_LOCK, type PnpmLock, readPnpmLocks, specifiersOf } from '../../lockfiles/pnpm.js';
import { readNpmrcFile } from '../../net/npmrc.js';
import { branchLockfiles } from './branches.js';
import type { Start } from './protocol.js';
import { prefixesIn, workspaceSettings } from './settings.js';

/** The top of a workspace, then its members. */
export function memberDirs(top: string): string[] {
  const patterns = [workspaceSettings(top).packages]
    .flat()
    .flatMap((glob) => (typeof glob === 'string' ? `${glob.replace(/\/$/, '')}/package.{json,json5,yaml}` : []));
  const files = patterns.length > 0 ? globSync(patterns, { cwd: top, ignore: ['**/node_modules/**'] }) : [];
  return [...new Set([top, ...files.sort().map((file) => dirname(resolve(top, file)))])];
}

/** The other projects below a folder. Without a workspace file, `pnpm -r` works on all of them. */
export const projectsBelow = (top: string): string[] =>
  globSync('*/**/package.json', { cwd: top, ignore: ['**/node_modules/**'] }).map((file) => dirname(file));

/** The projects that a command takes for members, though no file lists them. */
export const unlistedMembers = ({ topDir, hasUnlistedMembers }: Start): string[] =>
  hasUnlistedMembers ? projectsBelow(topDir).map((folder) => join(topDir, folder)) : [];

/** Every project that a command may install. */
export const projectsOf = (start: Start): string[] => [...memberDirs(start.topDir), ...unlistedMembers(start)];

function fixedLockfileDir(top: string): string | undefined {
  const yaml = workspaceSettings(top);
  return optionalString(
    yaml.lockfileDir ?? dict(yaml.lockfile).dir ?? readNpmrcFile(join(top, '.npmrc'))['lockfile-dir'],
  );
}

export function relativeLockfileDir(top: string): string | undefined {
  const fixed = fixedLockfileDir(top);
  return fixed === undefined || isAbsolute(fixed) ? undefined : fixed;
}

/** Where the committed settings put the lockfiles. pnpm looks for its pnpmfile in the same folders. */
export function lockfileDirs(top: string): string[] {
  const [yaml, npmrc] = [workspaceSettings(top), readNpmrcFile(join(top, '.npmrc'))];
  const fixed = fixedLockfileDir(top);
  if (fixed !== undefined) return [resolve(top, fixed)];
  const shared = yaml.sharedWorkspaceLockfile ?? npmrc['shared-workspace-lockfile'];
  return shared === false || shared === 'false' ? memberDirs(top) : [top];
}

/** The folders of the tree, where settings move them. `bases` are the folders of the lockfiles. */
export function treePlaces(top: string, bases: readonly string[], settings: Dict): TreePlaces {
  const [modules, store] = [settings.modulesDir, settings.virtualStoreDir].map(optionalString);
  const owners = modules === undefined ? bases : [...bases, ...memberDirs(top)];
  const stores =
    store === undefined || settings.enableGlobalVirtualStore === true ? [] : bases.map((base) => resolve(base, store));
  return {
    folders: [
      ...owners.map((owner) => resolve(owner, modules ?? 'node_modules')),
      ...stores.map((folder) => join(folder, 'node_modules')),
    ],
    stores,
  };
}

/**
 * The hoisted linker installs for every importer that a lockfile names, member or not. One that is left over is honest,
 * so these folders count as part of the tree. A refusal empties them, which is why none may lie outside the project.
 */
export function importerFolders(top: string, lock: PnpmLock, modulesDir = 'node_modules'): string[] {
  return lock.importers.flatMap((path) => {
    const folder = resolve(lock.dir, path);
    const isInside = [top, lock.dir].some((base) => `${folder}${sep}`.startsWith(resolve(base) + sep));
    if (isAbsolute(path) || !(isInside || memberDirs(top).includes(folder)))
      throw unreadableLock(lock.file, `it installs into "${path}", which is no part of the project`);
    return [...new Set(['node_modules', modulesDir])].map((name) => resolve(folder, name));
  });
}

/** The tree of a project that no pnpm is at work on. */
export function projectPlaces(top: string): TreePlaces {
  const settings = workspaceSettings(top);
  const { folders = [], stores } = treePlaces(top, lockfileDirs(top), settings);
  const linker =
    dict(settings.nodeLinker).type ?? settings.nodeLinker ?? readNpmrcFile(join(top, '.npmrc'))['node-linker'];
  const locks = linker === 'hoisted' ? readProjectLocks(top) : [];
  return {
    folders: [...folders, ...locks.flatMap((lock) => importerFolders(top, lock, optionalString(settings.modulesDir)))],
    stores,
  };
}

/** The main lockfile of a folder and those of all branches, as far as they exist. */
export function lockfilesIn(dir: string): string[] {
  const names = existsSync(dir) ? readdirSync(dir) : [];
  return names.filter((name) => /^pnpm-lock(\..+)?\.yaml$/s.test(name)).sort((a, b) => a.length - b.length);
}

/** How a lockfile is called in messages. */
export const labelOf = (top: string, dir: string, name = PNPM_LOCK): string =>
  relative(top, join(dir, name)).replaceAll('\\', '/');

/** Every lockfile that an install of the project may use. */
export function readProjectLocks(top: string): PnpmLock[] {
  const prefixes = prefixesIn(workspaceSettings(top));
  return lockfileDirs(top).flatMap((dir) =>
    lockfilesIn(dir).flatMap((name) => readPnpmLocks(dir, { name, label: labelOf(top, dir, name), prefixes })),
  );
}

/** Whether every pnpm takes this for a lockfile. It passes over one that is empty, or has only the first document. */
function isTaken(file: string): boolean {
  const text = readText(file)?.replaceAll('\r\n', '\n') ?? '';
  return text.replace(/^---\n.*?(\n---\n|$)/s, '').trim() !== '';
}

/** The files that this command reads. Without a lockfile, pnpm takes the copy that it keeps in node_modules. */
export function lockfilesFor(start: Start): { dir: string; name: string }[] {
  const { lockfileDir, branches, modulesDir = 'node_modules', virtualStoreDir } = start;
  const preferred = [...(branches === 'current' ? branchLockfiles(parseInt(start.version)) : []), PNPM_LOCK];
  const copy = join(virtualStoreDir ?? join(modulesDir, '.pnpm'), 'lock.yaml');
  return (lockfileDir === undefined ? projectsOf(start) : [lockfileDir]).flatMap((dir) => {
    const present = [...preferred, copy].filter((name) => existsSync(resolve(dir, name)));
    const last = present.findIndex((name, i) => i === present.length - 1 || isTaken(resolve(dir, name)));
    const names = new Set([present.slice(0, last + 1), branches === 'all' ? lockfilesIn(dir) : []].flat());
    return [...names].map((name) => ({ dir, name }));
  });
}

/** pnpm does not say whose lockfile it has resolved. It is that of the member whose manifest it fits best. */
export function ownerOf(lockfile: unknown, start: Start): string {
  const asked = specifiersOf(lockfile, '.');
  const fit = (member: string): number => {
    const { dependencies, devDependencies, optionalDependencies } = dict(readData(join(member, 'package.json')));
    const declared: Dict = { ...dict(devDependencies), ...dict(dependencies), ...dict(optionalDependencies) };
    const same = asked.filter(({ name, spec }) => declared[name] === spec).length;
    return 2 * same - Object.keys(declared).length;
  };
  const members = [start.dir, ...projectsOf(start)].map((member) => ({ member, fit: fit(member) }));
  return members.reduce((best, other) => (other.fit > best.fit ? other : best)).member;
}
