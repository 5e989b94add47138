import { type Dict, isDict } from '../base/data.js';
import { messageOf, TufguardError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { count } from '../base/terminal.js';
import { type Envelope, type RoleType, type SignedByType, TOP_LEVEL_ROLES } from './metadata.js';

/** Carries what is wrong up to `parseMetadata`, which knows the file. */
class ShapeError extends Error {}

function need(condition: boolean, problem: string): asserts condition {
  if (!condition) throw new ShapeError(problem);
}

function object(value: unknown, what: string): Dict {
  if (!isDict(value)) throw new ShapeError(`${what} is not an object`);
  return value;
}

const isInteger = (value: unknown, least: number): value is number =>
  Number.isSafeInteger(value) && (value as number) >= least;
const isStrings = (value: unknown): value is string[] =>
  Array.isArray(value) && value.every((item) => typeof item === 'string');

function isHashes(value: unknown): boolean {
  const digests = isDict(value) ? Object.values(value) : [];
  return digests.length > 0 && isStrings(digests);
}

/** The specification wants `Z` and whole seconds; real roots also have fractions and offsets. */
function isDate(value: unknown): boolean {
  if (typeof value !== 'string') return false;
  const day = /^(\d{4}-\d\d-\d\d)T\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)$/.exec(value)?.[1];
  // Date.parse alone would roll 30 February over into March.
  return day !== undefined && !Number.isNaN(Date.parse(value)) && new Date(day).toISOString().startsWith(day);
}

function checkKeys(keys: unknown): void {
  for (const value of Object.values(object(keys, '"keys"'))) {
    const key = object(value, 'a key');
    need(isStrings([key.keytype, key.scheme]) && isDict(key.keyval), 'a key lacks its keytype, scheme or keyval');
  }
}

function checkRoleKeys(value: unknown, what: string): Dict {
  const role = object(value, what);
  need(isStrings(role.keyids), `${what} has no list of key ids`);
  need(new Set(role.keyids).size === role.keyids.length, `${what} lists a key id twice`);
  need(isInteger(role.threshold, 1), `${what} has no threshold of 1 or more`);
  return role;
}

function checkMetaFile(value: unknown): void {
  const file = object(value, 'an entry of "meta"');
  need(isInteger(file.version, 1), 'an entry of "meta" has no version');
  need(file.length === undefined || isInteger(file.length, 0), 'an entry of "meta" has a bad length');
  need(file.hashes === undefined || isHashes(file.hashes), 'an entry of "meta" has bad hashes');
}

function checkDelegations({ keys, roles, succinct_roles }: Dict): void {
  checkKeys(keys);
  if (succinct_roles !== undefined) {
    need(roles === undefined, '"delegations" has both roles and succinct_roles');
    const bins = checkRoleKeys(succinct_roles, '"succinct_roles"');
    need(isInteger(bins.bit_length, 1) && bins.bit_length <= 32, '"bit_length" is not from 1 to 32');
    need(typeof bins.name_prefix === 'string' && bins.name_prefix.isWellFormed(), '"name_prefix" is not text');
    return;
  }
  need(Array.isArray(roles), '"delegations" has no list of roles');
  const taken = new Set<string>(TOP_LEVEL_ROLES);
  for (const value of roles) {
    const { name, terminating, paths, path_hash_prefixes } = checkRoleKeys(value, 'a delegated role');
    need(typeof name === 'string' && name !== '', 'a delegated role has no name');
    need(!taken.has(name), `the role name "${name}" is reserved or repeated`);
    taken.add(name);
    need(typeof terminating === 'boolean', `role "${name}" does not say whether it is terminating`);
    need(
      paths === undefined ? isStrings(path_hash_prefixes) : isStrings(paths) && path_hash_prefixes === undefined,
      `role "${name}" needs either paths or path_hash_prefixes`,
    );
  }
}

const CHECKS: Record<RoleType, (signed: Dict) => void> = {
  root({ keys, roles, consistent_snapshot }) {
    checkKeys(keys);
    for (const role of TOP_LEVEL_ROLES) checkRoleKeys(object(roles, '"roles"')[role], `role "${role}"`);
    need(['boolean', 'undefined'].includes(typeof consistent_snapshot), '"consistent_snapshot" is not true or false');
  },
  timestamp({ meta }) {
    checkMetaFile(object(meta, '"meta"')['snapshot.json']);
  },
  snapshot({ meta }) {
    Object.values(object(meta, '"meta"')).forEach(checkMetaFile);
  },
  targets({ targets, delegations }) {
    for (const file of Object.values(object(targets, '"targets"'))) {
      need(isDict(file) && isInteger(file.length, 0) && isHashes(file.hashes), 'a target lacks its length or hashes');
    }
    if (delegations !== undefined) checkDelegations(object(delegations, '"delegations"'));
  },
};

function checkSignatures(signatures: unknown): void {
  need(Array.isArray(signatures), '"signatures" is not a list');
  need(signatures.length <= LIMITS.signatures, `it has more than ${LIMITS.signatures} signatures`);
  const keyids = new Set<unknown>();
  for (const value of signatures) {
    const { keyid, sig } = object(value, 'a signature');
    need(isStrings([keyid, sig]), 'a signature lacks its keyid or sig');
    need(!keyids.has(keyid), 'two signatures have the same key id');
    keyids.add(keyid);
  }
}

const utf8 = new TextDecoder('utf-8', { fatal: true });
const [QUOTE, BACKSLASH, COMMA, LIST, END_LIST, OBJECT, END_OBJECT] = Buffer.from('"\\,[]{}');

/** Parsing takes up to 50 times a file's size in memory, and comes before any signature can be checked. */
function checkBulk(bytes: Uint8Array): void {
  let depth = 0;
  let values = 0;
  for (let i = 0; i < bytes.length; i++) {
    const byte = bytes[i];
    if (byte === QUOTE) {
      for (i++; i < bytes.length && bytes[i] !== QUOTE; i++) if (bytes[i] === BACKSLASH) i++;
    } else if (byte === END_LIST || byte === END_OBJECT) {
      depth--;
    } else if (byte === LIST || byte === OBJECT || byte === COMMA) {
      // The envelope is one level above what is signed.
      if (byte !== COMMA && ++depth > LIMITS.nesting + 1)
        need(false, `it has more than ${LIMITS.nesting} levels of nesting`);
      if (++values > LIMITS.jsonValues) need(false, `it has more than ${count(LIMITS.jsonValues, 'value')}`);
    }
  }
}

function parseJson(bytes: Uint8Array): unknown {
  // A small file can do no harm, and most are small.
  if (bytes.length > LIMITS.rootBytes) checkBulk(bytes);
  try {
    return JSON.parse(utf8.decode(bytes));
  } catch (error) {
    // The rest of the parser's message quotes the file.
    const place = / at position \d+/.exec(messageOf(error))?.[0] ?? '';
    throw new ShapeError(bytes.length === 0 ? 'it is empty' : `it is not JSON${place}`);
  }
}

/** Checks the shape of a role's file, and nothing about trust. Unknown fields stay, since they are signed too. */
export function parseMetadata<T extends RoleType>(
  type: T,
  bytes: Uint8Array,
  label: string,
): Envelope<SignedByType[T]> {
  try {
    const envelope = object(parseJson(bytes), 'the file');
    checkSignatures(envelope.signatures);
    const signed = object(envelope.signed, '"signed"');
    need(signed._type === type, `its _type is not "${type}"`);
    need(
      typeof signed.spec_version === 'string' && /^1\.\d+(\.\d+)?$/.test(signed.spec_version),
      'its spec_version is not 1.x',
    );
    need(isInteger(signed.version, 1), 'it has no version of 1 or more');
    need(isDate(signed.expires), '"expires" is not a date');
    CHECKS[type](signed);
    return envelope as unknown as Envelope<SignedByType[T]>;
  } catch (error) {
    if (!(error instanceof ShapeError)) throw error;
    throw new TufguardError('METADATA_INVALID', `${label} is not valid ${type} metadata: ${error.message}.`, {
      hint: "Check the URL or file. If it is right, tell the repository's owner.",
    });
  }
}
