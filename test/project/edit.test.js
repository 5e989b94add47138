import assert from 'node:assert/strict';
import { chmodSync, existsSync, lstatSync, readFileSync, statSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import fc from 'fast-check';
import { parse as parseJsonc } from 'jsonc-parser';
import { Document, visit } from 'yaml';
import { pruneJson, setJson } from '../../dist/project/edit-json.js';
import { setYaml } from '../../dist/project/edit-yaml.js';
import { Edits, setLine } from '../../dist/project/edit.js';
import { parseYaml } from '../../dist/project/yaml.js';
import { tempDir, writeFiles } from '../support/process.js';
import { seeded } from '../testing/support.js';

test('JSON edits change no other byte', () => {
  for (const [before, path, value, after] of [
    [
      '{\n\t"z": [1,  2],\n\t"a": 1.0\n}',
      ['t', 'k'],
      1,
      '{\n\t"z": [1,  2],\n\t"a": 1.0,\n\t"t": {\n\t\t"k": 1\n\t}\n}',
    ],
    ['{\n    "a": 1 // one\n}\n', ['b'], 2, '{\n    "a": 1, // one\n    "b": 2\n}\n'],
    ['{\n  "a": 1, /* one */\n}\n', ['b'], 2, '{\n  "a": 1, /* one */\n  "b": 2,\n}\n'],
    ['{\n  "a": ["x"]\n}', ['a', 1], 'y', '{\n  "a": ["x", "y"]\n}'],
    ['{\n  "a": {}\n}', ['a', 'b'], 1, '{\n  "a": {\n    "b": 1\n  }\n}'],
    ['{"a":1}', ['b'], { c: 1 }, '{"a":1, "b": {"c":1}}'],
  ]) {
    assert.equal(setJson(before, path, value), after);
    assert.equal(setJson(after, path, value), after);
    assert.equal(pruneJson(after, path), path[0] === 'a' && path[1] === 'b' ? '{}' : before);
  }
  assert.equal(setJson('["a", "b"]', [0], undefined), '["b"]');
  assert.equal(setJson('', ['a'], 1), '{\n  "a": 1\n}\n');
});

test('of a JSON key that is written twice, the one that counts is edited', () => {
  assert.deepEqual(JSON.parse(setJson('{"t": {}, "t": {"a": 1}}', ['t', 'b'], 2)), { t: { a: 1, b: 2 } });
  assert.equal(setJson('{"t": 1, "t": 2}', ['t'], undefined), '{}');
});

test('YAML edits change no other line', () => {
  for (const [before, path, value, after] of [
    ['# top\nz:   1 # one\n\n# end\n', ['a'], 'x', '# top\nz:   1 # one\na: x\n\n# end\n'],
    ['z:\n    - "q"\nb: 1\n', ['z', 1], 'r', 'z:\n    - "q"\n    - r\nb: 1\n'],
    ['z:\n- q\nb: 1\n', ['z', 1], 'r', 'z:\n- q\n- r\nb: 1\n'],
    ['z:\n    y: 1\n', ['a', 'b'], 1, 'z:\n    y: 1\na:\n    b: 1\n'],
    ['---\nz: |\n  text\n', ['a'], 1, '---\nz: |\n  text\na: 1\n'],
    ['z:\n  - a: 1\nb:   2\n', ['z', 0, 'c'], 3, 'z:\n  - a: 1\n    c: 3\nb:   2\n'],
    ['z: [q] # list\nb:   2\n', ['z', 1], 'r', 'z: [q, r] # list\nb:   2\n'],
    ['# only a comment\n', ['a'], 1, '# only a comment\na: 1\n'],
  ]) {
    assert.equal(setYaml(before, path, value), after);
    assert.equal(setYaml(after, path, value), after);
    assert.equal(setYaml(after, path, undefined), before);
  }
  assert.equal(setYaml('a: 1 # why\nb: 2\n', ['a'], 3), 'a: 3 # why\nb: 2\n');
  assert.equal(setYaml('a: # why\nb: 2\n', ['a', 'c'], 3), 'a: # why\n  c: 3\nb: 2\n');
});

test('a YAML edit through an alias loses nothing, and one that would change an alias is refused', () => {
  const text = 'base: &base\n  x: 1\nuse: *base\n';
  assert.deepEqual(parseYaml(setYaml(text, ['use', 'k'], 2)), { base: { x: 1 }, use: { x: 1, k: 2 } });
  assert.throws(() => setYaml(text, ['base', 'k'], 2), { code: 'CONFIG_INVALID', message: /anchor/ });
});

test('an edit of a broken file, or below a value of another type, is refused', () => {
  for (const [set, text] of [
    [setJson, '{"a": '],
    [setJson, '{"a": "text"}'],
    [setYaml, 'a: ['],
    [setYaml, 'a: text'],
  ]) {
    assert.throws(() => set(text, ['a', 'b'], 1), { code: 'CONFIG_INVALID' }, text);
  }
});

const key = fc.constantFrom('a', 'b', '@c', 'https://d/', 'e f');
const { value: anyValue } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom(1, true, 'x', 'a: b', '"', '$&', 'two\nlines'),
    fc.array(tie('value'), { maxLength: 3 }),
    fc.dictionary(key, tie('value'), { maxKeys: 3, noNullPrototype: true }),
  ),
}));
const edits = fc.record({
  data: fc.dictionary(key, anyValue, { minKeys: 1, noNullPrototype: true }),
  steps: fc.array(fc.nat(), { minLength: 1, maxLength: 3 }),
  value: fc.option(anyValue, { nil: undefined }),
  style: fc.infiniteStream(fc.nat(9)),
});

/** A path into the data, to an existing or a new member, and the data after the edit. */
function plan({ data, steps, value }, pruning) {
  const path = [];
  const edit = (node, [step, ...rest]) => {
    if (step === undefined || typeof node !== 'object') return value;
    const isList = Array.isArray(node);
    const keys = isList ? [...node.keys(), node.length] : [...Object.keys(node), 'new'];
    const chosen = keys[step % keys.length];
    path.push(chosen);
    const changed = Object.assign(structuredClone(node), { [chosen]: edit(node[chosen], rest) });
    const kept = JSON.parse(JSON.stringify(isList ? changed.filter((item) => item !== undefined) : changed));
    return pruning && Object.keys(kept).length === 0 && Object.keys(node).length > 0 ? undefined : kept;
  };
  return { path, expected: edit(data, steps) ?? {} };
}

test('any JSON edit gives the right data and keeps the comments outside the value', () => {
  const property = (input) => {
    const { path, expected } = plan(input, false);
    const kept = [];
    const gap = (inside) => {
      const comment = `c${kept.length}${inside ? 'x' : ''};`;
      const text = ['', '', ' ', ' ', '\n', '\n  ', '\n  ', ` /*${comment}*/`, ` //${comment}\n`, `\n//${comment}\n`][
        input.style.next().value
      ];
      if (text.includes(comment) && !inside) kept.push(comment);
      return text;
    };
    const write = (node, at) => {
      if (typeof node !== 'object') return JSON.stringify(node);
      const inside = (keys) => path.every((step, i) => String(step) === keys[i]);
      const members = Object.entries(node).map(([name, member]) => {
        const label = Array.isArray(node) ? '' : `${JSON.stringify(name)}: `;
        return gap(inside(at)) + label + write(member, [...at, name]) + gap(inside(at));
      });
      const comma = members.length > 0 && input.style.next().value === 0 ? ',' : '';
      const body = members.join(',') + comma + gap(inside(at));
      return Array.isArray(node) ? `[${body}]` : `{${body}}`;
    };
    const after = setJson(write(input.data, []), path, input.value);
    const errors = [];
    assert.equal(JSON.stringify(parseJsonc(after, errors, { allowTrailingComma: true })), JSON.stringify(expected));
    assert.deepEqual(errors, []);
    for (const comment of kept) assert.ok(after.includes(comment), comment);
  };
  fc.assert(fc.property(edits, property), seeded(500));
});

test('any YAML edit gives the right data and keeps the comments of other keys', () => {
  const property = (input) => {
    const { path, expected } = plan(input, true);
    const choose = () => input.style.next().value;
    const document = new Document(input.data, { aliasDuplicateObjects: false });
    visit(document, {
      Collection: (_, node) =>
        void (node.flow = (choose() === 0 || node.items.length === 0) && node !== document.contents),
    });
    const others = document.contents.items.filter((pair) => pair.key.value !== path[0]);
    others.forEach((pair, i) => (pair.key.commentBefore = `c${i};`));
    const before = document.toString({
      indent: choose() < 5 ? 2 : 4,
      indentSeq: choose() < 5,
      directives: choose() < 3,
    });
    const after = setYaml(before, path, input.value);
    assert.equal(JSON.stringify(parseYaml(after) ?? {}), JSON.stringify(expected));
    others.forEach((_, i) => assert.ok(after.includes(`#c${i};`)));
  };
  fc.assert(fc.property(edits, property), seeded(300));
});

test('a line is set where it is, or added at the end', () => {
  const isKey = (line) => line.startsWith('k=');
  assert.equal(setLine('; why\nk=1\nz=2\n', isKey, 'k=3'), '; why\nk=3\nz=2\n');
  assert.equal(setLine('z=2', isKey, 'k=3'), 'z=2\nk=3\n');
  assert.equal(setLine('k=1\nz=2\n', isKey, undefined), 'z=2\n');
});

test('edits wait for apply, and keep a mode and a link', () => {
  const dir = writeFiles(tempDir(), { real: 'a\n', same: 'a\n', emptied: 'a\n' });
  chmodSync(join(dir, 'real'), 0o666);
  symlinkSync('real', join(dir, 'link'));
  const edits = new Edits();
  for (const name of ['link', 'link', 'sub/new']) edits.text(join(dir, name), (text) => `${text}b\n`);
  edits.text(join(dir, 'same'), (text) => text);
  edits.text(join(dir, 'emptied'), () => '');
  assert.deepEqual(edits.pending(dir), ['link', 'sub/new', 'emptied']);
  assert.equal(readFileSync(join(dir, 'real'), 'utf8'), 'a\n');
  edits.apply();
  assert.equal(readFileSync(join(dir, 'real'), 'utf8'), 'a\nb\nb\n');
  assert.equal(statSync(join(dir, 'real')).mode & 0o777, 0o666);
  assert.ok(lstatSync(join(dir, 'link')).isSymbolicLink());
  assert.ok(!existsSync(join(dir, 'emptied')));
  assert.deepEqual(edits.pending(dir), []);
});
