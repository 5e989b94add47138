import type { TufguardError } from '../base/errors.js';
import { count, notify, printError } from '../base/terminal.js';
import { causeOf, withWayOut } from './causes.js';

export interface Output {
  notify(message: string): void;
  printError(error: TufguardError): void;
}

export const SILENT: Output = { notify: () => undefined, printError: () => undefined };

type Names = ReadonlySet<string> | readonly string[];
type Counts = Record<'verified' | 'allowed' | 'unprotected' | 'changed', Names> & { readonly uncompared?: Names };

/** What a report has counted, as a receipt keeps it. */
export type Tally = Record<(typeof COUNTED)[number], readonly string[]>;
const COUNTED = ['verified', 'allowed', 'unprotected', 'changed', 'uncompared', 'caveats'] as const;

/** The closing line of an install or a check. */
export function summarize(counts: Counts, problems: number, outcome = '', passed = 'verified'): string {
  const part = (names: Names = [], what: string, named = true): string | false => {
    const all = [...names].sort();
    const more = all.length > 10 ? `, and ${all.length - 10} more` : '';
    return all.length > 0 && `${all.length} ${what}${named ? ` (${all.slice(0, 10).join(', ')}${more})` : ''}`;
  };
  return [
    `${count([...counts.verified].length, 'package')} ${passed}`,
    part(counts.changed, 'changed after unpacking'),
    part(counts.uncompared, 'not compared, since this install is offline', false),
    part(counts.unprotected, 'from unprotected sources', false),
    part(counts.allowed, 'allowed unverified'),
    problems > 0 && `${count(problems, 'problem')}${outcome}`,
  ]
    .filter(Boolean)
    .join(', ');
}

/** What one install verified, let pass and refused. Says each thing once. */
export class Report {
  readonly verified = new Set<string>();
  /** Let through unverified by an `allow` rule. */
  readonly allowed = new Set<string>();
  readonly unprotected = new Set<string>();
  /** Signed, but scripts or a manager's own patches have changed their files since. */
  readonly changed = new Set<string>();
  /** Installed offline from a manager's cache, with no archive at hand to compare them with. */
  readonly uncompared = new Set<string>();
  /** The warnings that go with what is counted. */
  readonly caveats = new Set<string>();
  readonly warnings = new Set<string>();
  /** At level `audit` these were reported and not blocked. */
  readonly problems: TufguardError[] = [];
  /** How this command is taken offline, for the hint in an outage. */
  offlineSwitch = 'add --offline';
  readonly #output: Output;
  readonly #audit: boolean;
  readonly #seen = new Set<string>();
  /** By cause: the refusal that was told in full, and the packages that it has stopped. */
  readonly #causes = new Map<string, { first: TufguardError; subjects: Set<string | undefined>; told: number }>();

  constructor(output: Output = { notify, printError }, audit = false) {
    this.#output = output;
    this.#audit = audit;
  }

  tell(message: string): void {
    this.#output.notify(message);
  }

  warn(message: string): void {
    if (!this.warnings.has(message)) this.#output.notify(`warning: ${message}`);
    this.warnings.add(message);
  }

  /** Tells the first refusal of each cause. The others are counted by `tellCounts`, at the latest when we exit. */
  refuse(error: TufguardError): void {
    const key = `${error.code} ${error.message}`;
    if (!this.#seen.has(key)) this.problems.push(error);
    this.#seen.add(key);
    const cause = causeOf(error);
    const known = this.#causes.get(cause);
    if (known) {
      if (error.subject !== undefined) known.subjects.add(error.subject);
      if (!process.listeners('exit').includes(this.tellCounts)) process.once('exit', this.tellCounts);
      return;
    }
    this.#causes.set(cause, { first: error, subjects: new Set([error.subject]), told: 1 });
    if (!this.#audit) this.#output.printError(withWayOut(error, this.offlineSwitch));
    else
      this.#output.notify(`audit: would refuse ${error.subject ?? 'this install'} (${error.code}): ${error.message}`);
  }

  readonly tellCounts = (): void => {
    process.off('exit', this.tellCounts);
    for (const cause of this.#causes.values()) {
      const others = [...cause.subjects].slice(cause.told).sort();
      cause.told = cause.subjects.size;
      if (others.length === 0) continue;
      const names = others.slice(0, 10).join(', ') + (others.length > 10 ? ', ...' : '');
      this.#output.notify(
        `the same cause (${cause.first.code}) applies to ${count(others.length, 'more package')}: ${names}`,
      );
    }
  };

  isEmpty(): boolean {
    return (
      this.verified.size +
        this.allowed.size +
        this.unprotected.size +
        this.changed.size +
        this.uncompared.size +
        this.problems.length ===
      0
    );
  }

  summary(passed?: string): string {
    return summarize(this, this.#audit ? this.problems.length : 0, ' not blocked', passed);
  }

  /** Forgets the packages counted so far, when a newer lockfile replaces the one they came from. */
  recount(): void {
    for (const name of COUNTED) this[name].clear();
  }

  tally(): Tally {
    return Object.fromEntries(COUNTED.map((name) => [name, [...this[name]]])) as unknown as Tally;
  }

  restore(tally: Tally): void {
    this.recount();
    for (const name of COUNTED) for (const item of tally[name]) this[name].add(item);
    for (const caveat of this.caveats) this.warn(caveat);
  }
}
