/** The patches that a project has cweagans/composer-patches apply, in the places where its versions 1 and 2 look. */
import { basename, resolve } from 'node:path';
import { lowerCase } from '../../base/composer/names.js';
import { type Dict, dict, memo, optionalString } from '../../base/data.js';
import { messageOf } from '../../base/errors.js';
import { readIfPresent } from '../../base/files.js';
import { LIMITS } from '../../base/limits.js';
import { redact } from '../../base/urls.js';
import type { LockEntry } from '../../lockfiles/composer.js';
import { digestOf } from '../../tuf/hashes.js';
import type { Guard } from '../guard.js';
import { parseManifest } from '../tree/contents.js';
import type { Believes, ComposerSettings } from './settings.js';

/** By package name: each patch's file or URL, with its SHA-256 if that is stated. */
export type DeclaredPatches = Map<string, Map<string, string | undefined>>;

const PATCHER = 'cweagans/composer-patches';
const isUrl = (patch: string): boolean => /^https?:\/\//i.test(patch);

/** Whether a locked entry has a say in which patches are declared. */
export const bearsOnPatches = ({ name, manifest }: LockEntry): boolean =>
  name === PATCHER || dict(manifest.extra).patches !== undefined;

/** Each of the `locked` entries must have passed the lock gate. */
export function declaredPatches(
  { dir, manifests, lockFile }: Pick<ComposerSettings, 'dir' | 'manifests' | 'lockFile'>,
  locked: readonly LockEntry[],
  believes: Believes,
): DeclaredPatches {
  const declared: DeclaredPatches = new Map();
  if (!locked.some(({ name }) => name === PATCHER)) return declared;
  const extras = manifests.map(({ extra }) => dict(extra));
  const files = [
    basename(lockFile)
      .replace(/\.lock$/, '-patches.lock.json')
      .replace(/^composer-/, ''),
    ...extras.flatMap((extra) => [extra['patches-file'], dict(extra['composer-patches'])['patches-file']]),
    'patches.json',
  ].flatMap((file): Dict[] =>
    typeof file === 'string' && believes(resolve(dir, file)) ? [parseManifest(readIfPresent(resolve(dir, file)))] : [],
  );
  for (const { patches } of [...files, ...extras, ...locked.map(({ manifest }) => dict(manifest.extra))]) {
    for (const [name, list] of Object.entries(dict(patches))) {
      const known = memo(declared, lowerCase(name), () => new Map<string, string | undefined>());
      for (const patch of Array.isArray(list) ? (list as unknown[]) : Object.values(dict(list))) {
        const url = optionalString(dict(patch).url ?? patch);
        if (url !== undefined && (isUrl(url) || believes(resolve(dir, url))))
          known.set(url, known.get(url) ?? optionalString(dict(patch).sha256));
      }
    }
  }
  return declared;
}

/** A patch's text. One at a URL is kept per user, and asked for again only `afresh`. One that is not to be had excuses nothing. */
export async function readPatch(
  { cache, http, report }: Guard,
  dir: string,
  [url, sha256]: readonly [string, string | undefined],
  afresh: boolean,
): Promise<string> {
  if (!isUrl(url)) return readIfPresent(resolve(dir, url))?.toString('latin1') ?? '';
  const name = `patches/${digestOf('sha256', JSON.stringify([url, sha256]))}`;
  const cached = cache.read(name);
  if (cached && (!afresh || sha256 !== undefined)) return cached.toString('latin1');
  try {
    const bytes = await http.bytes(url, { maxBytes: LIMITS.attestationBytes });
    if ((sha256 ?? digestOf('sha256', bytes)) !== digestOf('sha256', bytes)) throw new Error('it has another SHA-256');
    cache.write(name, bytes);
    return bytes.toString('latin1');
  } catch (error) {
    if (!cached) report.warn(`the patch ${redact(url)} cannot be used to compare files: ${messageOf(error)}`);
    return cached?.toString('latin1') ?? '';
  }
}
