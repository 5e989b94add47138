import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { Publisher } from 'tufguard/publisher';
import { serve } from 'tufguard/testing';
import { succeeded, tempDir } from '../support/process.js';
import { archiveOf, BAD, Project, Registry, withComposer, zip } from './support.js';

const PASSPHRASE = 'a passphrase for tests';
const commit = (text) => createHash('sha1').update(text).digest('hex');
process.env.COMPOSER_HOME = tempDir('composer');

describe('a mirror of a repository like Packagist', withComposer, () => {
  let packagist, forge, host, mirror, publisher, project, locked;
  const auth = { 'github-oauth': {} };
  const hostOf = (server) => new URL(server.url).host;
  const zipball = (name, reference) => `repos/${name}/zipball/${reference}`;

  /** As Packagist lists a release: on a forge, in a folder, without a checksum. */
  async function release(name, version, fields = {}, id = `${name}@${version}`) {
    const reference = commit(id);
    const files = { 'x-1/id.txt': id };
    if (name !== 'acme/bare') files['x-1/composer.json'] = JSON.stringify({ name, ...fields });
    forge.route(zipball(name, reference), await zip(files));
    const file = version.startsWith('dev-') ? `${name}~dev` : name;
    const others = (packagist.versions.get(file) ?? []).filter((other) => other.version !== version);
    const dist = { type: 'zip', url: forge.url + zipball(name, reference), reference, shasum: '' };
    const source = { type: 'git', url: `${forge.url}${name}.git`, reference };
    packagist.versions.set(file, [
      { name, version, source, dist, time: '2020-01-01T00:00:00+00:00', ...fields },
      ...others,
    ]);
    packagist.put(`p2/${file}.json`, JSON.stringify({ packages: { [name]: packagist.versions.get(file) } }));
  }

  const mirrored = (options) => publisher.mirror({ cwd: project.dir, ...options });
  const codes = ({ problems }) => problems.map(({ code, subject }) => `${code} ${subject}`);

  before(async () => {
    [packagist, forge, host] = await Promise.all([Registry.start({ signed: false }), serve(), serve()]);
    const api = { metadata: false, 'api-url': `${packagist.url}api/advisories` };
    const root = {
      packages: [],
      'metadata-url': '/p2/%package%.json',
      'notify-batch': '/downloads/',
      'security-advisories': api,
    };
    packagist.put('packages.json', JSON.stringify(root));
    await release('acme/lib', 'v1.0.0', { autoload: { 'psr-4': { 'Lib\\': 'src/' } } });
    await release('acme/bare', '1.0.0');
    await release('acme/app', '1.0.0', { require: { 'acme/lib': '^1.0', 'acme/bare': '*' } });
    await release('acme/branch', 'dev-main', { autoload: { classmap: ['.'] } });
    await packagist.add('acme/meta', '1.0.0', { type: 'metapackage', dist: undefined });
    const require = { 'acme/app': '^1.0', 'acme/branch': 'dev-main', 'acme/meta': '*' };
    project = Project.create({ require, repositories: [packagist.entry()] });
    succeeded(await project.composer(['update', '--no-install']));
    locked = project.json('composer.lock').packages;
    // Since then, the branch has moved and a project was renamed.
    await release('acme/branch', 'dev-main', {}, 'later');
    const [bare] = packagist.versions.get('acme/bare');
    forge.route(zipball('new/bare', bare.dist.reference), await zip({ 'x-1/id.txt': 'acme/bare@1.0.0' }));
    for (const location of [bare.dist, bare.source]) location.url = location.url.replace('acme/', 'new/');
    packagist.put('p2/acme/bare.json', JSON.stringify({ packages: { 'acme/bare': [bare] } }));
    forge.route(/./, (request, response, next) =>
      request.headers.authorization === 'token secret' ? next() : response.writeHead(401).end(),
    );
    auth['github-oauth'][hostOf(forge)] = 'secret';

    const dir = join(tempDir('mirror'), 'mirror');
    host.route(/./, (request, response) => {
      const file = join(dir, 'public', decodeURIComponent(request.url));
      response.writeHead(existsSync(file) ? 200 : 404).end(existsSync(file) ? readFileSync(file) : '');
    });
    publisher = await Publisher.init(dir, { passphrase: () => PASSPHRASE, ecosystem: 'composer', url: host.url });
    mirror = { dir, url: host.url, rootFile: () => join(dir, 'public/metadata/1.root.json') };
  });
  after(() => Promise.all([packagist.host.close(), forge.close(), host.close()]));

  test("it signs a lockfile's packages with the token in auth.json, and the same lockfile installs from it", async () => {
    assert.ok(codes(await mirrored({ lockfile: ['composer.lock'] })).includes('UNAUTHORIZED acme/lib@1.0.0'));
    project.write({ 'auth.json': auth });
    const args = ['repo', 'mirror', '--repo', mirror.dir, '--lockfile', 'composer.lock'];
    const { stdout } = succeeded(await project.tufguard(args, { TUFGUARD_PASSPHRASE: PASSPHRASE }));
    assert.match(stdout, /4 versions; 1 there already\./);
    await project.protect(mirror);
    assert.deepEqual(project.json('composer.lock').packages.slice(0, -1), locked);

    forge.requests.length = 0;
    project.write({ 'auth.json': '{}' });
    const clone = project.clone();
    assert.match(succeeded(await clone.composer(['install'])).stderr, /\ntufguard: 5 packages verified\n$/);
    project.write({ 'auth.json': auth });
    assert.deepEqual(
      [clone.installed('acme/bare'), clone.installed('acme/branch')],
      ['acme/bare@1.0.0', 'acme/branch@dev-main'],
    );
    assert.deepEqual(forge.requests, []);
    assert.deepEqual(await clone.found({ deep: true }), []);
    succeeded(await clone.composer(['update', 'acme/lib', 'acme/app']));
    assert.deepEqual(clone.json('composer.lock').packages.slice(0, -1), locked);
  });

  test('a changed copy is refused, as is a lockfile that points to another host or commit', async (t) => {
    for (const change of [(dist) => (dist.url = `${packagist.url}x.zip`), (dist) => (dist.reference = commit('x'))]) {
      const clone = project.clone().editLocked('acme/lib', ({ dist }) => change(dist));
      assert.deepEqual(await clone.found(), ['LOCK_SOURCE acme/lib@1.0.0']);
    }
    t.after(host.route(/^dists\/acme\/lib/, await zip({ 'x-1/id.txt': BAD })));
    await project.clone().refuses(['install'], /acme\/lib@1\.0\.0 \(ARCHIVE_MISMATCH\)/);
  });

  test('advisories arrive through it, with upstream no longer in composer.json', async () => {
    const advisory = {
      advisoryId: 'PKSA-1',
      packageName: 'acme/lib',
      affectedVersions: '<1.0.1',
      title: 'A flaw',
      sources: [],
      reportedAt: '2020-01-02 00:00:00',
    };
    packagist.host.route('api/advisories', JSON.stringify({ advisories: { 'acme/lib': [advisory] } }));
    const clone = project.clone().edit('composer.json', (manifest) => {
      manifest.repositories = manifest.repositories.filter(({ url }) => url !== packagist.entry().url);
    });
    succeeded(await clone.composer(['install']));
    await clone.refuses(['audit'], /A flaw/).finally(() => packagist.host.route('api/advisories', '{"advisories":[]}'));
  });

  test('--refresh brings newer releases with what they require, and leaves branches', async () => {
    await release('acme/lib', 'v1.0.1');
    await release('acme/lib', 'v1.0.2', {
      require: { 'acme/new': '~2.1.0', 'psr/log-implementation': '*', php: '>=7' },
    });
    await release('acme/lib', 'v2.0.0');
    await release('acme/lib', 'v3.0.0-beta1');
    for (const version of ['2.1.3', '2.2.0']) await release('acme/new', version, { abandoned: version === '2.2.0' });
    // From a folder without a project, as a scheduled job would.
    const env = { TUFGUARD_PASSPHRASE: PASSPHRASE, COMPOSER_AUTH: JSON.stringify(auth) };
    const { stdout } = succeeded(
      await new Project().tufguard(['repo', 'mirror', '--repo', mirror.dir, '--refresh', '--json'], env),
    );
    const { added, warnings } = JSON.parse(stdout);
    assert.deepEqual(added, ['acme/lib@1.0.2', 'acme/lib@2.0.0', 'acme/new@2.1.3']);
    assert.match(warnings.join(), /acme\/lib@1\.0\.2 requires psr\/log-implementation/);
    publisher = await Publisher.open(mirror.dir, { passphrase: () => PASSPHRASE });
  });

  test('names are mirrored by constraint, past what was revoked, and never over a package of its own', async () => {
    await publisher.remove('acme/lib', '1.0.2');
    await publisher.add(
      await zip({ 'composer.json': JSON.stringify({ name: 'acme/own', version: '1.0.0', time: '2001-01-01' }) }),
    );
    await publisher.publish();
    await release('acme/own', '9.0.0');
    const report = await mirrored({ packages: ['acme/lib:~1.0.1', 'acme/own', 'acme/none'] });
    assert.deepEqual([report.added, codes(report)], [['acme/lib@1.0.1'], ['NOT_FOUND acme/none@*']]);
    assert.match(report.warnings.join(), /acme\/own is this repository's own/);
    const [own] = JSON.parse(readFileSync(join(mirror.dir, 'public/p2/acme/own.json'))).packages['acme/own'];
    assert.doesNotMatch(own.time, /^2001/);
    assert.deepEqual((await publisher.check()).problems, []);
  });

  test('a moved tag, a wrong checksum and a broken zip are not signed', async () => {
    await release('acme/app', '1.0.0', {}, 'moved');
    await packagist.add('acme/summed', '1.0.0');
    packagist.host.route('dists/acme/summed/1.0.0.zip', await archiveOf('acme/summed', '1.0.0', true));
    await release('acme/broken', '1.0.0');
    forge.route(zipball('acme/broken', commit('acme/broken@1.0.0')), 'Rate limit exceeded');
    const report = await mirrored({ packages: ['acme/app', 'acme/summed', 'acme/broken'] });
    assert.deepEqual(
      [report.added, codes(report).sort()],
      [
        [],
        ['ARCHIVE_INVALID acme/broken@1.0.0', 'ARCHIVE_MISMATCH acme/summed@1.0.0', 'VERSION_EXISTS acme/app@1.0.0'],
      ],
    );
    assert.deepEqual(codes(await mirrored({ lockfile: ['composer.lock'] })), ['LOCK_SOURCE acme/app@1.0.0']);
  });

  test('a repository that the project verifies itself is left alone', async (t) => {
    const signed = await Registry.start();
    t.after(() => signed.host.close());
    await signed.add('drupal/token', '1.0.0');
    const site = await Project.installed(signed, { require: { 'drupal/token': '*' } });
    const { added, warnings } = await mirrored({ cwd: site.dir, lockfile: ['composer.lock'] });
    assert.deepEqual(added, []);
    assert.match(warnings.join(), /left out, since the project verifies that repository itself/);
  });
});
