import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { optionalString } from '../../base/data.js';
import { readText } from '../../base/text.js';
import { readNpmrcFile } from '../../net/npmrc.js';
import { DEFAULT_FILE, loadsHook } from './loaders.js';
import { workspaceSettings } from './settings.js';

/** The pnpmfiles that a current pnpm loads, in its order. */
export function loadedFiles(dir: string): { files: string[]; isSet: boolean } {
  const set = workspaceSettings(dir).pnpmfile ?? readNpmrcFile(join(dir, '.npmrc')).pnpmfile;
  if (set !== undefined) return { files: [set].flat().flatMap((file) => optionalString(file) ?? []), isSet: true };
  return { files: [existsSync(join(dir, '.pnpmfile.mjs')) ? '.pnpmfile.mjs' : DEFAULT_FILE], isSet: false };
}

/** Whether the project's committed files make pnpm load the hook. */
export function isPnpmHooked(dir: string): boolean {
  return loadedFiles(dir).files.some((file) => loadsHook(readText(resolve(dir, file))?.replaceAll('\r\n', '\n')));
}

export function pnpmGaps(dir: string): string[] {
  const setting = workspaceSettings(dir).ignorePnpmfile ?? readNpmrcFile(join(dir, '.npmrc'))['ignore-pnpmfile'];
  return setting === true || setting === 'true'
    ? ['The project tells pnpm to ignore its pnpmfile, so nothing is verified. Remove that setting.']
    : [];
}
