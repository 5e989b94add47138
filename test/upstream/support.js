import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { renameSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { follower, repository, request, serve } from '../server/support.js';
import { tempDir } from '../support/process.js';
import { archivePath } from '../support/registry.js';
import { integrityOf, tarball } from '../support/tarball.js';

export const DAY = 86_400_000;
const sha1 = (bytes) => createHash('sha1').update(bytes).digest('hex');
export const digestsOf = (bytes) => ({ integrity: integrityOf(bytes), shasum: sha1(bytes) });

/** A plain npm registry that signs nothing. Tests edit `indexes` and `files` as they like. */
export class Upstream {
  indexes = new Map();
  /** Bytes, or a handler, by path. */
  files = new Map();
  requests = [];
  isDown = false;

  static async start(t, create = createServer, scheme = 'http') {
    const upstream = new Upstream();
    const server = create((request, response) => upstream.#answer(request, response));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    upstream.url = `${scheme}://127.0.0.1:${server.address().port}/`;
    t.after(() => server.close().closeAllConnections());
    return upstream;
  }

  /** Publishes a version that is `age` milliseconds old. */
  add(manifest, { files = {}, age = 30 * DAY, tag = 'latest', path, bytes } = {}) {
    const { name, version } = manifest;
    bytes ??= tarball(manifest, { 'index.js': `module.exports = 'honest ${name}@${version}';\n`, ...files });
    path ??= archivePath(name, version);
    if (!this.indexes.has(name)) this.indexes.set(name, { name, 'dist-tags': {}, versions: {}, time: {} });
    const index = this.indexes.get(name);
    const scripts = manifest.scripts?.postinstall && { hasInstallScript: true };
    index.versions[version] = { ...manifest, ...scripts, dist: { tarball: this.url + path, ...digestsOf(bytes) } };
    index.time[version] = new Date(Date.now() - age).toISOString();
    index['dist-tags'][tag] = version;
    this.files.set(path, bytes);
    return bytes;
  }

  entry(name, version = '1.0.0') {
    return this.indexes.get(name).versions[version];
  }

  /** The requests that mention some text, in their path or body. */
  askedFor(text) {
    return this.requests.filter(({ path, body }) => `${path} ${body}`.includes(text));
  }

  async #answer(request, response) {
    const path = decodeURIComponent(request.url.slice(1));
    const seen = { path, headers: request.headers, body: String(await buffer(request)) };
    this.requests.push(seen);
    const send = (status, body, headers) => response.writeHead((seen.status = status), headers).end(body);
    if (this.isDown) return send(500);
    if (this.token && request.headers.authorization !== `Bearer ${this.token}`) return send(401);
    const file = this.files.get(path.replace(/\?.*/, ''));
    if (typeof file === 'function') return file(seen, response);
    const body = file ?? JSON.stringify(this.indexes.get(path));
    if (body === undefined) return send(404);
    const etag = `"${sha1(body)}"`;
    return request.headers['if-none-match'] === etag ? send(304) : send(200, body, { etag });
  }
}

/** `affected` is a list of versions, or OSV's own fields. */
export function advisory(id, name, affected, more = {}) {
  const versions = Array.isArray(affected) ? { versions: affected } : affected;
  const package_ = { ecosystem: 'npm', name };
  return { id, modified: new Date().toISOString(), affected: [{ package: package_, ...versions }], ...more };
}

/** A signing proxy in front of `upstream`, with a folder of advisories. It looks again every second. */
export async function startProxy(t, upstream, settings = {}, { repo, env, ...rest } = {}) {
  repo ??= await repository();
  const feed = tempDir('osv');
  const config = { url: upstream.url, malware: feed, refresh: '1s', npmSignatures: false, ...settings };
  const server = await serve({ repo: repo.dir, upstream: config, ...rest }, { npm_config_fetch_retries: '0', ...env });
  t.after(() => server.stop());
  const follow = follower(repo.root);
  return {
    ...server,
    dir: repo.dir,
    token: repo.token,
    feed,
    repo: { root: () => repo.root },
    /** What a verifying client finds now. */
    signed: () => follow(server.url),
    report(entry) {
      writeFileSync(join(feed, '.part'), JSON.stringify(entry));
      renameSync(join(feed, '.part'), join(feed, `${entry.id}.json`));
    },
    /** Asks as a client does, for `name@range`s. Resolves to the problem of each. */
    async want(specs, tree = false) {
      const wants = [specs].flat().map((spec) => ({ ...spec.match(/^(?<name>.[^@]*)(@(?<range>.*))?$/).groups, tree }));
      for (;;) {
        const { json } = await request(`${server.url}-/tufguard/v1/wants`, { method: 'POST', body: { wants } });
        if (!json.pending) return json.problems ?? json;
      }
    },
    health: async () => request(`${server.url}-/health`),
    metrics: async () => String((await request(`${server.url}-/metrics`)).bytes),
    events: (event) => server.logs.filter((entry) => entry.event === event),
  };
}
