import { type Dict, isDict } from '../base/data.js';
import { TufguardError } from '../base/errors.js';

export function usage(message: string, hint: string): TufguardError {
  return new TufguardError('USAGE', message, { hint });
}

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

/** Runs `task` on the items, `limit` at a time. After a failure it starts no more, and waits for those under way. */
export async function inParallel<T>(
  items: Iterable<T>,
  limit: number,
  task: (item: T) => Promise<void>,
): Promise<void> {
  const queue = items[Symbol.iterator]();
  const failures: unknown[] = [];
  const work = async (): Promise<void> => {
    for (let next = queue.next(); !next.done && failures.length === 0; next = queue.next()) {
      await task(next.value).catch((error) => failures.push(error));
    }
  };
  await Promise.all(Array.from({ length: limit }, work));
  if (failures.length > 0) throw failures[0];
}

/** Reads one of our own JSON files, each of which states its format. */
export function parseStored<T>(text: string, label: string): T {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    // Reported below.
  }
  if (isDict(value) && value.format === 1) return value as T;
  if (isDict(value) && typeof value.format === 'number' && value.format > 1) {
    throw new TufguardError(
      'FORMAT_UNSUPPORTED',
      `${label} has format ${value.format}; this tufguard reads format 1.`,
      {
        hint: 'Upgrade tufguard.',
      },
    );
  }
  throw new TufguardError('FILE_INVALID', `${label} is damaged, or is not a file that tufguard wrote.`, {
    hint: 'Check the path, or restore the file.',
  });
}

export function storedJson(value: Dict): Buffer {
  return Buffer.from(`${JSON.stringify({ format: 1, ...value }, null, 2)}\n`);
}
