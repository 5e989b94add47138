import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { dict } from '../../base/data.js';
import { npmFamily, writeNpmrcRoute } from '../../install/npm-family.js';
import { PNPM_LOCK, readPnpmLocks } from '../../lockfiles/pnpm.js';
import { readNpmrcFile } from '../../net/npmrc.js';
import { setYaml } from '../../project/edit-yaml.js';
import type { Edits } from '../../project/edit.js';
import { HOOK_DIR } from '../../project/places.js';
import { parseYaml } from '../../project/yaml.js';
import { digestOf, toSri } from '../../tuf/hashes.js';
import { pnpmSettings, WORKSPACE_FILE, workspaceRoutes } from './settings.js';

const STUB_FILE = `${HOOK_DIR}/pnpmfile.cjs`;
// Lockfiles record this text's checksum, so it must never change.
const STUB = "module.exports = require('./pnpm.cjs');\n";
const CHECKSUM = `pnpmfileChecksum: ${toSri('sha256', digestOf('sha256', STUB))}\n\n`;

function listedIn(text: string): unknown {
  return dict(parseYaml(text)).pnpmfile;
}

/** Setting `pnpmfile` stops pnpm from loading the default one, so that is listed too. */
function ownPnpmfiles(dir: string): unknown[] {
  const configured = readNpmrcFile(join(dir, '.npmrc')).pnpmfile;
  return configured
    ? [configured]
    : ['.pnpmfile.mjs', '.pnpmfile.cjs'].filter((file) => existsSync(join(dir, file))).slice(0, 1);
}

/** Adds the line that pnpm would add, so that the next install can be a frozen one. */
function recordChecksum(edits: Edits, dir: string, alone: boolean): void {
  edits.text(join(dir, PNPM_LOCK), (text) => {
    if (text === '' || text.includes(CHECKSUM)) return text;
    const at = [...text.matchAll(/^(patchedDependencies:\n(?:.+\n)+\n)?importers:/gm)].at(-1)?.index;
    if (alone && at !== undefined && !/^pnpmfileChecksum:/m.test(text))
      return text.slice(0, at) + CHECKSUM + text.slice(at);
    edits.notes.push(`Run "pnpm install --no-frozen-lockfile" once, so that ${PNPM_LOCK} records the hook.`);
    return text;
  });
}

export const pnpm = npmFamily({
  installCommand: 'pnpm install',
  hookFiles: () => ['guard.cjs', 'pnpm.cjs'],
  settings: pnpmSettings,
  readLocks: readPnpmLocks,

  hook(edits, dir) {
    edits.text(join(dir, STUB_FILE), () => STUB);
    edits.text(join(dir, WORKSPACE_FILE), (text) => {
      const listed = listedIn(text);
      const files = listed === undefined ? ownPnpmfiles(dir) : [listed].flat();
      if (files.includes(STUB_FILE)) return text;
      recordChecksum(edits, dir, files.length === 0);
      return Array.isArray(listed)
        ? setYaml(text, ['pnpmfile', files.length], STUB_FILE)
        : setYaml(text, ['pnpmfile'], [...files, STUB_FILE]);
    });
  },

  unhook(edits, dir) {
    edits.set(join(dir, STUB_FILE), undefined);
    edits.text(join(dir, PNPM_LOCK), (text) => text.replace(CHECKSUM, ''));
    edits.text(join(dir, WORKSPACE_FILE), (text) => {
      const listed = [listedIn(text)].flat();
      if (!listed.includes(STUB_FILE)) return text;
      return setYaml(text, listed.length === 1 ? ['pnpmfile'] : ['pnpmfile', listed.indexOf(STUB_FILE)], undefined);
    });
  },

  writeRoute(edits, dir, scope, registry) {
    if (!((scope === 'default' ? 'registry' : `${scope}:registry`) in workspaceRoutes(dir)))
      return writeNpmrcRoute(edits, dir, scope, registry);
    edits.text(join(dir, WORKSPACE_FILE), (text) => {
      const inMap = scope in dict(dict(parseYaml(text)).registries);
      return setYaml(text, inMap ? ['registries', scope] : ['registry'], registry);
    });
  },
});
