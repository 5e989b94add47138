import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { cpSync, existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { Publisher } from 'tufguard/publisher';
import { serve } from 'tufguard/testing';
import { succeeded, tempDir, writeFiles } from '../support/process.js';
import { archiveOf, Project, withComposer, zip } from './support.js';

const passphrase = () => 'a passphrase for tests';
const packageOf = (manifest, id = 'id', folder = '') =>
  zip({ [`${folder}composer.json`]: JSON.stringify(manifest), [`${folder}id.txt`]: id });

/** A new repository, with a host that serves a folder below /repo/. */
async function start(t, served) {
  const dir = join(tempDir('repository'), 'repository');
  const host = await serve();
  t.after(() => host.close());
  host.route(/^repo\//, (request, response) => {
    const file = join(served ?? join(dir, 'public'), decodeURIComponent(request.url.slice('/repo/'.length)));
    response.writeHead(existsSync(file) ? 200 : 404).end(existsSync(file) ? readFileSync(file) : '');
  });
  const url = `${host.url}repo/`;
  const publisher = await Publisher.init(dir, { passphrase, ecosystem: 'composer', url, binSize: 2 });
  const metadata = join(dir, 'public/metadata');
  return { dir, url, publisher, metadata, rootFile: () => join(metadata, '1.root.json') };
}

describe('the publisher signs Composer repositories', () => {
  test(
    'zips install with and without tufguard; a branch moves, and a removed version goes',
    withComposer,
    async (t) => {
      const repository = await start(t);
      const { publisher, url } = repository;
      await publisher.delegate('team', { packages: ['acme'] });
      const named = writeFiles(tempDir('zips'), {
        'acme-lib-1.1.0.zip': await packageOf({ name: 'acme/lib' }, 'new', 'lib/'),
      });
      await publisher.add(
        [await packageOf({ name: 'acme/lib', version: 'v1.0' }, 'old'), join(named, 'acme-lib-1.1.0.zip')],
        {
          attestations: { sbom: Buffer.from('{"ok":true}') },
        },
      );
      const branch = (id) =>
        packageOf({ name: 'other/app', version: 'dev-feature/x', require: { 'acme/lib': '^1.0' } }, id);
      await publisher.add(await branch('first'));
      await publisher.publish();

      const manifest = { require: { 'other/app': 'dev-feature/x' }, repositories: [{ type: 'composer', url }] };
      const plain = Project.create(manifest);
      succeeded(await plain.composer(['update']));
      const project = await Project.installed(repository, manifest);
      for (const each of [plain, project])
        assert.deepEqual([each.installed('acme/lib'), each.installed('other/app')], ['new', 'first']);

      await publisher.add(await branch('second'));
      await publisher.remove('acme/lib', '1.1');
      await publisher.publish();
      project.configure({
        policy: [
          {
            pattern: 'acme/*',
            signedBy: ['team'],
            attestations: [{ type: 'sbom', conditions: [{ path: 'ok', equals: true }] }],
          },
        ],
      });
      await project.refuses(['install'], /acme\/lib@1\.1\.0 \(UNSIGNED\)/);
      succeeded(await project.composer(['update']));
      assert.deepEqual([project.installed('acme/lib'), project.installed('other/app')], ['old', 'second']);
    },
  );

  /** What Satis builds, for a release, a branch and a metapackage. */
  async function build(dir, url, commit) {
    const entry = async (version, file, bytes) => {
      writeFiles(dir, { [`dist/acme/lib/${file}`]: bytes });
      const shasum = createHash('sha1').update(bytes).digest('hex');
      return {
        name: 'acme/lib',
        version,
        dist: { type: 'zip', url: `${url}dist/acme/lib/${file}`, reference: commit, shasum },
      };
    };
    const release = await entry('1.0.0', 'acme-lib-1.0.0-abc.zip', await archiveOf('acme/lib', '1.0.0'));
    const branch = await entry('dev-main', `acme-lib-${commit}.zip`, await archiveOf('acme/lib', commit));
    const meta = { name: 'acme/all', version: '1.0.0', type: 'metapackage', require: { 'acme/lib': '*' } };
    const includes = { 'include/all$1.json': { sha1: '1' } };
    return writeFiles(dir, {
      'p2/acme/lib.json': { packages: { 'acme/lib': [release] } },
      'p2/acme/lib~dev.json': { packages: { 'acme/lib': [branch] } },
      'p2/acme/all.json': { packages: { 'acme/all': [meta] } },
      'include/all$1.json': { packages: { 'acme/lib': { '1.0.0': release }, 'acme/all': { '1.0.0': meta } } },
      'packages.json': {
        packages: [],
        includes,
        'metadata-url': '/repo/p2/%package%.json',
        'available-packages': ['acme/lib', 'acme/all'],
      },
    });
  }

  test(
    "Satis's output is signed as it is, again after each build, and with includes alone",
    withComposer,
    async (t) => {
      const built = tempDir('satis');
      const repository = await start(t, built);
      const { publisher, url } = repository;
      const sign = async () => {
        await publisher.add(built);
        await publisher.publish();
        cpSync(repository.metadata, join(built, 'metadata'), { recursive: true });
      };
      await build(built, url, 'aaa');
      await sign();
      const project = await Project.installed(repository, { require: { 'acme/all': '*', 'acme/lib': 'dev-main' } });
      assert.equal(project.installed('acme/lib'), 'acme/lib@aaa');

      await build(built, url, 'bbb');
      await project.clone().refuses(['update'], /INDEX_MISMATCH/);
      await sign();
      succeeded(await project.composer(['update']));
      assert.equal(project.installed('acme/lib'), 'acme/lib@bbb');

      writeFiles(built, { 'packages.json': { packages: [], includes: { 'include/all$1.json': { sha1: '1' } } } });
      await sign();
      assert.match(succeeded(await project.composer(['require', 'acme/lib:^1.0'])).stderr, /2 packages verified/);

      await publisher.remove('acme/lib', '1.0.0');
      await publisher.publish();
      cpSync(repository.metadata, join(built, 'metadata'), { recursive: true });
      assert.deepEqual((await project.clone().check()).found, ['UNSIGNED acme/lib@1.0.0']);
    },
  );

  test('what cannot be signed is refused with its cause', async (t) => {
    const { publisher, url } = await start(t);
    const good = await packageOf({ name: 'acme/lib', version: '1.0.0' });
    const refused = (input, code, message, options) =>
      assert.rejects(
        publisher.add(input, options).then(() => publisher.publish()),
        { code, message },
      );
    await refused(good.subarray(0, -30), 'ARCHIVE_INVALID', /central directory/);
    await refused(await zip({ 'a/composer.json': '{}', 'b/x': '' }), 'ARCHIVE_INVALID', /no composer\.json/);
    await refused(await packageOf({ name: '../x', version: '1' }), 'ARCHIVE_INVALID', /vendor\/name/);
    await refused(await packageOf({ name: 'acme/lib' }), 'ARCHIVE_INVALID', /no valid version/);
    await refused(
      await packageOf({ name: 'acme/lib', version: '1', require: { php: 8 } }),
      'ARCHIVE_INVALID',
      /"require"/,
    );
    await refused(good, 'METADATA_INVALID', /php-tuf/, { custom: { by: 'Zoë' } });

    const built = await build(tempDir('satis'), url, 'aaa');
    await refused(writeFiles(built, { 'dist/acme/lib/acme-lib-aaa.zip': 'other' }), 'CONTENT_MISMATCH', /shasum/);
    const remote = {
      name: 'acme/lib',
      version: 'dev-main',
      dist: { type: 'zip', url: 'https://example.com/zipball/aaa' },
    };
    await refused(
      writeFiles(built, { 'p2/acme/lib~dev.json': { packages: { 'acme/lib': [remote] } } }),
      'CONTENT_MISSING',
      /zipball/,
    );
    await assert.rejects(
      publisher.rotate('targets', { keyType: 'ecdsa' }).then(() => publisher.publish()),
      /cannot use an ecdsa/,
    );
  });
});
