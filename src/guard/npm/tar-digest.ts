import { createHash } from 'node:crypto';
import { pipeline } from 'node:stream/promises';
import { createGunzip } from 'node:zlib';
import { digestOf, strongestSri, toSri } from '../../tuf/hashes.js';
import type { SignedArchive } from '../signing.js';
import type { FetchGate, PackageId } from './fetch-gate.js';

/** The integrity of a signed archive's uncompressed tar, which pnpm 12 can lock in place of the archive's. */
export async function tarIntegrity(gate: FetchGate, id: PackageId, target: SignedArchive): Promise<string> {
  const { cache, level } = gate.guard;
  const file = `contents/${digestOf('sha256', strongestSri(target.hashes))}.tar`;
  const known = cache.read(file)?.toString();
  if (known?.length === 128) return toSri('sha512', known);
  const hash = createHash('sha512');
  await pipeline((await gate.archive(id)).stream(), createGunzip(), async (tar: AsyncIterable<Buffer>) => {
    for await (const chunk of tar) hash.update(chunk);
  });
  const digest = hash.digest('hex');
  // At level audit the gate also hands out archives that failed.
  if (level !== 'audit') cache.write(file, digest);
  return toSri('sha512', digest);
}
