import { TufguardError } from '../../base/errors.js';
import { inParallel } from '../../base/parallel.js';
import { digestOfChunks } from '../../publisher/asked/content.js';
import type { Bucket } from '../../publisher/storage/bucket.js';
import { PUBLIC, type Write } from '../../publisher/storage/storage.js';
import { storedJson } from '../../publisher/storage/stored-json.js';
import type { Query } from './database.js';
import { belongsInBucket, BUCKET_FILE, type Pointer } from './large-files.js';
import { markBucket, type PostgresStorage } from './storage.js';

export const bucketRow = ({ url }: Bucket): Write => ({ path: BUCKET_FILE, content: storedJson({ url }) });

/**
 * Makes this the repository's bucket, and moves its archives there while it is being served. A row goes only once its
 * object was read back. Resolves to the number of files moved; after a failure, running it again does the rest.
 */
export async function moveToBucket(storage: PostgresStorage, bucket: Bucket): Promise<number> {
  const archives = async (): Promise<string[]> => (await storage.list(PUBLIC)).filter(belongsInBucket);
  // Between commits, and without one: no file changes its bytes.
  const betweenCommits = <T>(task: (query: Query) => Promise<T>): Promise<T> =>
    storage.database.transaction(async (query) => {
      await query('SELECT 1 FROM tufguard_repositories WHERE name = $1 FOR NO KEY UPDATE', [storage.name]);
      return task(query);
    });
  const lacking = (path: string, hint: string): TufguardError =>
    new TufguardError('CONTENT_MISSING', `${bucket.url} does not have the bytes of ${path}.`, { hint });

  await markBucket(bucket);
  const before = await storage.bucket();
  if (before && before.url !== bucket.url) {
    await inParallel(await archives(), 8, async (path) => {
      const pointer = (await storage.open(path))?.pointer;
      if (pointer?.in !== 'bucket' || (await bucket.length(pointer.sha256)) === pointer.length) return;
      throw lacking(path, `Nothing was changed. Copy the objects of ${before.url} there first.`);
    });
  }
  await betweenCommits((query) => storage.write(query, [bucketRow(bucket)]));

  let moved = 0;
  await inParallel(await archives(), 4, async (path) => {
    const file = await storage.open(path);
    if (!file || file.pointer?.in === 'bucket') return;
    const pointer: Pointer = { in: 'bucket', length: file.length, sha256: await digestOfChunks(file.chunks()) };
    await bucket.put(pointer.sha256, { ...pointer, chunks: () => file.chunks() });
    if ((await digestOfChunks(bucket.chunks(pointer.sha256, 0, file.length))) !== pointer.sha256) {
      throw lacking(path, 'It is still in the database. Check the host, and run this again.');
    }
    await betweenCommits(async (query) => {
      // It may have been revoked meanwhile.
      if ((await storage.on(query).open(path))?.tag !== file.tag) return;
      await storage.write(query, [{ path, content: undefined }], new Map([[path, pointer]]));
      moved++;
    });
  });
  return moved;
}
