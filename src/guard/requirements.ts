import { dict, isDict, own } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { globMatches } from '../base/glob.js';
import { decodeText } from '../base/text.js';
import type { Condition, Rule } from '../project/schema.js';
import type { Target } from '../tuf/client.js';
import type { Repository } from './repository.js';
import type { SignedFile } from './verified-file.js';

function valuesAt(document: unknown, path: string): unknown[] {
  let values = [document];
  for (const key of path.split('.')) {
    const containers = values.filter((value) => typeof value === 'object' && value !== null) as Record<
      string,
      unknown
    >[];
    values = containers.flatMap((container) => (key === '*' ? Object.values(container) : [own(container, key)]));
  }
  return values.filter((value) => value !== undefined);
}

/** Why the document fails the condition, if it does. Every value at the path must pass; a list counts as its items. */
function violation(document: unknown, condition: Condition): string | undefined {
  const { path, exists, equals, in: among, notIn, matches, notMatches, atLeast, atMost } = condition;
  const found = valuesAt(document, path);
  if (exists !== undefined && exists !== found.length > 0) return `${path} is ${exists ? 'missing' : 'present'}`;
  const values = found.flat();
  const needsValue = [equals, among, matches, atLeast, atMost].some((test) => test !== undefined);
  if (needsValue && values.length === 0) return `${path} is missing`;
  const passes = (value: unknown): boolean =>
    (equals === undefined || value === equals) &&
    (among === undefined || among.some((item) => item === value)) &&
    (matches === undefined || (typeof value === 'string' && globMatches(matches, value))) &&
    (atLeast === undefined || (typeof value === 'number' && value >= atLeast)) &&
    (atMost === undefined || (typeof value === 'number' && value <= atMost)) &&
    // An object may hide the banned value, so it does not pass a negative test.
    ((notIn === undefined && notMatches === undefined) || typeof value !== 'object' || value === null) &&
    !notIn?.some((item) => item === value) &&
    (notMatches === undefined || typeof value !== 'string' || !globMatches(notMatches, value));
  const bad = values.findIndex((value) => !passes(value));
  return bad < 0
    ? undefined
    : `${path} is ${isDict(values[bad]) ? 'an object' : JSON.stringify(values[bad]).slice(0, 200)}`;
}

function refusal(code: string, rule: Rule, message: string, details: string[] = []): TufguardError {
  return new TufguardError(code, message, {
    details: [...details, `The policy rule "${rule.pattern}" requires otherwise.`],
    hint: "Use another version, ask the package's publisher, or change the rule.",
  });
}

function checkConditions(
  document: unknown,
  conditions: readonly Condition[] | undefined,
  what: string,
  rule: Rule,
): void {
  for (const condition of conditions ?? []) {
    const reason = violation(document, condition);
    if (reason)
      throw refusal('CONDITION_FAILED', rule, `In ${what}, ${reason}.`, [`condition ${JSON.stringify(condition)}`]);
  }
}

/** A release's attestations by type. They are listed in its archive's target, so one signature binds both. */
export function attestationsOf(target: Target): Map<string, SignedFile> {
  const listed = Object.entries(dict(dict(target.custom).attestations)).flatMap(([type, value]) => {
    const { length, hashes } = dict(value);
    const { sha256 } = dict(hashes);
    const valid = Number.isSafeInteger(length) && typeof sha256 === 'string';
    return valid ? [[type, { length: length as number, hashes: { sha256 }, role: target.role }] as const] : [];
  });
  return new Map(listed);
}

/** A lockfile may match any one digest of `target`, so the other role must have signed each of them. */
function sameBytes(target: Target, other: Target): boolean {
  const agrees = ([name, hex]: [string, string]): boolean =>
    own(other.hashes, name)?.toLowerCase() === hex.toLowerCase();
  return target.length === other.length && Object.entries(target.hashes).every(agrees);
}

/** Every role that signed the same bytes as `target`, with the chain that leads to it. */
export async function signersOf(repository: Repository, target: Target): Promise<Target[]> {
  const all = await (await repository.client()).findAll(target.path);
  // A delegate may name a role of its own after one that a role above it defines. That one is an impostor.
  const isImpostor = ({ chain }: Target): boolean =>
    chain.some(({ authority }, depth) =>
      chain
        .slice(0, Math.max(depth - 1, 0))
        .some(({ signed }) => signed.delegations?.roles?.some(({ name }) => name === authority.name)),
    );
  return all.filter((other) => sameBytes(target, other) && !isImpostor(other));
}

/** Holds a signed archive against what a `verify` rule adds. */
export async function checkRequirements(repository: Repository, target: Target, rule: Rule): Promise<void> {
  if (rule.signedBy) {
    // A role that keeps its targets in hashed bins signs through them.
    const signers = (await signersOf(repository, target)).flatMap(({ role, chain }) => {
      const parent = chain.at(-2);
      const { succinct_roles, roles } = parent?.signed.delegations ?? {};
      const isBin = succinct_roles ?? roles?.find(({ name }) => name === role)?.path_hash_prefixes;
      return parent && isBin ? [role, parent.authority.name] : [role];
    });
    const missing = rule.signedBy.filter((role) => !signers.includes(role));
    if (missing.length > 0) {
      throw refusal('SIGNER_MISSING', rule, `These bytes are not signed by role "${missing.join('", "')}".`);
    }
  }
  checkConditions(target.custom, rule.custom, 'its custom metadata', rule);
  for (const { type, conditions } of rule.attestations ?? []) {
    const signed = attestationsOf(target).get(type);
    if (!signed) throw refusal('ATTESTATION_MISSING', rule, `It has no "${type}" attestation.`);
    const bytes = await repository.readAttestation(signed);
    if (!conditions?.length) continue;
    let document: unknown;
    try {
      document = JSON.parse(decodeText(bytes, type));
    } catch {
      throw refusal('CONDITION_FAILED', rule, `Its "${type}" attestation is not JSON.`);
    }
    checkConditions(document, conditions, `its "${type}" attestation`, rule);
  }
}
