import { type Document, isCollection, isMap, isNode, isScalar, isSeq, parse, parseDocument, stringify } from 'yaml';
import { type Dict, isDict, own } from '../base/data.js';
import { TufguardError } from '../base/errors.js';

type Path = readonly (string | number)[];

const OPTIONS = { merge: true, logLevel: 'error' } as const;

const lineStart = (text: string, offset: number): number => (offset === 0 ? 0 : text.lastIndexOf('\n', offset - 1) + 1);

/** The start of the line after the one where a node's content ends. */
function lineAfter(text: string, end: number): number {
  const newline = text.indexOf('\n', text.slice(0, end).trimEnd().length);
  return newline < 0 ? text.length : newline + 1;
}

function endOf(node: unknown): number {
  const last: unknown = (isMap(node) || isSeq(node)) && !node.flow ? node.items.at(-1) : undefined;
  if (last === undefined) return (isNode(node) && node.range?.[1]) || 0;
  return isMap(node) ? Math.max(endOf(node.items.at(-1)?.key), endOf(node.items.at(-1)?.value)) : endOf(last);
}

function unfit(path: Path, problem: string): TufguardError {
  return new TufguardError('CONFIG_INVALID', `"${path.join('.')}" in a YAML file ${problem}.`, { hint: 'Correct it.' });
}

/** The data as it should be after the edit. A parent that a removal leaves empty goes too. */
function edited(data: unknown, path: Path, value: unknown, depth = 0): unknown {
  const key = path[depth];
  if (key === undefined) return value;
  const parent = data ?? (typeof key === 'number' ? [] : {});
  if (typeof key === 'number' ? !Array.isArray(parent) : !isDict(parent)) {
    throw unfit(path.slice(0, depth), 'has an unexpected type');
  }
  const members = new Map(Object.entries(parent));
  members.set(String(key), edited(members.get(String(key)), path, value, depth + 1));
  const kept = [...members].filter(([, member]) => member !== undefined);
  if (kept.length === 0) return undefined;
  return Array.isArray(parent) ? kept.map(([, member]) => member as unknown) : Object.fromEntries(kept);
}

const indentOf = (text: string): number => /^( +)[^\s#]/m.exec(text)?.[1]?.length ?? 2;

/** Replaces the lines of one entry of a block collection. */
function byLines(text: string, document: Document, path: Path, value: unknown): string {
  const key = path.at(-1) ?? '';
  const parent: unknown = document.getIn(path.slice(0, -1), true);
  const current: unknown = document.getIn(path, true);
  const entry = typeof key === 'number' ? [value] : { [key]: value };
  const lines = (margin: string): string =>
    value === undefined ? '' : stringify(entry, { indent: indentOf(text), lineWidth: 0 }).replace(/^(?=.)/gm, margin);
  if (!isMap(parent) && !isSeq(parent)) return text + lines('');
  if (parent.flow) {
    // Only this collection is written again.
    const rewritten = byLibrary(text, document, path, value);
    const [from = 0, to = 0] = parent.range ?? [];
    const replacement: unknown = parseDocument(rewritten, OPTIONS).getIn(path.slice(0, -1), true);
    const [start, end] = (isNode(replacement) && replacement.range) || [];
    return text.slice(0, from) + rewritten.slice(start, end) + text.slice(to);
  }
  const start = parent.range?.[0] ?? 0;
  const first = isMap(parent)
    ? parent.items.find((pair) => isScalar(pair.key) && pair.key.value === key)?.key
    : current;
  const to = lineAfter(text, isNode(first) ? Math.max(endOf(first), endOf(current)) : endOf(parent));
  const from = isNode(first) ? lineStart(text, first.range?.[0] ?? 0) : to;
  // The comment at the end of a replaced line is about the key, which stays.
  const [comment] = (isScalar(current) && /[ \t]*#.*/.exec(text.slice(endOf(current), to))) || [];
  const margin = ' '.repeat(start - lineStart(text, start));
  return (
    text.slice(0, from) + lines(margin).replace('\n', () => `${comment?.replace(/^#/, ' #') ?? ''}\n`) + text.slice(to)
  );
}

/** Has the library write the whole document again. That keeps comments and order, but not all spacing. */
function byLibrary(text: string, original: Document, path: Path, value: unknown): string {
  const document = original.clone();
  if (value === undefined) document.deleteIn(path);
  else document.setIn(path, value);
  return document.toString({ indent: indentOf(text), lineWidth: 0, flowCollectionPadding: /[[{] /.test(text) });
}

/**
 * Sets or, with undefined, removes one value. An index past the end of a list appends. Only the lines of that entry
 * change, or the `{ }` or `[ ]` around it.
 */
export function setYaml(source: string, path: Path, value: unknown): string {
  const text = source === '' || source.endsWith('\n') ? source : `${source}\n`;
  const document = parseDocument(text, OPTIONS);
  const [error] = document.errors;
  if (error) {
    const message = `A YAML file cannot be parsed: ${error.message.split('\n')[0]}`;
    throw new TufguardError('CONFIG_INVALID', message, { hint: 'Correct it.' });
  }
  const data: unknown = document.toJS();
  const at = (tree: unknown, keys: Path): unknown =>
    keys.reduce((node, key) => (typeof node === 'object' && node ? own(node as Dict, String(key)) : undefined), tree);
  if (JSON.stringify(at(data, path)) === JSON.stringify(value)) return source;
  const expected = edited(data, path, value);

  // The edit is made where the path first leads to something that appears or goes as a whole.
  let depth = 1;
  const isCollectionAt = (keys: Path): boolean => isCollection(document.getIn(keys, true));
  while (depth < path.length && isCollectionAt(path.slice(0, depth)) && at(expected, path.slice(0, depth))) depth++;
  const place = path.slice(0, depth);
  const content = depth === path.length ? value : at(expected, place);
  // Anchors, merges and markers can make an edit mean something else, so the result is read back.
  for (const edit of [byLines, byLibrary]) {
    try {
      const result = edit(text, document, place, content);
      if (JSON.stringify(parse(result, OPTIONS) ?? {}) === JSON.stringify(expected ?? {})) return result;
    } catch {
      // It is not valid YAML; the next way may be.
    }
  }
  throw unfit(path, 'cannot be changed without changing other values that share its anchor');
}
