import assert from 'node:assert/strict';
import { createHash, generateKeyPairSync, sign } from 'node:crypto';
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { TufguardError } from '../../dist/base/errors.js';
import { FolderStorage } from '../../dist/publisher/storage/on-disk.js';
import { Publisher } from '../../dist/publisher/index.js';
import { readRelease } from '../../dist/publisher/ecosystems/npm/tarball.js';
import { SigningRepository } from '../../dist/publisher/signing/repository.js';
import { TufClient } from '../../dist/tuf/client.js';
import { hashedPath, matches } from '../../dist/tuf/hashes.js';
import { isolatedEnv, tempDir, tufguard } from '../support/process.js';
import { tarball } from '../support/tarball.js';

export const DAY = 86_400_000;
export const passphrase = () => 'test only';
export const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');
export const pack = (name, version = '1.0.0', fields = {}, files = {}) => tarball({ name, version, ...fields }, files);
export const archiveOf = (name, version = '1.0.0') => `${name}/-/${name.split('/').at(-1)}-${version}.tgz`;
export const release = async (name, version, extra = {}) => ({
  ...(await readRelease(pack(name, version), name)),
  ...extra,
});
export const releases = (count, prefix = 'p') =>
  Promise.all(Array.from({ length: count }, (_, i) => release(prefix + i)));

export function saved(name, content) {
  const file = join(tempDir(), name);
  writeFileSync(file, content);
  return file;
}

let keyFolder;
/** A repository with encrypted key files. They are made once, since that is slow on purpose. */
export async function init(options = {}) {
  const dir = tempDir('repo');
  if (keyFolder) cpSync(keyFolder, join(dir, 'keys'), { recursive: true });
  const publisher = await Publisher.init(dir, { passphrase, ...options });
  if (!keyFolder) cpSync(join(dir, 'keys'), (keyFolder = tempDir('keys')), { recursive: true });
  return { dir, publisher };
}

/** Moves a role's keys to another folder, and returns that. */
export function moveKeys(dir, role, to = tempDir('holder')) {
  mkdirSync(join(to, 'keys'), { recursive: true });
  for (const name of readdirSync(join(dir, 'keys')).filter((file) => file.startsWith(`${role}-`))) {
    renameSync(join(dir, 'keys', name), join(to, 'keys', name));
  }
  return to;
}

/** Keys in memory, for tests that sign a great deal. */
export class MemoryKeys {
  held = new Map();

  make() {
    const { privateKey, publicKey } = generateKeyPairSync('ed25519');
    const point = publicKey.export({ format: 'der', type: 'spki' }).subarray(-32).toString('hex');
    this.held.set(point, privateKey);
    return { keytype: 'ed25519', scheme: 'ed25519', keyval: { public: point } };
  }

  only(...keys) {
    const some = new MemoryKeys();
    for (const { keyval } of keys) some.held.set(keyval.public, this.held.get(keyval.public));
    return some;
  }

  signer(keyid, key) {
    const privateKey = this.held.get(key.keyval.public);
    return privateKey && { keyid, key, sign: async (message) => sign(null, message, privateKey).toString('hex') };
  }
}

/** A repository in a folder, with keys in memory and a clock that the test moves. */
export async function create(options = {}) {
  const [dir, keys, clock] = [tempDir('repo'), new MemoryKeys(), { now: Date.now() }];
  const top = Object.fromEntries(['root', 'targets', 'snapshot', 'timestamp'].map((role) => [role, keys.make()]));
  const open = (source = keys, at = dir) =>
    new SigningRepository(new FolderStorage(at), source, () => new Date(clock.now));
  const repository = open();
  await repository.create(Object.fromEntries(Object.entries(top).map(([role, key]) => [role, [key]])), options);
  return { dir, keys, top, clock, open, repository, commit: (...changes) => commitAll(repository, changes.flat()) };
}

export async function commitAll(repository, changes) {
  const result = await repository.commit(changes);
  const failed = result.outcomes.find(({ ok }) => !ok);
  if (failed) throw failed.error;
  return result;
}

export const scope = (name) => [`${name}/*/index.json`, `${name}/*/-/*`];
export const delegation = (name, key, extra = {}) => ({
  type: 'delegate',
  name,
  addKeys: [key],
  addPaths: scope(`@${name}`),
  ...extra,
});

/** A client that remembers what it has seen, as one on a developer's machine does. */
export class Follower {
  constructor(dir, stored = new Map()) {
    this.dir = dir;
    this.stored = stored;
  }

  clone(dir = this.dir) {
    return new Follower(dir, new Map(this.stored));
  }

  async update(now = Date.now()) {
    const metadata = join(this.dir, 'public/-/tuf');
    const key = (role, version) => (role === 'root' ? `root ${version}` : role);
    const fetch = async (file) => {
      if (!existsSync(join(metadata, file))) throw new TufguardError('NOT_FOUND', `${file} is missing.`);
      return readFileSync(join(metadata, file));
    };
    const client = new TufClient({
      root: await fetch('1.root.json'),
      now: new Date(now),
      source: { url: '', fetch },
      store: {
        read: (role, version) => [this.stored.get(key(role, version)) ?? []].flat(),
        write: (role, version, bytes) => this.stored.set(key(role, version), bytes),
        forget: (role) => this.stored.delete(role),
      },
    });
    await client.refresh();
    /** The verified bytes of a target, or undefined if it is not signed. */
    const read = async (path) => {
      const target = await client.find(path);
      if (!target) return undefined;
      const stored = path.endsWith('.tgz')
        ? join(this.dir, 'public', path)
        : join(metadata, 'targets', hashedPath(path, target.hashes));
      const bytes = readFileSync(stored);
      assert.ok(matches(bytes, target), `${path} is stored with the signed bytes`);
      return bytes;
    };
    const index = async (name) => JSON.parse((await read(`${name}/index.json`)) ?? 'null');
    return { client, read, index, roleOf: async (path) => (await client.find(path))?.role };
  }
}

export const view = (dir, now) => new Follower(dir).update(now);

/** The digest of every file below a folder. */
export function contentsOf(dir) {
  const files = readdirSync(dir, { recursive: true }).filter((file) => statSync(join(dir, file)).isFile());
  return Object.fromEntries(files.sort().map((file) => [file, sha256(readFileSync(join(dir, file)))]));
}

export async function listen(t, handler) {
  const server = createServer(handler);
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  t.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}/`;
}

export function hostFolder(t, dir) {
  return listen(t, (request, response) => {
    const file = join(dir, join('/', decodeURIComponent(request.url)));
    if (statSync(file, { throwIfNoEntry: false })?.isFile()) response.end(readFileSync(file));
    else response.writeHead(404).end();
  });
}

/** Runs `tufguard repo <args> --repo <dir>`. */
export function repo(dir, args, env = {}) {
  const cwd = tempDir('cwd');
  return tufguard(['repo', ...args, '--repo', dir], {
    cwd,
    env: isolatedEnv(cwd, { TUFGUARD_PASSPHRASE: passphrase(), ...env }),
  });
}
