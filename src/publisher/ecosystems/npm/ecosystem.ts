import { dict } from '../../../base/data.js';
import { TufguardError, usage } from '../../../base/errors.js';
import {
  ANY_REGISTRY,
  archiveTarget,
  indexTarget,
  isName,
  METADATA_PATH,
  parseArchiveTarget,
} from '../../../base/npm/names.js';
import { type Packument, parsePackument } from '../../../base/npm/packument.js';
import { hashedPath } from '../../../tuf/hashes.js';
import type { Ecosystem } from '../contract.js';
import { filesDigest } from './files-digest.js';
import { changedPackument } from './packument.js';
import { readRelease } from './tarball.js';

export const npm: Ecosystem = {
  name: 'npm',
  metadataPath: METADATA_PATH,
  consistentSnapshot: true,

  archiveTarget(name, version) {
    const path = archiveTarget(name, version);
    // The archive of "@scope/-" would pass for a plain file, which may be replaced.
    if (parseArchiveTarget(path)) return path;
    throw new TufguardError('NAME_INVALID', `A package cannot be named "${name}".`, { hint: 'Rename it.' });
  },

  indexTarget,
  filesDigest,

  kindOf(target) {
    if (target.endsWith('/index.json') && isName(target.slice(0, -'/index.json'.length))) return 'index';
    return parseArchiveTarget(target) ? 'archive' : 'file';
  },

  locate(target, file) {
    return parseArchiveTarget(target) ? target : `${METADATA_PATH}targets/${hashedPath(target, file.hashes)}`;
  },

  plainIndex(index, url) {
    if (url === undefined) return index;
    const field = (registry: string): string => JSON.stringify({ tarball: registry }).slice(1, -2);
    return Buffer.from(index.toString().replaceAll(field(ANY_REGISTRY), () => field(url)));
  },

  patterns(glob) {
    if (!/^(@[^/]+(\/[^/]+)?|[^@/][^/]*)$/.test(glob)) {
      throw usage(`"${glob}" is not a glob of package names.`, 'Write it like @acme, @acme/ui-*, left-pad or *.');
    }
    const names = glob === '*' ? ['*', '@*/*'] : [/^@[^/]+$/.test(glob) ? `${glob}/*` : glob];
    return names.flatMap((name) => [`${name}/index.json`, `${name}/-/*`]);
  },

  async read(content, label) {
    const isPackage = content instanceof Uint8Array || /\.(tgz|tar\.gz)$/i.test(content.file);
    return isPackage ? [await readRelease(content, label)] : undefined;
  },

  async indexes(change, context) {
    const { name } = change;
    const target = indexTarget(name);
    const now = context.now.toISOString();
    const bytes = await context.read(target);
    const before: Packument = bytes ? parsePackument(bytes, name) : { name, 'dist-tags': {}, versions: {} };
    const after = changedPackument(before, change, now);
    if (JSON.stringify(after) === JSON.stringify(before)) return {};
    return { [target]: Buffer.from(JSON.stringify({ ...after, time: { ...dict(after.time), modified: now } })) };
  },
};
