export type Dict<T = unknown> = Readonly<Record<string, T>>;

export function isDict(value: unknown): value is Dict {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** The value if it is an object, else an empty one. */
export function dict(value: unknown): Dict {
  return isDict(value) ? value : {};
}

export function optionalString(value: unknown): string | undefined {
  return typeof value === 'string' ? value : undefined;
}

/** The entries of an object whose values are strings. */
export function stringEntries(value: unknown): [string, string][] {
  return Object.entries(dict(value)).filter((entry): entry is [string, string] => typeof entry[1] === 'string');
}

/** Looks up a key that comes from outside, so that `constructor` or `__proto__` finds nothing inherited. */
export function own<T>(record: Dict<T> | undefined, key: string): T | undefined {
  return record !== undefined && Object.hasOwn(record, key) ? record[key] : undefined;
}

/** The map's value for the key, made on first use. With promises as values, concurrent callers share one task. */
export function memo<K, V>(map: Map<K, V>, key: K, make: () => V): V {
  if (!map.has(key)) map.set(key, make());
  return map.get(key) as V;
}

/** For work started ahead of need: whoever needs the result awaits the same promise and meets its failure there. */
export function inBackground(task: Promise<unknown> | undefined): void {
  task?.catch(() => undefined);
}
