/** What bun.lockb holds but Bun does not print. */
import { unreadableLock } from './lock.js';

const HEADER = '#!/usr/bin/env bun\nbun-lockfile-format-v0\n';
/** The table of packages is described after the format, a digest and the file's size. */
const TABLE_AT = HEADER.length + 4 + 32 + 8;
/** By format, the bytes of a package's source. Its first byte says what kind it is. */
const SOURCE_BYTES: Record<number, number | undefined> = { 2: 64, 3: 72 };
const FROM_REGISTRY = 2;
/** Six strings and a flag. */
const SCRIPTS_BYTES = 49;
/** The columns ahead of the source, and those between it and the scripts. */
const [BYTES_BEFORE, BYTES_BETWEEN] = [16, 124];

/** Bun runs the scripts that it finds here in place of a package's own, though it never writes any for a registry's. */
export function refuseLockedScripts(bytes: Buffer): void {
  const isKnown = bytes.length > TABLE_AT + 40 && bytes.toString('latin1', 0, HEADER.length) === HEADER;
  const sourceBytes = isKnown ? SOURCE_BYTES[bytes.readUInt32LE(HEADER.length)] : undefined;
  if (sourceBytes === undefined) throw unreadableLock('bun.lockb', 'its format is not 2 or 3');
  const field = (i: number): number => Number(bytes.readBigUInt64LE(TABLE_AT + 8 * i));
  const [count, columns, start] = [field(0), field(2), field(3)];
  // The earliest files have no column of scripts.
  if (columns === 7) return;
  const scriptsAt = start + count * (BYTES_BEFORE + sourceBytes + BYTES_BETWEEN);
  if (scriptsAt + count * SCRIPTS_BYTES > bytes.length) throw unreadableLock('bun.lockb', 'it is cut short');
  for (let i = 0; i < count; i++) {
    const scripts = bytes.subarray(scriptsAt + i * SCRIPTS_BYTES, scriptsAt + (i + 1) * SCRIPTS_BYTES - 1);
    if (bytes[start + count * BYTES_BEFORE + i * sourceBytes] === FROM_REGISTRY && scripts.some(Boolean))
      throw unreadableLock('bun.lockb', "it gives a registry's package an install script");
  }
}
