import assert from 'node:assert/strict';
import { test } from 'node:test';
import { NpmRegistry, NpmWorld } from '../support/npm-registry.js';
import { succeeded } from '../support/process.js';
import { Sigstore } from '../support/sigstore.js';
import { managerIds } from '../support/world.js';
import { project } from './support.js';

const ID = '@acme/leaf@1.0.0';
const ROUTE = `-/npm/v1/attestations/${ID}`;
const repository = 'https://github.com/Acme/leaf';
const policy = [{ pattern: '@acme/*', provenance: { repository: 'github.com/acme/*' } }];
const sigstore = new Sigstore();

test('provenance must verify, be about these bytes, and come from a matching repository', async (t) => {
  const registry = await NpmRegistry.start(t);
  registry.repo.addTarget('trusted_root.json', sigstore.trustedRoot()).publish();
  const bytes = registry.add({ name: '@acme/leaf', version: '1.0.0' });
  const verdict = (app = project(t, registry, { policy })) => app.verdict('@acme/leaf', '1.0.0');
  assert.equal(await verdict(), 'PROVENANCE_MISSING');

  const flipped = sigstore.attest(ID, bytes, { repository });
  const envelope = flipped.attestations[0].bundle.dsseEnvelope;
  envelope.payload = btoa(atob(envelope.payload).replace('"predicate"', '"predicatd"'));
  for (const [expected, served] of [
    ['PROVENANCE_MISSING', { attestations: [] }],
    ['PROVENANCE_SOURCE', sigstore.attest(ID, bytes, { repository: 'https://github.com/acme-evil/leaf' })],
    [
      'PROVENANCE_SOURCE',
      sigstore.attest(ID, bytes, { repository: 'https://gitlab.com/acme/leaf', issuer: 'https://gitlab.com' }),
    ],
    ['PROVENANCE_INVALID', sigstore.attest(ID, bytes, { repository, issuer: 'https://gitlab.com' })],
    ['PROVENANCE_INVALID', sigstore.attest(ID, 'other bytes', { repository })],
    ['PROVENANCE_INVALID', sigstore.attest('@acme/leaf@1.0.1', bytes, { repository })],
    ['PROVENANCE_INVALID', sigstore.attest(ID, bytes, { repository, predicateType: 'https://example.com/review' })],
    ['PROVENANCE_INVALID', new Sigstore().attest(ID, bytes, { repository })],
    ['PROVENANCE_INVALID', flipped],
    ['passes', sigstore.attest(ID, bytes, { repository })],
  ]) {
    registry.host.route(ROUTE, JSON.stringify(served));
    assert.equal(await verdict(), expected);
  }

  const warm = project(t, registry, { policy });
  await verdict(warm);
  registry.asked();
  assert.equal(await verdict(warm), 'passes');
  assert.deepEqual(registry.asked(), []);
});

for (const id of managerIds('yarn4')) {
  test(`${id}: a committed hook carries the verifier only with a provenance rule, and inspect shows the build`, async (t) => {
    const world = await NpmWorld.start(t, id);
    const { registry } = world;
    registry.repo.addTarget('trusted_root.json', sigstore.trustedRoot()).publish();
    registry.host.route(
      ROUTE,
      JSON.stringify(sigstore.attest(ID, registry.bytes('@acme/leaf', '1.0.0'), { repository })),
    );
    const app = await world.app();
    assert.ok(!app.has('.pki/tufguard/provenance'));
    assert.doesNotMatch(app.read('.pki/tufguard/guard.cjs'), /TLOG_BODY_ERROR/);

    app.configure({ policy: [{ pattern: '@acme/*', provenance: { repository: 'github.com/other/*' } }] });
    world.assertRefused(app, await app.run(), 'PROVENANCE_SOURCE');
    app.configure({ policy });
    succeeded(await app.tufguard(['protect', '--update']));
    assert.match(app.read('.pki/tufguard/provenance/sigstore.cjs'), /TLOG_BODY_ERROR/);
    world.assertInstalled(app, await app.run());

    const { stdout } = succeeded(await app.tufguard(['inspect', '@acme/leaf']));
    assert.match(stdout, /signed by +npm \(SHA256:/);
    assert.match(
      stdout,
      /repository +github.com\/Acme\/leaf\n +workflow +\S+release.yml@refs\/heads\/main\n +commit +c0ffee0+\n/,
    );
  });
}
