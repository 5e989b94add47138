import assert from 'node:assert/strict';
import { dirname, join } from 'node:path';
import { existsSync, realpathSync } from 'node:fs';
import { PassThrough, Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { after, before, describe, test } from 'node:test';
import fc from 'fast-check';
import { TufguardError } from '../../dist/base/errors.js';
import { parseIndex } from '../../dist/base/composer/index-file.js';
import { parseLock } from '../../dist/lockfiles/composer.js';
import { normalizeVersion } from '../../dist/base/composer/names.js';
import { satisfies } from '../../dist/base/composer/versions.js';
import { contentHash } from '../../dist/managers/composer/content-hash.js';
import { runComposerPipe } from '../../dist/managers/composer/hook.js';
import { protect } from '../../dist/tasks/protect.js';
import { needs, run, succeeded, tempDir } from '../support/process.js';
import { archiveOf, COMPOSER, Project, Registry } from './support.js';

process.env.TUFGUARD_CACHE_DIR = tempDir('cache');
const SEEDED = { seed: 20261218, numRuns: 1000 };

function pathsIn(value) {
  const below = typeof value === 'object' && value !== null ? Object.entries(value) : [];
  return below.flatMap(([key, item]) => [[key], ...pathsIn(item).map((path) => [key, ...path])]);
}

/** The value with one or two of its parts replaced or removed. */
function mutated(value) {
  const replacement = fc.oneof(
    fc.jsonValue({ maxDepth: 2 }),
    fc.constantFrom(undefined, '', '..', '__proto__', 'dev-x', [], {}),
  );
  return fc
    .array(fc.tuple(fc.constantFrom(...pathsIn(value)), replacement), { minLength: 1, maxLength: 2 })
    .map((changes) => {
      const copy = structuredClone(value);
      for (const [path, item] of changes) {
        const parent = path.slice(0, -1).reduce((part, key) => part?.[key], copy);
        if (typeof parent === 'object' && parent !== null) parent[path.at(-1)] = structuredClone(item);
      }
      return JSON.parse(JSON.stringify(copy));
    });
}

function orTypedError(code, read) {
  try {
    return read();
  } catch (error) {
    assert.ok(error instanceof TufguardError && error.code === code, error);
  }
}

const ENTRY = {
  name: 'acme/lib',
  version: '1.0.0',
  'target-dir': 'a',
  dist: { type: 'zip', url: 'https://example.com/a.zip', mirrors: [{ url: 'https://example.com/m' }] },
  source: { type: 'git', url: 'https://example.com/a.git', reference: 'abc' },
};

test('the lockfile reader gives every entry or a typed error', () => {
  const lock = {
    packages: [ENTRY],
    'packages-dev': [{ ...ENTRY, name: 'acme/dev' }],
    aliases: [{ package: 'acme/lib' }],
  };
  const property = fc.property(fc.oneof(mutated(lock), fc.jsonValue()), (data) => {
    const entries = orTypedError('LOCKFILE_INVALID', () => parseLock(data, 'composer.lock'))?.entries;
    if (!entries) return;
    assert.deepEqual(
      entries.map(({ name, dist }) => [name, dist?.url]),
      [...data.packages, ...(data['packages-dev'] ?? [])].map(({ name, dist }) => [name.toLowerCase(), dist?.url]),
    );
  });
  fc.assert(property, SEEDED);
});

test('the index reader lists a version only under its own name, or gives a typed error', () => {
  const index = { minified: 'composer/2.0', packages: { 'acme/lib': [ENTRY, { version: '0.9', source: '__unset' }] } };
  const property = fc.property(mutated(index), (data) => {
    const file = orTypedError('INDEX_INVALID', () => parseIndex(Buffer.from(JSON.stringify(data)), 'index'));
    for (const [name, versions] of file?.packages ?? [])
      for (const { manifest } of versions) assert.equal(manifest.name.toLowerCase(), name);
  });
  fc.assert(property, SEEDED);
});

describe('the pipe', () => {
  let registry, project, open;
  before(async () => {
    registry = await Registry.start();
    const good = await registry.add('acme/lib', '1.0.0', { autoload: { files: ['a.php'] }, require: { php: '*' } });
    project = Project.create({}).write({ 'good.zip': good, 'bad.zip': await archiveOf('acme/lib', '1.0.0', true) });
    await protect(project.dir, registry.url, { root: registry.rootFile(), manager: 'composer' });
    const manifest = join(project.dir, 'composer.json');
    open = {
      op: 'open',
      protocol: 1,
      manifest,
      home: project.home,
      repositories: [],
      logins: [],
      ssl: [],
      intent: 'none',
    };
  });
  after(() => registry.host.close());

  /** The replies to these lines, without the indexes that follow them. */
  async function converse(requests) {
    const output = new PassThrough();
    const written = buffer(output);
    const lines = requests.map((request) => `${typeof request === 'string' ? request : JSON.stringify(request)}\n`);
    await runComposerPipe(Readable.from(lines), output);
    output.end();
    let rest = await written;
    const replies = [];
    while (rest.length > 0) {
      const end = rest.indexOf('\n');
      const reply = JSON.parse(rest.subarray(0, end));
      const lengths = Array.isArray(reply.result) ? reply.result.filter(Number.isInteger) : [];
      rest = rest.subarray(lengths.reduce((sum, length) => sum + length, end + 1));
      replies.push(reply);
    }
    assert.equal(replies.length, requests.length);
    return replies;
  }

  test('answers each line once, with a typed error or a right answer', async () => {
    const entry = registry.versions.get('acme/lib')[0];
    const archive = (file) => ({
      op: 'archive',
      target: 'acme/lib/1.0.0.0',
      file: join(project.dir, file),
      url: entry.dist.url,
    });
    // Strings that replace a URL are no URLs, so every request stays on this test's host.
    const honest = [
      { op: 'lock', packages: [entry], frozen: true },
      { op: 'indexes', repository: registry.url, urls: [`${registry.url}p2/acme/lib.json`] },
      { op: 'protected', urls: [registry.url] },
      { op: 'denied', packages: [['acme/lib', '1.0.0.0']] },
      archive('good.zip'),
      { op: 'finish', succeeded: true },
    ];
    const junk = fc.string({ unit: 'binary' }).map((text) => text.replace(/[\r\n\u2028\u2029]/g, ''));
    const requests = fc.sample(
      fc.oneof(junk, mutated(archive('bad.zip')), mutated(honest[0]), ...honest.map(mutated)),
      SEEDED,
    );
    const replies = await converse([open, ...honest, ...requests, archive('bad.zip')]);

    assert.deepEqual(
      replies.slice(0, honest.length + 1).flatMap(({ code }) => code ?? []),
      [],
    );
    assert.equal(replies.at(-1).code, 'ARCHIVE_MISMATCH');
    for (const [i, request] of requests.entries()) {
      const reply = replies[i + honest.length + 1];
      const about = JSON.stringify({ request, reply });
      assert.ok('result' in reply !== 'failure' in reply && reply.code !== 'INTERNAL', about);
      assert.doesNotMatch([...reply.notes, ...reply.errors, reply.failure].join(), /\p{Cc}/u, about);
      if (request.op === 'archive' && !reply.failure) assert.match(request.file, /good\.zip$/, about);
      if (request.op === 'lock' && reply.result?.['acme/lib/1.0.0.0'])
        assert.equal(request.packages[0].dist.url, entry.dist.url, about);
    }
  });

  test('lets Composer ask the services that packages.json names, and no other unsigned URL', async () => {
    const services = { packages: [], 'metadata-url': '/p2/%package%.json', search: '/search.json?q=%query%' };
    registry.tuf.addTarget('packages.json', JSON.stringify(services)).publish();
    const urls = ['search.json?q=x', 'p2/acme/other.json', 'other.json'].map((path) => registry.url + path);
    const [, { result }] = await converse([open, { op: 'indexes', repository: registry.url, urls }]);
    assert.deepEqual(result, ['direct', 'missing', 'missing']);
  });

  test('refuses a request before the settings, a newer protocol, and an archive that no lock gate saw', async () => {
    const archive = { op: 'archive', target: 'acme/lib/1.0.0.0', file: join(project.dir, 'good.zip'), url: '' };
    const replies = await converse([{ op: 'lock', packages: [], kept: [] }, { ...open, protocol: 2 }, open, archive]);
    assert.deepEqual(
      replies.map(({ code }) => code),
      ['HOOK_PROTOCOL', 'HOOK_PROTOCOL', undefined, 'HOOK_PROTOCOL'],
    );
  });
});

const library =
  COMPOSER &&
  ['../share/php/Composer/autoload.php', '../vendor/autoload.php']
    .map((path) => join(dirname(realpathSync(COMPOSER)), path))
    .find((file) => existsSync(file));

describe("against Composer's own code", needs('composer', library), () => {
  async function askPhp(expression, inputs) {
    const each = `function ($x) { try { return ${expression}; } catch (Exception $e) { return null; } }`;
    const code = `require $argv[1]; echo json_encode(array_map(${each}, json_decode(stream_get_contents(STDIN))));`;
    return JSON.parse(succeeded(await run('php', ['-r', code, library], { input: JSON.stringify(inputs) })).stdout);
  }

  test('versions are normalised alike', async () => {
    const parts = [
      'v',
      '1',
      '0',
      '23',
      '2020',
      '.',
      '.',
      '.1',
      '.0',
      '-',
      '_',
      'x',
      '.x',
      'dev',
      '-dev',
      'dev-',
      'beta',
      'RC',
      'p',
      'a',
      'stable',
      '+b',
      '@dev',
      ' as 2',
      'master',
    ];
    const inputs = fc.sample(
      fc.array(fc.constantFrom(...parts), { minLength: 1, maxLength: 6 }).map((list) => list.join('')),
      { ...SEEDED, numRuns: 20000 },
    );
    const expected = await askPhp('(new Composer\\Semver\\VersionParser())->normalize($x)', inputs);
    assert.ok(expected.filter(Boolean).length > 1000);
    // Where Composer refuses a version, nothing gets installed under it.
    for (const [i, input] of inputs.entries())
      if (expected[i] !== null) assert.equal(normalizeVersion(input), expected[i], input);
  });

  test('constraints are met alike', async () => {
    const number = fc.array(fc.constantFrom(0, 1, 2), { minLength: 1, maxLength: 4 }).map((parts) => parts.join('.'));
    const join = (...parts) => fc.tuple(...parts).map((list) => list.join(''));
    const version = join(number, fc.constantFrom('', '', '', '-beta1', '-RC2', '-p1', '-dev'));
    const term = fc.oneof(
      join(fc.constantFrom('', '^', '~', '>', '>= ', '<', '<=', '!=', '=v'), version),
      join(number, fc.constantFrom('.*', '.x', '@dev')),
      join(version, fc.constant(' - '), version),
      fc.constantFrom('*', 'dev-main', '1.x-dev'),
    );
    const constraint = fc.oneof(term, join(term, fc.constantFrom(' ', ', ', ' || ', '|'), term));
    const pairs = fc.tuple(fc.oneof(version, version, fc.constantFrom('dev-main', '1.x-dev')), constraint);
    const inputs = fc.sample(pairs, { ...SEEDED, numRuns: 5000 });
    const expected = await askPhp('Composer\\Semver\\Semver::satisfies($x[0], $x[1])', inputs);
    assert.ok(expected.filter(Boolean).length > 500);
    const differing = inputs.filter(
      ([one, range], i) =>
        satisfies(normalizeVersion(one), range) !== (expected[i] ?? satisfies(normalizeVersion(one), range)),
    );
    assert.deepEqual(differing.slice(0, 10), []);
  });

  test('content hashes are alike', async () => {
    const values = fc
      .sample(fc.jsonValue({ stringUnit: 'grapheme', maxDepth: 3 }), SEEDED)
      .map((value) => JSON.stringify(value));
    const written = [
      '{"2":1,"1":2}',
      '{"0":"a","1":{}}',
      '[1.0,1e3,1e15,1e17,0.00001,-0.0,9007199254740993]',
      '"\\u007f/"',
    ];
    const inputs = [
      '{}',
      ...[...written, ...values].map(
        (value) => `{"type":"x","extra":${value},"name":"a/b","config":{"platform":{"php":"8"}}}`,
      ),
    ];
    const expected = await askPhp('Composer\\Package\\Locker::getContentHash($x)', inputs);
    for (const [i, input] of inputs.entries()) assert.equal(contentHash(input), expected[i], input);
  });
});
