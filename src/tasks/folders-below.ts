/** Finds the folders below a project in which a manager would install without ever seeing the project's hook. */
import { dirname, join, relative } from 'node:path';
import { globSync } from 'tinyglobby';
import { dict } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { dependenciesOf, DEPENDENCY_FIELDS } from '../base/npm/packument.js';
import { readData, readText } from '../base/text.js';
import { readDeclarations } from '../guard/npm/manifests.js';
import { SILENT } from '../guard/report.js';
import type { ManagerName } from '../install/manager.js';
import { directoriesUpward, HOOK_DIR } from '../project/places.js';
import { type Project, requireProject } from '../project/project.js';
import { ignoredByGit } from './git.js';
import { detectManagers, lockedFoldersBelow, MANAGERS, NOT_SOURCES } from './managers.js';
import { isClassicYarn } from './yarn-generation.js';

export interface LooseFolder {
  /** Relative to the project. */
  readonly path: string;
  readonly manager: ManagerName;
}

function hasDependencies(dir: string): boolean {
  const manifest = dict(readData(join(dir, 'package.json')));
  return dependenciesOf(manifest, [...DEPENDENCY_FIELDS, 'devDependencies']).length > 0;
}

/** Whether a manager that starts in `dir` loads a hook: the folder's own, or for Yarn one from above. */
function findsHook(top: string, dir: string, manager: ManagerName): boolean {
  const loads = (folder: string, files: string[]): boolean =>
    files.some((file) => readText(join(folder, file))?.includes(`${HOOK_DIR}/`));
  if (manager === 'npm') return loads(dir, ['package.json']);
  if (manager === 'pnpm') return loads(dir, ['pnpm-workspace.yaml', '.pnpmfile.cjs', '.npmrc']);
  if (manager === 'bun') return loads(dir, ['bunfig.toml']);
  if (manager === 'composer') return loads(dir, ['composer.json']);
  // Deno has no hook anywhere, and its wrapper finds the project from any folder.
  if (manager === 'deno') return true;
  const rc = isClassicYarn(dir) ? '.yarnrc' : '.yarnrc.yml';
  return directoriesUpward(dir).some((folder) => folder.startsWith(top) && loads(folder, [rc]));
}

/** Without a lockfile, a folder is taken to be installed as the project is, unless its own files say otherwise. */
function likelyManagers(top: string, dir: string): ManagerName[] {
  const [own, above] = [dir, top].map((folder) => detectManagers(folder).find((name) => name !== 'composer'));
  return [(own === 'npm' ? above : own) ?? 'npm'];
}

export function looseFolders({ dir: top }: Project, skip: readonly string[] = []): LooseFolder[] {
  const locked = new Map(lockedFoldersBelow(top, skip).map(({ dir, managers }) => [dir, managers]));
  const options = { cwd: top, ignore: [...NOT_SOURCES, ...skip], followSymbolicLinks: false };
  const manifests = globSync('*/**/package.json', options).map((file) => dirname(join(top, file)));
  /** Workspace members and local dependencies, with the managers that install them from another folder. */
  const members = new Map<string, ManagerName[]>();

  function unhookedIn(dir: string): ManagerName[] {
    const inherited = members.get(dir);
    if (dir !== top && !locked.has(dir) && (inherited || !hasDependencies(dir))) return [];
    const managers = dir === top ? detectManagers(top) : (locked.get(dir) ?? likelyManagers(top, dir));
    if (!inherited) for (const member of readDeclarations(dir)) members.set(member.dir, managers);
    const isProtected = (manager: ManagerName): boolean =>
      MANAGERS[manager].view(requireProject(dir), { output: SILENT, dir }).repositories().length > 0;
    return managers
      .filter((manager) => dir !== top && (manager === 'composer' || !inherited?.includes(manager)))
      .filter((manager) => !findsHook(top, dir, manager) && isProtected(manager));
  }

  const dirs = [top, ...new Set([...locked.keys(), ...manifests].sort())];
  const loose = dirs
    .filter((dir) => directoriesUpward(dir).includes(top))
    .flatMap((dir) => {
      try {
        return unhookedIn(dir).map((manager) => ({ path: relative(top, dir).replaceAll('\\', '/'), manager }));
      } catch (error) {
        // A test's fixture may be broken on purpose, and then nothing installs there.
        if (error instanceof TufguardError) return [];
        throw error;
      }
    });
  // Build output is ignored, and often holds a manifest.
  const ignored = ignoredByGit(
    top,
    loose.map(({ path }) => path),
  );
  return loose.filter(({ path }) => !ignored.includes(path));
}

/** What to tell the user of them, if there are any. */
export function describeLoose(folders: readonly LooseFolder[]): string[] {
  if (folders.length === 0) return [];
  const names = folders.slice(0, 10).map(({ path, manager }) => `${path} (${manager})`);
  const more = folders.length > 10 ? `, and ${folders.length - 10} more` : '';
  return [
    `These folders install by themselves, and a plain install there is not verified: ${names.join(', ')}${more}.`,
    'Run "tufguard protect" in each, and give it your policy. If nobody installs there, use "tufguard status --skip <glob>".',
  ];
}
