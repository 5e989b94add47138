import { type Dict, isDict } from './data.js';

export function sortedEntries<T>(entries: Iterable<readonly [string, T]>): Dict<T> {
  return Object.fromEntries([...entries].sort(([a], [b]) => (a < b ? -1 : 1)));
}

/** The same JSON with its keys in order, which is the form that clients verify fastest. */
export function sorted<T>(value: T): T {
  if (Array.isArray(value)) return value.map(sorted) as T;
  if (!isDict(value)) return value;
  const members = Object.entries(value).filter(([, member]) => member !== undefined);
  return sortedEntries(members.map(([key, member]) => [key, sorted(member)])) as T;
}

export function sameJson(a: unknown, b: unknown): boolean {
  return a === b || JSON.stringify(sorted(a)) === JSON.stringify(sorted(b));
}
