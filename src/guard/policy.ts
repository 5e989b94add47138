import coerce from 'semver/functions/coerce.js';
import satisfies from 'semver/functions/satisfies.js';
import valid from 'semver/functions/valid.js';
import subset from 'semver/ranges/subset.js';
import { memo } from '../base/data.js';
import { parseDuration } from '../base/duration.js';
import { globMatches } from '../base/glob.js';
import { parsePattern, type Pattern } from '../project/pattern.js';
import type { Rule } from '../project/schema.js';

export type Action = 'verify' | 'allow' | 'deny';

/** The rules that decide for one version. No rule means the default, `verify`. */
export interface Ruling {
  readonly action: Action;
  readonly rules: readonly Rule[];
}

/** How long a version must have been published, and the pattern of the rule that says so, if one does. */
export interface Age {
  readonly text: string;
  readonly ms: number;
  readonly pattern?: string;
}

interface Entry extends Pattern {
  readonly rule: Rule;
  readonly action: Action;
}

const RANGES = { includePrerelease: true };

/** An exact name beats every glob; among globs, more literal characters win. */
function nameRank({ glob }: Pattern): number {
  return /[*?]/.test(glob) ? glob.replace(/[*?]/g, '').length : Infinity;
}

function isNarrower(a: Pattern, b: Pattern): boolean {
  if (a.range === undefined || b.range === undefined) return a.range !== undefined;
  return subset(a.range, b.range, RANGES) && !subset(b.range, a.range, RANGES);
}

/** The entries that match a version and that no other match is more specific than. */
function mostSpecific(named: readonly Entry[], version: string | undefined): Entry[] {
  if (named.length === 0) return [];
  // Composer's versions may have four parts or leading zeros; a branch name matches no range.
  const comparable =
    valid(version) ?? (/^v?\d/.test(version ?? '') ? coerce(version, { ...RANGES, loose: true }) : null);
  const matching = named.filter(
    ({ range }) => range === undefined || (comparable && satisfies(comparable, range, RANGES)),
  );
  const rank = Math.max(...matching.map(nameRank));
  const ranked = matching.filter((entry) => nameRank(entry) === rank);
  return ranked.filter((entry) => !ranked.some((other) => isNarrower(other, entry)));
}

function ageOf(text = '0', pattern?: string): Age {
  return { text, ms: (parseDuration(text) ?? 0) * 1000, pattern };
}

/** Such a rule takes no part in a ruling, so that lifting the wait for a version lifts no denial or requirement. */
export function isOnlyAnAge(rule: Rule): boolean {
  return rule.minimumAge !== undefined && Object.keys(rule).length === 2;
}

export class Policy {
  readonly #entries: readonly Entry[];
  readonly #byName = new Map<string, Entry[]>();
  readonly #ages: readonly Entry[];
  readonly #agesByName = new Map<string, Entry[]>();
  readonly #generalAge: Age;

  constructor(rules: readonly Rule[], minimumAge?: string) {
    const entries = rules.map((rule) => ({
      ...(parsePattern(rule.pattern) as Pattern),
      rule,
      action: rule.action ?? 'verify',
    }));
    this.#entries = entries.filter(({ rule }) => !isOnlyAnAge(rule));
    this.#ages = entries.filter(({ rule }) => rule.minimumAge !== undefined);
    this.#generalAge = ageOf(minimumAge);
  }

  /** The most specific match, whatever the order. Among equals the strictest action wins, with all its rules. */
  ruling(name: string, version?: string): Ruling {
    const best = mostSpecific(this.#named(name), version);
    const action =
      (['deny', 'verify', 'allow'] as const).find((a) => best.some((entry) => entry.action === a)) ?? 'verify';
    return { action, rules: best.filter((entry) => entry.action === action).map(({ rule }) => rule) };
  }

  /** From the most specific rule that sets one, the longest among equals, else the general one. */
  minimumAge(name: string, version?: string): Age {
    const named = memo(this.#agesByName, name, () => this.#ages.filter(({ glob }) => globMatches(glob, name)));
    const ages = mostSpecific(named, version).map(({ rule }) => ageOf(rule.minimumAge, rule.pattern));
    return ages.sort((a, b) => b.ms - a.ms)[0] ?? this.#generalAge;
  }

  /** Whether the action may apply to some version of the name. */
  may(action: Action, name: string): boolean {
    const general = this.ruling(name).action;
    const floor = Math.max(
      ...this.#named(name)
        .filter(({ range }) => range === undefined)
        .map(nameRank),
    );
    const ranged = this.#named(name).filter((entry) => entry.range !== undefined && nameRank(entry) >= floor);
    return general === action || ranged.some((entry) => entry.action === action);
  }

  /** Whether indexes of unprotected registries need filtering too. */
  hasDenials(): boolean {
    return this.#entries.some(({ action }) => action === 'deny');
  }

  #named(name: string): Entry[] {
    return memo(this.#byName, name, () => this.#entries.filter(({ glob }) => globMatches(glob, name)));
  }
}
