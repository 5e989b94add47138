import { createHash } from 'node:crypto';
import { serve, TestRepository } from '../../dist/testing/index.js';
import { integrityOf, tarball } from './tarball.js';

export const archivePath = (name, version) => `${name}/-/${name.split('/').pop()}-${version}.tgz`;

/** As docs/publishing.md describes it. */
export function filesDigest(files) {
  const digest = (content) => createHash('sha256').update(content).digest('base64url');
  const paths = Object.keys(files).sort();
  if (paths.some((path) => path.startsWith('node_modules/'))) return false;
  return digest(JSON.stringify(paths.map((path) => [path, digest(files[path])])));
}

/** An npm registry on the simulator: live indexes for anyone, and signed ones for tufguard. */
export class Registry {
  repo = new TestRepository();
  #packages = new Map();

  static async start(t, options) {
    const registry = new Registry();
    registry.repo.publish();
    registry.host = await serve(registry.repo, options);
    registry.url = registry.host.url;
    t.after(() => registry.host.close());
    return registry;
  }

  /**
   * Adds a version and publishes. `signed: false` only puts it in the live index. `path` serves the archive at an
   * unusual URL alone. `files` go into the archive; `role` and `custom` go to its target. `listed` is the digest that
   * is signed for its files: by default the true one, and with `false` none.
   */
  add(manifest, { files = {}, signed = true, path, tag, role, custom, listed } = {}) {
    const { name, version } = manifest;
    const all = { 'index.js': `module.exports = 'honest ${name}@${version}';\n`, ...files };
    const bytes = tarball(manifest, all);
    listed ??= filesDigest({ 'package.json': JSON.stringify(manifest), ...all });
    if (!this.#packages.has(name)) {
      this.#packages.set(name, new Map());
      this.host.route(name, (request, response) => this.sendIndex(response, this.index(name)));
    }
    this.#packages.get(name).set(version, { manifest, bytes, signed, tag, path: path ?? archivePath(name, version) });
    if (path) this.host.route(archivePath(name, version), (request, response) => response.writeHead(404).end());
    if (path || !signed) this.host.route(path ?? archivePath(name, version), bytes);
    if (signed) {
      for (const signer of [role].flat())
        this.repo.addTarget(archivePath(name, version), bytes, {
          role: signer,
          custom,
          fields: listed && { 'x-files': listed },
        });
      this.#sign(name);
    }
    return bytes;
  }

  /** The live registry goes on serving it. With `keepInIndex`, only the archive's target is removed. */
  revoke(name, version, { keepInIndex = false } = {}) {
    this.repo.removeTarget(archivePath(name, version));
    if (!keepInIndex) this.#packages.get(name).get(version).signed = false;
    this.#sign(name);
  }

  bytes(name, version) {
    return this.#packages.get(name).get(version).bytes;
  }

  index(name, { signedOnly = false, base = this.url } = {}) {
    const index = {
      name,
      'dist-tags': {},
      versions: {},
      time: { created: '2020-01-01T00:00:00.000Z', modified: '2020-01-01T00:00:00.000Z' },
    };
    for (const [version, { manifest, bytes, signed, tag = 'latest', path }] of this.#packages.get(name)) {
      if (signedOnly && !signed) continue;
      const dist = {
        tarball: base + path,
        integrity: integrityOf(bytes),
        shasum: createHash('sha1').update(bytes).digest('hex'),
      };
      index.versions[version] = { ...manifest, ...(manifest.scripts?.postinstall && { hasInstallScript: true }), dist };
      index.time[version] = index.time.created;
      index['dist-tags'][tag] = version;
    }
    return index;
  }

  sendIndex(response, index) {
    response
      .writeHead(200, { 'content-type': 'application/json', 'cache-control': 'public, max-age=300' })
      .end(JSON.stringify(index));
  }

  /** Serves other bytes as a version, with a live index that vouches for them. Returns the way back. */
  replace(name, version, bytes) {
    const index = this.index(name);
    Object.assign(index.versions[version].dist, {
      integrity: integrityOf(bytes),
      shasum: createHash('sha1').update(bytes).digest('hex'),
    });
    const undo = [
      this.host.route(archivePath(name, version), bytes),
      this.host.route(name, (request, response) => this.sendIndex(response, index)),
    ];
    return () => undo.forEach((step) => step());
  }

  #sign(name) {
    this.repo.addTarget(
      `${name}/index.json`,
      JSON.stringify(this.index(name, { signedOnly: true, base: 'https://registry.invalid/' })),
    );
    this.repo.publish();
  }
}
