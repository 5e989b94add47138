/** The hash that bun.lockb stores beside a name: the early wyhash that Zig once had, with seed 0. */
const KEYS = [0xa0761d6478bd642fn, 0xe7037ed1a0b428dbn, 0x8ebc6af09c88c6e3n, 0x589965cc75374cc3n] as const;
const FILLER = 0x1d8e4e27c47d124fn;

const fold = (a: bigint, b: bigint): bigint => BigInt.asUintN(64, (a * b) ^ ((a * b) >> 64n));

/** Up to eight bytes of the last block, which are read in runs of four, two and one, the first run highest. */
function lastWord(bytes: Buffer): bigint {
  let [word, at] = [0n, 0];
  for (const width of [4, 4, 2, 1]) {
    if (at + width > bytes.length) continue;
    word = (word << BigInt(8 * width)) | BigInt(bytes.readUIntLE(at, width));
    at += width;
  }
  return word;
}

export function bunHash(text: string): bigint {
  const bytes = Buffer.from(text);
  let state = 0n;
  for (let at = 0; at < bytes.length; at += 32) {
    const block = bytes.subarray(at, at + 32);
    const word = (i: 0 | 1 | 2 | 3): bigint => {
      const part = block.subarray(8 * i, 8 * i + 8);
      const value = block.length === 32 ? part.readBigUInt64LE() : part.length > 0 ? lastWord(part) : FILLER;
      return value ^ state ^ KEYS[i];
    };
    state = fold(word(0), word(1)) ^ (block.length > 16 ? fold(word(2), word(3)) : 0n);
  }
  return fold(state ^ BigInt(bytes.length), FILLER);
}
