/** Brings a bucket up to date with public/, in an order in which a client sees the old state or the new one. */
import { createHash } from 'node:crypto';
import { dict } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { inParallel } from '../../base/parallel.js';
import { parseMetadata } from '../../tuf/parse.js';
import { digestOfChunks } from '../asked/content.js';
import { tombstonePath } from '../asked/refusals.js';
import { hostingOf } from '../ecosystems/hosting.js';
import type { SigningRepository } from '../signing/repository.js';
import { type Bucket, type Listed, uploadOf } from '../storage/bucket.js';
import { metadataPath, type State } from '../storage/published-state.js';
import { PUBLIC, type Storage } from '../storage/storage.js';

const AT_ONCE = 8;

export interface Uploaded {
  readonly url: string;
  readonly sent: number;
  readonly deleted: number;
}

const keyOf = (state: State, role: string, version: number): string =>
  metadataPath(state.ecosystem, role, version).slice(PUBLIC.length);

/** Refuses to write over another repository, or over a newer state of this one. */
async function checkBucket(bucket: Bucket, state: State, present: ReadonlyMap<string, Listed>): Promise<void> {
  const read = async (key: string): Promise<Buffer | undefined> => (present.has(key) ? bucket.read(key) : undefined);
  const root = await read(keyOf(state, 'root', 1));
  if (root && uploadOf(root).sha256 !== state.settings.root) {
    const hint = 'Nothing was uploaded. Give each repository a folder of its own.';
    throw new TufguardError('PIN_MISMATCH', `${bucket.url} holds another repository.`, { hint });
  }
  const timestamp = await read(keyOf(state, 'timestamp', 0));
  const version = timestamp
    ? parseMetadata('timestamp', timestamp, `The timestamp in ${bucket.url}`).signed.version
    : 0;
  if (version > (state.parts.timestamp?.version ?? 0)) {
    throw new TufguardError('ROLLBACK', `${bucket.url} has timestamp ${version}, which is newer than this copy's.`, {
      hint: 'Nothing was uploaded. If this copy came from a backup, follow "Backups" in docs/operations.md.',
    });
  }
}

/** Only what the repository once had is deleted, whatever else is kept beside it. */
async function wasOurs({ ecosystem, parts }: State, key: string, packages: ReadonlySet<string>): Promise<boolean> {
  if (key.startsWith(ecosystem.metadataPath)) return hostingOf(ecosystem, key).step === 'content';
  if (ecosystem.plainIndex ? packages.has(key.replace(/\/index\.json$/, '')) : ecosystem.kindOf(key) === 'index')
    return true;
  // A stored name may end in a part of its hash.
  const target = ecosystem.kindOf(key) === 'archive' ? key : /^dists\/(.+)-[0-9a-f]{16}\.zip$/.exec(key)?.[1];
  const record = target === undefined ? undefined : await parts.storage.read(tombstonePath(target));
  return record !== undefined && dict(JSON.parse(record.toString())).target === target;
}

async function uploadState(storage: Storage, state: State, bucket: Bucket): Promise<Omit<Uploaded, 'url'>> {
  const { ecosystem } = state;
  const timestampKey = keyOf(state, 'timestamp', 0);
  // Read before the listing, which therefore has all that this timestamp leads to.
  const timestamp = await storage.read(PUBLIC + timestampKey);
  const paths = (await storage.list(PUBLIC)).map((path) => path.slice(PUBLIC.length));
  const present = await bucket.list();
  await checkBucket(bucket, state, present);
  const wanted = new Set<string>();
  const counts = { sent: 0, deleted: 0 };

  const send = async (path: string, key = path): Promise<void> => {
    wanted.add(key);
    const { type, immutable } = hostingOf(ecosystem, path);
    const there = present.get(key);
    const file = await storage.open(PUBLIC + path);
    if (!file) return;
    const bytes = path === timestampKey ? timestamp : undefined;
    const chunks = (): AsyncIterable<Uint8Array> | Uint8Array[] => (bytes ? [bytes] : file.chunks());
    const length = bytes?.length ?? file.length;
    if (there?.length === length) {
      // A restored backup may use a version's number again, so metadata is compared, and archives are not read.
      if (immutable && !path.endsWith('.json')) return;
      const md5 = createHash('md5');
      for await (const chunk of chunks()) md5.update(chunk);
      if (md5.digest('hex') === there.etag) return;
    }
    const headers = { 'content-type': type, 'cache-control': immutable ? 'max-age=31536000, immutable' : 'no-cache' };
    await bucket.put(key, { length, sha256: await digestOfChunks(chunks()), chunks }, headers);
    counts.sent++;
  };
  const inStep = (step: string): string[] => paths.filter((path) => hostingOf(ecosystem, path).step === step);

  // The first root marks the folder as this repository's.
  await send(keyOf(state, 'root', 1));
  await inParallel(inStep('content'), AT_ONCE, send);
  await inParallel(inStep('replaced'), AT_ONCE, send);
  await send(timestampKey);
  for (let version = 2; version <= state.parts.root.version; version++) await send(keyOf(state, 'root', version));
  await inParallel(inStep('unsigned'), AT_ONCE, async (path) => {
    await send(path);
    // Where managers ask for it. A bucket, unlike a disk, can hold both.
    await send(path, path.slice(0, path.lastIndexOf('/')));
  });
  // What is missing from the listing may be what a later commit needs.
  if ((await storage.revision()) !== state.parts.revision) return counts;
  // A plain index is told from a stranger's index.json by the signed one beside it.
  const signedIndex = /\/targets\/(.+)\/[0-9a-f]{64}\.index\.json$/;
  const packages = new Set([...present.keys()].flatMap((key) => signedIndex.exec(key)?.[1] ?? []));
  await inParallel(present.keys(), AT_ONCE, async (key) => {
    if (wanted.has(key) || !(await wasOurs(state, key, packages))) return;
    await bucket.delete(key);
    counts.deleted++;
  });
  return counts;
}

/** An upload that fails leaves a state that clients accept, and the next one completes it. */
export async function upload(repository: SigningRepository, bucket: Bucket): Promise<Uploaded> {
  const total = { url: bucket.url, sent: 0, deleted: 0 };
  // A publish during the upload is followed once or twice. A busy server would keep this going for ever.
  for (let round = 0; round < 3; round++) {
    const state = await repository.state();
    const { sent, deleted } = await uploadState(repository.storage, state, bucket);
    total.sent += sent;
    total.deleted += deleted;
    if ((await repository.storage.revision()) === state.parts.revision) break;
  }
  return total;
}
