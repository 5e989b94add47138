import { dict, isDict, own } from '../../base/data.js';
import { usage } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { sameJson, sorted } from '../../base/sorted-json.js';
import { chainOf } from '../../project/certified-root.js';
import { canonicalJson } from '../../tuf/canonical.js';
import { type TargetFile, TOP_LEVEL_ROLES } from '../../tuf/metadata.js';
import type { Authority } from '../../tuf/trust.js';
import type { Change, FileChange, PackageChange, ReleaseChange } from '../asked/changes.js';
import { type Blob, blobOf, bytesOf, type Content } from '../asked/content.js';
import * as refusals from '../asked/refusals.js';
import { storedPath } from '../ecosystems/contract.js';
import { type Authorities, authoritiesOf, certifiedKey, rootOf, sameKeys, withKeys } from '../roles/authority.js';
import { flatten, rolesCovering, searchOrder } from '../roles/layout.js';
import type { Signers, Unsigned } from '../signing/signers.js';
import type { State } from '../storage/published-state.js';
import { expiryFrom } from '../storage/settings.js';
import { delegate, type Holder, undelegate } from './delegation.js';
import { RoleDraft } from './edited-role.js';

interface Edit {
  readonly role: RoleDraft;
  readonly path: string;
  readonly file: TargetFile | undefined;
  readonly blobs?: readonly Blob[];
}

function targetOf({ length, sha256, sha512 }: Blob, isIndex: boolean): TargetFile {
  // Lockfiles hold an archive's sha512. An index needs none, and bins are half the size without it.
  return { hashes: isIndex ? { sha256 } : { sha256, sha512 }, length };
}

/** The custom metadata that a target has, with what the change adds. */
function customOf(before: unknown, { custom, attestations }: ReleaseChange | FileChange): unknown {
  if (custom !== undefined && (!isDict(custom) || 'attestations' in custom)) {
    throw usage('Custom metadata must be an object without the key "attestations".', 'Attach those with --attest.');
  }
  const added = Object.entries(attestations ?? {}).map(
    ([type, { length, sha256 }]) => [type, { hashes: { sha256 }, length }] as const,
  );
  const all = { ...dict(dict(before).attestations), ...Object.fromEntries(added) };
  const merged = { ...dict(before), ...custom, ...(added.length > 0 && { attestations: all }) };
  try {
    // As deep as it will lie in its role.
    canonicalJson([[[merged]]]);
  } catch {
    const message = `Custom metadata cannot hold fractions, broken text or over ${LIMITS.nesting - 4} levels of nesting.`;
    throw usage(message, 'TUF signs only whole numbers: write others as strings.');
  }
  return Object.keys(merged).length > 0 ? sorted(merged) : undefined;
}

/** A state with changes applied in memory. A change to targets is made whole or not at all. */
export class Draft {
  readonly state: State;
  readonly signers: Signers;
  readonly top: RoleDraft;
  /** The bytes of new targets and attestations, by sha256. */
  readonly #contents = new Map<string, Content>();
  /** Those of indexes, by path, so that a thousand changes to one do not keep a thousand copies. */
  readonly #indexes = new Map<string, readonly [sha256: string, content: Content]>();
  /** New certificates of root keys, by key id. */
  readonly #chains = new Map<string, string>();
  readonly #now: Date;
  readonly #requireKeys: boolean;
  #authorities: Authorities;
  #newRoot = false;

  /** With `requireKeys`, a change is refused if a role that it touches cannot be signed here. */
  constructor(state: State, signers: Signers, now: Date, requireKeys: boolean) {
    this.state = state;
    this.signers = signers;
    this.top = new RoleDraft(state, state.top.grant, state.top);
    this.#now = now;
    this.#requireKeys = requireKeys;
    this.#authorities = authoritiesOf(state.parts.root);
  }

  role(name: string): RoleDraft {
    const role = flatten(this.top).find(({ grant }) => grant.name === name);
    if (!role) throw refusals.unknownRole(name);
    return role;
  }

  /** Who may sign any role. */
  authority(name: string): Authority {
    return own<Authority>(this.#authorities, name) ?? this.role(name).grant;
  }

  order(path: string): RoleDraft[] {
    return searchOrder(this.top, path, this.state.ecosystem.pathMatching);
  }

  async find(path: string): Promise<Holder | undefined> {
    for (const role of this.order(path)) {
      const file = await role.held(path);
      if (file) return { role, file };
    }
    return undefined;
  }

  async isRevoked(path: string): Promise<boolean> {
    if (await this.find(path)) return false;
    const dropped = flatten(this.top).some(({ edits }) => edits.has(path)) && (await this.state.find(path));
    return Boolean(dropped || (await this.state.parts.storage.read(refusals.tombstonePath(path))));
  }

  async readIndex(path: string): Promise<Buffer | undefined> {
    const file = (await this.find(path))?.file;
    const [sha256, content] = this.#indexes.get(path) ?? [];
    return content && sha256 === file?.hashes.sha256 ? bytesOf(content) : file && this.state.readTarget(path, file);
  }

  /** Resolves to false if the repository is that way already. */
  async apply(change: Change): Promise<boolean> {
    switch (change.type) {
      case 'release':
      case 'revoke':
      case 'deprecate':
      case 'tag':
        return this.#edit(await this.#packageEdits(change));
      case 'file':
        return this.#edit(await this.#put(change.path, change, await this.#signerOf(change.path, change.role)));
      case 'remove-file':
        return this.#edit(await this.#remove(change.path, change.path));
      case 'delegate':
        await delegate(this, change);
        return true;
      case 'undelegate':
        undelegate(this, change.name);
        return true;
      case 'rotate': {
        const { role } = change;
        if (!TOP_LEVEL_ROLES.includes(role)) throw refusals.unknownRole(role);
        const authority = withKeys(this.#authorities[role], change, this.state.ecosystem);
        this.#authorities = { ...this.#authorities, [role]: authority };
        if (role === 'targets') Object.assign(this.top, { grant: { ...this.top.grant, ...authority }, resign: true });
        return (this.#newRoot = true);
      }
      case 'certify':
        this.#chains.set(certifiedKey(this.#authorities.root, change.chain), change.chain);
        return (this.#newRoot = true);
      case 'resign':
        if (change.role === 'root') this.#newRoot = true;
        else if (change.role !== 'snapshot' && change.role !== 'timestamp') this.role(change.role).resign = true;
        return true;
    }
  }

  /** The root and targets files that the changes lead to. */
  async unsigned(): Promise<Unsigned[]> {
    const { parts, settings } = this.state;
    const before = authoritiesOf(parts.root);
    const after = this.#authorities;
    const files: Unsigned[][] = [];
    if (this.#newRoot) {
      const chains = (keyid: string): string | undefined => this.#chains.get(keyid) ?? chainOf(parts.root, keyid);
      const signed = rootOf(after, parts.root.version + 1, expiryFrom(this.#now, settings, 'root'), chains);
      files.push([{ name: 'root', signed, authorities: [before.root, after.root] }]);
    }
    for (const role of flatten(this.top)) files.push(await role.files(this.#now));
    const former = sameKeys(before.targets, after.targets) ? undefined : before.targets;
    return files.flat().map((file) => (file.name === 'targets' ? { ...file, former } : file));
  }

  /** The bytes that the changes bring, by sha256, without what a later change replaced. */
  newContents(): Map<string, Content> {
    const files = flatten(this.top).flatMap(({ edits }) => [...edits.values()].flatMap((file) => file ?? []));
    const attestations = files.flatMap((file) => Object.values(dict(dict(file.custom).attestations)));
    const used = new Set([...files, ...attestations].map((file) => dict(dict(file).hashes).sha256));
    return new Map([...this.#contents, ...this.#indexes.values()].filter(([sha256]) => used.has(sha256)));
  }

  #edit(edits: readonly Edit[]): boolean {
    if (this.#requireKeys) for (const { role } of edits) this.signers.require(role.grant);
    for (const { role, path, file, blobs = [] } of edits) {
      role.edits.set(path, file);
      const isIndex = this.state.ecosystem.kindOf(path) === 'index';
      for (const { sha256, content } of blobs) {
        if (content && isIndex && sha256 === file?.hashes.sha256) this.#indexes.set(path, [sha256, content]);
        else if (content) this.#contents.set(sha256, content);
      }
    }
    return edits.length > 0;
  }

  async #packageEdits(change: PackageChange): Promise<Edit[]> {
    const { ecosystem, settings } = this.state;
    const edits: Edit[] = [];
    let signer: RoleDraft | undefined;
    if (change.type === 'release' || change.type === 'revoke') {
      const path = ecosystem.archiveTarget(change.name, change.version);
      const id = `${change.name}@${change.version}`;
      if (change.type === 'release') {
        signer = await this.#signerOf(path, change.role, ecosystem.indexTarget(change.name));
        edits.push(...(await this.#put(path, change, signer, id)));
      } else {
        edits.push(...(await this.#remove(path, id)));
      }
    }
    const context = { now: this.#now, url: settings.url, read: (path: string) => this.readIndex(path) };
    for (const [path, bytes] of Object.entries(await ecosystem.indexes(change, context))) {
      const role =
        (await this.find(path))?.role ??
        (signer && this.order(path).includes(signer) ? signer : await this.#signerOf(path));
      edits.push(
        ...(await this.#put(path, { type: 'file', path, blob: await blobOf(bytes, LIMITS.indexBytes, path) }, role)),
      );
    }
    return edits;
  }

  /** The role that was asked for, else the one that has the target or its package, else the first that can sign. */
  async #signerOf(path: string, asked?: string, index = path): Promise<RoleDraft> {
    const order = this.order(path);
    if (asked !== undefined) {
      if (order.includes(this.role(asked))) return this.role(asked);
      throw refusals.notDelegated(asked, path);
    }
    const holder = (await this.find(path)) ?? (await this.find(index));
    if (holder && order.includes(holder.role)) return holder.role;
    // Delegates come before their delegator, and nothing goes around a terminating one.
    const deepestFirst = (role: RoleDraft): RoleDraft[] => [
      ...role.children.filter((child) => order.includes(child)).flatMap(deepestFirst),
      role,
    ];
    const all = deepestFirst(this.top);
    const end = all.findIndex(({ grant }) => grant.terminating);
    return all.slice(0, end + 1).find(({ grant }) => this.signers.canSign(grant)) ?? all[end] ?? this.top;
  }

  async #put(path: string, change: ReleaseChange | FileChange, role: RoleDraft, id = path): Promise<Edit[]> {
    const { ecosystem } = this.state;
    const kind = ecosystem.kindOf(path);
    const bytes = targetOf(change.blob, kind === 'index');
    storedPath(ecosystem, path, bytes);
    const found = await this.find(path);
    const replaces = found !== undefined && !refusals.sameBytes(found.file, bytes);
    if (kind === 'archive' && replaces) throw refusals.versionExists(id, found.file, bytes);
    if (kind === 'archive' && !found && (await this.isRevoked(path))) throw refusals.versionRevoked(id);
    const order = this.order(path);
    const awaiting = order
      .slice(0, order.indexOf(role))
      .find((earlier) => !earlier.base?.signed && !earlier.resign && earlier.edits.size === 0);
    if (awaiting) throw refusals.awaitingRole(awaiting.grant.name, path);

    const held = await role.held(path);
    const custom = customOf(replaces ? undefined : (held ?? found?.file)?.custom, change);
    // Adding the same bytes again changes nothing, even if they were signed without this.
    const signed = found && !replaces ? (held ?? found.file)['x-files'] : change.blob.files;
    // A further signer does not take another role's word for it.
    const files = held || signed === change.blob.files ? signed : undefined;
    const file = {
      ...(custom !== undefined && { custom }),
      ...bytes,
      ...(files !== undefined && { 'x-files': files }),
    };
    ecosystem.checkTarget?.(path, file);
    const others = replaces ? (await this.#remove(path, id)).filter((edit) => edit.role !== role) : [];
    const blobs = [change.blob, ...Object.values(change.attestations ?? {})];
    return sameJson(held, file) ? others : [...others, { role, path, file, blobs }];
  }

  /** From every role that signs it, since a client would take it from any. */
  async #remove(path: string, id: string): Promise<Edit[]> {
    const edits: Edit[] = [];
    for (const role of rolesCovering(this.top, path, this.state.ecosystem.pathMatching)) {
      if (await role.held(path)) edits.push({ role, path, file: undefined });
    }
    if (edits.length > 0 || (this.state.ecosystem.kindOf(path) === 'archive' && (await this.isRevoked(path))))
      return edits;
    throw refusals.unknownTarget(id);
  }
}
