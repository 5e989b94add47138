import { createScanner, getNodeValue, type Node, type ParseError, parseTree } from 'jsonc-parser';
import { TufguardError } from '../base/errors.js';

// The library finds the places. Its own edits are not used, since they reformat the neighbours of a change.

type Path = readonly (string | number)[];

function treeOf(text: string): Node {
  const errors: ParseError[] = [];
  const tree = parseTree(text, errors, { allowTrailingComma: true });
  if (tree && errors.length === 0) return tree;
  const line = text.slice(0, errors[0]?.offset).split('\n').length;
  throw new TufguardError('CONFIG_INVALID', `A JSON file has a syntax error on line ${line}.`, { hint: 'Correct it.' });
}

/** Of a key that is written twice this finds the last, which is the one that `JSON.parse` keeps. */
function find(text: string, path: Path): Node | undefined {
  return path.reduce<Node | undefined>((node, key) => {
    if (typeof key === 'number') return node?.type === 'array' ? node.children?.[key] : undefined;
    const members = node?.type === 'object' ? node.children : undefined;
    return members?.findLast(({ children }) => children?.[0]?.value === key)?.children?.[1];
  }, treeOf(text));
}

/** Where the next token is, past any comments, if that is a comma. */
function commaAfter(text: string, offset: number): number | undefined {
  const scanner = createScanner(text, true);
  scanner.setPosition(offset);
  scanner.scan();
  return text[scanner.getTokenOffset()] === ',' ? scanner.getTokenOffset() : undefined;
}

const endOf = (node: Node): number => node.offset + node.length;
const splice = (text: string, from: number, to: number, insert = ''): string =>
  text.slice(0, from) + insert + text.slice(to);
const marginAt = (text: string, offset: number): string =>
  /^[ \t]*/.exec(text.slice(text.lastIndexOf('\n', offset - 1) + 1))?.[0] ?? '';

function render(text: string, value: unknown, margin: string, inline: boolean): string {
  const unit = /^[ \t]+(?=")/m.exec(text)?.[0] ?? '  ';
  return inline ? JSON.stringify(value) : JSON.stringify(value, null, unit).replaceAll('\n', `\n${margin}`);
}

function append(text: string, parent: Node, key: string | number, value: unknown): string {
  const label = parent.type === 'object' ? `${JSON.stringify(key)}: ` : '';
  const last = parent.children?.at(-1);
  if (!last) {
    const filled = render(text, label ? { [key]: value } : [value], marginAt(text, parent.offset), false);
    const inside = text.slice(parent.offset + 1, endOf(parent) - 1).trimEnd();
    return splice(text, parent.offset + 1, endOf(parent), inside + filled.slice(1));
  }
  const inline = !text.slice(parent.offset, endOf(parent)).includes('\n');
  const margin = marginAt(text, last.offset);
  const member = label + render(text, value, margin, inline);
  if (inline) return splice(text, endOf(last), endOf(last), `, ${member}`);
  // A comment at the end of the last member's line stays with that member.
  const comma = commaAfter(text, endOf(last));
  const end = comma === undefined ? endOf(last) : comma + 1;
  const comments = /^(?:[ \t]*(?:\/\/.*|\/\*[^]*?\*\/))*/.exec(text.slice(end))?.[0] ?? '';
  const [before, after] = comma === undefined ? [',', ''] : ['', ','];
  return splice(text, end, end + comments.length, `${before}${comments}\n${margin}${member}${after}`);
}

function remove(source: string, node: Node): string {
  const member = node.parent?.type === 'property' ? node.parent : node;
  const siblings = member.parent?.children ?? [];
  const previous = siblings[siblings.indexOf(member) - 1];
  const comma = commaAfter(source, endOf(member));
  const leading = comma === undefined && previous ? commaAfter(source, endOf(previous)) : undefined;
  const cut = (text: string, at: number | undefined): string => (at === undefined ? text : splice(text, at, at + 1));
  const head = cut(source.slice(0, member.offset), leading);
  const tail = cut(source, comma).slice(endOf(member));
  const wasAlone = head.trimEnd().length - 1 === member.parent?.offset && /^\s*[}\]]/.test(tail);
  if (wasAlone) return head.trimEnd() + tail.trimStart();
  // Joining the lines could put what follows inside a comment.
  const opensLine = /\n[ \t]*$/.test(head);
  const keepsHead = !/^[ \t]*\r?\n/.test(tail) && (opensLine || !previous);
  return keepsHead ? head + tail.replace(/^[ \t]+/, '') : head.trimEnd() + tail;
}

export function getJson(text: string, path: Path): unknown {
  const node = text.trim() === '' ? undefined : find(text, path);
  return node && getNodeValue(node);
}

/** Sets or, with undefined, removes one value. An index past the end of a list appends. No other byte changes. */
export function setJson(source: string, path: Path, value: unknown): string {
  if (JSON.stringify(getJson(source, path)) === JSON.stringify(value)) return source;
  const text = source.trim() === '' ? '{}\n' : source;
  const node = find(text, path);
  if (node && value === undefined) {
    return typeof path.at(-1) === 'number' ? remove(text, node) : setJson(remove(text, node), path, undefined);
  }
  if (node) {
    const inline = !text
      .slice((node.parent?.type === 'property' ? node.parent : node).parent?.offset, endOf(node))
      .includes('\n');
    return splice(text, node.offset, endOf(node), render(text, value, marginAt(text, node.offset), inline));
  }
  const key = path.at(-1) ?? '';
  const parent = find(text, path.slice(0, -1));
  if (!parent) return setJson(text, path.slice(0, -1), typeof key === 'number' ? [value] : { [key]: value });
  if (parent.type !== (typeof key === 'number' ? 'array' : 'object')) {
    const message = `"${path.slice(0, -1).join('.')}" in a JSON file has an unexpected type.`;
    throw new TufguardError('CONFIG_INVALID', message, { hint: 'Correct it.' });
  }
  return append(text, parent, key, value);
}

/** Removes a value, and then each parent below the top that this leaves empty. */
export function pruneJson(source: string, path: Path): string {
  const text = setJson(source, path, undefined);
  const parent = path.slice(0, -1);
  const emptied = text !== source && parent.length > 0 && Object.keys(getJson(text, parent) ?? {}).length === 0;
  return emptied ? pruneJson(text, parent) : text;
}
