/** The edits that hook Composer: to composer.json, and to composer.lock so that a fresh clone installs at once. */
import { existsSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { findNodeAtLocation, parseTree } from 'jsonc-parser';
import { linkNames } from '../../base/composer/index-file.js';
import { PLUGIN_NAME } from '../../base/composer/names.js';
import { type Dict, dict, isDict, own } from '../../base/data.js';
import { distFile } from '../../base/dist.js';
import { TufguardError } from '../../base/errors.js';
import { decodeText, readData, readText } from '../../base/text.js';
import { isPlugin } from '../../guard/composer/installed.js';
import { locateRepository } from '../../guard/composer/routing.js';
import { composerFiles, mergedFiles, repositoriesIn } from '../../guard/composer/settings.js';
import { type LockEntry, parseLock, readLockedEntries, requiredNames } from '../../lockfiles/composer.js';
import { getJson, pruneJson, setJson } from '../../project/edit-json.js';
import type { Edits } from '../../project/edit.js';
import { HOOK_DIR } from '../../project/places.js';
import { contentHash } from './content-hash.js';
import { drupalNotes, takeOverRoots } from './takeover.js';

type Path = readonly (string | number)[];

const PHP_TUF_PLUGIN = 'php-tuf/composer-integration';
const PLUGIN_DIR = `${HOOK_DIR}/composer/plugin`;
const PLUGIN_RANGE = '^1.0';
/** Copied, because `composer status` takes a symlink for a local change. */
const PLUGIN_REPOSITORY = { type: 'path', url: PLUGIN_DIR, options: { symlink: false, reference: 'none' } };
const SCRIPT = 'Tufguard\\Composer\\Hook::run';
/** `command` is for `outdated --locked` and the like, which read indexes before any plugin is installed. */
const SCRIPT_EVENTS = ['pre-install-cmd', 'pre-update-cmd', 'command'];
const SCRIPT_FILE = `${HOOK_DIR}/composer/Hook.php`;

const manifestOf = (text: string): Dict => dict(JSON.parse(text));
const listAt = (text: string, path: Path): unknown[] => [getJson(text, path) ?? []].flat();

/** Puts a member ahead of the one at `index` in a list or object, in the layout of its neighbours. */
function insert(text: string, path: Path, index: number, key: string, value: unknown): string {
  const children = (source: string): { offset: number; length: number }[] => {
    const tree = parseTree(source);
    return (tree && findNodeAtLocation(tree, [...path])?.children) ?? [];
  };
  const size = children(text).length;
  const appended = setJson(text, [...path, isDict(getJson(text, path)) ? key : size], value);
  const all = children(appended);
  const [next, previous, added] = [all[index], all[size - 1], all[size]];
  if (!next || !previous || !added || index >= size) return appended;
  const [end, last] = [previous.offset + previous.length, added.offset + added.length];
  const moved = appended.slice(added.offset, last) + appended.slice(end, added.offset);
  return appended.slice(0, next.offset) + moved + appended.slice(next.offset, end) + appended.slice(last);
}

/** PHP writes an empty object as `[]`, which then cannot take a key. */
function setMember(text: string, path: readonly string[], value: unknown): string {
  const emptied = path.slice(0, -1).reduce((result, _, i) => {
    const parent = getJson(result, path.slice(0, i + 1));
    return Array.isArray(parent) && parent.length === 0 ? setJson(result, path.slice(0, i + 1), {}) : result;
  }, text);
  return setJson(emptied, path, value);
}

/** Adds an item to the start of a list, which in composer.json may be written as its only item. */
function prepend(text: string, path: readonly string[], item: string): string {
  const items = listAt(text, path);
  if (items.includes(item)) return text;
  return Array.isArray(getJson(text, path)) ? insert(text, path, 0, '', item) : setMember(text, path, [item, ...items]);
}

function removeItem(text: string, path: Path, item: string): string {
  const index = listAt(text, path).indexOf(item);
  if (index < 0) return text;
  return pruneJson(text, Array.isArray(getJson(text, path)) ? [...path, index] : path);
}

/**
 * A checkout whose vendor/ still has a plugin would stop at "blocked by allow-plugins" if its entry were gone, so the
 * entry stays and says no.
 */
function setAllowed(text: string, plugin: string, allowed: boolean): string {
  const path = ['config', 'allow-plugins'];
  const current = getJson(text, path);
  if (current === true || (current === false && !allowed)) return text;
  if (current === false) return setJson(text, path, { [plugin]: true, '*': false });
  // The first pattern that matches decides.
  if (isDict(current) && own(current, plugin) === undefined) return insert(text, path, 0, plugin, allowed);
  return setMember(text, [...path, plugin], allowed);
}

/** A project's first list of plugins takes the place of the user's `true`, so it must name those that run now. */
function keepAllowed(edits: Edits, dir: string, text: string): string {
  const { home, lockFile } = composerFiles(dir);
  if (getJson(text, ['config', 'allow-plugins']) !== undefined) return text;
  if (dict(dict(readData(join(home, 'config.json'))).config)['allow-plugins'] !== true) return text;
  const names = readLockedEntries(lockFile).flatMap((entry) => (isPlugin(entry) ? entry.name : []));
  if (names.length > 0) edits.notes.push(`Added ${names.join(', ')} to allow-plugins, as your own settings allow any.`);
  return names.reduce((result, name) => setAllowed(result, name, true), text);
}

function editManifest(edits: Edits, dir: string, change: (text: string) => string): void {
  const { manifestFile } = composerFiles(dir);
  if (!isDict(readData(manifestFile))) {
    throw new TufguardError('USAGE', `${manifestFile} is missing, or is not a JSON object.`, {
      hint: 'Run this in the top folder of your project, after "composer init".',
    });
  }
  edits.text(manifestFile, change);
}

const pluginRepositoryIn = (text: string): string | number | undefined =>
  repositoriesIn(manifestOf(text)).find(([, { type, url }]) => type === 'path' && url === PLUGIN_DIR)?.[0];

/** Lists the repository ahead of other Composer repositories, so that its names are asked for there first. */
export function addRepository(edits: Edits, dir: string, registry: string): void {
  editManifest(edits, dir, (text) => {
    const remote = repositoriesIn(manifestOf(text)).filter(([, { type }]) => type === 'composer');
    if (remote.some(([, { url }]) => locateRepository(url)?.registry === registry)) return text;
    edits.notes.push(`Added ${registry} to the repositories in composer.json.`);
    const keys = Object.keys(getJson(text, ['repositories']) ?? {});
    const index = remote[0] ? keys.indexOf(String(remote[0][0])) : keys.length;
    const url = registry.replace(/\/$/, '');
    return insert(text, ['repositories'], index, url.replace(/^.*?\/\//, ''), { type: 'composer', url });
  });
}

/** The plugin's entry as `composer update` would write it. */
function pluginLockEntry(): Dict {
  const manifest = manifestOf(readFileSync(distFile('hook/composer/plugin/composer.json'), 'utf8'));
  const { name, version, require, type, extra, autoload, license, description } = manifest;
  const dist = { type: 'path', url: PLUGIN_DIR };
  const options = { symlink: false, relative: true };
  return { name, version, dist, require, type, extra, autoload, license, description, 'transport-options': options };
}

function editLock(edits: Edits, dir: string, change: (text: string, entries: readonly LockEntry[]) => string): void {
  const { lockFile } = composerFiles(dir);
  const data = readData(lockFile, JSON.parse, 'LOCKFILE_INVALID');
  if (data !== undefined) edits.text(lockFile, (text) => change(text, parseLock(data, basename(lockFile)).entries));
}

function withoutPackages(lock: string, names: readonly string[]): string {
  let text = lock;
  for (const name of names) {
    for (const list of ['packages', 'packages-dev']) {
      const index = listAt(text, [list]).findIndex((entry) => String(dict(entry).name).toLowerCase() === name);
      if (index >= 0) text = setJson(text, [list, index], undefined);
    }
    text = setJson(text, ['stability-flags', name], undefined);
  }
  return text;
}

/** Removes php-tuf's plugin, with the locked packages that only it needed. */
function replacePhpTuf(edits: Edits, dir: string): void {
  let before: Dict = {};
  let after: Dict = {};
  editManifest(edits, dir, (text) => {
    const fields = ['require', 'require-dev'];
    before = after = manifestOf(text);
    if (!fields.some((field) => linkNames(before[field]).includes(PHP_TUF_PLUGIN))) return text;
    const without = fields.reduce((result, field) => pruneJson(result, [field, PHP_TUF_PLUGIN]), text);
    after = manifestOf(without);
    edits.notes.push(`Removed ${PHP_TUF_PLUGIN}; its "tuf" keys are used as they are.`);
    return setAllowed(without, PHP_TUF_PLUGIN, false);
  });
  if (before === after) return;
  editLock(edits, dir, (text, entries) => {
    const manifests = [...mergedFiles(dir, after).values()];
    const kept = new Set(manifests.flatMap((manifest) => [...requiredNames(manifest, entries)]));
    return withoutPackages(
      text,
      [...requiredNames(before, entries)].filter((name) => !kept.has(name)),
    );
  });
}

export function hook(edits: Edits, dir: string): void {
  editManifest(edits, dir, (source) => {
    let text = source;
    // First, so that no other repository can answer for the plugin's name.
    if (pluginRepositoryIn(text) === undefined) text = insert(text, ['repositories'], 0, 'tufguard', PLUGIN_REPOSITORY);
    text = setMember(text, ['require', PLUGIN_NAME], PLUGIN_RANGE);
    text = setAllowed(keepAllowed(edits, dir, text), PLUGIN_NAME, true);
    text = prepend(text, ['autoload', 'classmap'], SCRIPT_FILE);
    for (const event of SCRIPT_EVENTS) text = prepend(text, ['scripts', event], SCRIPT);
    const manifest = manifestOf(text);
    const urls = repositoriesIn(manifest).flatMap(([, { type, url }]) => (type === 'composer' ? [url] : []));
    for (const [registry, pin] of takeOverRoots(edits, dir, urls)) {
      const path = ['extra', 'tufguard', 'repositories', registry, 'root'];
      if (getJson(text, path) === undefined) text = setMember(text, path, pin);
    }
    if (pluginRepositoryIn(source) === undefined) edits.notes.push(...drupalNotes(linkNames(manifest.require)));
    return text;
  });
  replacePhpTuf(edits, dir);
  editLock(edits, dir, (text) => {
    const names = listAt(text, ['packages']).map((entry) => String(dict(entry).name));
    if (names.includes(PLUGIN_NAME)) return setJson(text, ['packages', names.indexOf(PLUGIN_NAME)], pluginLockEntry());
    const index = names.filter((name) => name < PLUGIN_NAME).length;
    return insert(withoutPackages(text, [PLUGIN_NAME]), ['packages'], index, '', pluginLockEntry());
  });
}

export function unhook(edits: Edits, dir: string): void {
  if (!readText(composerFiles(dir).manifestFile)?.includes(PLUGIN_DIR)) return;
  editManifest(edits, dir, (source) => {
    const key = pluginRepositoryIn(source);
    let text = key === undefined ? source : pruneJson(source, ['repositories', key]);
    text = pruneJson(text, ['require', PLUGIN_NAME]);
    text = removeItem(text, ['autoload', 'classmap'], SCRIPT_FILE);
    for (const event of SCRIPT_EVENTS) text = removeItem(text, ['scripts', event], SCRIPT);
    return setAllowed(text, PLUGIN_NAME, false);
  });
  editLock(edits, dir, (text) => withoutPackages(text, [PLUGIN_NAME]));
  edits.notes.push(`${PLUGIN_NAME} stays in allow-plugins, as false, for checkouts that still have it in vendor/.`);
}

/** Keeps an up-to-date lockfile so, after edits of composer.json. One that was out of date still says so. */
export function renewContentHash(edits: Edits, dir: string): void {
  const { manifestFile, lockFile } = composerFiles(dir);
  const [saved, edited] = [readText(manifestFile), edits.read(manifestFile)];
  if (saved === undefined || !edited || !existsSync(lockFile)) return;
  const [before, after] = [saved, decodeText(edited, manifestFile)].map(contentHash);
  if (before === after) return;
  edits.text(lockFile, (text) =>
    getJson(text, ['content-hash']) === before ? setJson(text, ['content-hash'], after) : text,
  );
}
