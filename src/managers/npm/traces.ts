/** What a plain npm tells the scripts that it runs: by its variables, its log, and its list of what it installed. */
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { basename, join } from 'node:path';
import { type Dict, dict, own } from '../../base/data.js';
import type { LockEntry } from '../../lockfiles/lock.js';
import { readJsonLock } from '../../lockfiles/strict-json.js';

/** npm writes this anew on every install, before it runs the project's scripts. */
export const INSTALLED = 'node_modules/.package-lock.json';
/** A linked tree's folder for one package and the links to its dependencies. */
const SLOT = /^node_modules\/\.store\/(@[^/]+\/)?[^/]+(\/node_modules\/(?<name>.+))?$/;
/** npm 12 hands these settings to its scripts, but refuses or ignores them when they come back as variables. */
const ONLY_AS_FLAGS = ['extension-file', 'allow-unused-patches', 'ignore-patch-failures'];
/** No variable has a release age that came as a flag. `before` wins over it only if it is a flag too. */
const ONLY_IN_LOG = /"(--(?:min-release-age|min-release-age-exclude|before))" "([^"]*)"/g;

/** npm hands its scripts nearly every setting that is not the default, and `false` as an empty variable. */
export const setting = (key: string): string | undefined => process.env[`npm_config_${key.replaceAll('-', '_')}`];

/** For a linked tree, npm unpacks whatever the registry sends, and never looks at the locked digest. */
export const isLinked = (): boolean => setting('install-strategy') === 'linked';

/** npm works on where it cannot write a log, as in /dev/null, and the folder may hold other users' files. */
function ifReadable<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

/** Newest first. */
function logFiles(): string[] {
  const logs = setting('logs-dir') || join(setting('cache') ?? '', '_logs');
  const writtenAt = (file: string): number => ifReadable(() => statSync(file))?.mtimeMs ?? 0;
  const names = ifReadable(() => readdirSync(logs))?.filter((name) => name.endsWith('.log')) ?? [];
  return names.map((name) => join(logs, name)).sort((a, b) => writtenAt(b) - writtenAt(a));
}

/** When npm started, by the name of the log that it is writing. NaN if there is none. */
export const startedAt = (): number =>
  Date.parse(basename(logFiles()[0] ?? '').replace(/^(.*T\d+)_(\d+)_(\d+)_(\d+Z)-debug.*/, '$1:$2:$3.$4'));

/** The arguments of the npm that is running in `dir`. Other projects' npms write their logs in the same folder. */
function loggedArguments(dir: string): string {
  for (const file of logFiles()) {
    const log = ifReadable(() => readFileSync(file, 'utf8')) ?? '';
    if (log.includes(` load:file:${join(dir, '.npmrc')}`) && !/^\d+ verbose exit /m.test(log))
      return /^\d+ verbose argv .*/m.exec(log)?.[0] ?? '';
  }
  return '';
}

/** The flags that a second npm needs, beside the variables, to choose as the one in `dir` would. */
export const flagsToRepeat = (dir: string): string[] => [
  ...ONLY_AS_FLAGS.flatMap((key) => (setting(key) ? `--${key}=${setting(key)}` : [])),
  ...[...loggedArguments(dir).matchAll(ONLY_IN_LOG)].map(([, flag, value]) => `${flag}=${value}`),
];

/** The entries of npm's list. In a linked tree, a link into the store stands for the package there. */
export function installedIn(dir: string): Dict {
  const packages = dict(dict(readJsonLock(join(dir, INSTALLED))).packages);
  if (!isLinked()) return packages;
  const entries = Object.entries(packages).flatMap(([location, entry]): [string, unknown][] => {
    if (SLOT.test(location) && !SLOT.exec(location)?.groups?.name) return [];
    const { link, resolved } = dict(entry);
    const name = link ? SLOT.exec(String(resolved))?.groups?.name : undefined;
    const stored = name && own(packages, String(resolved));
    return [[location, stored ? { name, ...dict(stored) } : entry]];
  });
  return Object.fromEntries(entries);
}

/** Whether npm had a locked digest for all that it unpacked. `ci` also follows dependencies' shrinkwraps, and saves nothing. */
export function isAsLocked(installed: Dict, locked: readonly LockEntry[]): boolean {
  const pins = new Set<unknown>(locked.map(({ key, integrity }) => integrity ?? key));
  return Object.entries(installed).every(([location, entry]) => {
    const { link, integrity } = dict(entry);
    return Boolean(link) || !location.includes('node_modules/') || pins.has(integrity ?? `"${location}"`);
  });
}
