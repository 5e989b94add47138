/**
 * npm 12 runs no script ahead of `install <package>`, but it loads a project's extension. Ours hands the command to a
 * verified npm. It has a price, which extension-record.ts explains, so only a project that uses npm 12 gets one.
 */
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import minVersion from 'semver/ranges/min-version.js';
import validRange from 'semver/ranges/valid.js';
import { dict, optionalString } from '../../base/data.js';
import { readIfPresent } from '../../base/files.js';
import { readData, readText } from '../../base/text.js';
import { readNpmrcFile } from '../../net/npmrc.js';
import { type Edits, setLine } from '../../project/edit.js';
import { HOOK_DIR, NO_LINT } from '../../project/places.js';

export const EXTENSION = '.npm-extension.mjs';
const MARK = '// Written by "tufguard protect"';
// Formatters and Git must leave it alone, or its digest would change.
const TEXT = `${NO_LINT}
${MARK}: npm 12 loads this before it unpacks anything.
// prettier-ignore
await (await import('./${HOOK_DIR}/guard.cjs')).default.main(['npm-extension']);
// prettier-ignore
export const transformManifest = (manifest) => manifest;
`;
const ATTRIBUTE = `/${EXTENSION} -text`;

export const extensionDigest = (): string =>
  `sha512-${createHash('sha512').update(`npm-extension:v1:mjs\n${TEXT}`).digest('base64')}`;

export const isOurExtension = (bytes: Buffer | undefined): boolean => bytes?.includes(MARK) ?? false;
export const hasExtension = (dir: string): boolean => isOurExtension(readIfPresent(join(dir, EXTENSION)));

/** npm loads only one extension, so the project's own comes first. A version 1 lockfile cannot record one. */
export function canHaveExtension(dir: string): boolean {
  const hasOwn = [EXTENSION, '.npm-extension.cjs'].some((file) => existsSync(join(dir, file))) && !hasExtension(dir);
  const npmrc = readNpmrcFile(join(dir, '.npmrc'));
  const lockfile = readText(join(dir, 'package-lock.json')) ?? '';
  if (String(npmrc['lockfile-version']) === '1' || /"lockfileVersion":\s*1\b/.test(lockfile)) return false;
  return !hasOwn && !npmrc['extension-file'] && String(npmrc['ignore-extension']) !== 'true';
}

export function asksForNpm12(dir: string): boolean {
  const { packageManager, engines, devEngines, packageExtensions } = dict(readData(join(dir, 'package.json')));
  // Only npm 12 reads this, and older ones drop its digest from the lockfile as they would ours.
  if (Object.keys(dict(packageExtensions)).length > 0) return true;
  const ranges = [
    /^npm@([^+]+)/.exec(optionalString(packageManager) ?? '')?.[1],
    dict(engines).npm,
    ...[dict(devEngines).packageManager].flat().map((wanted) => dict(wanted).name === 'npm' && dict(wanted).version),
  ];
  return ranges.some(
    (range) => typeof range === 'string' && validRange(range) && (minVersion(range)?.major ?? 0) >= 12,
  );
}

export function setExtension(edits: Edits, dir: string, present: boolean): void {
  if (!present && !hasExtension(dir)) return;
  edits.set(join(dir, EXTENSION), present ? Buffer.from(TEXT) : undefined);
  edits.text(join(dir, '.gitattributes'), (text) =>
    setLine(text, (line) => line === ATTRIBUTE, present ? ATTRIBUTE : undefined),
  );
}
