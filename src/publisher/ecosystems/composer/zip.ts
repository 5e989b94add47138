import { basename } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { finished } from 'node:stream/promises';
import { promisify } from 'node:util';
import yauzl, { type Entry, type Options, type ZipFile } from 'yauzl';
import { isName, normalizeVersion } from '../../../base/composer/names.js';
import { type Dict, isDict, optionalString } from '../../../base/data.js';
import { messageOf, TufguardError } from '../../../base/errors.js';
import { LIMITS } from '../../../base/limits.js';
import { decodeText } from '../../../base/text.js';
import type { ReleaseChange } from '../../asked/changes.js';
import { blobOf, bytesOf, type Content } from '../../asked/content.js';

const MANIFEST_BYTES = 8 * 1024 * 1024;
const LINKS = ['require', 'require-dev', 'conflict', 'replace', 'provide', 'suggest'];
/** Fields that only a root package uses, and those that are the repository's to say. */
const LEFT_OUT = new Set([
  ...['config', 'minimum-stability', 'prefer-stable', 'repositories'],
  ...['dist', 'source', 'installation-source', 'notification-url', 'transport-options', 'version_normalized'],
]);

async function openZip(content: Content): Promise<ZipFile> {
  const options = { lazyEntries: true, autoClose: false };
  return content instanceof Uint8Array
    ? promisify<Buffer, Options, ZipFile>(yauzl.fromBuffer)(await bytesOf(content), options)
    : promisify<string, Options, ZipFile>(yauzl.open)(content.file, options);
}

/** Fails for a name that would leave the package's folder. */
function entriesOf(zip: ZipFile): Promise<Entry[]> {
  return new Promise((resolve, reject) => {
    const entries: Entry[] = [];
    zip.on('error', reject).on('end', () => resolve(entries));
    zip.on('entry', (entry: Entry) => {
      entries.push(entry);
      zip.readEntry();
    });
    zip.readEntry();
  });
}

/** composer.json, from the top or from the only folder there. Inflates every file, to find any damage. */
async function manifestIn(content: Content): Promise<Buffer> {
  const zip = await openZip(content);
  try {
    const entries = (await entriesOf(zip)).filter(({ fileName }) => !fileName.startsWith('__MACOSX'));
    const tops = new Set(entries.map(({ fileName }) => fileName.split('/')[0]));
    const paths = ['composer.json', ...(tops.size === 1 ? [`${[...tops][0]}/composer.json`] : [])];
    const manifest = entries.findLast(({ fileName }) => paths.includes(fileName));
    if (!manifest) throw new Error('it has no composer.json at its top, or in its only folder');
    if (manifest.uncompressedSize > MANIFEST_BYTES) throw new Error('its composer.json is too large');
    if (entries.reduce((sum, entry) => sum + entry.uncompressedSize, 0) > LIMITS.archiveBytes)
      throw new Error('it unpacks to more than an archive may hold');
    const read = promisify(zip.openReadStream.bind(zip)) as (entry: Entry) => Promise<NodeJS.ReadableStream>;
    for (const entry of entries) await finished((await read(entry)).resume());
    return await buffer(await read(manifest));
  } finally {
    zip.close();
  }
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
  const json = await manifestIn(content).catch((cause) => {
    throw broken(messageOf(cause));
  });
  let written: unknown;
  try {
    written = JSON.parse(decodeText(json, 'composer.json'));
  } catch {
    throw broken('its composer.json is not JSON');
  }
  const name = isDict(written) ? optionalString(written.name) : undefined;
  if (!isDict(written) || name === undefined || !isName(name))
    throw broken('its composer.json has no lower-case vendor/name');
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
