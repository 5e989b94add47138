// Stand-ins for the public npm registry and for Sigstore's TUF repository, which holds its keys.
import { createHash, generateKeyPairSync, sign } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { KEYS_TARGET } from '../../dist/guard/npm/signatures/keys.js';
import { protectWithSignatures } from '../../dist/tasks/protect-signatures.js';
import { serve, TestRepository } from '../../dist/testing/index.js';
import { succeeded, tempDir } from './process.js';
import { archivePath } from './registry.js';
import { integrityOf, tarball } from './tarball.js';
import { World } from './world.js';

export const LONG_AGO = '2020-01-01T00:00:00.000Z';
export const hoursAgo = (hours) => new Date(Date.now() - hours * 3_600_000).toISOString();

export function npmKey({ end, usage = 'npm:signatures' } = {}) {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const rawBytes = publicKey.export({ type: 'spki', format: 'der' }).toString('base64');
  const keyId = `SHA256:${createHash('sha256').update(rawBytes).digest('base64').slice(0, -1)}`;
  return {
    listing: {
      keyId,
      keyUsage: usage,
      publicKey: { rawBytes, keyDetails: 'PKIX_ECDSA_P256_SHA_256', validFor: { start: LONG_AGO, end } },
    },
    sign: (id, integrity) => ({
      keyid: keyId,
      sig: sign('sha256', Buffer.from(`${id}:${integrity}`), privateKey).toString('base64'),
    }),
  };
}

export class NpmRegistry {
  key = npmKey();
  repo = new TestRepository();
  /** Changes each document on its way out, as a mirror might. It gets a version's entry and the kind of document. */
  edit = () => {};
  #packages = new Map();

  static async start(t) {
    const registry = new NpmRegistry();
    registry.repo.delegate('npm', { paths: [KEYS_TARGET], terminating: true });
    registry.listKeys(registry.key);
    [registry.host, registry.sigstore] = await Promise.all([serve(), serve(registry.repo)]);
    registry.url = registry.host.url;
    registry.host.route(/^[^-]/, (request, response, next) => registry.#answer(request, response, next));
    registry.rootFile = join(tempDir('root'), 'root.json');
    writeFileSync(registry.rootFile, registry.repo.root());
    t.after(() => Promise.all([registry.host.close(), registry.sigstore.close()]));
    return registry;
  }

  listKeys(...keys) {
    this.repo
      .addTarget(KEYS_TARGET, JSON.stringify({ keys: keys.map(({ listing }) => listing) }), { role: 'npm' })
      .publish();
  }

  /** Publishes a version. `listed` is what the index says besides the manifest; `key: null` leaves it unsigned. */
  add(manifest, { files = {}, bytes, key = this.key, time = LONG_AGO, tag = 'latest', listed } = {}) {
    const { name, version } = manifest;
    bytes ??= tarball(manifest, { 'index.js': `module.exports = 'honest ${name}@${version}';\n`, ...files });
    const integrity = integrityOf(bytes);
    const dist = {
      tarball: this.url + archivePath(name, version),
      integrity,
      shasum: createHash('sha1').update(bytes).digest('hex'),
      ...(key && { signatures: [key.sign(`${name}@${version}`, integrity)] }),
    };
    if (!this.#packages.has(name)) this.#packages.set(name, new Map());
    this.#packages.get(name).set(version, { entry: { ...manifest, ...listed, dist }, bytes, time, tag });
    return bytes;
  }

  takeDown(name, version) {
    this.#packages.get(name).delete(version);
  }

  release(name, version) {
    return this.#packages.get(name)?.get(version);
  }

  bytes(name, version) {
    return this.release(name, version).bytes;
  }

  /** Serves other bytes as a version, with an index that lists their digest. Returns the way back. */
  replace(name, version, bytes, dist = {}) {
    const release = this.release(name, version);
    const before = { ...release };
    const digests = { integrity: integrityOf(bytes), shasum: createHash('sha1').update(bytes).digest('hex') };
    Object.assign(release, {
      bytes,
      entry: { ...release.entry, dist: { ...release.entry.dist, ...digests, ...dist } },
    });
    return () => Object.assign(release, before);
  }

  /** What tufguard asked for since the last call, as `kind name`. */
  asked() {
    const ours = this.host.requests.splice(0).filter(({ headers }) => headers['user-agent'] === 'tufguard');
    return ours.map(({ path, headers }) => `${kindOf(path, headers)} ${path}`).sort();
  }

  /** Protects an app of test/support/world.js. With flags, that goes through the command line. */
  async protect(app, ...flags) {
    const options = { root: this.rootFile, metadataUrl: this.sigstore.metadataUrl, manager: app.manager.name };
    const given = ['--root', options.root, '--metadata-url', options.metadataUrl, '--manager', options.manager];
    app.isProtected = true;
    if (flags.length > 0) return succeeded(await app.tufguard(['protect', ...given, ...flags]));
    const { TUFGUARD_CACHE_DIR } = process.env;
    process.env.TUFGUARD_CACHE_DIR = TUFGUARD_CACHE_DIR ?? tempDir('cache');
    return protectWithSignatures(app.dir, this.url, options);
  }

  #answer(request, response, next) {
    const path = decodeURIComponent(request.url.slice(1));
    const [, name, rest] = /^((?:@[^/]+\/)?[^/]+)\/?(.*)$/.exec(path);
    const releases = [...(this.#packages.get(name)?.values() ?? [])];
    const kind = kindOf(path, request.headers);
    const entryOf = ({ entry }) => {
      const { scripts, ...abbreviated } = structuredClone(entry);
      const sent =
        kind === 'abbreviated'
          ? { ...abbreviated, ...(scripts?.postinstall && { hasInstallScript: true }) }
          : structuredClone(entry);
      this.edit(sent, kind);
      return sent;
    };
    const send = (json) => response.writeHead(200, { 'content-type': 'application/json' }).end(JSON.stringify(json));
    if (kind === 'archive') {
      const release = releases.find(({ entry }) => path.endsWith(`-${entry.version}.tgz`));
      return release ? response.end(release.bytes) : next();
    }
    if (kind === 'version') return this.release(name, rest) ? send(entryOf(this.release(name, rest))) : next();
    if (releases.length === 0) return next();
    const byVersion = (value) => Object.fromEntries(releases.map((release) => [release.entry.version, value(release)]));
    const modified = releases
      .map(({ time }) => time)
      .sort()
      .at(-1);
    const tags = Object.fromEntries(releases.map(({ tag, entry }) => [tag, entry.version]));
    const times = kind === 'abbreviated' ? { modified } : { time: { modified, ...byVersion(({ time }) => time) } };
    send({ name, 'dist-tags': tags, versions: byVersion(entryOf), ...times });
  }
}

function kindOf(path, { accept = '' }) {
  if (path.startsWith('-/')) return 'other';
  if (path.endsWith('.tgz')) return 'archive';
  if (/^(@[^/]+\/|(?!@))[^/]+\/./.test(path)) return 'version';
  return accept.includes('install-v1') ? 'abbreviated' : 'full';
}

/** The same packages and assertions as `World`, on a registry that only has npm's signatures. */
export class NpmWorld extends World {
  static async start(t, id) {
    const world = Object.assign(new NpmWorld(), { id, registry: await NpmRegistry.start(t) });
    world.addLeaf('1.0.0');
    world.registry.add({ name: 'top', version: '1.0.0', dependencies: { '@acme/leaf': '^1.0.0' } });
    return world;
  }

  async app(manifest, options) {
    const app = this.unprotectedApp(manifest, options);
    await this.registry.protect(app);
    return app;
  }
}
