/** Composer repositories, within what php-tuf's client can read too. */
import { statSync } from 'node:fs';
import { parseIndex } from '../../../base/composer/index-file.js';
import { archiveTarget, isDevVersion, isName, METADATA_PATH, normalizeVersion } from '../../../base/composer/names.js';
import { type Dict, dict, isDict } from '../../../base/data.js';
import { TufguardError, usage } from '../../../base/errors.js';
import { encodePath } from '../../../base/urls.js';
import { canonicalJson } from '../../../tuf/canonical.js';
import { digestOf } from '../../../tuf/hashes.js';
import type { ReleaseChange } from '../../asked/changes.js';
import type { Ecosystem, IndexContext } from '../contract.js';
import { readStaticRepository } from './static.js';
import { readRelease } from './zip.js';

const ARCHIVES = 'dists/';
/** In the index of a mirrored package: the repository that it came from. */
export const MIRRORED_FROM = 'mirrored-from';

function normalized(version: string): string {
  const result = normalizeVersion(version);
  if (result !== undefined) return result;
  throw usage(`"${version}" is not a Composer version.`, 'Write it like 1.2.0, 2.0.0-beta1 or dev-main.');
}

/** The version that a target is the archive of. */
function versionIn(target: string): string | undefined {
  const [, name = '', version = ''] = /^([^/]+\/[^/]+)\/(.+)$/.exec(target) ?? [];
  return isName(name) && !version.endsWith('.json') && normalizeVersion(version) === version ? version : undefined;
}

/** With the hash in its name, a branch's new archive never meets a cached copy of the old one. */
const archivePath = (target: string, sha256: string): string => `${ARCHIVES}${target}-${sha256.slice(0, 16)}.zip`;

/** php-tuf signs PHP's JSON, which escapes these, writes `{}` as `[]`, and may take numbered keys for a list. */
function survivesPhp(value: unknown): boolean {
  if (typeof value === 'string') return /^[ -~]*$/.test(value);
  if (Array.isArray(value)) return value.every(survivesPhp);
  if (!isDict(value)) return true;
  const keys = Object.keys(value);
  return !keys.every((key, i) => key === String(i)) && [...keys, ...Object.values(value)].every(survivesPhp);
}

export const archiveUrl = (url: string, target: string, sha256: string): string =>
  url + encodePath(archivePath(target, sha256));

export const indexPath = (name: string, branches: boolean): string => `p2/${name}${branches ? '~dev' : ''}.json`;

function entryOf({ name, version, manifest, blob }: ReleaseChange, url: string, now: Date): Dict {
  const address = archiveUrl(url, archiveTarget(name, normalized(version)), blob.sha256);
  // By the reference Composer tells that a branch has moved.
  const dist = { type: 'zip', url: address, reference: blob.sha1, shasum: blob.sha1 };
  // Never the package's own, with which it could pass a minimum age at once.
  const time = now.toISOString().replace(/\.\d+Z$/, '+00:00');
  return { ...manifest, time, version_normalized: normalized(version), dist };
}

/**
 * packages.json, if it must change. It lists no names, so that a delegated role can publish without the key that signs
 * it. The first URL for advisories that it is given stays.
 */
export async function rootIndex(
  context: Pick<IndexContext, 'read'>,
  url: string,
  advisories?: string,
): Promise<Dict<Buffer>> {
  const own = { packages: [], 'metadata-url': `${new URL(url).pathname}p2/%package%.json` };
  const present = await context.read('packages.json');
  const { 'security-advisories': kept, ...rest } = present ? parseIndex(present, 'packages.json').data : (own as Dict);
  if (Object.keys(rest).join() !== Object.keys(own).join()) {
    throw usage(
      'This repository signs indexes that another tool builds.',
      'Add the package there, then add its folder.',
    );
  }
  const service = kept ?? (advisories && { metadata: false, 'api-url': advisories });
  const bytes = Buffer.from(JSON.stringify({ ...own, 'security-advisories': service }));
  return present?.equals(bytes) ? {} : { 'packages.json': bytes };
}

export const composer: Ecosystem = {
  name: 'composer',
  metadataPath: METADATA_PATH,
  needsUrl: true,
  bins: 'prefix',
  pathMatching: 'php-tuf',
  archiveTarget: (name, version) => archiveTarget(name, normalized(version)),
  indexTarget: (name) => indexPath(name, false),

  keyid({ keytype, scheme, keyval }) {
    if (keytype !== 'ed25519')
      throw usage(`php-tuf's client cannot use an ${keytype} key.`, 'Give a Composer repository Ed25519 keys.');
    return digestOf('sha256', canonicalJson({ keytype, scheme, keyval, keyid_hash_algorithms: ['sha256', 'sha512'] }));
  },

  checkTarget(path, { length, custom }) {
    const hasCustom = Object.keys(dict(custom)).length > 0;
    if (length > 0 && survivesPhp(path) && (!hasCustom || survivesPhp(custom))) return;
    throw new TufguardError('METADATA_INVALID', `php-tuf's client could not read the target ${path}.`, {
      hint: 'Use a file that is not empty, and a name and custom metadata in printable ASCII without empty objects.',
    });
  },

  kindOf(target) {
    if (/^(packages|(p2?|include)\/.+)\.json$/.test(target)) return 'index';
    const version = versionIn(target);
    // A branch's archive changes with each commit.
    return version === undefined || isDevVersion(version) ? 'file' : 'archive';
  },

  locate: (target, { hashes }) => (versionIn(target) === undefined ? target : archivePath(target, hashes.sha256 ?? '')),

  patterns(glob) {
    if (!/^[\w.*?-]+(\/[\w.*?-]+)?$/.test(glob))
      throw usage(`"${glob}" is not a glob of package names.`, 'Write it like acme, acme/ui-* or acme/lib.');
    const name = glob.includes('/') ? glob : `${glob}/*`;
    return [`p2/${name}.json`, ...(name.endsWith('*') ? [] : [`p2/${name}~dev.json`]), `${name}/*`];
  },

  async read(content, label) {
    if (content instanceof Uint8Array) return [await readRelease(content, label)];
    if (statSync(content.file).isDirectory()) return readStaticRepository(content.file);
    return /\.zip$/i.test(content.file) ? [await readRelease(content, label)] : undefined;
  },

  async indexes(change, context) {
    if (change.type === 'tag' || change.type === 'deprecate' || (change.type === 'release' && change.tags?.length))
      throw usage('Composer has no tags or deprecations.', 'Publish a version with "abandoned" in its composer.json.');
    const { name } = change;
    const { url } = context;
    const version = normalized(change.version);
    const target = indexPath(name, isDevVersion(version));
    const bytes = await context.read(target);
    const file = bytes && parseIndex(bytes, target);
    const listed = file?.packages.get(name) ?? [];
    const present = dict(listed.find((other) => other.version === version)?.manifest.dist);
    const others = listed.filter((other) => other.version !== version).map(({ manifest }) => manifest);
    const origin = file?.data[MIRRORED_FROM];
    const index = (versions: Dict[]): Dict<Buffer> => ({
      [target]: Buffer.from(JSON.stringify({ packages: { [name]: versions }, [MIRRORED_FROM]: origin })),
    });

    if (change.type === 'revoke') {
      // Another tool's index must stay as its host serves it; clients leave out a version without a target.
      // Ours stays when it is empty, so that the name does not fall to another repository.
      return origin !== undefined ||
        String(present.url).includes(`/${ARCHIVES}${encodePath(archiveTarget(name, version))}-`)
        ? index(others)
        : {};
    }
    if (url === undefined)
      throw usage(
        'Composer needs to know where archives are hosted.',
        'Give the repository its public URL with --url.',
      );
    const root = await rootIndex(context, url);
    return present.shasum === change.blob.sha1
      ? root
      : { ...root, ...index([entryOf(change, url, context.now), ...others]) };
  },
};
