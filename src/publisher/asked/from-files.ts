import { existsSync, statSync } from 'node:fs';
import { basename } from 'node:path';
import type { Dict } from '../../base/data.js';
import { usage } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import type { Ecosystem } from '../ecosystems/contract.js';
import type { Change } from './changes.js';
import { type Blob, blobOf, type Content } from './content.js';

/** The path of a file, or its bytes. */
export type Input = string | Uint8Array;

export interface AddOptions {
  /** Adds the input as a plain file with this target path. A file that is no package gets its own name by default. */
  readonly as?: string;
  /** The role that signs. Adding the same bytes again under another role co-signs them. */
  readonly role?: string;
  /** Signed with the target, for policies to test. Numbers must be whole. */
  readonly custom?: Dict;
  /** Documents to sign with the target, by type. */
  readonly attestations?: Dict<Input>;
  /** The dist-tag to point at it. By default `latest` moves to it if it is the highest stable version. */
  readonly tag?: string;
}

function contentOf(input: Input): Content {
  if (typeof input !== 'string') return input;
  if (!existsSync(input)) throw usage(`${input} does not exist.`, 'Check the path.');
  return { file: input };
}

function plainBlob(input: Input, maxBytes: number): Promise<Blob> {
  const content = contentOf(input);
  if (typeof input !== 'string') return blobOf(content, maxBytes);
  if (!statSync(input).isFile()) throw usage(`${input} is not a file.`, 'Pack a folder first, as with "npm pack".');
  return blobOf(content, maxBytes, input);
}

async function plainFile(ecosystem: Ecosystem, input: Input, path: string): Promise<Change> {
  if (ecosystem.kindOf(path) !== 'file') {
    throw usage(`${path} is the path of a package's ${ecosystem.kindOf(path)}.`, 'Give the file another with --as.');
  }
  return { type: 'file', path, blob: await plainBlob(input, LIMITS.archiveBytes) };
}

/** The changes that add packages and plain files. */
export async function changesFor(
  ecosystem: Ecosystem,
  inputs: readonly Input[],
  options: AddOptions,
): Promise<Change[]> {
  const { as, role, custom, tag } = options;
  if (as !== undefined && inputs.length > 1) throw usage('Several files cannot have one path.', 'Add them one by one.');
  const attached: [string, Blob][] = [];
  for (const [type, input] of Object.entries(options.attestations ?? {})) {
    attached.push([type, await plainBlob(input, LIMITS.attestationBytes)]);
  }
  const changes: Change[][] = [];
  for (const input of inputs) {
    const label = typeof input === 'string' ? input : 'The package';
    const read = as === undefined ? await ecosystem.read(contentOf(input), label) : undefined;
    changes.push(read ?? [await plainFile(ecosystem, input, as ?? basename(label))]);
  }
  return changes.flat().map((change) => {
    if (!('blob' in change)) return change;
    if (change.type === 'file' && ecosystem.kindOf(change.path) === 'index') return { ...change, role };
    const tags = change.type === 'release' && tag !== undefined ? { tags: [tag] } : {};
    const merged = custom === undefined ? change.custom : change.custom ? { ...change.custom, ...custom } : custom;
    return { ...change, ...tags, role, custom: merged, attestations: Object.fromEntries(attached) };
  });
}
