import type { ServerResponse } from 'node:http';
import { pipeline, Readable } from 'node:stream';

/** How a host mishandles a file. docs/testing.md describes each. */
export type Fault = 'corrupt' | 'truncate' | 'lengthen' | 'stall' | 'reset' | 'endless';

const firstHalf = (bytes: Buffer): Buffer => bytes.subarray(0, bytes.length >> 1);

function* forever(first: Buffer): Generator<Buffer> {
  const spaces = Buffer.alloc(64 * 1024, ' ');
  for (yield first; ;) yield spaces;
}

export const FAULTS: Record<Fault, (response: ServerResponse, bytes: Buffer) => unknown> = {
  corrupt(response, bytes) {
    const changed = Buffer.from(bytes);
    changed[bytes.length >> 1] = (bytes[bytes.length >> 1] ?? 0) ^ 1;
    response.end(changed);
  },
  truncate: (response, bytes) => response.end(firstHalf(bytes)),
  lengthen: (response, bytes) => response.end(Buffer.concat([bytes, Buffer.from('more')])),
  stall: (response, bytes) => response.setHeader('content-length', bytes.length).write(firstHalf(bytes)),
  reset: (response, bytes) =>
    response.setHeader('content-length', bytes.length).write(firstHalf(bytes), () => response.destroy()),
  endless: (response, bytes) => pipeline(Readable.from(forever(bytes)), response, () => undefined),
};
