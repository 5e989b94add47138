import { npmFamily, writeNpmrcRoute } from '../../install/npm-family.js';
import { verifiedCacheDir } from '../../install/verified-cache.js';
import { readDenoLocks } from '../../lockfiles/deno.js';
import { denoPlaces } from './deno-dir.js';
import { denoSettings } from './settings.js';

/** No committed file can hook Deno, so only the wrapper and the shims protect it. */
export const deno = npmFamily({
  installCommand: 'tufguard deno install',
  hookFiles: () => ['guard.cjs'],
  hook: (edits) =>
    void edits.notes.push(
      'Nothing can stop a plain "deno install". Have everyone run "tufguard enable", and run "tufguard check" in CI.',
    ),
  unhook: () => undefined,
  writeRoute: writeNpmrcRoute,
  settings: denoSettings,
  readLocks: readDenoLocks,
  places: (gate, locks) => denoPlaces(gate.dir, verifiedCacheDir('deno', gate), locks),
});
