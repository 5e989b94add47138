/** The order of Composer's versions, and its constraints. Every version here is a normalised one. */
import { isDevVersion, normalizeVersion } from './names.js';

const STABILITIES = ['dev', 'alpha', 'beta', 'RC', 'stable', 'patch'];

/** Six numbers, the stability, its serial numbers, and whether `-dev` follows those. */
function rank(version: string): number[] {
  const [, digits = '', word = 'stable', serial = '', dev] =
    /^([\d.]+)(?:-([a-z]+)([\d.]*)(-dev)?)?/i.exec(version) ?? [];
  const numbers = (text: string, length: number): number[] =>
    Array.from({ length }, (_, i) => Number(text.split('.')[i] || -1));
  return [...numbers(digits, 6), STABILITIES.indexOf(word), ...numbers(serial, 2), dev ? 0 : 1];
}

/** Negative if `a` is the older. A branch such as `dev-main` comes before every number. */
export function compareVersions(a: string, b: string): number {
  const other = rank(b);
  return (
    rank(a)
      .map((part, i) => part - (other[i] ?? 0))
      .find(Boolean) ?? 0
  );
}

export function isStable(version: string): boolean {
  return !isDevVersion(version) && !/-(alpha|beta|RC)/.test(version);
}

/** The stable versions, then the other releases, then the branches; each from the newest down. */
export function byPreference<T extends { readonly version: string }>(versions: readonly T[]): T[] {
  const tier = ({ version }: T): number => (isStable(version) ? 0 : isDevVersion(version) ? 2 : 1);
  return versions.toSorted((a, b) => tier(a) - tier(b) || compareVersions(b.version, a.version));
}

/** The first version after all that start with the first `length` of these numbers. */
function after(numbers: readonly number[], length: number): string {
  return `${[0, 1, 2, 3].map((i) => (i < length ? (numbers[i] ?? 0) + Number(i === length - 1) : 0)).join('.')}-dev`;
}

const numbersIn = (text: string): number[] => (/^v?(\d+(?:\.\d+){0,3})/i.exec(text)?.[1]?.split('.') ?? []).map(Number);

/** One term of a constraint, such as `^1.2` or `>=2`. */
function meets(version: string, written: string): boolean {
  const [, operator = '=', text = ''] = /^(\^|~|<>|!=|[<>]=?|==?)?(.*?)(?:@\w+)?(?:#.*)?$/s.exec(written) ?? [];
  if (/^(v?[x*](\.[x*])*)?$/i.test(text)) return true;
  const isWild = /^v?\d+(\.\d+){0,2}(\.[x*])+$/i.test(text);
  const numbers = numbersIn(text);
  const bound = normalizeVersion(isWild ? numbers.join('.') : text);
  if (bound === undefined) return false;
  if (operator === '!=' || operator === '<>') return version !== bound;
  if (operator.startsWith('=') && !isWild) return version === bound;
  if (version.startsWith('dev-') || bound.startsWith('dev-')) return false;

  // A bound that names no stability lets the pre-releases of its version count as that version.
  const fromFloor = compareVersions(version, bound.includes('-') ? bound : `${bound}-dev`);
  if (operator === '>=') return fromFloor >= 0;
  if (operator === '<') return fromFloor < 0;
  if (operator === '>') return compareVersions(version, bound) > 0;
  if (operator === '<=') return compareVersions(version, bound) <= 0;
  let fixed = numbers.length;
  if (operator === '~') fixed = Math.max(fixed - 1, 1);
  if (operator === '^') fixed = Math.min(numbers.findIndex(Boolean) + 1 || 3, fixed, 3);
  return fromFloor >= 0 && compareVersions(version, after(numbers, fixed)) < 0;
}

/** `1.0 - 2.1` as two terms. An upper end that is not written in full stands for all that start with it. */
function spellRange(_: string, low: string, high: string): string {
  const numbers = numbersIn(high);
  const isWhole = numbers.length >= 3 || !/^v?[\d.]+$/i.test(high);
  return `>=${low} ${isWhole ? `<=${high}` : `<${after(numbers, numbers.length)}`}`;
}

/** Whether a version meets a constraint, whatever its stability. Nothing meets one that cannot be read. */
export function satisfies(version: string, constraint: string): boolean {
  if (constraint.length > 1000) return false;
  return constraint.split(/\|\|?/).some((alternative) =>
    alternative
      .trim()
      .replace(/ +as +\S+/, '')
      .replace(/([^\s,]+) +- +([^\s,]+)/g, spellRange)
      .replace(/([<>=]) +/g, '$1')
      .split(/[\s,]+/)
      .every((term) => meets(version, term)),
  );
}
