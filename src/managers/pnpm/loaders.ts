/** The small committed files through which pnpm reaches the hook, and what they do to a lockfile's checksum. */
import { join, relative } from 'node:path';
import { type Dict, optionalString } from '../../base/data.js';
import { readText } from '../../base/text.js';
import { HOOK_DIR, NO_LINT } from '../../project/places.js';
import { digestOf, toSri } from '../../tuf/hashes.js';
import type { Start } from './protocol.js';

/** Listed in pnpm-workspace.yaml. */
export const STUB_FILE = `${HOOK_DIR}/pnpmfile.cjs`;
/** What every pnpm loads unless it is told otherwise. */
export const DEFAULT_FILE = '.pnpmfile.cjs';

/** The hook of the project in `top`, as a file in `from` requires it. */
const hookFrom = (from: string, top: string): string =>
  relative(from, join(top, HOOK_DIR, 'pnpm.cjs'))
    .replaceAll('\\', '/')
    .replace(/^(?!\.\.\/)/, './')
    .replaceAll("'", "\\'");

// Lockfiles record the checksums of these texts, so they must never change.
export const stubIn = (from: string, top: string): string => `module.exports = require('${hookFrom(from, top)}');\n`;
export const lastLinesIn = (from: string, top: string): string =>
  `// tufguard's hook. Keep it last. A "pnpmfile" setting takes the place of this file.\n// prettier-ignore\n` +
  `module.exports = require('${hookFrom(from, top)}').after(module.exports); // eslint-disable-line\n`;

export const unlinted = (text: string): string => `${NO_LINT}\n${text}`;

const LINT_LINES = /^(\/\* eslint.*\*\/\s+)+/;
const LAST_LINES = /\n?^\/\/ tufguard's hook\..*\n\/\/ prettier-ignore\nmodule\.exports = require\(.*\n/m;
const ANY_STUB = /^module\.exports = require\(['"][^\n]*\/pnpm\.cjs['"]\);?\s*$/;

/** A pnpmfile without our part. */
export function theirPart(text: string): string {
  const rest = text.replace(LAST_LINES, '\n').replace(LINT_LINES, '').replace(ANY_STUB, '');
  return rest.trim() === '' && text.trim() !== '' ? '' : text.replace(LAST_LINES, '');
}
export const loadsHook = (text: string | undefined): boolean => text !== undefined && theirPart(text) !== text;

export const checksumOf = (text: string): string => toSri('sha256', digestOf('sha256', text.replaceAll('\r\n', '\n')));
const [FIRST_STUB, STUB, LINES] = [
  stubIn(HOOK_DIR, '.'),
  unlinted(stubIn(HOOK_DIR, '.')),
  unlinted(lastLinesIn('.', '.')),
].map(checksumOf);
const OURS_ALONE = [undefined, FIRST_STUB, STUB, LINES];

/**
 * pnpm resolves again, or fails a frozen install, if the lockfile was made with other pnpmfiles. Ours changes no
 * resolution. So while it is the only one, a lockfile fits that was made with it in any form or, as bots do, without it.
 */
export class Checksum {
  /** What pnpm is to take for the checksum of its pnpmfiles: null for none, undefined if the project has its own. */
  readonly value: string | null | undefined;
  readonly #ours: readonly unknown[];
  /** The folder has no pnpmfile, so its lockfile must record none. */
  readonly #hasNone: boolean;
  /** pnpm 11 and 12 note a global pnpmfile in the lockfile. The wrapper's must leave no trace. */
  readonly #isNoted: boolean;
  /** On pnpm 11, a checksum that `whenRead` added is hidden from the writer. A new lockfile is to have it. */
  readonly #isHidden: boolean;

  /** `recorded` is what each lockfile says. Before pnpm 11 the hook can choose the checksum, and takes the first. */
  constructor({ pnpmfiles, isGlobal, version }: Start, recorded: readonly unknown[]) {
    const texts = pnpmfiles.flatMap((file) => readText(file)?.replaceAll('\r\n', '\n') ?? []);
    const [text = ''] = texts;
    const canChoose = parseInt(version) < 11;
    this.#ours = [...OURS_ALONE, checksumOf(text)];
    this.#hasNone = texts.length === 0;
    this.#isNoted = isGlobal && !canChoose;
    const isAlone = texts.length <= 1 && theirPart(text) === '';
    this.#isHidden = isAlone && parseInt(version) === 11;
    if (!isAlone) return;
    const [first] = recorded;
    if (!canChoose) this.value = checksumOf(text);
    else if (this.#hasNone) this.value = null;
    else if (recorded.length > 0 && this.#ours.includes(first)) this.value = optionalString(first) ?? null;
    // A member's stub stands for the one at the top.
    else if (!LAST_LINES.test(text)) this.value = LINT_LINES.test(text) ? STUB : FIRST_STUB;
    else this.value = checksumOf(text);
  }

  /** The fields that make a lockfile fit. */
  whenRead(recorded: unknown): Dict {
    const fits = this.value !== undefined && this.#ours.includes(recorded ?? undefined);
    return {
      ...(fits && { pnpmfileChecksum: this.value }),
      ...(this.#isNoted && { untrackedPnpmfileReadPackageHook: false }),
    };
  }

  whenWritten(): Dict {
    return {
      ...(this.#isHidden && { pnpmfileChecksum: this.value }),
      ...(this.#hasNone && { pnpmfileChecksum: null }),
      ...(this.#isNoted && { untrackedPnpmfileReadPackageHook: null }),
    };
  }
}
