import { isMap, isNode, isScalar, isSeq, parseDocument, stringify } from 'yaml';
import { TufguardError } from '../base/errors.js';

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

/**
 * Sets or, with undefined, removes one value. An index past the end of a list appends. Only the lines of that entry
 * change, except inside `{ }` or `[ ]`, where the library writes the document again, with its comments.
 */
export function setYaml(source: string, path: readonly (string | number)[], value: unknown): string {
  const text = source === '' || source.endsWith('\n') ? source : `${source}\n`;
  const document = parseDocument(text);
  const [error] = document.errors;
  if (error) throw new TufguardError('CONFIG_INVALID', `A YAML file cannot be parsed: ${error.message.split('\n')[0]}`);
  const current: unknown = document.getIn(path, true);
  if (JSON.stringify(current) === JSON.stringify(value)) return source;

  const key = path.at(-1) ?? '';
  const parentPath = path.slice(0, -1);
  const parent: unknown = parentPath.length === 0 ? document.contents : document.getIn(parentPath, true);
  const entry = typeof key === 'number' ? [value] : { [key]: value };
  const indent = /^( +)[^\s#]/m.exec(text)?.[1]?.length ?? 2;
  const lines = (margin: string): string =>
    value === undefined ? '' : stringify(entry, { indent, lineWidth: 0 }).replace(/^(?=.)/gm, margin);

  if (!isMap(parent) && !isSeq(parent))
    return parentPath.length === 0 ? text + lines('') : setYaml(text, parentPath, entry);
  if (value === undefined && parent.items.length === 1 && parentPath.length > 0)
    return setYaml(text, parentPath, undefined);
  const start = parent.range?.[0] ?? 0;
  const margin = text.slice(lineStart(text, start), start);
  if (parent.flow || margin.trim() !== '') {
    if (value === undefined) document.deleteIn(path);
    else document.setIn(path, value);
    return document.toString({ indent, lineWidth: 0, flowCollectionPadding: /[[{] /.test(text) });
  }
  const first = isMap(parent)
    ? parent.items.find((pair) => isScalar(pair.key) && pair.key.value === key)?.key
    : current;
  const to = lineAfter(text, isNode(first) ? Math.max(endOf(first), endOf(current)) : endOf(parent));
  const from = isNode(first) ? lineStart(text, first.range?.[0] ?? 0) : to;
  return text.slice(0, from) + lines(margin) + text.slice(to);
}
