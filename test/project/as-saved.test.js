import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { readData } from '../../dist/base/text.js';
import { check } from 'tufguard';
import { TestRepository } from 'tufguard/testing';
import { normalizeRegistry } from '../../dist/base/urls.js';
import { protect } from '../../dist/tasks/protect.js';
import { pinOf, readRoot } from '../../dist/project/pins.js';
import { requireProject } from '../../dist/project/project.js';
import { digestOf } from '../../dist/tuf/hashes.js';
import { LOCKFILES } from '../fuzz/lockfiles.js';
import { tempDir, writeFiles } from '../support/process.js';
import { integrityOf } from '../support/tarball.js';
import { hosted } from '../testing/support.js';

// check() reads the user's npm configuration, and must find none of this machine's.
for (const name of Object.keys(process.env)) if (/^npm_config_|_proxy$/i.test(name)) delete process.env[name];
const home = tempDir('home');
Object.assign(process.env, { HOME: home, TUFGUARD_CACHE_DIR: home, npm_config_globalconfig: join(home, 'none') });

const crlf = (text) => text.replaceAll('\n', '\r\n');
const FORMS = {
  plain: (text) => Buffer.from(text),
  'with a BOM': (text) => Buffer.from(`\ufeff${text}`),
  'with CRLF': (text) => Buffer.from(crlf(text)),
  'as PowerShell saves UTF-16': (text) => Buffer.from(`\ufeff${crlf(text)}`, 'utf16le'),
  'as big-endian UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
  'in a Windows code page': (text) => Buffer.from(crlf(text), 'latin1'),
  'with a BOM, then edited in a code page': (text) => Buffer.from(`\xef\xbb\xbf${text}`, 'latin1'),
  'as UTF-16 without a BOM': (text) => Buffer.from(text, 'utf16le'),
};
const pretty = (data, indent = '\t') => `${JSON.stringify(data, null, indent)}\n`;
const repo = new TestRepository({ keyType: 'ecdsa-sha2-nistp256' }).addTarget('a/-/a-1.0.0.tgz', 'one').publish();
const root = JSON.parse(repo.root());
const pin = pinOf(readRoot(repo.root(), 'root'));

function projectWith(files, save) {
  const saved = Object.entries({ '.git': '', ...files }).map(([name, text]) => [name, save(text)]);
  return writeFiles(tempDir('Mes projets é 100% #1'), Object.fromEntries(saved));
}

for (const [form, save] of Object.entries(FORMS)) {
  test(`a project saved ${form} is checked as a clean one is`, async (t) => {
    const host = await hosted(t, repo);
    host.route(/./, ({ headers }, response, next) =>
      headers.authorization === 'Bearer t' ? next() : response.writeHead(401).end(),
    );
    const outcome = async (content) => {
      const packages = { '': {}, 'node_modules/a': { version: '1.0.0', integrity: integrityOf(content) } };
      const files = {
        'package.json': pretty({ author: 'Zoë', tufguard: { repositories: { [host.url]: { root: pin } } } }),
        '.tufguardrc': '# Zoë\nunprotected: deny\n',
        '.npmrc': `registry=${host.url}\n${host.url.slice('http:'.length)}:_authToken=t\n`,
        '.pki/tuf/127.0.0.1.json': pretty({ signed: root.signed, signatures: root.signatures }),
        'package-lock.json': pretty({ lockfileVersion: 3, packages }),
      };
      const { verified, problems } = await check({ cwd: projectWith(files, save) });
      return [verified, problems.map(({ error, line }) => `${error.code} ${line}`)];
    };
    assert.deepEqual(await outcome('one'), [1, []]);
    assert.deepEqual(await outcome('other'), [0, ['LOCK_MISMATCH 5']]);
  });

  test(`composer.json and each lockfile saved ${form} are read as clean ones are`, () => {
    const composer = { 'composer.json': pretty({ extra: { tufguard: { level: 'audit' } } }) };
    assert.equal(requireProject(projectWith(composer, save)).config.level, 'audit');
    for (const { file, read, write, data } of Object.values(LOCKFILES)) {
      const [saved, clean] = [save, FORMS.plain].map((as) => read(projectWith({ [file]: write(data) }, as))[0].entries);
      assert.deepEqual(saved, clean, file);
    }
  });

  test(`protect keeps the style of files saved ${form}`, async () => {
    const url = 'https://npm.example.com/';
    const files = {
      'package.json': pretty({ z: 'é', name: 'a' }),
      '.npmrc': '; é\nfund=false\n',
      'root.json': pretty(root),
    };
    const dir = projectWith(files, save);
    await protect(dir, url, { root: join(dir, 'root.json'), manager: 'pnpm' });
    const tufguard = { repositories: { [url]: { root: pin, covers: ['*'] } } };
    const { scripts } = readData(join(dir, 'package.json'));
    assert.deepEqual(readFileSync(join(dir, 'package.json')), save(pretty({ z: 'é', name: 'a', tufguard, scripts })));
    assert.deepEqual(readFileSync(join(dir, '.npmrc')), save(`; é\nfund=false\nregistry=${url}\n`));
  });
}

test("a pin of a root's bytes still matches once the file has a BOM or is UTF-16", async () => {
  const text = pretty(root);
  for (const form of ['with a BOM', 'as big-endian UTF-16']) {
    const dir = projectWith({ 'package.json': '{}', 'root.json': text }, FORMS[form]);
    const options = { root: join(dir, 'root.json'), pin: digestOf('sha256', text).toUpperCase(), manager: 'pnpm' };
    assert.deepEqual((await protect(dir, 'https://npm.example.com', options)).root, pin);
  }
});

test('keys that a manager reads as one are not read as two', () => {
  const { file, read } = Object.values(LOCKFILES).find(({ file }) => file === 'package-lock.json');
  const lock = (second) => `{"lockfileVersion": 3, "packages": {"": {}, "\xe9": {}, "${second}": {}}}`;
  const readWith = (second) => read(projectWith({ [file]: lock(second) }, FORMS['in a Windows code page']));
  assert.equal(readWith('e').length, 1);
  assert.throws(() => readWith('\xe8'), { code: 'LOCKFILE_INVALID' });
});

test("a value of tufguard's own in a code page is named, and not guessed at", () => {
  const dir = projectWith({ 'package.json': '{\n"tufguard": {"policy": [{"pattern": "Zoë"}]}}' }, (text) =>
    Buffer.from(text, 'latin1'),
  );
  assert.throws(() => requireProject(dir), {
    code: 'CONFIG_ENCODING',
    message: /package\.json .* line 2/,
    hint: /UTF-8/,
  });
});

test('a root that is empty or no longer JSON says so, and where', () => {
  assert.throws(() => readRoot(Buffer.from(''), 'root'), { code: 'METADATA_INVALID', message: /is empty/ });
  assert.throws(() => readRoot(Buffer.from('{"a":1,}'), 'root'), { message: /not JSON at position 7\./ });
});

test('a registry URL means the same with any slash, case of host, default port or login', () => {
  for (const written of [
    'https://npm.example.com/A',
    ' HTTPS://NPM.Example.com:443/A// ',
    'https://me:pw@npm.example.com/A/',
  ]) {
    assert.equal(normalizeRegistry(written), 'https://npm.example.com/A/');
  }
  assert.equal(normalizeRegistry('http://npm.example.com:443'), 'http://npm.example.com:443/');
  for (const written of ['npm.example.com', 'file:///a', ''])
    assert.throws(() => normalizeRegistry(written), { code: 'CONFIG_URL' });
});
