/** What lies in node_modules/.bin, which is on every script's PATH. A link into a package is judged with that package. */
import { existsSync } from 'node:fs';
import { basename, dirname, join, sep } from 'node:path';
import { type Dict, dict, isDict, optionalString } from '../../base/data.js';
import { fileDigest } from '../tree/contents.js';
import { readFolder } from '../tree/files.js';
import type { Survey } from '../tree/survey.js';
import type { InstalledPackage } from '../tree/tree-gate.js';
import type { Installed } from './installed.js';

function declares({ name, bin, directories }: Dict, command: string): boolean {
  if (isDict(bin)) return Object.keys(bin).some((key) => basename(key) === command);
  return bin ? basename(optionalString(name) ?? '') === command : Boolean(dict(directories).bin);
}

/** The commands that are no part of any package: the shims that pnpm writes, and every manager on Windows. */
export function looseCommands(
  survey: Survey,
  { packages, folders }: Installed,
  manifests: () => readonly Dict[],
  isUntouched = false,
): InstalledPackage[] {
  const paths = new Set(packages.map(({ path }) => path));
  const isLoose = (file: string): boolean => {
    for (let dir = file; basename(dir) !== 'node_modules'; dir = dirname(dir))
      if (paths.has(dir) || dirname(dir) === dir) return false;
    return folders.some((folder) => file.startsWith(folder + sep));
  };
  const unpacked = new Set(isUntouched ? packages.flatMap(({ path, isLocal }) => (isLocal ? [] : path)) : []);
  let read: readonly Dict[] | undefined;
  const isDeclared = (command: string): boolean =>
    (read ??= manifests()).some((manifest) => declares(manifest, command));
  // pnpm 10 unpacks a runtime without a manifest.
  const isRuntime = (command: string): boolean =>
    /^(node|deno|bun)$/.test(command) && packages.some(({ aliases, parent }) => !parent && aliases.has(command));
  const usesShims = (): boolean =>
    process.platform === 'win32' || folders.some((folder) => existsSync(join(folder, '.modules.yaml')));
  return folders.flatMap((folder) =>
    (survey.look('entries', folder).some(({ name }) => name === '.bin')
      ? survey.look('entries', join(folder, '.bin'))
      : []
    ).flatMap(({ name, type }): InstalledPackage[] => {
      const path = join(folder, '.bin', name);
      const target = type === 'folder' ? undefined : survey.look('real', path);
      if (target === undefined || !isLoose(target)) return [];
      const stamp = fileDigest(survey.look('bytes', target) ?? '');
      const command = name.replace(/\.(cmd|ps1|exe|bunx)$/i, '');
      return [
        {
          path,
          label: `the command ${name}`,
          isStray: () => true,
          read: () => ({ ...readFolder(path), stamp }),
          origins: () => Promise.resolve([]),
          // pnpm writes .modules.yaml only after the scripts, so here the name alone decides.
          isUnpacked: unpacked.has(dirname(folder)) && !isDeclared(command) && !isRuntime(command),
          isPlausibleShim: () => usesShims() && isDeclared(command),
        },
      ];
    }),
  );
}
