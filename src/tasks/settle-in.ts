/** The last part of `protect`: makes the rest of a project work with the routes and the hook that were just written. */
import { escapePath } from 'tinyglobby';
import { TufguardError } from '../base/errors.js';
import type { Router } from '../guard/npm/routing.js';
import { SILENT } from '../guard/report.js';
import { renewCopyGuard } from '../install/copy-guard.js';
import type { ManagerName } from '../install/manager.js';
import { Edits } from '../project/edit.js';
import { requireProject } from '../project/project.js';
import { describeLoose, looseFolders } from './folders-below.js';
import { moveLockfileUrls } from './lockfile-urls.js';
import { lockedFoldersBelow, MANAGERS } from './managers.js';
import { notesOnTools, setToolSettings } from './other-tools.js';

/** Where a manager sends each name, without regard to what is protected. */
export function routesOf(dir: string, manager: ManagerName): Router | undefined {
  const { router } = MANAGERS[manager].view({ dir, config: {}, sources: [], rootDirs: [] }, { output: SILENT });
  return router;
}

/** `previous` holds the routes from before `protect`. */
export function settleIn(top: string, managers: readonly ManagerName[], previous?: Router): Edits {
  const edits = new Edits();
  const project = requireProject(top);
  const loose = looseFolders(project);
  // A folder that is not hooked keeps its routes, until it is protected itself.
  const below = lockedFoldersBelow(top, [
    '**/{fixtures,__fixtures__}/**',
    ...loose.map(({ path }) => `${escapePath(path)}/**`),
  ]);
  for (const { dir, managers: used } of [{ dir: top, managers }, ...below]) {
    try {
      if (requireProject(dir).dir !== project.dir) continue;
      for (const manager of used) {
        const { router, locks } = MANAGERS[manager].view(project, { output: SILENT, dir });
        if (router) for (const lock of locks?.() ?? []) moveLockfileUrls(edits, lock, router, previous);
      }
    } catch (error) {
      if (!(error instanceof TufguardError)) throw error;
      edits.notes.push(`warning: ${error.message}`);
    }
  }
  renewCopyGuard(edits, top);
  setToolSettings(edits, top, true);
  edits.notes.push(...new Set(managers.flatMap((manager) => notesOnTools(top, manager))), ...describeLoose(loose));
  return edits;
}
