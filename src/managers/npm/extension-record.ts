/**
 * npm 12's `ci` fails unless the lockfile records the digest of the project's extension. npm 10 and 11 drop that record,
 * and 12 raises the lockfile to version 4 for it. Wherever tufguard runs, it keeps both the record and the version.
 */
import { join } from 'node:path';
import { type Dict, dict } from '../../base/data.js';
import { readText } from '../../base/text.js';
import { setJson } from '../../project/edit-json.js';
import type { Edits } from '../../project/edit.js';
import { EXTENSION, extensionDigest, hasExtension, isOurExtension } from './extension.js';
import type { ShrinkwrapClass } from './internals.js';

const FIELD = 'npmExtensionHash';
const LOCKFILE = 'package-lock.json';
const ROOT = ['packages', ''];

/** In npm's order, so that its next run moves no line: name, version, the other plain values by name, then objects. */
function withRecord(root: Dict): Dict {
  const entries = Object.entries(root).filter(([key]) => key !== FIELD);
  const isLater = ([key, value]: [string, unknown]): boolean =>
    (typeof value === 'object' && !Array.isArray(value)) || (key > FIELD && key !== 'version');
  const at = entries.findIndex(isLater);
  entries.splice(at < 0 ? entries.length : at, 0, [FIELD, extensionDigest()]);
  return Object.fromEntries(entries);
}

/** A lockfile that cannot be read, as in the middle of a merge, is for others to report. */
function rootOf(text: string): Dict | undefined {
  try {
    const root = dict(dict(JSON.parse(text)).packages)[''];
    return root ? dict(root) : undefined;
  } catch {
    return undefined;
  }
}

/** Makes the lockfile's record agree with whether the project has our extension, once `edits` are applied. */
export function settleRecord(edits: Edits, dir: string): void {
  const present = isOurExtension(edits.read(join(dir, EXTENSION)));
  edits.text(join(dir, LOCKFILE), (text) => {
    const root = present || text.includes(FIELD) ? rootOf(text) : undefined;
    if (!root || (root[FIELD] === extensionDigest()) === present) return text;
    return present ? setJson(text, ROOT, withRecord(root)) : setJson(text, [...ROOT, FIELD], undefined);
  });
}

export function lacksRecord(dir: string): boolean {
  const root = hasExtension(dir) ? rootOf(readText(join(dir, LOCKFILE)) ?? '') : undefined;
  return root !== undefined && root[FIELD] !== extensionDigest();
}

/** For the npm in this process. */
export function keepRecord({ prototype }: ShrinkwrapClass): void {
  const { commit, load } = prototype;
  // An extension that changes no package cannot make the lockfile stale, so `ci` need not fail, even without the file.
  prototype.load = async function () {
    const loaded = await load.call(this);
    if (hasExtension(this.path)) this[FIELD] = extensionDigest();
    else if (this[FIELD] === extensionDigest()) this[FIELD] = null;
    return loaded;
  };
  prototype.commit = function () {
    if (this.hiddenLockfile || !hasExtension(this.path)) return commit.call(this);
    this[FIELD] = null;
    const data = commit.call(this);
    this[FIELD] = extensionDigest();
    const root = data.packages?.[''];
    if (root) root[FIELD] = this[FIELD];
    return data;
  };
}
