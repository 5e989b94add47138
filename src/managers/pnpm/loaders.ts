/** The small committed files through which pnpm reaches the hook, and what they do to a lockfile's checksum. */
import { join, relative } from 'node:path';
import { readText } from '../../base/text.js';
import { HOOK_DIR } from '../../project/places.js';
import { digestOf, toSri } from '../../tuf/hashes.js';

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

const LAST_LINES = /\n?^\/\/ tufguard's hook\..*\n\/\/ prettier-ignore\nmodule\.exports = require\(.*\n/m;
const ANY_STUB = /^module\.exports = require\(['"][^\n]*\/pnpm\.cjs['"]\);?\s*$/;

/** A pnpmfile without our part. */
export const theirPart = (text: string): string => (ANY_STUB.test(text) ? '' : text.replace(LAST_LINES, ''));
export const loadsHook = (text: string | undefined): boolean => text !== undefined && theirPart(text) !== text;

export const checksumOf = (text: string): string => toSri('sha256', digestOf('sha256', text.replaceAll('\r\n', '\n')));
export const STUB_CHECKSUM = checksumOf(stubIn(HOOK_DIR, '.'));
const OURS_ALONE = [undefined, STUB_CHECKSUM, checksumOf(lastLinesIn('.', '.'))];

/**
 * pnpm resolves again, or fails a frozen install, if the lockfile was made with other pnpmfiles. Ours changes no
 * resolution. So while it is the only one, a lockfile fits that was made with it in any form or, as bots do, without it.
 */
export class Checksum {
  /** What pnpm is to take for the checksum of its pnpmfiles: null for none, undefined if the project has its own. */
  readonly value: string | null | undefined;
  /** The folder has no pnpmfile and the wrapper brought ours, which its lockfile must not record. */
  readonly isGlobal: boolean = false;

  /** `recorded` is what each lockfile says. Before pnpm 11 the first is adopted, so that no lockfile changes. */
  constructor(pnpmfiles: readonly string[], recorded: readonly unknown[], canAdopt: boolean) {
    const texts = pnpmfiles.flatMap((file) => readText(file)?.replaceAll('\r\n', '\n') ?? []);
    if (texts.length > 1 || texts.some((text) => theirPart(text) !== '')) return;
    const [text] = texts;
    const [first] = recorded;
    this.isGlobal = text === undefined;
    if (!canAdopt) this.value = checksumOf(text ?? '');
    else if (text === undefined) this.value = null;
    else if (recorded.length > 0 && this.#isOurs(first)) this.value = (first as string | undefined) ?? null;
    else this.value = ANY_STUB.test(text) ? STUB_CHECKSUM : OURS_ALONE[2];
  }

  /** What a lockfile's checksum is to be taken for, or undefined to leave it. */
  insteadOf(recorded: unknown): string | null | undefined {
    return this.#isOurs(recorded) ? this.value : undefined;
  }

  #isOurs(recorded: unknown): boolean {
    return OURS_ALONE.includes((recorded ?? undefined) as string | undefined);
  }
}
