import { TufguardError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';

function invalid(what: string): TufguardError {
  const hint = "Tell the repository's owner.";
  return new TufguardError('METADATA_INVALID', `Signed metadata cannot hold ${what}.`, { hint });
}

/** Checks that the tree has a canonical form, and tells whether its keys are in UTF-16 order already. */
function validate(value: unknown, depth: number): boolean {
  if (typeof value === 'number' && !Number.isSafeInteger(value)) throw invalid(`the number ${value}`);
  if (typeof value !== 'object' || value === null) return true;
  if (depth > LIMITS.nesting) throw invalid(`more than ${LIMITS.nesting} levels of nesting`);
  let sorted = true;
  if (Array.isArray(value)) {
    for (const item of value) sorted = validate(item, depth + 1) && sorted;
    return sorted;
  }
  let previous = '';
  for (const key of Object.keys(value)) {
    sorted = validate((value as Record<string, unknown>)[key], depth + 1) && sorted && previous <= key;
    previous = key;
  }
  return sorted;
}

function byCodePoint(a: string, b: string): number {
  let i = 0;
  while (i < a.length && a.charCodeAt(i) === b.charCodeAt(i)) i++;
  return (a.codePointAt(i) ?? -1) - (b.codePointAt(i) ?? -1);
}

function encode(value: unknown): string {
  if (typeof value === 'string') {
    // UTF-8 has one replacement for all lone surrogates, so different strings would share a signature.
    if (!value.isWellFormed()) throw invalid('a lone surrogate');
    return `"${value.replace(/["\\]/g, '\\$&')}"`;
  }
  if (typeof value !== 'object' || value === null) return JSON.stringify(value);
  if (Array.isArray(value)) return `[${value.map(encode).join(',')}]`;
  const members = Object.entries(value).filter(([, member]) => member !== undefined);
  members.sort(([a], [b]) => byCodePoint(a, b));
  return `{${members.map(([key, member]) => `${encode(key)}:${encode(member)}`).join(',')}}`;
}

/** OLPC canonical JSON, the bytes that TUF signs. It is not RFC 8785: control characters stay unescaped. */
export function canonicalJson(value: unknown): Buffer {
  if (validate(value, 1)) {
    // The native encoder is several times faster, and agrees when it escapes nothing and meets no surrogate.
    const text = JSON.stringify(value);
    if (!/[\\\ud800-\udfff]/.test(text)) return Buffer.from(text);
  }
  return Buffer.from(encode(value));
}
