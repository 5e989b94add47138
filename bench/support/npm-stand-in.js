// The real tree on a stand-in for the public registry: every version has a signature, and nothing else is signed.
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { globSync } from 'tinyglobby';
import { NpmRegistry } from '../../test/support/npm-registry.js';
import { succeeded, tempDir, writeFiles } from '../../test/support/process.js';
import { archivePath } from '../../test/support/registry.js';
import { timed } from './timing.js';

/** npm cannot be pointed at another Sigstore repository. This hands it the keys, which spares it that update. */
const keysPreload = (keys) => `const Module = require('module');
const load = Module._load;
const tuf = { initTUF: async () => ({ getTarget: async () => ${JSON.stringify(JSON.stringify({ keys }))} }) };
Module._load = (name, ...rest) => (name === '@sigstore/tuf' ? tuf : load.call(Module, name, ...rest));
`;

export async function openNpmStandIn(signed) {
  signed.close();
  let close;
  const registry = await NpmRegistry.start({ after: (end) => (close = end) });
  const hosted = (path) => readFileSync(join(signed.dir, 'public', path));
  const ignore = ['-/**', 'made*/**', 'filler-*/**', 'busy-*/**'];
  for (const file of globSync('**/index.json', { cwd: join(signed.dir, 'public'), ignore })) {
    const { versions, 'dist-tags': tags } = JSON.parse(hosted(file));
    for (const manifest of Object.values(versions)) {
      const tag = Object.keys(tags).findLast((other) => other !== 'latest' && tags[other] === manifest.version);
      registry.add(manifest, { bytes: hosted(archivePath(manifest.name, manifest.version)), tag });
    }
  }
  registry.host.route(
    /^[^-]/,
    (request, response, next) => (response.setHeader('cache-control', 'public, max-age=300'), next()),
  );
  const preload = join(writeFiles(tempDir(), { 'keys.cjs': keysPreload([registry.key.listing]) }), 'keys.cjs');
  return {
    url: registry.url,
    close,
    protect: (app) => registry.protect(app),
    reset(latency) {
      registry.host.latencyMs = registry.sigstore.latencyMs = latency;
    },
    audit(app) {
      rmSync(join(app.home, '.npm'), { recursive: true, force: true });
      // Should the preload ever miss, the proxy keeps npm on this machine.
      const env = { NODE_OPTIONS: `--require ${preload}`, HTTPS_PROXY: registry.url, NO_PROXY: '127.0.0.1' };
      return timed(async () => succeeded(await app.plain(['audit', 'signatures'], { env })));
    },
  };
}
