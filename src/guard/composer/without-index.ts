/**
 * What stands in for a signed index that its host no longer serves, as when the host has listed a new release and not
 * yet signed the index again. A locked version's archive is a target of its own, and says what the index would have.
 */
import { typeOf } from '../../base/composer/index-file.js';
import { archiveTarget } from '../../base/composer/names.js';
import { manifestIn, textIn, withZip, type ZippedFiles } from '../../base/composer/zip.js';
import type { Dict } from '../../base/data.js';
import { messageOf, TufguardError } from '../../base/errors.js';
import type { LockEntry } from '../../lockfiles/composer.js';
import type { Repository } from '../repository.js';

/** Drupal's modules need no composer.json. Their repository takes the type from the info file. */
async function drupalType(files: ZippedFiles, name: string): Promise<string | undefined> {
  const info = await textIn(files, `${name.slice(name.indexOf('/') + 1)}.info.yml`);
  const type = /^type: *['"]?(module|theme|profile)\b/m.exec(info ?? '')?.[1];
  return type && `drupal-${type}`;
}

/**
 * The composer.json in an entry's signed archive. The entry's URL is only where to look for those bytes.
 * Undefined if no archive is signed, or if the entry would not have Composer unpack it.
 */
export async function manifestOfArchive(repository: Repository, entry: LockEntry): Promise<Dict | undefined> {
  const { name, version, dist, source } = entry;
  const target = await repository.find(archiveTarget(name, version));
  if (!target || dist?.type !== 'zip' || !/^https?:\/\//.test(dist.url)) return undefined;
  if (dist.mirrors.length > 0 || source?.mirrors.length) return undefined;
  const bytes = await repository.read(target, 'archive', dist.url);
  const read = async (files: ZippedFiles): Promise<Dict> => {
    const manifest = (await manifestIn(files)) ?? {};
    const type = await drupalType(files, name);
    return type === typeOf(entry.manifest) ? { ...manifest, type } : manifest;
  };
  return withZip(bytes, read).catch((cause) => {
    throw new TufguardError('ARCHIVE_INVALID', `The signed archive of ${entry.id} is broken: ${messageOf(cause)}.`, {
      hint: "Tell the repository's owner.",
    });
  });
}
