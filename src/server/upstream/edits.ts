/** Turns a package's next index into changes of targets: archives that are signed, quarantined or restored. */
import { dict, own } from '../../base/data.js';
import { LIMITS } from '../../base/limits.js';
import { archiveTarget, indexTarget } from '../../base/npm/names.js';
import { advisoriesOn, mirroredOrigin, type Origin, originFrom, originOf, withOrigin } from '../../base/npm/origin.js';
import { type Packument, parsePackument } from '../../base/npm/packument.js';
import { type Blob, blobOf } from '../../publisher/asked/content.js';
import { tombstonePath } from '../../publisher/asked/refusals.js';
import type { Draft } from '../../publisher/draft/draft.js';
import { emptyIndex, followedIndex, type Rules, withArchives } from '../../publisher/mirror/followed-index.js';
import { contradiction } from '../../publisher/mirror/upstream.js';
import { PUBLIC, type Write } from '../../publisher/storage/storage.js';
import { digestOf } from '../../tuf/hashes.js';

/** Outside public/. Upstream deletes malware, so only this copy can return if the advisory is withdrawn. */
const quarantinePath = (target: string): string => `upstream/quarantine/${digestOf('sha256', target)}.tgz`;

/** What the operator is told. */
export interface Note {
  readonly kind: 'fetched' | 'revoked' | 'restored' | 'changed' | 'removed';
  readonly subject: string;
  readonly advisories?: readonly string[];
}

export function describeNote({ kind, subject, advisories }: Note): string {
  if (kind === 'revoked') return `revoke ${subject} as malware: ${advisories?.join(', ')}`;
  if (kind === 'restored') return `restore ${subject}: no advisory names it any more`;
  return kind === 'fetched' ? `add ${subject} from upstream` : `upstream ${kind} ${subject}; what was signed stays`;
}

function isListedAs({ name, versions }: Packument, version: string, { sha1, sha256, sha512 }: Blob): boolean {
  const manifest = own(versions, version);
  return manifest !== undefined && !contradiction({ name, version, manifest, locked: [] }, { sha1, sha256, sha512 });
}

/** The changes of one commit. */
export class Edits {
  readonly draft: Draft;
  readonly notes: Note[] = [];
  /** Private files that go with the commit. */
  readonly writes: Write[] = [];
  /** Records of revocations that are lifted. Nothing can be signed over one, so they go in a commit before. */
  readonly tombstones: Write[] = [];
  isChanged = false;
  /** The bytes that are added for good, and those of the indexes that are replaced. */
  added = 0;
  replaced = 0;

  constructor(draft: Draft) {
    this.draft = draft;
  }

  async follow(
    name: string,
    offer: Packument | undefined,
    fetched: ReadonlyMap<string, Blob>,
    rules: Rules,
  ): Promise<void> {
    const { draft } = this;
    const { storage } = draft.state.parts;
    const path = indexTarget(name);
    const [role, bytes] = [(await draft.find(path))?.role.grant.name, await draft.readIndex(path)];
    const before = bytes ? await this.#withRecord(parsePackument(bytes, name), offer) : emptyIndex(name);
    const followed = followedIndex(before, offer, rules);
    const [was, is] = [mirroredOrigin(before) ?? originFrom({}), originOf(followed) as Origin];
    const notes: Note[] = [];
    const writes: Write[] = [];
    const note = (kind: Note['kind'], version: string, advisories?: string[]): void =>
      void notes.push({ kind, subject: `${name}@${version}`, advisories });
    for (const kind of ['changed', 'removed'] as const) {
      for (const version of is[kind]) if (!was[kind].includes(version)) note(kind, version);
    }
    // Another replica may have signed one meanwhile, or an advisory have named it.
    const archives = new Map(
      [...fetched].filter(([version, blob]) => !is.kept.includes(version) && isListedAs(followed, version, blob)),
    );
    for (const version of archives.keys()) note('fetched', version);

    const lifted = is.kept.filter((version) => own(was.quarantined, version));
    for (const version of lifted) {
      const target = archiveTarget(name, version);
      if (await storage.read(tombstonePath(target)))
        this.tombstones.push({ path: tombstonePath(target), content: undefined });
      const content = await storage.read(quarantinePath(target));
      const blob = content && (await blobOf(content));
      if (blob && isListedAs(followed, version, blob)) archives.set(version, blob);
      writes.push({ path: quarantinePath(target), content: undefined });
      note('restored', version);
    }
    const kept = is.kept.filter((version) => !lifted.includes(version));
    const after = withArchives(withOrigin(followed, { ...is, kept }), archives);
    if (this.tombstones.length > 0 || bytes?.equals(Buffer.from(JSON.stringify(after)))) return;

    for (const version of was.kept.filter((listed) => own(is.quarantined, listed))) {
      const target = archiveTarget(name, version);
      if (await draft.find(target)) await draft.apply({ type: 'remove-file', path: target });
      const content = await storage.read(PUBLIC + target);
      if (content) writes.push({ path: quarantinePath(target), content });
      const advisories = advisoriesOn(is.malware, version).map(({ id }) => id);
      note('revoked', version, advisories);
    }
    for (const [version, blob] of archives)
      await draft.apply({ type: 'file', path: archiveTarget(name, version), blob, role });
    const dated = { ...after, time: { ...dict(after.time), modified: rules.now.toISOString() } };
    const blob = await blobOf(Buffer.from(JSON.stringify(dated)), LIMITS.indexBytes, path);
    await draft.apply({ type: 'file', path, blob, role });

    this.isChanged = true;
    this.notes.push(...notes);
    this.writes.push(...writes);
    // An index is stored twice: as signed, and for plain clients.
    this.added += 2 * (blob.length - (bytes?.length ?? 0));
    for (const [version, { length }] of archives) if (!lifted.includes(version)) this.added += length;
    this.replaced += bytes?.length ?? 0;
  }

  /** An older mirror has no record in its indexes of what was revoked, which upstream would bring back. */
  async #withRecord(index: Packument, offer: Packument | undefined): Promise<Packument> {
    const origin = mirroredOrigin(index);
    if (!origin) return index;
    const revoked = [...origin.revoked];
    for (const version of Object.keys(offer?.versions ?? {})) {
      if (own(origin.waiting, version)) continue;
      if (own(index.versions, version) ?? own(origin.quarantined, version) ?? revoked.includes(version)) continue;
      if (await this.draft.isRevoked(archiveTarget(index.name, version))) revoked.push(version);
    }
    return withOrigin(index, { ...origin, revoked });
  }
}
