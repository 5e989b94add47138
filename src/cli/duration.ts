import { InvalidArgumentError } from 'commander';

export const UNITS = { d: 86_400, h: 3600, m: 60, s: 1 };

/** Parses a flag such as 90d. */
export function seconds(text: string): number {
  const [, amount, unit] = /^(\d{1,9})([dhms])$/.exec(text) ?? [];
  if (unit === undefined) throw new InvalidArgumentError('A duration is written like 90d, 12h, 30m or 45s.');
  return Number(amount) * UNITS[unit as keyof typeof UNITS];
}
