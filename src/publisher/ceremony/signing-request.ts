/** Signing by people whose keys are elsewhere: a request file goes round, and their signatures are merged. */
import { existsSync, readdirSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import * as v from 'valibot';
import { TufguardError, usage } from '../../base/errors.js';
import { writeAtomic } from '../../base/files.js';
import { sameJson } from '../../base/sorted-json.js';
import { readText } from '../../base/text.js';
import { canonicalJson } from '../../tuf/canonical.js';
import type { Envelope, Root, Signature, Targets } from '../../tuf/metadata.js';
import { parseMetadata } from '../../tuf/parse.js';
import { type Authority, validSigners } from '../../tuf/trust.js';
import type { Draft } from '../draft/draft.js';
import { isOurLayout, ownerOf } from '../roles/layout.js';
import type { Signers } from '../signing/signers.js';
import { writeDurably } from '../storage/on-disk.js';
import type { State } from '../storage/published-state.js';
import { parseStored, storedJson } from '../storage/stored-json.js';
import { baseOf, type Submission } from './submission.js';

export interface RequestedRole extends Envelope<Root | Targets> {
  readonly name: string;
  /** Whose signatures it needs. This only guides signers: publishing goes by the repository's own metadata. */
  readonly authorities: readonly Authority[];
  readonly former?: Authority;
}

export interface SigningRequest {
  /** The staged batches that it stands for. */
  readonly staged: readonly string[];
  readonly base: Record<string, number>;
  readonly roles: readonly RequestedRole[];
  /** What the roles replace, by the exporter's word, for a signer who has no copy of the repository. */
  readonly previous: Record<string, Root | Targets>;
}

export interface SignatureCount {
  readonly role: string;
  readonly signed: number;
  readonly threshold: number;
}

const key = v.looseObject({ keytype: v.string(), scheme: v.string(), keyval: v.looseObject({}) });
const authority = v.object({
  name: v.string(),
  keyids: v.array(v.string()),
  threshold: v.number(),
  keys: v.record(v.string(), key),
});
const schema = v.object({
  staged: v.array(v.string()),
  base: v.record(v.string(), v.number()),
  roles: v.array(v.looseObject({ name: v.string(), authorities: v.array(authority), former: v.optional(authority) })),
  previous: v.record(v.string(), v.unknown()),
});

/** New archives and indexes lie beside the request. Signers do not need them. */
const filesBeside = (file: string): string => `${file}.files`;

export function readRequest(file: string): SigningRequest {
  const text = readText(file);
  if (text === undefined) throw usage(`${file} does not exist.`, 'Make it with "tufguard repo publish --export".');
  const request = parseStored<SigningRequest>(text, file);
  if (!v.is(schema, request as unknown)) {
    throw new TufguardError('FILE_INVALID', `${file} is not a signing request.`, { hint: 'Export it again.' });
  }
  const previous = Object.entries(request.previous).map(([name, signed]) => ({ name, signed, signatures: [] }));
  for (const { name, signed, signatures } of [...request.roles, ...previous]) {
    const bytes = Buffer.from(JSON.stringify({ signed, signatures }));
    parseMetadata(name === 'root' ? 'root' : 'targets', bytes, `${name} in ${file}`);
    if (signed._type === 'targets' && !isOurLayout(name, signed.delegations)) {
      const message = `Role "${name}" in ${file} has delegations that cannot be shown for review.`;
      throw new TufguardError('FILE_INVALID', message, { hint: 'Do not sign it. Have it exported again.' });
    }
  }
  return request;
}

/** The published files that new ones of these names replace. */
export async function previousFiles(state: State, names: readonly string[]): Promise<SigningRequest['previous']> {
  const previous: SigningRequest['previous'] = {};
  const inUse = new Set(state.roles().flatMap((role) => state.filesOf(role)));
  for (const name of Object.keys(baseOf(state, names))) {
    const role = state.role(ownerOf(name));
    const signed = name === 'root' ? state.parts.root : role && inUse.has(name) && (await state.file(role, name));
    if (signed) previous[name] = signed;
  }
  return previous;
}

export async function exportRequest(file: string, draft: Draft, staged: readonly string[]): Promise<SigningRequest> {
  const unsigned = await draft.unsigned();
  if (unsigned.length === 0) throw usage('No staged change needs a root or targets key.', 'Stage one first.');
  const names = unsigned.map(({ name }) => name);
  const request = {
    staged,
    base: baseOf(draft.state, names),
    roles: unsigned.map((role) => ({ ...role, signatures: [] }) as RequestedRole),
    previous: await previousFiles(draft.state, names),
  };
  for (const [sha256, content] of draft.newContents()) {
    await mkdir(filesBeside(file), { recursive: true });
    await writeDurably(join(filesBeside(file), sha256), content);
  }
  writeAtomic(file, storedJson(request));
  return request;
}

/** How far each named role is from each of its thresholds. Of a role's files, the one with the fewest counts. */
export function signatureCounts({ roles }: SigningRequest): SignatureCount[] {
  const counts = new Map<string, SignatureCount>();
  for (const file of roles) {
    for (const [i, authority] of file.authorities.entries()) {
      const role = ownerOf(file.name) + (file.authorities.length > 1 ? [' (present keys)', ' (new keys)'][i] : '');
      const signed = Math.min(validSigners(file, authority).length, counts.get(role)?.signed ?? Infinity);
      counts.set(role, { role, signed, threshold: authority.threshold });
    }
  }
  return [...counts.values()];
}

/** Adds a signature by each key at hand, and rewrites the file. */
export async function signRequest(file: string, request: SigningRequest, signers: Signers): Promise<SigningRequest> {
  const roles: RequestedRole[] = [];
  let used = false;
  for (const role of request.roles) {
    const signatures = new Map(role.signatures.map((signature) => [signature.keyid, signature]));
    const held = [...role.authorities, role.former ?? []].flat().flatMap((authority) => signers.of(authority));
    for (const signer of new Set(held)) {
      signatures.set(signer.keyid, { keyid: signer.keyid, sig: await signer.sign(canonicalJson(role.signed)) });
      used = true;
    }
    roles.push({ ...role, signatures: [...signatures.values()] });
  }
  if (!used) {
    throw new TufguardError('KEY_MISSING', `None of the keys that can sign ${file} is here.`, {
      hint: 'Check --repo: its keys/ folder should hold your key. "tufguard key list" shows what it has.',
    });
  }
  writeAtomic(file, storedJson({ ...request, roles }));
  return { ...request, roles };
}

/** Copies of one request, each with some signatures, as one submission. */
export function mergeRequests(files: readonly string[]): Submission & Pick<SigningRequest, 'staged'> {
  const requests = files.map(readRequest);
  const [first] = requests;
  const content = (request: SigningRequest): unknown => request.roles.map(({ name, signed }) => [name, signed]);
  if (!first || requests.some((request) => !sameJson(content(request), content(first)))) {
    throw usage('These files are not copies of one signing request.', 'Export once, and give each holder that file.');
  }
  const roles = first.roles.map(({ name, signed, authorities, former }, i) => {
    const all = requests.flatMap((request) => request.roles[i]?.signatures ?? []);
    // A bad signature in one copy must not displace the same key's good one in another.
    const isGood = (signature: Signature): boolean =>
      [...authorities, former ?? []]
        .flat()
        .some((by) => validSigners({ signed, signatures: [signature] }, by).length > 0);
    const signatures = [...new Map(all.filter(isGood).map((signature) => [signature.keyid, signature])).values()];
    return [name, JSON.stringify({ signatures, signed })] as const;
  });
  const contents = new Map(
    files
      .map(filesBeside)
      .filter((dir) => existsSync(dir))
      .flatMap((dir) => readdirSync(dir).map((sha256) => [sha256, { file: join(dir, sha256) }] as const)),
  );
  return { roles: Object.fromEntries(roles), base: first.base, staged: first.staged, contents };
}
