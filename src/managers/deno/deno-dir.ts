/** DENO_DIR, which under the wrapper is the verified cache. */
import {
  cpSync,
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { escapePath, globSync } from 'tinyglobby';
import { type Dict, dict, isDict, own } from '../../base/data.js';
import { codeOf } from '../../base/errors.js';
import { manifestIn } from '../../guard/npm/tree-layout.js';
import type { TreePlaces } from '../../guard/npm/tree.js';
import { parseManifest } from '../../guard/tree/contents.js';
import type { CacheLayout } from '../../install/verified-cache.js';
import type { Lock } from '../../lockfiles/lock.js';

const VERSION = '[0-9]*.[0-9]*.[0-9]*';
/** localStorage and Deno.openKv() keep their data here. */
const USER_DATA = 'location_data';
/** Modules from JSR and from URLs. */
const REMOTE = 'remote';

function usersDenoDir(): string {
  const { DENO_DIR, XDG_CACHE_HOME, LOCALAPPDATA } = process.env;
  const usual = { darwin: join(homedir(), 'Library/Caches'), win32: LOCALAPPDATA }[process.platform as string];
  return resolve(DENO_DIR || join(XDG_CACHE_HOME || usual || join(homedir(), '.cache'), 'deno'));
}

/** Lets programs see the data that they stored under a plain Deno, and keep it when the cache is emptied. */
export function shareUserData(cacheDir: string, denoDir = cacheDir): void {
  const [link, target] = [join(denoDir, USER_DATA), join(usersDenoDir(), USER_DATA)];
  try {
    const present = lstatSync(link, { throwIfNoEntry: false });
    // A wrapper that was started under another has the link already.
    if (link === target || (present && (!present.isSymbolicLink() || resolve(readlinkSync(link)) === target))) return;
    for (const dir of [target, denoDir]) mkdirSync(dir, { recursive: true });
    // Where the first release let Deno store it.
    const earlier = join(cacheDir, '../cache', USER_DATA);
    for (const origin of existsSync(earlier) ? readdirSync(earlier) : [])
      if (!existsSync(join(target, origin))) cpSync(join(earlier, origin), join(target, origin), { recursive: true });
    rmSync(link, { force: true });
    symlinkSync(target, link, 'junction');
  } catch {
    // With a read-only home there is no such data, and a plain Deno could store none.
  }
}

const indexesIn = (cacheDir: string): string[] =>
  globSync('npm/*/**/registry.json', { cwd: cacheDir, ignore: [`npm/*/**/${VERSION}/**`] });

/** Deno resolves from cached indexes without asking, and they may list a version that was revoked since. */
export function forgetIndexes(cacheDir: string): void {
  for (const file of indexesIn(cacheDir)) rmSync(join(cacheDir, file), { force: true });
}

/** As npm lists them: it adds the build of an addon to the index alone. */
function scriptsOf(dir: string): Dict {
  const { scripts, gypfile } = manifestIn(dir);
  const isAddon = gypfile !== false && !dict(scripts).preinstall && existsSync(join(dir, 'binding.gyp'));
  return { ...(isAddon && { install: 'node-gyp rebuild' }), ...dict(scripts) };
}

/**
 * Deno takes a version's scripts from its index if it is deprecated, or has commands that only the index lists. Under
 * npm's signatures those were made inert, so the copy gets the scripts of the verified archive beside it.
 */
export function copyIndexes(cacheDir: string, to: string): void {
  for (const file of indexesIn(cacheDir)) {
    cpSync(join(cacheDir, file), join(to, file));
    const bytes = readFileSync(join(to, file));
    if (!bytes.includes('"deprecated"') && !bytes.includes('"hasInstallScript"')) continue;
    const [index, folder] = [parseManifest(bytes), dirname(join(cacheDir, file))];
    for (const version of readdirSync(folder)) {
      const listed = own(dict(index.versions), version);
      if (isDict(listed)) Object.assign(listed, { scripts: scriptsOf(join(folder, version)) });
    }
    writeFileSync(join(to, file), JSON.stringify(index));
  }
}

/**
 * Makes `dir` the DENO_DIR for a run without the gateway. It shares the modules that are not npm's, so whatever a
 * program has another Deno fetch stays out of the verified cache.
 */
export function denoDirBeside(cacheDir: string, dir: string): string {
  for (const folder of [join(cacheDir, REMOTE), dir]) mkdirSync(folder, { recursive: true });
  try {
    symlinkSync(join(cacheDir, REMOTE), join(dir, REMOTE), 'junction');
  } catch (error) {
    if (codeOf(error) !== 'EEXIST') throw error;
  }
  shareUserData(cacheDir, dir);
  return dir;
}

const BASE32 = 'abcdefghijklmnopqrstuvwxyz234567';

/** Deno's folder for a name that has capitals. */
function encodedName(name: string): string {
  const bits = [...Buffer.from(name)].map((byte) => byte.toString(2).padStart(8, '0')).join('');
  return `_${bits.replace(/.{1,5}/g, (group) => BASE32.charAt(parseInt(group.padEnd(5, '0'), 2)))}`;
}

const folderOf = (name: string): string => (name === name.toLowerCase() ? name : encodedName(name));

export const cacheLayout: CacheLayout = (_name, version, { name }) =>
  [version, `${version}_*`].map((folder) => `npm/*/**/${escapePath(folderOf(name))}/${folder}`);

function cachedPackages(cacheDir: string, locks: readonly Lock[]): string[] {
  const locked = new Set(
    locks.flatMap(({ entries }) => entries.map(({ name, version }) => `${folderOf(name)}/${version}`)),
  );
  const options = { cwd: cacheDir, onlyDirectories: true, ignore: [`npm/*/**/${VERSION}/*/**`] };
  return globSync(`npm/*/**/${VERSION}`, options)
    .filter((path) => locked.has(/(?:@[^/]+\/)?[^/]+\/[^/]+(?=\/$)/.exec(path)?.[0] ?? ''))
    .map((path) => resolve(cacheDir, path));
}

/** Without a node_modules, Deno runs packages straight from the cache. */
export function denoPlaces(dir: string, cacheDir: string, locks: () => readonly Lock[]): TreePlaces {
  return {
    linksIn: [],
    packages: () => (existsSync(join(dir, 'node_modules/.deno')) ? [] : cachedPackages(cacheDir, locks())),
  };
}
