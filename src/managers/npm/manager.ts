import { readNpmrc } from '../../net/npmrc.js';
import { npmFamily, writeNpmrcRoute } from '../npm-family.js';
import { settingsFromNpmrc } from '../settings.js';
import { readNpmLocks } from './lockfile.js';

export const npm = npmFamily({
  installCommand: 'tufguard npm install',
  hookFiles: () => ['guard.cjs'],
  hook: () => undefined,
  unhook: () => undefined,
  writeRoute: writeNpmrcRoute,
  settings: (dir) => settingsFromNpmrc(dir, readNpmrc(dir)),
  readLocks: readNpmLocks,
});
