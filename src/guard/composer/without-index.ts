/**
 * What stands in for a signed index that its host no longer serves, as when the host has listed a new release and not
 * yet signed the index again. A locked version's archive is a target of its own, and says what the index would have.
 */
import { typeOf } from '../../base/composer/index-file.js';
import { archiveTarget, releaseVersion } from '../../base/composer/names.js';
import { manifestIn, textIn, withZip, type ZippedFiles } from '../../base/composer/zip.js';
import type { Dict } from '../../base/data.js';
import { messageOf, TufguardError } from '../../base/errors.js';
import type { LockEntry } from '../../lockfiles/composer.js';
import type { Guard } from '../guard.js';
import type { Repository } from '../repository.js';
import type { Admission } from './verdict.js';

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
async function manifestOfArchive(repository: Repository, entry: LockEntry): Promise<Dict | undefined> {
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

/** Throws `mismatch` unless the entry can do without its index. `compare` holds the entry against a manifest. */
export async function admitWithoutIndex(
  guard: Guard,
  repository: Repository,
  entry: LockEntry,
  mismatch: TufguardError,
  compare: (manifest: Dict) => void,
): Promise<Admission> {
  const [name, version, path] = [entry.name, releaseVersion(entry.version), archiveTarget(entry.name, entry.version)];
  const announce = (outcome: string): void =>
    guard.report.warn(
      `${mismatch.message} (${mismatch.code}) ${entry.id} ${outcome}; an update is refused until the index is signed again.`,
    );
  // Nothing can vouch for a metapackage, so it may only be one that does nothing, and of which nothing is asked.
  if (typeOf(entry.manifest) === 'metapackage' && !(await repository.find(path))) {
    compare({ type: 'metapackage' });
    const isAsked =
      guard.policy.ruling(name, version).rules.length > 0 || guard.policy.minimumAge(name, version).ms > 0;
    if (isAsked || guard.project.config.unprotected === 'deny') throw mismatch;
    guard.report.unprotected.add(entry.id);
    announce('has no files, and passes unverified');
    return {};
  }
  const manifest = await manifestOfArchive(repository, entry);
  if (!manifest) throw mismatch;
  compare(manifest);
  const archive = await guard.admit({ name, version, source: repository.url, signed: { repository, path } });
  announce('is held against its signed archive instead');
  return { isSigned: true, archive };
}
