import { InvalidArgumentError } from 'commander';
import { parseDuration } from '../base/duration.js';

export { UNITS } from '../base/duration.js';

/** Parses a flag such as 90d. */
export function seconds(text: string): number {
  const parsed = text === '0' ? undefined : parseDuration(text);
  if (parsed === undefined) throw new InvalidArgumentError('A duration is written like 90d, 12h, 30m or 45s.');
  return parsed;
}
