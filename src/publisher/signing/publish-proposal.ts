import { TufguardError } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { sortedEntries } from '../../base/sorted-json.js';
import { digestOf } from '../../tuf/hashes.js';
import type { Envelope, MetaFile, Root, Signed, Snapshot, Targets, Timestamp } from '../../tuf/metadata.js';
import { checkFresh, type Trusted, trustNextRoot } from '../../tuf/trust.js';
import type { Content } from '../asked/content.js';
import { authoritiesOf, sameKeys, SPEC_VERSION } from '../roles/authority.js';
import { ownerOf } from '../roles/layout.js';
import { LATEST_FILE, metadataPath, State } from '../storage/published-state.js';
import { expiryFrom, isDue, nextVersion } from '../storage/settings.js';
import type { Write } from '../storage/storage.js';
import { storedJson } from '../storage/stored-json.js';
import { isChanged, review } from './role-rules.js';
import type { Signers } from './signers.js';
import { type Contents, type Superseded, targetFiles } from './target-files.js';
import { prove } from './trial-client.js';

export const SUPERSEDED = 'superseded/';

export interface Proposal extends Contents {
  /** New root and targets files, signed, by role name. */
  readonly roles: ReadonlyMap<string, Envelope>;
  /** Keep the snapshot if it is unchanged and not due, and write only a timestamp. */
  readonly keepSnapshot?: boolean;
}

export interface Published {
  /** The new version of each role file that was written. */
  readonly versions: Record<string, number>;
  /** The targets that were added, changed or removed. */
  readonly targets: string[];
  readonly warnings: string[];
}

export interface Sealed {
  readonly steps: Write[][];
  readonly published: Published;
  /** The state once the steps are committed. */
  committed(): Promise<State>;
}

const writes = (files: Iterable<readonly [string, Content | undefined]>): Write[] =>
  [...files].map(([path, content]) => ({ path, content }));

function listing(version: number, bytes: Buffer): MetaFile {
  return { hashes: { sha256: digestOf('sha256', bytes) }, length: bytes.length, version };
}

function nextRoot(state: State, envelope: Envelope<Root> | undefined): Root {
  const { root } = state.parts;
  if (!envelope) return root;
  const next = trustNextRoot(root as Trusted<Root>, envelope);
  if (next.consistent_snapshot === root.consistent_snapshot) return next;
  throw new TufguardError('METADATA_INVALID', 'A new root cannot change "consistent_snapshot".', { hint: 'Keep it.' });
}

/** Checks signed roles, signs a snapshot and timestamp over them, and works out the commit. Writes nothing. */
export async function seal(before: State, proposal: Proposal, signers: Signers, now: Date): Promise<Sealed> {
  const { parts, settings, ecosystem } = before;
  const root = nextRoot(before, proposal.roles.get('root') as Envelope<Root> | undefined);
  const metadata = new Map<string, Buffer>();
  const versions: Record<string, number> = {};
  const superseded: Superseded[] = [];
  const emit = (name: string, envelope: Envelope, previous: number | undefined): Buffer => {
    const bytes = Buffer.from(JSON.stringify(envelope));
    if (bytes.length > (name === 'root' ? LIMITS.rootBytes : LIMITS.metadataBytes)) {
      throw new TufguardError('TOO_LARGE', `Role "${name}" is longer than clients allow.`, {
        hint: 'Sign less in it.',
      });
    }
    checkFresh(name, envelope.signed, now);
    metadata.set(metadataPath(ecosystem, name, (versions[name] = envelope.signed.version)), bytes);
    if (previous !== undefined) superseded.push({ path: metadataPath(ecosystem, name, previous) });
    return bytes;
  };

  const meta = new Map(Object.entries(parts.meta));
  const proposed = new Map<string, { envelope: Envelope<Targets> }>();
  for (const [name, envelope] of proposal.roles) {
    const bytes = emit(name, envelope, before.versionOf(name));
    if (name === 'root') continue;
    const { version } = envelope.signed;
    // Every client downloads the snapshot after every publish, so hashes for a thousand bins would be felt.
    meta.set(`${name}.json`, ownerOf(name) === name ? listing(version, bytes) : { version });
    proposed.set(name, { envelope: envelope as Envelope<Targets> });
  }
  const after = await State.of({ ...parts, root, meta: sortedEntries(meta), proposed });
  const differences = await review(before, after, [...proposed.keys()]);
  const files = await targetFiles(after, differences, proposal, now);
  if ([...proposed.keys()].some((name) => ownerOf(name) === name)) {
    const inUse = new Set(after.roles().flatMap((role) => after.filesOf(role)));
    for (const name of before.roles().flatMap((role) => before.filesOf(role))) {
      if (!inUse.has(name)) superseded.push({ path: metadataPath(ecosystem, name, before.versionOf(name) ?? 0) });
    }
  }

  const [old, current] = [authoritiesOf(parts.root), authoritiesOf(root)];
  const signOnline = async <T extends Snapshot | Timestamp>(
    name: T['_type'],
    meta: T['meta'],
    previous?: Signed,
  ): Promise<Envelope<T>> => {
    const [expires, version] = [expiryFrom(now, settings, name), nextVersion(now, settings, previous?.version)];
    const signed = { _type: name, expires, meta, spec_version: SPEC_VERSION, version } as T;
    const former = sameKeys(old[name], current[name]) ? undefined : old[name];
    return signers.sign({ name, signed, authorities: [current[name]], former });
  };
  let { snapshot } = parts;
  let listed = parts.timestamp?.meta['snapshot.json'];
  if (
    !snapshot ||
    !listed ||
    !proposal.keepSnapshot ||
    metadata.size > 0 ||
    isDue(now, settings, 'snapshot', snapshot.expires)
  ) {
    const envelope = await signOnline<Snapshot>('snapshot', after.parts.meta, snapshot);
    listed = listing(envelope.signed.version, emit('snapshot', envelope, snapshot?.version));
    snapshot = envelope.signed;
  }
  const timestamp = await signOnline<Timestamp>('timestamp', { 'snapshot.json': listed }, parts.timestamp);
  emit('timestamp', timestamp, undefined);
  const expired = await prove(before, metadata, now);

  const take = (name: string): Write[] => {
    const path = metadataPath(ecosystem, name, versions[name] ?? 0);
    const content = metadata.get(path);
    return metadata.delete(path) ? [{ path, content }] : [];
  };
  const [snapshotStep, timestampStep, rootStep] = [take('snapshot'), take('timestamp'), take('root')];
  files.late.set(LATEST_FILE, storedJson({ root: root.version, timestamp: timestamp.signed.version }));
  const garbage = [...superseded, ...files.superseded];
  if (garbage.length > 0) {
    files.late.set(`${SUPERSEDED}${now.getTime()}-${timestamp.signed.version}.json`, storedJson({ files: garbage }));
  }
  return {
    // The timestamp reveals the new state. Only a root follows it: the old keys signed too, the new could not yet.
    steps: [
      writes([...files.early, ...metadata]),
      snapshotStep,
      writes(files.inPlace),
      timestampStep,
      rootStep,
      writes(files.late),
    ],
    published: {
      versions,
      targets: differences.filter(isChanged).map(({ path }) => path),
      warnings: expired.map(({ message }) => `${message} Clients refuse the repository until it is renewed.`),
    },
    committed() {
      for (const [name, loaded] of proposed) parts.cache.set(name, loaded);
      const revision = parts.revision + 1;
      return State.of({ ...after.parts, revision, snapshot, timestamp: timestamp.signed, proposed: undefined });
    },
  };
}
