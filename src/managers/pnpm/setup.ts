/** What `protect` writes so that every pnpm from 9 on loads the hook, in every folder that it looks in. */
import { existsSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { dict, optionalString } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { decodeAsManagers, readData } from '../../base/text.js';
import { setCopyGuard } from '../../install/copy-guard.js';
import { foldersInScripts } from '../../install/nested-folders.js';
import { needVersion } from '../../install/programs.js';
import { getJson, pruneJson, setJson } from '../../project/edit-json.js';
import { setYaml } from '../../project/edit-yaml.js';
import { appendLines, type Edits } from '../../project/edit.js';
import { HOOK_DIR } from '../../project/places.js';
import { withLatch, withoutLatch } from './latch.js';
import { checksumOf, DEFAULT_FILE, lastLinesIn, loadsHook, STUB_FILE, stubIn, theirPart, unlinted } from './loaders.js';
import { lockfileDirs, lockfilesIn, memberDirs, projectsBelow, relativeLockfileDir } from './lockfiles.js';
import { loadedFiles } from './pnpmfiles.js';
import { LAST_COMMAND } from './protocol.js';
import { PNPM_MAJORS, WORKSPACE_FILE, workspaceSettings } from './settings.js';

const LAST_SCRIPT = ['scripts', 'postprepare'];
const GLOBAL_HOOK =
  '# tufguard: with a relative lockfile-dir, pnpm 9 and 10 find the hook only by an absolute path.\n' +
  `global-pnpmfile=\${PWD:-.}/${HOOK_DIR}/pnpm.cjs\n`;

function textOf(edits: Edits, file: string): string | undefined {
  const bytes = edits.read(file);
  return bytes && decodeAsManagers(bytes).replaceAll('\r\n', '\n');
}

/** The pnpm that `packageManager` names, as 10.05 for 10.5. */
function pinnedVersion(dir: string): number | undefined {
  const pin = optionalString(dict(readData(join(dir, 'package.json'))).packageManager) ?? '';
  const [, version, major, minor] = /^pnpm@((\d+)\.(\d+)[^+]*)/.exec(pin) ?? [];
  if (version === undefined) return undefined;
  needVersion('pnpm', version, PNPM_MAJORS);
  return Number(major) + Number(minor) / 100;
}

/** The folders that are no members and that the project's own scripts install, as in `cd client && pnpm install`. */
function nestedFolders(dir: string): string[] {
  const members = memberDirs(dir);
  return foldersInScripts(dir, 'pnpm').filter((folder) => !members.includes(folder));
}

/** With a pnpm-workspace.yaml above it, pnpm takes such a folder for a part of that workspace. */
function refuseToAdopt(dir: string): void {
  const [other] = projectsBelow(dir);
  if (other === undefined) return;
  const message = `Hooking pnpm here needs a ${WORKSPACE_FILE}, which would change how ${other} installs.`;
  throw new TufguardError('USAGE', message, {
    hint: `Move your hooks to ${DEFAULT_FILE}, or create that file yourself.`,
  });
}

/** Changes the checksum as pnpm would, so that the next install can be a frozen one. `from` is the one until now. */
function recordChecksum(edits: Edits, dir: string, from: string | undefined, to: string | undefined): boolean {
  const line = (checksum?: string): string => (checksum === undefined ? '' : `pnpmfileChecksum: ${checksum}\n\n`);
  let isMended = true;
  for (const name of lockfilesIn(dir)) {
    edits.text(join(dir, name), (text) => {
      const [found = '', recorded] = /^pnpmfileChecksum: (.*)\n\n?/m.exec(text) ?? [];
      const at = [...text.matchAll(/^(patchedDependencies:\n(?:.+\n)+\n)?importers:/gm)].at(-1)?.index;
      if (text === '' || recorded === to || (recorded !== from && to === undefined)) return text;
      if (recorded === from && recorded !== undefined) return text.replace(found, line(to));
      if (recorded === from && at !== undefined) return text.slice(0, at) + line(to) + text.slice(at);
      isMended &&= recorded === undefined;
      return text;
    });
  }
  return isMended;
}

/** Runs `change`, and moves the lockfiles from the checksum of one pnpmfile to that of another. */
function keepingLockfiles(edits: Edits, dir: string, files: [from: string[], to: string[]], change: () => void): void {
  const checksum = (names: string[]): string | undefined => {
    const texts = names.flatMap((name) => textOf(edits, resolve(dir, name)) ?? []);
    return texts.length > 1 ? 'several' : texts.map(checksumOf)[0];
  };
  const from = checksum(files[0]);
  change();
  const to = checksum(files[1]);
  if (from === to && files[0].length === files[1].length) return;
  const withLockfile = lockfileDirs(dir).filter((folder) => lockfilesIn(folder).length > 0);
  const mended = withLockfile.map((folder) => to !== 'several' && recordChecksum(edits, folder, from, to));
  if (mended.includes(false))
    edits.notes.push('Run "pnpm install --no-frozen-lockfile" once, so that the lockfile records the hook.');
}

function setLastScript(edits: Edits, dir: string, isWanted: boolean): void {
  if (!edits.read(join(dir, 'package.json'))) return;
  edits.text(join(dir, 'package.json'), (text) => {
    const script = optionalString(getJson(text, LAST_SCRIPT)) ?? '';
    if (script.includes(LAST_COMMAND) === isWanted) return text;
    if (isWanted) return setJson(text, LAST_SCRIPT, script ? `${script} && ${LAST_COMMAND}` : LAST_COMMAND);
    const rest = script.replace(` && ${LAST_COMMAND}`, '').replace(`${LAST_COMMAND} && `, '');
    return rest === LAST_COMMAND ? pruneJson(text, LAST_SCRIPT) : setJson(text, LAST_SCRIPT, rest);
  });
}

/** See `findRelativePnpmfiles`. Only a variable can make a committed path absolute. pnpm 11 and 12 ignore the line. */
function setGlobalHook(edits: Edits, dir: string, isWanted: boolean): void {
  edits.text(join(dir, '.npmrc'), (text) => {
    const theirs = text.replace(GLOBAL_HOOK, '');
    if (!isWanted) return theirs;
    if (/^\s*global-pnpmfile\s*=/m.test(theirs) || workspaceSettings(dir).globalPnpmfile !== undefined) {
      edits.notes.push(
        'With a relative lockfileDir, pnpm 9 and 10 cannot load the hook. Run those as "tufguard pnpm".',
      );
      return theirs;
    }
    if (text === theirs)
      edits.notes.push('With a relative lockfileDir, run pnpm 9 and 10 in this folder, or else as "tufguard pnpm".');
    return text === theirs ? appendLines(text, GLOBAL_HOOK) : text;
  });
}

/** The hook comes too late to lift it on 10.0 to 10.7, and on any 10 that has configuration dependencies to install. */
function needsLatch(dir: string, pinned: number | undefined): boolean {
  if (pinned !== undefined && pinned < 10) return true;
  const settings = { ...dict(dict(readData(join(dir, 'package.json'))).pnpm), ...workspaceSettings(dir) };
  return !settings.configDependencies && (pinned === undefined || (pinned > 10.075 && pinned < 10.125));
}

function guardCopies(edits: Edits, dir: string, needed: string | undefined): void {
  for (const file of [WORKSPACE_FILE, DEFAULT_FILE].filter((other) => other !== needed))
    setCopyGuard(edits, dir, undefined, [file]);
  // It runs for the project alone, before anything is fetched.
  if (needed !== undefined) setCopyGuard(edits, dir, 'pnpm:devPreinstall', [needed]);
}

function appendHook(edits: Edits, file: string, top: string): void {
  edits.text(file, (text) => {
    const theirs = theirPart(text);
    const ours = lastLinesIn(dirname(file), top);
    return theirs.trim() ? `${theirs}\n${ours}` : unlinted(ours);
  });
}

/**
 * The stub is listed in pnpm-workspace.yaml where that file exists and the project has no pnpmfile. Otherwise the hook
 * goes at the end of the pnpmfile that pnpm loads, since only pnpm 10.13 and later take a list.
 */
export function hookPnpm(edits: Edits, dir: string): void {
  const pinned = pinnedVersion(dir);
  const { files, isSet } = loadedFiles(dir);
  const hasYaml = existsSync(join(dir, WORKSPACE_FILE));
  // A file that a setting names is the project's even while it is absent, as one in node_modules may be.
  const isAbsent = (file: string): boolean => isSet && !existsSync(resolve(dir, file));
  const hasOwnPart = (file: string): boolean => theirPart(textOf(edits, resolve(dir, file)) ?? '') !== '';
  const theirs = files.filter((file) => file !== STUB_FILE && (isAbsent(file) || hasOwnPart(file)));
  const [first = DEFAULT_FILE] = theirs;
  const isHooked = !files.includes(STUB_FILE) && files.some((file) => loadsHook(textOf(edits, resolve(dir, file))));
  const isInside = !isAbsent(first) && !relative(dir, resolve(dir, first)).match(/^\.\.|node_modules/);
  const needsList =
    theirs.length > 1 || (theirs.length > 0 && (files.includes(STUB_FILE) || !first.endsWith('.cjs') || !isInside));
  const readsYaml = (pinned ?? Infinity) >= 10.05;
  const isListed = needsList || (theirs.length === 0 && !isHooked && (isSet || (hasYaml && readsYaml)));
  if (needsList && (pinned ?? Infinity) < 10.13) {
    throw new TufguardError('MANAGER_UNSUPPORTED', `This project's pnpm loads only one pnpmfile.`, {
      hint: `Use pnpm 10.13 or later, or remove the "pnpmfile" setting and keep your hooks in ${DEFAULT_FILE}.`,
    });
  }
  if (isListed && !hasYaml) refuseToAdopt(dir);

  const places = new Set([dir, ...lockfileDirs(dir)]);
  const listed = files.includes(STUB_FILE) ? files : [...theirs, STUB_FILE];
  keepingLockfiles(edits, dir, [files, isListed ? listed : [first]], () => {
    for (const place of isListed ? places : [])
      edits.text(join(place, STUB_FILE), (text) => {
        // A stub keeps the form that it has, since lockfiles hold its checksum. A formatter's changes are undone.
        const stub = stubIn(join(place, HOOK_DIR), dir);
        return text === '' || text.includes('eslint') ? unlinted(stub) : stub;
      });
    if (!isListed) for (const place of places) appendHook(edits, resolve(place, first), dir);
  });
  if (isListed) {
    edits.text(join(dir, WORKSPACE_FILE), (text) => {
      const set = workspaceSettings(dir).pnpmfile;
      if (listed.length === 1) return setYaml(text, ['pnpmfile'], STUB_FILE);
      if (files.includes(STUB_FILE)) return text;
      return Array.isArray(set)
        ? setYaml(text, ['pnpmfile', set.length], STUB_FILE)
        : setYaml(text, ['pnpmfile'], listed);
    });
  }
  // Before 10.5 pnpm reads no settings from pnpm-workspace.yaml, but refuses one that lists no packages.
  const isDefaultToo = workspaceSettings(dir).packages !== undefined && (isListed || first !== DEFAULT_FILE);
  for (const place of isDefaultToo ? places : []) appendHook(edits, join(place, DEFAULT_FILE), dir);

  for (const folder of nestedFolders(dir)) {
    if (loadedFiles(folder).files[0] !== DEFAULT_FILE) continue;
    keepingLockfiles(edits, folder, [[DEFAULT_FILE], [DEFAULT_FILE]], () =>
      appendHook(edits, join(folder, DEFAULT_FILE), dir),
    );
  }

  const isRelative = relativeLockfileDir(dir) !== undefined;
  setGlobalHook(edits, dir, isRelative && (pinned ?? 0) < 11);
  edits.text(join(dir, '.npmrc'), isRelative && needsLatch(dir, pinned) ? withLatch : withoutLatch);
  guardCopies(edits, dir, isListed ? WORKSPACE_FILE : first === DEFAULT_FILE ? DEFAULT_FILE : undefined);
  setLastScript(edits, dir, (pinned ?? Infinity) >= 12);
}

export function unhookPnpm(edits: Edits, dir: string): void {
  const { files } = loadedFiles(dir);
  const theirs = files.filter((file) => file !== STUB_FILE);
  const hasHook = files.some((file) => file === STUB_FILE || loadsHook(textOf(edits, resolve(dir, file))));
  if (!hasHook) return;
  keepingLockfiles(edits, dir, [files, theirs], () => {
    for (const place of new Set([...memberDirs(dir), ...lockfileDirs(dir)])) {
      edits.set(join(place, STUB_FILE), undefined);
      for (const file of [...theirs, DEFAULT_FILE]) edits.text(resolve(place, file), theirPart);
    }
  });
  if (files.includes(STUB_FILE)) {
    edits.text(join(dir, WORKSPACE_FILE), (text) =>
      setYaml(text, files.length === 1 ? ['pnpmfile'] : ['pnpmfile', files.indexOf(STUB_FILE)], undefined),
    );
  }
  for (const folder of nestedFolders(dir))
    keepingLockfiles(edits, folder, [[DEFAULT_FILE], [DEFAULT_FILE]], () =>
      edits.text(join(folder, DEFAULT_FILE), theirPart),
    );
  setGlobalHook(edits, dir, false);
  edits.text(join(dir, '.npmrc'), withoutLatch);
  guardCopies(edits, dir, undefined);
  setLastScript(edits, dir, false);
}
