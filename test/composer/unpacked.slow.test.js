import assert from 'node:assert/strict';
import { renameSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { test } from 'node:test';
import { Header } from 'tar/header';
import { ZipFile } from 'yazl';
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

function withEmptyFolder() {
  const archive = new ZipFile();
  archive.addBuffer(Buffer.from('a'), 'src/a.php');
  archive.addEmptyDirectory('docs');
  archive.end();
  return buffer(archive.outputStream);
}

function tarWithLink() {
  const bytes = Buffer.alloc(2048);
  const common = { mode: 0o644, size: 0, uid: 0, gid: 0, mtime: new Date(0) };
  new Header({ ...common, path: 'p/a', type: 'File' }).encode(bytes, 0);
  new Header({ ...common, path: 'p/b', type: 'SymbolicLink', linkpath: 'a' }).encode(bytes, 512);
  return bytes;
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
  };
  for (const [name, bytes] of Object.entries(zips)) await registry.add(name, '1.0.0', {}, { bytes });
  const dist = { type: 'tar', url: `${registry.url}link.tar` };
  await registry.add('odd/link', '1.0.0', { dist }, { bytes: tarWithLink() });
  registry.host.route('link.tar', tarWithLink());
  const project = Project.create({
    require: Object.fromEntries([...registry.versions.keys()].map((name) => [name, '*'])),
  });
  await project.protect(registry);
  assert.match(succeeded(await project.composer(['update'])).stderr, /tufguard: [56] packages verified/);
  assert.deepEqual(await project.found({ installed: true }), []);

  project.write({ 'vendor/odd/dropped/Icon': BAD });
  renameSync(join(project.dir, 'vendor/odd/unmarked/dé/aé.txt'), join(project.dir, 'vendor/odd/unmarked/dé/aé.php'));
  assert.deepEqual(await project.found({ installed: true }), [
    'TREE_MISMATCH odd/dropped@1.0.0',
    'TREE_MISMATCH odd/unmarked@1.0.0',
  ]);
});
