export const UNITS = { d: 86_400, h: 3600, m: 60, s: 1 };
export const DURATION = /^(?:0|(\d{1,9})([dhms]))$/;

/** The seconds in a duration such as `3d`, or `0`. Undefined if the text is neither. */
export function parseDuration(text: string): number | undefined {
  const [whole, amount = '0', unit = 's'] = DURATION.exec(text) ?? [];
  return whole === undefined ? undefined : Number(amount) * UNITS[unit as keyof typeof UNITS];
}
