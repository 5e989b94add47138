import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { dict, optionalString } from '../../base/data.js';
import { readData, readText } from '../../base/text.js';
import { isLibrary, setCopyGuard } from '../../install/copy-guard.js';
import { npmFamily } from '../../install/npm-family.js';
import { needVersion } from '../../install/programs.js';
import { readYarnLocks } from '../../lockfiles/yarn.js';
import { setYaml } from '../../project/edit-yaml.js';
import { HOOK_DIR } from '../../project/places.js';
import { parseYaml } from '../../project/yaml.js';
import { YARNRC, yarnSettings } from './settings.js';

const PLUGIN = `${HOOK_DIR}/yarn.cjs`;

function pluginsIn(text: string): unknown[] {
  return [dict(parseYaml(text)).plugins ?? []].flat().map((plugin) => dict(plugin).path ?? plugin);
}

/** The project's Yarn: by its own files, else by the one on the PATH. */
function versionIn(dir: string): string | undefined {
  const { packageManager } = dict(readData(join(dir, 'package.json')));
  const { yarnPath } = dict(readData(join(dir, YARNRC), parseYaml));
  const named = /yarn[@-](\d+\.\d+\.\d+)/.exec([yarnPath, packageManager].map(optionalString).join(' '))?.[1];
  if (named !== undefined) return named;
  // Yarn 4 writes version 8 and later, and reads the older ones.
  if (Number(/^__metadata:\s+version: (\d+)/m.exec(readText(join(dir, 'yarn.lock')) ?? '')?.[1]) >= 8) return undefined;
  const { stdout } = spawnSync('yarn --version', { cwd: dir, encoding: 'utf8', shell: true });
  // Yarn 1 may be there only to start another.
  return /^(?!1\.)\d+\.\S+/.exec(stdout)?.[0];
}

export const yarnModern = npmFamily({
  installCommand: 'yarn install',
  hookFiles: () => ['guard.cjs', 'yarn.cjs'],
  settings: yarnSettings,
  readLocks: readYarnLocks,
  hook(edits, dir) {
    const version = versionIn(dir);
    if (version !== undefined) needVersion('yarn', version, [4]);
    // Yarn runs no script that a library's users would not run too.
    setCopyGuard(edits, dir, isLibrary(dir) ? undefined : 'preinstall', [YARNRC]);
    edits.text(join(dir, YARNRC), (text) =>
      pluginsIn(text).includes(PLUGIN) ? text : setYaml(text, ['plugins', pluginsIn(text).length], { path: PLUGIN }),
    );
  },
  unhook(edits, dir) {
    edits.set(join(dir, PLUGIN), undefined);
    setCopyGuard(edits, dir, undefined, [YARNRC]);
    edits.text(join(dir, YARNRC), (text) =>
      pluginsIn(text).includes(PLUGIN) ? setYaml(text, ['plugins', pluginsIn(text).indexOf(PLUGIN)], undefined) : text,
    );
  },
  writeRoute(edits, dir, scope, registry) {
    const path = scope === 'default' ? ['npmRegistryServer'] : ['npmScopes', scope.slice(1), 'npmRegistryServer'];
    edits.text(join(dir, YARNRC), (text) => setYaml(text, path, registry));
  },
});
