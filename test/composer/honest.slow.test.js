import assert from 'node:assert/strict';
import { cpSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { run, succeeded, tempDir, which, writeFiles } from '../support/process.js';
import { badSource, Project, Registry, withComposer } from './support.js';

const daysAgo = (days) => new Date(Date.now() - days * 86_400_000).toISOString().replace(/\.\d+Z/, '+00:00');

describe('what works with plain Composer works under protection', withComposer, () => {
  let registry, project;

  before(async () => {
    registry = await Registry.start();
    for (const name of ['acme/lib', 'acme/home', 'acme/tilde', 'acme/merged']) await registry.add(name, '1.0.0');
    project = await Project.installed(registry, { require: { 'acme/lib': '^1.0' } });
  });
  after(() => registry.host.close());

  test('path repositories at ~/x and $HOME/x supply signed names, and their composer.json may be edited', async () => {
    const clone = project.clone().edit('composer.json', ({ repositories, require }) => {
      repositories.unshift({ type: 'path', url: '~/tilde' }, { type: 'path', url: '$HOME/libs/*' });
      Object.assign(require, { 'acme/tilde': '*', 'acme/home': '*' });
    });
    const own = (name, fields) => ({ name, version: '2.0.0', ...fields });
    writeFiles(clone.home, {
      'tilde/composer.json': own('acme/tilde', { extra: { colour: 'red' } }),
      'libs/home/composer.json': own('acme/home'),
    });
    assert.match(succeeded(await clone.composer(['update'])).stderr, /\ntufguard: 1 package verified\n$/);

    writeFiles(clone.home, { 'tilde/composer.json': own('acme/tilde', { extra: { colour: 'blue' } }) });
    // What the lockfile alone says of such a package is not installed.
    const edited = clone.clone(clone.home).editLocked('acme/home', (entry) => (entry.autoload = { files: ['x.php'] }));
    const { stderr } = succeeded(await edited.composer(['install']));
    assert.match(
      stderr,
      /warning: composer\.lock has another "extra" for acme\/tilde .* "composer update acme\/tilde"/,
    );
    const [home, , tilde] = edited.json('vendor/composer/installed.json').packages;
    assert.deepEqual([home.autoload, tilde.extra], [undefined, { colour: 'blue' }]);
    edited.editLocked('acme/tilde', (entry) => (entry.extra.patches = { 'acme/lib': ['https://example.com/x'] }));
    assert.deepEqual(await edited.found(), ['LOCK_MISMATCH acme/tilde@2.0.0']);
  });

  test('so does a path repository in a file that the merge plugin includes', async () => {
    const entry = { name: 'acme/merged', version: '2.0.0', dist: { type: 'path', url: 'parts/a/more/libs/merged' } };
    const clone = project
      .clone()
      .write({
        'parts/a/composer.json': { extra: { 'merge-plugin': { require: 'more/composer.json' } } },
        'parts/a/more/composer.json': { repositories: [{ type: 'path', url: 'libs/*' }] },
        'parts/a/more/libs/merged/composer.json': { name: 'acme/merged' },
      })
      .edit('composer.lock', ({ packages }) => packages.push(entry));
    assert.deepEqual(await clone.found(), ['UNSIGNED acme/merged@2.0.0']);
    clone.edit('composer.json', ({ extra }) => (extra['merge-plugin'] = { include: ['parts/*/composer.json'] }));
    assert.deepEqual(await clone.found(), []);
  });

  test('dev-main#<commit> installs: verified at the signed commit, and as an unprotected source at another', async () => {
    const source = await badSource('acme/branch');
    const head = 'a'.repeat(40);
    await registry.add('acme/branch', 'dev-main', { source: { ...source, reference: head } });
    const signed = project.clone();
    assert.match(
      succeeded(await signed.composer(['require', `acme/branch:dev-main#${head.slice(0, 8)}`])).stderr,
      /2 packages verified\n$/,
    );

    const clone = project.clone();
    const { stderr } = succeeded(
      await clone.composer(['require', '--prefer-source', `acme/branch:dev-main#${source.reference}`]),
    );
    assert.match(
      stderr,
      new RegExp(`packages from .*#${source.reference} are not verified[^]*1 from unprotected sources\n$`),
    );
    const checkout = await run('git', ['rev-parse', 'HEAD'], { cwd: join(clone.dir, 'vendor/acme/branch') });
    assert.equal(checkout.stdout.trim(), source.reference);

    const elsewhere = clone
      .clone()
      .editLocked('acme/branch', (entry) => (entry.source.url = 'https://example.com/x.git'));
    const unasked = clone.clone().edit('composer.json', ({ require }) => (require['acme/branch'] = 'dev-main'));
    for (const edited of [elsewhere, unasked])
      assert.deepEqual(await edited.found(), ['LOCK_SOURCE acme/branch@dev-main']);
  });

  test('a site that was verified elsewhere is deployed to a host without Node', async () => {
    const PATH = tempDir('bin');
    for (const program of ['php', 'unzip', 'sh', 'stty'].filter(which))
      symlinkSync(which(program), join(PATH, program));
    const host = new Project();
    cpSync(project.dir, host.dir, { recursive: true });
    registry.host.requests.length = 0;
    assert.match(
      succeeded(await host.composer(['install'], { PATH })).stderr,
      /nothing verified: there is no Node here\.\n$/,
    );
    const shown = succeeded(await host.composer(['show', '--format=json'], { PATH }));
    assert.equal(JSON.parse(shown.stdout).installed[0].name, 'acme/lib');
    await host.refuses(['outdated'], /NODE_MISSING/, { PATH });
    await host.refuses(['update'], /NODE_MISSING/, { PATH });
    rmSync(join(host.dir, 'vendor/acme/lib'), { recursive: true });
    await host.refuses(['install'], /NODE_MISSING/, { PATH });
    assert.deepEqual([host.installed('acme/lib'), registry.host.requests], [undefined, []]);
  });

  test('a copy without .pki/ says so, and installs nothing', async () => {
    const [used, fresh] = [new Project(), project.clone()];
    cpSync(project.dir, used.dir, { recursive: true });
    for (const copy of [used, fresh]) rmSync(join(copy.dir, '.pki'), { recursive: true });
    await used.refuses(['install'], /\(CONFIG_NO_HOOK\)\. Copy \.pki\/ along/);
    await fresh.refuses(['install'], /\.pki\/tufguard/);
    await fresh.refuses(['install', '--no-scripts'], /\.pki\/tufguard/);
    assert.equal(fresh.installed('acme/lib'), undefined);
  });

  test('COMPOSER names the manifest for protect, an install and check', async () => {
    const env = { COMPOSER: 'other.json' };
    const other = Project.create({ require: { 'acme/lib': '*' } });
    other.write({ 'other.json': other.text('composer.json') });
    rmSync(join(other.dir, 'composer.json'));
    succeeded(await other.tufguard(['protect', registry.url, '--root', registry.rootFile()], env));
    assert.match(succeeded(await other.composer(['update'], env)).stderr, /1 package verified/);
    assert.equal((await other.check([], env)).verified, 1);
    other.write({ 'composer.json': project.text('composer.json'), 'composer.lock': { packages: [] } });
    other.edit('other.json', ({ extra }) => (extra.tufguard.policy = [{ pattern: 'acme/lib', action: 'deny' }]));
    assert.deepEqual((await other.check([], env)).found, ['DENIED acme/lib@1.0.0']);
  });

  test('a newer release that is not signed is named by outdated, require and update', async () => {
    for (const version of ['1.0.0', '1.0.1', '1.0.2', '1.0.3', '2.0.0']) await registry.add('acme/fix', version);
    for (const version of ['1.0.2', '1.0.3']) await registry.revoke('acme/fix', version);
    const named = (version) => new RegExp(`warning: acme/fix@${version} is listed, but left out: .* not signed it yet`);
    const clone = project.clone().edit('composer.json', ({ require }) => (require['acme/fix'] = '^1.0'));
    assert.match(succeeded(await clone.composer(['update'])).stderr, named('1.0.3'));
    assert.equal(clone.installed('acme/fix'), 'acme/fix@1.0.1');
    const unoptimized = clone.clone();
    succeeded(await unoptimized.composer(['update'], { COMPOSER_POOL_OPTIMIZER: '0' }));
    assert.equal(unoptimized.installed('acme/fix'), 'acme/fix@1.0.1');

    await registry.revoke('acme/fix', '2.0.0');
    const { stdout, stderr } = succeeded(await clone.composer(['outdated']));
    assert.doesNotMatch(stdout, /acme\/fix/);
    assert.match(stderr, named('2.0.0'));
    const fresh = project.clone();
    assert.match(succeeded(await fresh.composer(['require', 'acme/fix'])).stderr, named('2.0.0'));
    assert.equal(fresh.json('composer.json').require['acme/fix'], '^1.0');
  });

  test('an update looks up the versions that it picks, and no others', async (t) => {
    const binned = await Registry.start();
    t.after(() => binned.host.close());
    const versions = Array.from({ length: 12 }, (_, i) => `1.${i}.0`);
    for (const version of versions) {
      binned.tuf.delegate(`v${version}`, { paths: [`acme/many/${version}.0`] });
      await binned.add('acme/many', version, { require: { php: `>=5.${version[2]}` } }, { role: `v${version}` });
    }
    await binned.add('acme/one', '1.0.0');
    const roles = () =>
      binned.host.requests.splice(0).flatMap(({ path }) => /\.(v[\d.]+)\.json$/.exec(path)?.[1] ?? []);
    const site = await Project.installed(binned, { require: { 'acme/many': '<1.8' } });
    assert.deepEqual([site.installed('acme/many'), roles()], ['acme/many@1.7.0', ['v1.7.0']]);
    succeeded(await site.clone().composer(['require', 'acme/one']));
    assert.deepEqual(roles(), ['v1.7.0']);
  });

  test('minimumAge leaves a young version out of resolution, and refuses it in a lockfile', async () => {
    await registry.add('acme/young', '1.0.0', {
      extra: { drupal: { datestamp: String(Date.parse(daysAgo(9)) / 1000) } },
    });
    await registry.add('acme/young', '1.1.0', { time: daysAgo(1) });
    const lifted = { pattern: 'acme/lib', minimumAge: '0' };
    const clone = project.clone().configure({ minimumAge: '3d', policy: [lifted] });
    succeeded(await clone.composer(['require', 'acme/young']));
    assert.equal(clone.installed('acme/young'), 'acme/young@1.0.0');
    await clone.refuses(['require', 'acme/young:^1.1'], /acme\/young@1\.1\.0 \(TOO_YOUNG: It will pass at 20/);

    clone.configure({ minimumAge: '3d', policy: [lifted, { pattern: 'acme/young@1.1.0', minimumAge: '0' }] });
    succeeded(await clone.composer(['update']));
    assert.equal(clone.installed('acme/young'), 'acme/young@1.1.0');
    const backdated = clone.clone().configure({ minimumAge: '3d', policy: [lifted] });
    backdated.editLocked('acme/young', (entry) => (entry.time = daysAgo(99)));
    await backdated.refuses(['install'], /refused acme\/young@1\.1\.0 \(TOO_YOUNG\)[^]*It will pass at/);
    assert.deepEqual(await backdated.configure({ minimumAge: '3d' }).found(), [
      'AGE_UNKNOWN acme/lib@1.0.0',
      'TOO_YOUNG acme/young@1.1.0',
    ]);
  });
});
