import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { test } from 'node:test';
import { gzipSync } from 'node:zlib';
import { Header } from 'tar/header';
import { Pax } from 'tar/pax';
import { ZipFile } from 'yazl';
import { ContentsStore } from '../../dist/guard/tree/contents.js';
import { contentsOf } from '../../dist/guard/composer/unpacked.js';
import { succeeded } from '../support/process.js';
import { BAD, Project, Registry, withComposer, zip } from './support.js';

/** A zip with these bytes for the `QQ` in a name, made on Unix or DOS, and not marked as UTF-8. */
async function zipNamed(name, { dos = false } = {}) {
  const text = (await zip({ 'p/id.txt': 'id', 'p/dQQ/aQQ.txt': 'a' })).toString('latin1');
  const bytes = Buffer.from(text.replaceAll('QQ', name), 'latin1');
  const headers = (signature) => [...text.matchAll(signature)].map(({ index }) => index);
  for (const at of headers('PK\x03\x04')) bytes[at + 7] = 0;
  for (const at of headers('PK\x01\x02')) [bytes[at + 5], bytes[at + 9]] = [dos ? 0 : 3, 0];
  return bytes;
}

/** The library that makes our zips would refuse or change these names. */
async function zipStarting(start) {
  const stand = 'Q'.repeat(start.length);
  const bytes = await zip({
    [`${stand}a.php`]: 'a',
    [`${stand}src/b.php`]: 'b',
    ...(start.includes('\\') && { c: 'c' }),
  });
  return Buffer.from(bytes.toString('latin1').replace(new RegExp(`${stand}(?=a\\.php|src/)`, 'g'), start), 'latin1');
}

function withEmptyFolder() {
  const archive = new ZipFile();
  archive.addBuffer(Buffer.from('a'), 'src/a.php');
  archive.addBuffer(Buffer.from('a.php'), 'src/link', { mode: 0o120777 });
  archive.addEmptyDirectory('docs');
  archive.end();
  return buffer(archive.outputStream);
}

function tarWithLink() {
  const bytes = Buffer.alloc(2560);
  const common = { mode: 0o644, size: 0, uid: 0, gid: 0, mtime: new Date(0) };
  new Header({ ...common, path: '/p/a', type: 'File' }).encode(bytes, 0);
  new Header({ ...common, path: '/p/b', type: 'SymbolicLink', linkpath: 'a' }).encode(bytes, 512);
  new Header({ ...common, path: '/p/c', type: 'Link', linkpath: '/p/a' }).encode(bytes, 1024);
  return bytes;
}

function tarWithOddNames() {
  const header = (path) => {
    const block = Buffer.alloc(512);
    new Header({ mode: 0o644, size: 0, mtime: new Date(0), path, type: 'File' }).encode(block);
    return block;
  };
  const long = new Pax({ path: 'a'.repeat(120) }).encode();
  return gzipSync(Buffer.concat([header('.pharignore'), long, header('a'.repeat(99)), Buffer.alloc(1024)]));
}

test('archives pass as Composer unpacks them, with odd names, empty folders and links', withComposer, async (t) => {
  const registry = await Registry.start();
  t.after(() => registry.host.close());
  const zips = {
    'odd/unmarked': await zipNamed('\xc3\xa9'),
    'odd/latin': await zipNamed('\xe9\xe8'),
    'odd/dos': await zipNamed('\x81\x82', { dos: true }),
    'odd/dropped': await zip({ 'Icon\r': 'icon', 'a;1': 'a' }),
    'odd/empty': await withEmptyFolder(),
    'odd/absolute': await zipStarting('/p/'),
    'odd/above': await zipStarting('../'),
    'odd/windows': await zipStarting('p\\'),
  };
  for (const [name, bytes] of Object.entries(zips)) await registry.add(name, '1.0.0', {}, { bytes });
  for (const [name, bytes] of Object.entries({ link: tarWithLink(), names: tarWithOddNames() })) {
    await registry.add(`odd/${name}`, '1.0.0', { dist: { type: 'tar', url: `${registry.url}${name}.tar` } }, { bytes });
    registry.host.route(`${name}.tar`, bytes);
  }
  // Composer measures an answer only while it is under way.
  const slowly = (status, headers, body) => (request, response) => {
    response.writeHead(status, { ...headers, 'content-length': body.length }).flushHeaders();
    setTimeout(() => response.end(body), 200);
  };
  const stored = gzipSync(zips['odd/empty'], { level: 0 });
  registry.host.route('moved.zip', slowly(200, { 'content-encoding': 'gzip' }, stored));
  registry.host.route(
    registry.archivePath('odd/empty', '1.0.0'),
    slowly(302, { location: `${registry.url}moved.zip` }, ' '.repeat(4000)),
  );
  const project = Project.create({
    require: Object.fromEntries([...registry.versions.keys()].map((name) => [name, '*'])),
  });
  await project.protect(registry);
  assert.match(succeeded(await project.composer(['update'])).stderr, /tufguard: (8|9|10) packages verified/);
  assert.deepEqual(await project.found({ installed: true }), []);

  project.write({ 'vendor/odd/dropped/Icon': BAD });
  renameSync(join(project.dir, 'vendor/odd/unmarked/dé/aé.txt'), join(project.dir, 'vendor/odd/unmarked/dé/aé.php'));
  rmSync(join(project.dir, 'vendor/odd/empty/src/link'));
  renameSync(join(project.dir, 'vendor/odd/absolute/src/b.php'), join(project.dir, 'vendor/odd/absolute/src\\b.php'));
  assert.deepEqual(await project.found({ installed: true }), [
    'TREE_MISMATCH odd/absolute@1.0.0',
    'TREE_MISMATCH odd/dropped@1.0.0',
    'TREE_MISMATCH odd/empty@1.0.0',
    'TREE_MISMATCH odd/unmarked@1.0.0',
  ]);
});

test('a listing that an earlier tufguard cached is not believed', async () => {
  const files = new Map();
  const cache = { read: (name) => files.get(name), write: (name, text) => files.set(name, Buffer.from(text)) };
  const bytes = await withEmptyFolder();
  const hashes = { sha256: createHash('sha256').update(bytes).digest('hex') };
  await new ContentsStore(cache).of(hashes, async () => ({ files: { 'a.php': '' }, manifest: {} }));
  for (const read of [() => bytes, assert.fail]) {
    const contents = await contentsOf(new ContentsStore(cache), hashes, 'zip', read);
    assert.deepEqual(Object.keys(contents.files), ['src/a.php', 'src/link']);
  }
});
