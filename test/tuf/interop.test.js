import assert from 'node:assert/strict';
import { existsSync, readFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';
import { TufClient, TufguardError } from 'tufguard';
import { readRoot } from '../../dist/project/pins.js';
import { hashedPath, matches } from '../../dist/tuf/hashes.js';
import { TOP } from '../support/process.js';

const INTEROP = join(TOP, '../shared/interop');
const options = { skip: !existsSync(INTEROP) && 'needs the repositories of other TUF tools in ../shared/interop' };

for (const [name, rootVersion, role] of [
  ['sigstore-root-signing', 12, 'targets'],
  ['tuf-on-ci-0.11', 1, 'delegatedrole'],
]) {
  test(`${name} verifies from root 1`, options, async () => {
    const read = (...path) => readFileSync(join(INTEROP, name, ...path));
    const fetch = (file) =>
      readFile(join(INTEROP, name, 'metadata', file)).catch(() => Promise.reject(new TufguardError('NOT_FOUND', file)));
    const start = (now) => new TufClient({ root: read('metadata/1.root.json'), source: { url: name, fetch }, now });
    const client = start(new Date(String(read('faketime')).trim()));
    assert.equal((await client.refresh()).root.version, rootVersion);
    const target = await client.find(String(read('targetpath')).trim());
    assert.equal(target.role, role);
    assert.ok(matches(read('targets', hashedPath(target.path, target.hashes)), target));
    await assert.rejects(start(new Date('2999-01-01')).refresh(), { code: 'EXPIRED' });
  });
}

test("Drupal's root is signed by its own keys, whose ids cannot be recomputed", options, () => {
  const bytes = readFileSync(join(INTEROP, 'drupal/packages.drupal.org.json'));
  assert.equal(readRoot(bytes, 'drupal').envelope.signed._type, 'root');
  const changed = Buffer.from(String(bytes).replace(/("expires": ?")2/, '$13'));
  assert.throws(() => readRoot(changed, 'drupal'), { code: 'ROOT_INVALID' });
});
