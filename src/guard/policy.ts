import coerce from 'semver/functions/coerce.js';
import satisfies from 'semver/functions/satisfies.js';
import valid from 'semver/functions/valid.js';
import subset from 'semver/ranges/subset.js';
import { memo } from '../base/data.js';
import { globMatches } from '../base/glob.js';
import { parsePattern, type Pattern } from '../project/pattern.js';
import type { Rule } from '../project/schema.js';

export type Action = 'verify' | 'allow' | 'deny';

/** The rules that decide for one version. No rule means the default, `verify`. */
export interface Ruling {
  readonly action: Action;
  readonly rules: readonly Rule[];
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

export class Policy {
  readonly #entries: readonly Entry[];
  readonly #byName = new Map<string, Entry[]>();

  constructor(rules: readonly Rule[]) {
    this.#entries = rules.map((rule) => ({
      ...(parsePattern(rule.pattern) as Pattern),
      rule,
      action: rule.action ?? 'verify',
    }));
  }

  /** The most specific match, whatever the order. Among equals the strictest action wins, with all its rules. */
  ruling(name: string, version?: string): Ruling {
    const named = this.#named(name);
    if (named.length === 0) return { action: 'verify', rules: [] };
    // Composer's versions may have four parts or leading zeros; a branch name matches no range.
    const comparable =
      valid(version) ?? (/^v?\d/.test(version ?? '') ? coerce(version, { ...RANGES, loose: true }) : null);
    const matching = named.filter(
      ({ range }) => range === undefined || (comparable && satisfies(comparable, range, RANGES)),
    );
    const rank = Math.max(...matching.map(nameRank));
    const ranked = matching.filter((entry) => nameRank(entry) === rank);
    const best = ranked.filter((entry) => !ranked.some((other) => isNarrower(other, entry)));
    const action =
      (['deny', 'verify', 'allow'] as const).find((a) => best.some((entry) => entry.action === a)) ?? 'verify';
    return { action, rules: best.filter((entry) => entry.action === action).map(({ rule }) => rule) };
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
