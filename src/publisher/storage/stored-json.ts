import { type Dict, isDict } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';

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
