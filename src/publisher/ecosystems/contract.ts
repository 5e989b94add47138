import type { Dict } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import type { PathMatching } from '../../tuf/delegations.js';
import type { Key, TargetFile } from '../../tuf/metadata.js';
import type { Change, PackageChange } from '../asked/changes.js';
import type { Content } from '../asked/content.js';
import { PUBLIC } from '../storage/storage.js';

export interface IndexContext {
  readonly now: Date;
  /** The repository's public URL, if it was given one. */
  readonly url: string | undefined;
  /** An index as it stands after the changes before this one. */
  read(target: string): Promise<Buffer | undefined>;
}

/** All that a publisher knows of one kind of registry. */
export interface Ecosystem {
  readonly name: string;
  /** Below public/, with its trailing slash. */
  readonly metadataPath: string;
  readonly consistentSnapshot?: true;
  /** Its indexes hold absolute URLs, so a repository must know where it is hosted. */
  readonly needsUrl?: boolean;
  /** Set if its clients know only one kind of bins. */
  readonly bins?: 'prefix';
  readonly pathMatching?: PathMatching;
  /** A key's id, if it is not the hash of its canonical form. Throws for a key that its clients cannot use. */
  keyid?(key: Key): string;
  /** Throws for a target that its clients cannot read. */
  checkTarget?(path: string, file: TargetFile): void;
  /** The `x-files` of an archive, if its clients use that. */
  filesDigest?(content: Content): Promise<string | undefined>;
  /** Archives never change and never return once removed. Indexes are what `indexes` reads and writes. */
  kindOf(target: string): 'archive' | 'index' | 'file';
  /** Where a target's bytes are stored, below public/. */
  locate(target: string, file: TargetFile): string;
  /** An unsigned copy of an index for clients without tufguard, stored at the target's own path. */
  plainIndex?(index: Buffer, url: string | undefined): Buffer;
  archiveTarget(name: string, version: string): string;
  /** The index that lists a package. The role that signs it signs the package's new versions. */
  indexTarget(name: string): string;
  /** The target path patterns that cover a glob of package names. */
  patterns(glob: string): string[];
  /** The changes that adding a package file or folder means, or undefined for another file. Throws if broken. */
  read(content: Content, label: string): Promise<Change[] | undefined>;
  /** The new bytes of each index that the change touches. Throws if the change makes no sense. */
  indexes(change: PackageChange, context: IndexContext): Promise<Dict<Buffer>>;
}

const DEVICE = /^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/i;

function isFileName(name: string): boolean {
  if (process.platform === 'win32' && DEVICE.test(name)) return false;
  return name !== '' && name.isWellFormed() && Buffer.byteLength(name) <= 255 && !/[<>:"\\|?*\p{Cc}]|[. ]$/u.test(name);
}

/** The storage path of a target's bytes. It cannot leave public/ or land on metadata. */
export function storedPath(ecosystem: Ecosystem, target: string, file: TargetFile): string {
  const path = ecosystem.locate(target, file);
  const { metadataPath } = ecosystem;
  const onMetadata = `${path.toLowerCase()}/`.startsWith(metadataPath) && !path.startsWith(`${metadataPath}targets/`);
  if (!onMetadata && path.length <= 1000 && `${target}/${path}`.split('/').every(isFileName)) return PUBLIC + path;
  throw new TufguardError('NAME_INVALID', `"${target}" cannot be the path of a target.`, {
    hint: `Use a shorter relative path outside ${metadataPath}, without ".." or any of <>:"\\|?*.`,
  });
}

export function attestationPath(ecosystem: Ecosystem, sha256: string): string {
  return `${PUBLIC}${ecosystem.metadataPath}targets/-/attestations/${sha256}.attestation`;
}
