/** The fields that Composer takes from a lockfile or from installed.json, and not from the package's own files. */
import { isDeepStrictEqual } from 'node:util';
import { typeOf } from '../../base/composer/index-file.js';
import { lowerCase } from '../../base/composer/names.js';
import { type Dict, dict, isDict, optionalString, stringEntries } from '../../base/data.js';

export type Fields = Dict<(manifest: Dict) => unknown>;

/** Keys of `extra` that run nothing, and that Drupal's repository or composer-patches rewrite for a released version. */
const INERT_EXTRA = ['branch-alias', 'drupal', 'patches_applied'];

/** These decide where files go and which are run. Plugins find patches, folders and classes to load in `extra`. */
export const EFFECTS: Fields = {
  type: typeOf,
  autoload: ({ autoload }) => autoload,
  bin: ({ bin }) =>
    (isDict(bin) ? Object.values(bin) : [bin ?? []].flat()).map((path) => optionalString(path)?.replace(/^\/+/, '')),
  'include-path': (manifest) => manifest['include-path'],
  'target-dir': (manifest) => manifest['target-dir'] || undefined,
  extra: ({ extra }) => Object.fromEntries(Object.entries(dict(extra)).filter(([key]) => !INERT_EXTRA.includes(key))),
};

/**
 * What a lockfile must not add to one of the project's own packages, even where an install takes the other fields from
 * its folder: paths that lead out of it, and patches, which their plugin reads from the lockfile itself.
 */
export function reachingOut(locked: Dict): Fields {
  const outward = Object.entries(EFFECTS).filter(([, read]) =>
    /(^|["\\/])\.\.["\\/]/.test(JSON.stringify(read(locked)) ?? ''),
  );
  const patches: Fields = dict(locked.extra).patches ? { 'extra.patches': ({ extra }) => dict(extra).patches } : {};
  return { ...Object.fromEntries(outward.filter(([field]) => field !== 'extra')), ...patches };
}

/** Newer Composers call the PHP function that such an option of a download names, with its URL or address. */
export const callbacksIn = (options: unknown): [option: string, callback: unknown][] =>
  Object.entries(dict(options)).filter(([option]) => /call(able|back)/i.test(option));

export const LINKS: Fields = Object.fromEntries(
  ['require', 'replace', 'provide', 'conflict'].map((field) => [
    field,
    (manifest: Dict): Dict =>
      Object.fromEntries(stringEntries(manifest[field]).map(([name, range]) => [lowerCase(name), range])),
  ]),
);

/** PHP does not tell a list from an object with numbered keys, and Composer leaves empty fields out. */
function plain(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value ?? undefined;
  const entries = Object.entries(value).map(([key, item]) => [key, plain(item)]);
  return entries.length === 0 ? undefined : Object.fromEntries(entries);
}

const show = (value: unknown): string => (plain(value) === undefined ? 'nothing' : JSON.stringify(value).slice(0, 500));

/** The first field in which two manifests differ, with both values as text. */
export function difference(
  fields: Fields,
  expected: Dict,
  found: Dict,
): { field: string; expected: string; found: string } | undefined {
  for (const [field, read] of Object.entries(fields)) {
    const [a, b] = [read(expected), read(found)];
    if (!isDeepStrictEqual(plain(a), plain(b))) return { field, expected: show(a), found: show(b) };
  }
  return undefined;
}
