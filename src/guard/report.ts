import type { TufguardError } from '../base/errors.js';
import { count, notify, printError } from '../base/terminal.js';

export interface Output {
  notify(message: string): void;
  printError(error: TufguardError): void;
}

export const SILENT: Output = { notify: () => undefined, printError: () => undefined };

/** What one install verified, let pass and refused. Says each thing once. */
export class Report {
  readonly verified = new Set<string>();
  /** Let through unverified by an `allow` rule. */
  readonly allowed = new Set<string>();
  readonly unprotected = new Set<string>();
  readonly warnings = new Set<string>();
  /** At level `audit` these were reported and not blocked. */
  readonly problems: TufguardError[] = [];
  readonly #output: Output;
  readonly #audit: boolean;
  readonly #seen = new Set<string>();

  constructor(output: Output = { notify, printError }, audit = false) {
    this.#output = output;
    this.#audit = audit;
  }

  warn(message: string): void {
    if (!this.warnings.has(message)) this.#output.notify(`warning: ${message}`);
    this.warnings.add(message);
  }

  refuse(error: TufguardError): void {
    // Expired or forged metadata stops every package for one reason, which is told once.
    const key = `${error.code} ${error.message}`;
    if (this.#seen.has(key)) return;
    this.#seen.add(key);
    this.problems.push(error);
    if (!this.#audit) this.#output.printError(error);
    else
      this.#output.notify(`audit: would refuse ${error.subject ?? 'this install'} (${error.code}): ${error.message}`);
  }

  isEmpty(): boolean {
    return this.verified.size + this.allowed.size + this.unprotected.size + this.problems.length === 0;
  }

  summary(): string {
    const allowed = [...this.allowed].sort();
    const more = allowed.length > 10 ? `, and ${allowed.length - 10} more` : '';
    return [
      `${count(this.verified.size, 'package')} verified`,
      this.unprotected.size > 0 && `${this.unprotected.size} from unprotected sources`,
      allowed.length > 0 && `${allowed.length} allowed unverified (${allowed.slice(0, 10).join(', ')}${more})`,
      this.#audit && this.problems.length > 0 && `${count(this.problems.length, 'problem')} not blocked`,
    ]
      .filter(Boolean)
      .join(', ');
  }

  /** Forgets the packages counted so far, when a newer lockfile replaces the one they came from. */
  recount(): void {
    for (const packages of [this.verified, this.allowed, this.unprotected]) packages.clear();
  }
}
