// The attack table, against a signing proxy. The attacker sits between it and the client.
// It runs with npm; THROUGH_PROXY=pnpm12,bun chooses other managers.
import { createPrivateKey, sign } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { createServer, request as forward } from 'node:http';
import { join } from 'node:path';
import { canonicalJson } from '../../dist/tuf/canonical.js';
import { testAttacks } from '../managers/attack-table.js';
import { PASSPHRASE, request, until } from '../server/support.js';
import { archivePath, Registry } from '../support/registry.js';
import { tarball } from '../support/tarball.js';
import { startProxy, Upstream } from './support.js';

const TIMESTAMP = '-/tuf/timestamp.json';

/** What the table needs of its registry. Those calls do not wait, so requests wait for what they began. */
class Proxied {
  #ready = Promise.resolve();
  #routes = [];
  #seen = new Set();
  #timestamp;
  host = {
    requests: [],
    route: (path, body) => {
      const route = { path, body };
      this.#routes.unshift(route);
      return () => this.#routes.splice(this.#routes.indexOf(route), 1);
    },
  };

  static async start(t) {
    const self = new Proxied();
    self.upstream = await Upstream.start(t);
    self.proxy = await startProxy(t, self.upstream);
    const front = createServer((incoming, response) => self.#ready.then(() => self.#answer(incoming, response)));
    await once(front.listen(0, '127.0.0.1'), 'listening');
    t.after(() => front.close().closeAllConnections());
    self.url = `http://127.0.0.1:${front.address().port}/`;
    self.repo = {
      root: self.proxy.repo.root,
      publish: () => (self.#timestamp = undefined),
      spoil: () => self.#then(async () => (self.#timestamp = await self.#expired())),
      replaceKeys: () => self.#then(async () => (self.proxy = await startProxy(t, self.upstream))),
      get published() {
        return self.#then(async () => (await request(self.proxy.url + TIMESTAMP)).bytes);
      },
      set published(timestamp) {
        self.#then(async () => (self.#timestamp = await timestamp));
      },
    };
    return self;
  }

  add(manifest, { files, signed = true } = {}) {
    const { name, version } = manifest;
    if (!signed) return void this.host.route(archivePath(name, version), tarball(manifest, files));
    this.upstream.add(manifest, { files });
    // A package that the proxy knows gets its new version at the next refresh.
    if (this.#seen.has(name)) this.#then(() => until(async () => !(await this.proxy.want(`${name}@${version}`))[0]));
    this.#seen.add(name);
  }

  revoke(name, version) {
    this.#then(async () => {
      const token = await this.proxy.token();
      await request(`${this.proxy.url}${archivePath(name, version)}/-rev/1`, { method: 'DELETE', token });
    });
  }

  bytes(name, version) {
    return this.upstream.files.get(archivePath(name, version));
  }

  index(name) {
    return JSON.parse(JSON.stringify(this.upstream.indexes.get(name)).replaceAll(this.upstream.url, this.url));
  }

  replace(name, version, bytes) {
    return Registry.prototype.replace.call(this, name, version, bytes);
  }

  sendIndex(response, index) {
    Registry.prototype.sendIndex(response, index);
  }

  #then(step) {
    return (this.#ready = this.#ready.then(step));
  }

  async #expired() {
    const { signed, signatures } = (await request(this.proxy.url + TIMESTAMP)).json;
    Object.assign(signed, { version: signed.version + 1, expires: '2020-01-01T00:00:00Z' });
    const keys = join(this.proxy.dir, 'keys');
    const key = readFileSync(
      join(
        keys,
        readdirSync(keys).find((file) => /^timestamp.*pem$/.test(file)),
      ),
    );
    const sig = sign(null, canonicalJson(signed), createPrivateKey({ key, passphrase: PASSPHRASE })).toString('hex');
    return JSON.stringify({ signed, signatures: [{ ...signatures[0], sig }] });
  }

  #answer(incoming, response) {
    const path = decodeURIComponent(incoming.url.slice(1));
    this.host.requests.push({ path });
    const route = this.#routes.find((other) => (other.path.test ? other.path.test(path) : other.path === path));
    const body = path === TIMESTAMP ? this.#timestamp : route?.body;
    if (body) return typeof body === 'function' ? body(incoming, response) : response.end(body);
    const { method, headers } = incoming;
    const passed = forward(this.proxy.url + incoming.url.slice(1), { method, headers }, (answer) =>
      answer.pipe(response.writeHead(answer.statusCode, answer.headers)),
    );
    incoming.pipe(passed.on('error', () => response.destroy()));
  }
}

Registry.start = (t) => Proxied.start(t);
testAttacks(...(process.env.THROUGH_PROXY ?? 'npm11').split(','));
