import { type Node, parseTree } from 'jsonc-parser';
import { digestOf } from '../../tuf/hashes.js';

const HASHED = [
  'conflict',
  'extra',
  'minimum-stability',
  'name',
  'prefer-stable',
  'provide',
  'replace',
  'repositories',
  'require',
  'require-dev',
  'version',
];

/** In the order of the file, which JSON.parse would lose for keys that look like numbers. */
function membersOf(node: Node | undefined): Map<string, Node> {
  const pairs = (node?.type === 'object' ? (node.children ?? []) : []).map(({ children = [] }) => children);
  return new Map(pairs.flatMap(([key, value]) => (key && value ? [[key.value as string, value]] : [])));
}

function encodeString(text: string): string {
  return JSON.stringify(text).replace(/[/\u0080-\uffff]/g, (char) =>
    char === '/' ? '\\/' : `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

function encodeNumber(written: string): string {
  if (/^-?\d+$/.test(written) && BigInt.asIntN(64, BigInt(written)) === BigInt(written)) return written;
  const value = Number(written);
  if (value === 0) return written.startsWith('-') ? '-0' : '0';
  const isPlain = Math.abs(value) >= 1e-4 && Math.abs(value) < 1e17;
  return isPlain ? String(value) : value.toExponential().replace(/^(-?\d)e/, '$1.0e');
}

/** A value as PHP's json_encode writes it after json_decode has made every object an array. */
function encode(node: Node, text: string): string {
  const written = text.slice(node.offset, node.offset + node.length);
  if (node.type === 'string') return encodeString(node.value as string);
  if (node.type === 'number') return encodeNumber(written);
  if (node.type === 'array') return `[${(node.children ?? []).map((item) => encode(item, text)).join()}]`;
  if (node.type !== 'object') return written;
  const members = [...membersOf(node)];
  if (members.every(([key], i) => key === String(i)))
    return `[${members.map(([, value]) => encode(value, text)).join()}]`;
  return `{${members.map(([key, value]) => `${encodeString(key)}:${encode(value, text)}`).join()}}`;
}

/** The `content-hash` that composer.lock has while it is up to date with this composer.json. */
export function contentHash(text: string): string {
  const top = membersOf(parseTree(text));
  const platform = membersOf(top.get('config')).get('platform');
  const members = [...top].flatMap(([key, node]) => (HASHED.includes(key) ? [[key, encode(node, text)]] : []));
  if (platform && platform.type !== 'null') members.push(['config', `{"platform":${encode(platform, text)}}`]);
  const sorted = members.sort(([a = ''], [b = '']) => (a < b ? -1 : 1)).map(([key, value]) => `"${key}":${value}`);
  return digestOf('md5', sorted.length > 0 ? `{${sorted.join()}}` : '[]');
}
