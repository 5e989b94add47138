import { basename } from 'node:path';
import { finished } from 'node:stream/promises';
import { isName, normalizeVersion } from '../../../base/composer/names.js';
import { manifestIn, withZip, type ZippedFiles } from '../../../base/composer/zip.js';
import { type Dict, optionalString } from '../../../base/data.js';
import { messageOf, TufguardError } from '../../../base/errors.js';
import { LIMITS } from '../../../base/limits.js';
import type { ReleaseChange } from '../../asked/changes.js';
import { blobOf, bytesOf, type Content } from '../../asked/content.js';

const LINKS = ['require', 'require-dev', 'conflict', 'replace', 'provide', 'suggest'];
/** Fields that only a root package uses, and those that are the repository's to say. */
const LEFT_OUT = new Set([
  ...['config', 'minimum-stability', 'prefer-stable', 'repositories'],
  ...['dist', 'source', 'installation-source', 'notification-url', 'transport-options', 'version_normalized'],
]);

/** The package's composer.json, if it has one; with `lenient`, a broken one is none. Inflates every file, to find any damage. */
export async function checkZip(content: Content, { lenient = false } = {}): Promise<Dict | undefined> {
  const read = async (files: ZippedFiles): Promise<Dict | undefined> => {
    for (const file of files.values()) await finished((await file.open()).resume());
    return lenient ? manifestIn(files).catch(() => undefined) : manifestIn(files);
  };
  return withZip(content instanceof Uint8Array ? await bytesOf(content) : content, read, ['.DS_Store', '__MACOSX/']);
}

/** Most packages leave their version to a git tag, so it may be in the file's name: `acme-lib-1.2.0.zip`. */
function versionInFileName(content: Content, name: string): string | undefined {
  if (content instanceof Uint8Array) return undefined;
  const stem = basename(content.file).replace(/\.zip$/i, '');
  const prefix = [name.replace('/', '-'), basename(name)].find((start) => stem.toLowerCase().startsWith(`${start}-`));
  return prefix && stem.slice(prefix.length + 1);
}

/** The change that publishes a zip. Its index entry is made from the composer.json inside it. */
export async function readRelease(content: Content, label: string): Promise<ReleaseChange> {
  const broken = (problem: string, hint = 'Make it again with "composer archive --format=zip".'): TufguardError =>
    new TufguardError('ARCHIVE_INVALID', `${label} is not a valid Composer package: ${problem}.`, { hint });
  const blob = await blobOf(content, LIMITS.archiveBytes, label);
  const written = await checkZip(content).catch((cause) => {
    throw broken(messageOf(cause));
  });
  if (!written) throw broken('it has no composer.json at its top, or in its only folder');
  const name = optionalString(written.name);
  if (name === undefined || !isName(name)) throw broken('its composer.json has no lower-case vendor/name');
  const version = optionalString(written.version) ?? versionInFileName(content, name);
  if (version === undefined || normalizeVersion(version) === undefined) {
    const hint = `Set "version" in its composer.json, or name the file ${name.replace('/', '-')}-<version>.zip.`;
    throw broken('it has no valid version', hint);
  }
  // Composer gives up on a whole index for one such entry.
  const isLinks = (value: unknown): boolean =>
    typeof value === 'object' && Object.values(value ?? {}).every((range) => typeof range === 'string');
  const bad = LINKS.find((field) => !isLinks(written[field] ?? {}));
  if (bad !== undefined) throw broken(`"${bad}" in its composer.json is not a map of names to text`);
  const kept = Object.entries(written).filter(([field]) => !LEFT_OUT.has(field));
  const manifest: Dict = { ...Object.fromEntries(kept), version };
  return { type: 'release', name, version, manifest, blob };
}
