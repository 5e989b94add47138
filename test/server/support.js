import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { chownSync, existsSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { TufguardError } from '../../dist/base/errors.js';
import { FolderStorage } from '../../dist/publisher/storage/on-disk.js';
import { Publisher } from '../../dist/publisher/index.js';
import { createToken } from '../../dist/server/tokens.js';
import { tufKeyOf } from '../../dist/signing/public-key.js';
import { TufClient } from '../../dist/tuf/client.js';
import { hashedPath, matches } from '../../dist/tuf/hashes.js';
import { CLI, isolatedEnv, needs, tempDir, tufguard, writeFiles } from '../support/process.js';
import { tarball } from '../support/tarball.js';

export const PASSPHRASE = 'test only';
export const passphrase = () => PASSPHRASE;
export const pack = (name, version = '1.0.0', text = version) =>
  tarball({ name, version }, { 'index.js': `module.exports = '${text}';` });

/** Adds a key to a folder. Its file has few rounds, since unlocking a real one is slow on purpose. */
export function quickKey(dir, role) {
  const { privateKey } = generateKeyPairSync('ed25519');
  const { key, keyid } = tufKeyOf(privateKey, role);
  const pem = privateKey.export({ type: 'pkcs8', format: 'pem', cipher: 'aes-256-cbc', passphrase: PASSPHRASE });
  const base = `keys/${role}-${keyid.slice(0, 16)}`;
  writeFiles(dir, { [`${base}.pem`]: pem, [`${base}.json`]: { version: 1, role, key, holder: { kind: 'file' } } });
  return { key, keyid };
}

export async function repository(options = {}) {
  const dir = tempDir('repo');
  for (const role of ['root', 'targets', 'snapshot', 'timestamp']) quickKey(dir, role);
  const publisher = await Publisher.init(dir, { passphrase, ...options });
  const token = async (packages = ['*'], extra = {}) =>
    (await createToken(new FolderStorage(dir), { packages, seconds: 3600, subject: 'tester', ...extra })).token;
  return { dir, publisher, token, root: readFileSync((await publisher.status()).root) };
}

export function cli(args, env = {}) {
  const cwd = tempDir('cwd');
  return tufguard(args, { cwd, env: isolatedEnv(cwd, { TUFGUARD_PASSPHRASE: PASSPHRASE, ...env }) });
}

/** Runs `tufguard serve` with these settings on a free port, until `stop` or the end of this process. */
export async function serve(settings, env = {}) {
  const cwd = writeFiles(tempDir('server'), { 'server.json': { listen: '127.0.0.1:0', ...settings } });
  const child = spawn(process.execPath, [CLI, 'serve', '--config', 'server.json'], {
    cwd,
    env: isolatedEnv(cwd, { TUFGUARD_PASSPHRASE: PASSPHRASE, ...env }),
  });
  process.setMaxListeners(0).once('exit', () => child.kill('SIGKILL'));
  const server = { config: join(cwd, 'server.json'), child, logs: [], stderr: '', exited: once(child, 'close') };
  child.stderr.on('data', (text) => (server.stderr += text));
  server.url = await new Promise((resolve, reject) => {
    createInterface({ input: child.stdout }).on('line', (line) => {
      const entry = JSON.parse(line);
      server.logs.push(entry);
      if (entry.event === 'listening') resolve(entry.url);
    });
    server.exited.then(([code]) => reject(Object.assign(new Error(server.stderr), { code })));
  });
  server.stop = (signal = 'SIGTERM') => (child.kill(signal), server.exited);
  return server;
}

/** Resolves to `{ status, headers, bytes, json }`. */
export async function request(url, { token, body, headers, ...options } = {}) {
  const response = await fetch(url, {
    ...options,
    headers: { ...(token && { authorization: `Bearer ${token}` }), ...headers },
    body: typeof body === 'object' ? JSON.stringify(body) : body,
  });
  const bytes = Buffer.from(await response.arrayBuffer());
  const isJson = bytes.length > 0 && response.headers.get('content-type') === 'application/json';
  return { status: response.status, headers: response.headers, bytes, json: isJson ? JSON.parse(bytes) : undefined };
}

export function publishBody(name, version = '1.0.0', bytes = pack(name, version)) {
  const _attachments = { [`${name}-${version}.tgz`]: { data: bytes.toString('base64') } };
  return { name, 'dist-tags': { latest: version }, versions: { [version]: { name, version } }, _attachments };
}

/** The request that `npm publish` makes. */
export const publish = (url, token, name, version, bytes) =>
  request(url + name.replace('/', '%2f'), { method: 'PUT', token, body: publishBody(name, version, bytes) });

/** A verifying client. It remembers what it has seen, so a repository that goes backwards fails it. */
export function follower(root, token) {
  const stored = new Map();
  const store = {
    read: (role, version = '') => [stored.get(role + version) ?? []].flat(),
    write: (role, version, bytes) => stored.set(role === 'root' ? role + version : role, bytes),
    forget: (role) => stored.delete(role),
  };
  return async (url) => {
    const get = async (path) => {
      const { status, bytes } = await request(url + path, { token });
      if (status !== 200) throw new TufguardError(status === 404 ? 'NOT_FOUND' : 'HTTP_STATUS', `${path}: ${status}`);
      return bytes;
    };
    const client = new TufClient({ root, store, source: { url, fetch: (file) => get(`-/tuf/${file}`) } });
    const state = await client.refresh();
    const read = async (path) => {
      const target = await client.find(path);
      if (!target) return undefined;
      const bytes = await get(path.endsWith('.tgz') ? path : `-/tuf/targets/${hashedPath(path, target.hashes)}`);
      assert.ok(matches(bytes, target), `${path} has the signed bytes`);
      return bytes;
    };
    return {
      state,
      client,
      archive: (name, version = '1.0.0') => read(`${name}/-/${name.split('/').at(-1)}-${version}.tgz`),
      index: async (name) => JSON.parse((await read(`${name}/index.json`)) ?? 'null'),
    };
  };
}

/** A check that throws is tried again too, since what it reads may change under it. */
export async function until(check) {
  let failure = '';
  const holds = () =>
    Promise.resolve()
      .then(check)
      .catch((error) => void (failure = error.stack));
  for (const deadline = Date.now() + 60_000; !(await holds()); await sleep(100)) {
    assert.ok(Date.now() < deadline, `${check} never came true\n${failure}`);
  }
}

export async function freePort() {
  const probe = createServer();
  await once(probe.listen(0, '127.0.0.1'), 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  return port;
}

const INSTALLED = '/usr/lib/postgresql';
const BIN = existsSync(INSTALLED) && join(INSTALLED, readdirSync(INSTALLED).at(-1), 'bin');
export const needsPostgres = needs('postgresql', BIN && existsSync(join(BIN, 'initdb')));

/** A private cluster. PostgreSQL does not run as root, so root runs it as the user that its package made. */
export async function postgres() {
  const id = (flag) => Number(execFileSync('id', [flag, 'postgres']));
  const user = process.getuid() === 0 ? { uid: id('-u'), gid: id('-g') } : {};
  const cwd = mkdtempSync(join(tmpdir(), 'tufguard-postgres-'));
  if (user.uid) chownSync(cwd, user.uid, user.gid);
  const tool = (name, ...args) =>
    execFileSync(join(BIN, name), ['-D', 'data', ...args], { cwd, ...user, stdio: 'pipe' });
  tool('initdb', '--no-sync', '--auth=trust', '--username=tufguard', '--encoding=UTF8', '--locale=C');
  const port = await freePort();
  const urlOf = (name) => `postgres://tufguard:hunter2@127.0.0.1:${port}/${name}`;
  let databases = 0;
  const cluster = {
    start: () => tool('pg_ctl', '-l', 'log', '-o', `-p ${port} -h 127.0.0.1 -k ${cwd}`, 'start'),
    stop: () => existsSync(join(cwd, 'data/postmaster.pid')) && tool('pg_ctl', '-m', 'immediate', 'stop'),
    async query(url, text) {
      const client = new pg.Client(url);
      await client.connect();
      return (await client.query(text).finally(() => client.end())).rows;
    },
    /** The URL of a new, empty database. */
    async create() {
      await cluster.query(urlOf('postgres'), `CREATE DATABASE db${++databases}`);
      return urlOf(`db${databases}`);
    },
  };
  process.once('exit', () => {
    cluster.stop();
    rmSync(cwd, { recursive: true, force: true });
  });
  cluster.start();
  return cluster;
}
