import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { tempDir, writeFiles } from '../support/process.js';
import { seeded, unlessRefused } from '../testing/support.js';
import { LOCKFILES } from './lockfiles.js';
import { spliced, splices, treeEdits } from './mutate.js';

for (const [name, { file, read, write, data, section, keys }] of Object.entries(LOCKFILES)) {
  const dir = tempDir();
  const entriesIn = (content) => {
    const entries = read(writeFiles(dir, { [file]: content })).flatMap((lock) => lock.entries);
    for (const { name, version, url = '', integrity = '', aliases = [] } of entries) {
      assert.ok([name, version, url, integrity, ...aliases].every((field) => typeof field === 'string'));
    }
    return entries;
  };

  test(`${name}: an entry of a changed lockfile is read or refused, never skipped`, async () => {
    assert.deepEqual(
      entriesIn(write(data)).map((entry) => `${entry.name}@${entry.version}`),
      ['a@1.0.0', '@s/b@1.0.0'],
    );
    const property = async (edit) => {
      const changed = edit(JSON.parse(JSON.stringify(data)));
      const entries = await unlessRefused(() => entriesIn(write(changed)));
      const present = keys.filter((key) => Object.hasOwn(section(changed) ?? {}, key));
      if (entries) assert.ok(entries.length >= present.length, write(changed));
    };
    await fc.assert(fc.asyncProperty(treeEdits, property), seeded(300));
  });

  test(`${name}: damaged text gives a typed error or well-formed entries`, async () => {
    const text = write(data);
    const property = async (edits) => void (await unlessRefused(() => entriesIn(spliced(text, edits))));
    await fc.assert(fc.asyncProperty(splices, property), seeded(200));
    for (const bomb of ['['.repeat(1e5), `${'{"a":'.repeat(1e4)}1${'}'.repeat(1e4)}`, `a${' '.repeat(1e5)}"`]) {
      assert.throws(() => entriesIn(bomb), { code: 'LOCKFILE_INVALID' });
    }
  });
}
