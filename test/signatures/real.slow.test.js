// npm's real keys, signatures and archives, and Sigstore's real metadata, served from loopback.
import assert from 'node:assert/strict';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { KEYS_TARGET } from '../../dist/guard/npm/signatures/keys.js';
import { serve } from '../../dist/testing/index.js';
import { digestOf, hashedPath } from '../../dist/tuf/hashes.js';
import { NpmRegistry } from '../support/npm-registry.js';
import { run, succeeded, tempDir, TOP, writeFiles } from '../support/process.js';
import { archivePath } from '../support/registry.js';
import { App, managerIds } from '../support/world.js';
import { project } from './support.js';

const INTEROP = join(TOP, '../shared/interop');
const options = { skip: !existsSync(INTEROP) && 'needs the real keys and signatures in ../shared/interop' };
const read = (...path) => readFileSync(join(INTEROP, ...path));
const validAt = () => Date.parse(String(read('sigstore-root-signing/faketime')).trim());

async function realRegistry(t) {
  const [host, sigstore] = await Promise.all([serve(), serve()]);
  t.after(() => Promise.all([host.close(), sigstore.close()]));
  for (const file of readdirSync(join(INTEROP, 'sigstore-root-signing/metadata')))
    sigstore.route(`-/tuf/${file}`, read('sigstore-root-signing/metadata', file));
  const keys = read('npm-registry/keys.json');
  sigstore.route(`-/tuf/targets/${hashedPath(KEYS_TARGET, { sha256: digestOf('sha256', keys) })}`, keys);
  const indexes = readdirSync(join(INTEROP, 'npm-registry/packuments'), { recursive: true })
    .filter((file) => file.endsWith('.json'))
    .map((file) =>
      JSON.parse(String(read('npm-registry/packuments', file)).replaceAll('https://registry.invalid/', host.url)),
    );
  for (const index of indexes)
    host.route(index.name, (request, response) =>
      response.setHeader('content-type', 'application/json').end(JSON.stringify(index)),
    );
  return { host, sigstore, url: host.url, indexes, root: read('sigstore-root-signing/metadata/1.root.json') };
}

test(
  "all 140 real signatures verify through Sigstore's chain from root 1, and none for other bytes",
  options,
  async (t) => {
    const registry = await realRegistry(t);
    t.mock.timers.enable({ apis: ['Date'], now: validAt() });
    const versions = registry.indexes.flatMap((index) => Object.values(index.versions));
    const verdicts = async () => {
      const gate = project(t, registry).open();
      return Promise.all(
        versions.map((version) =>
          gate.admit(version).then(
            ({ hashes }) => `sha512-${Buffer.from(hashes.sha512, 'hex').toString('base64')}`,
            ({ code }) => code,
          ),
        ),
      );
    };
    const digests = versions.map(({ dist }) => dist.integrity);
    assert.equal(digests.length, 140);
    assert.deepEqual(await verdicts(), digests);
    versions.forEach(({ dist }, i) => (dist.integrity = digests.at(i - 1)));
    assert.deepEqual(new Set(await verdicts()), new Set(['SIGNATURE_INVALID']));
  },
);

// One under each of npm's keys, and one with a scope.
const REAL = { pedding: '1.1.0', 'create-next-app': '12.3.7', '@types/node': '12.12.6' };
let packed;
async function pack() {
  const cwd = tempDir('packed');
  const specs = Object.entries(REAL).map((pair) => pair.join('@'));
  const files = JSON.parse(
    succeeded(await run('npm', ['pack', '--json', '--ignore-scripts', ...specs], { cwd })).stdout,
  );
  return Object.values(files).map(({ name, version, filename }) => [
    archivePath(name, version),
    readFileSync(join(cwd, filename)),
  ]);
}

for (const id of managerIds('npm11', 'pnpm12', 'yarn1', 'bun')) {
  test(`${id}: real archives install under their real signatures, and not with one bit changed`, options, async (t) => {
    const registry = await realRegistry(t);
    const archives = await (packed ??= pack());
    for (const [path, bytes] of archives) registry.host.route(path, bytes);
    const files = writeFiles(tempDir('real'), { 'root.json': registry.root });
    // The metadata has long expired, which this level only warns of.
    const app = App.create(id, { default: registry.url }, { dependencies: REAL, tufguard: { level: 'permissive' } });
    await NpmRegistry.prototype.protect.call(
      { ...registry, rootFile: join(files, 'root.json') },
      app,
      '--npm-signatures',
    );
    assert.match(succeeded(await app.run()).output, /tufguard: 3 packages verified/);

    const [path, bytes] = archives[0];
    registry.host.route(path, Buffer.from(bytes.with(9, bytes[9] ^ 1)));
    const result = await app.clone().run(app.manager.frozen);
    assert.notEqual(result.code, 0);
    assert.match(result.output, /ARCHIVE_MISMATCH/);
  });
}

// A folder with Sigstore's trusted_root.json, and other files as npm serves them below /-/npm/v1/attestations/.
const SAMPLES = process.env.PROVENANCE_SAMPLES ?? join(INTEROP, 'provenance');

test(
  'real provenance verifies, and fails with a flipped byte or another repository',
  { skip: !existsSync(SAMPLES) && 'needs real bundles in the folder PROVENANCE_SAMPLES' },
  async (t) => {
    const registry = await NpmRegistry.start(t);
    registry.repo.addTarget('trusted_root.json', readFileSync(join(SAMPLES, 'trusted_root.json'))).publish();
    const files = readdirSync(SAMPLES).filter((file) => file !== 'trusted_root.json');
    assert.ok(files.length > 0);
    for (const file of files) {
      const served = JSON.parse(readFileSync(join(SAMPLES, file)));
      const { bundle } = served.attestations.find(({ predicateType }) => predicateType.includes('slsa.dev'));
      const payload = Buffer.from(bundle.dsseEnvelope.payload, 'base64');
      const [subject] = JSON.parse(payload).subject;
      const id = decodeURIComponent(subject.name).slice('pkg:npm/'.length);
      const [name, version] = id.split(/(?<=.)@/);
      const integrity = `sha512-${Buffer.from(subject.digest.sha512, 'hex').toString('base64')}`;
      registry.add({ name, version });
      registry.replace(name, version, '', { integrity, signatures: [registry.key.sign(id, integrity)] });
      registry.host.route(`-/npm/v1/attestations/${id}`, (request, response) => response.end(JSON.stringify(served)));

      const gate = project(t, registry).open();
      const { repository, workflow, commit } = await gate.provenance(
        { name, version },
        await gate.admit({ name, version }),
      );
      t.diagnostic(`${id}: ${repository} ${workflow} ${commit} (${bundle.mediaType})`);
      assert.ok(payload.includes(repository) && payload.includes(commit) && workflow.includes('/.github/workflows/'));
      const verdict = (wanted) =>
        project(t, registry, { policy: [{ pattern: name, provenance: { repository: wanted } }] }).verdict(
          name,
          version,
        );
      assert.equal(await verdict(repository), 'passes');
      assert.equal(await verdict(`${repository}-fork`), 'PROVENANCE_SOURCE');
      payload[payload.lastIndexOf(commit)] ^= 1;
      bundle.dsseEnvelope.payload = payload.toString('base64');
      assert.equal(await verdict(repository), 'PROVENANCE_INVALID');
    }
  },
);
