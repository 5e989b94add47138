/**
 * Tokens that a repository issues. Each is signed by a key of its own, of which only the public half is kept, so
 * neither a server nor a copy of its storage holds anything that a token can be made from.
 */
import { randomBytes } from 'node:crypto';
import { exportJWK, generateKeyPair, type JWK, SignJWT } from 'jose';
import { TufguardError } from '../base/errors.js';
import type { Storage, StorageReader, Write } from '../publisher/storage/storage.js';
import { parseStored, storedJson } from '../publisher/storage/stored-json.js';

export const TOKENS = 'tokens/';
export const OWN_ISSUER = 'tufguard';

export interface TokenRecord {
  readonly id: string;
  readonly subject: string;
  /** What it may write. With none, it can only read. */
  readonly packages: readonly string[];
  readonly created: string;
  readonly expires: string;
  readonly revoked?: string;
  readonly key: JWK;
}

const writeOf = (record: TokenRecord): Write => ({
  path: `${TOKENS}${record.id}.json`,
  content: storedJson({ ...record }),
});

async function save(storage: Storage, writes: readonly Write[]): Promise<void> {
  const commit = async (): Promise<void> => {
    while (!(await storage.commit(await storage.revision(), [writes])));
  };
  await (storage.exclusive ? storage.exclusive(commit) : commit());
}

export async function createToken(
  storage: Storage,
  { subject, packages, seconds }: { subject?: string; packages: readonly string[]; seconds: number },
): Promise<{ token: string; record: TokenRecord }> {
  const { privateKey, publicKey } = await generateKeyPair('EdDSA');
  const id = randomBytes(8).toString('hex');
  const iat = Math.floor(Date.now() / 1000);
  const claims = { iss: OWN_ISSUER, sub: subject ?? `token-${id}`, jti: id, iat, exp: iat + seconds, packages };
  const token = await new SignJWT(claims).setProtectedHeader({ alg: 'EdDSA', typ: 'JWT' }).sign(privateKey);
  const [created = '', expires = ''] = [iat, claims.exp].map((time) => new Date(time * 1000).toISOString());
  const record = { id, subject: claims.sub, packages, created, expires, key: await exportJWK(publicKey) };
  await save(storage, [writeOf(record)]);
  return { token, record };
}

export async function readToken(storage: StorageReader, id: string): Promise<TokenRecord | undefined> {
  const path = `${TOKENS}${id}.json`;
  const bytes = /^[0-9a-f]{16}$/.test(id) ? await storage.read(path) : undefined;
  return bytes && parseStored<TokenRecord>(bytes.toString(), path);
}

export async function listTokens(storage: Storage): Promise<TokenRecord[]> {
  const ids = (await storage.list(TOKENS)).map((path) => path.slice(TOKENS.length, -'.json'.length));
  const records = await Promise.all(ids.map((id) => readToken(storage, id)));
  return records.flatMap((record) => record ?? []).sort((a, b) => a.created.localeCompare(b.created));
}

/** The record stays, so that the history can still tell whose token it was. */
export async function revokeToken(storage: Storage, id: string): Promise<TokenRecord> {
  const found = await readToken(storage, id);
  if (!found) {
    throw new TufguardError('TOKEN_UNKNOWN', 'No token has this id.', { hint: 'See "tufguard token list".' });
  }
  const record = { ...found, revoked: found.revoked ?? new Date().toISOString() };
  await save(storage, [writeOf(record)]);
  return record;
}

/** Each token that is not revoked yet, as revoked now. Nothing is stored. */
export async function revokedTokens(storage: Storage): Promise<{ records: TokenRecord[]; writes: Write[] }> {
  const revoked = new Date().toISOString();
  const records = (await listTokens(storage)).flatMap((record) => (record.revoked ? [] : { ...record, revoked }));
  return { records, writes: records.map(writeOf) };
}

export async function revokeAllTokens(storage: Storage): Promise<TokenRecord[]> {
  const { records, writes } = await revokedTokens(storage);
  if (writes.length > 0) await save(storage, writes);
  return records;
}
