/**
 * The life of an install, for every manager: open, `lockGate` before anything is linked or run, the manager's own
 * work, and `finish`. A manager's folder only decides at which of that manager's hook points each step is taken.
 */
import { asTufguardError, type TufguardError } from '../base/errors.js';
import { type Guard, isWithdrawal } from '../guard/guard.js';

export class Install {
  readonly guard: Guard;

  constructor(guard: Guard) {
    this.guard = guard;
  }

  /**
   * Reports every problem that a lock gate finds and throws the first, except at level `audit`.
   * With `updating`, withdrawn versions are let be, since the command may be about to replace them; the result says
   * whether there were any. The new lockfile must then pass before anything is linked.
   */
  enforce(errors: readonly TufguardError[], updating = false): boolean {
    const now = errors.filter((error) => !(updating && isWithdrawal(error)));
    for (const error of now) this.guard.report.refuse(error);
    if (now[0] && this.guard.level !== 'audit') throw now[0];
    return now.length < errors.length;
  }

  /** Runs a step inside a manager. A failure is reported once, and thrown in the form that the manager prints best. */
  async step<T>(work: () => Promise<T> | T, forManager: (error: TufguardError) => Error): Promise<T> {
    try {
      return await work();
    } catch (cause) {
      throw forManager(this.refuse(cause));
    }
  }

  refuse(cause: unknown): TufguardError {
    const error = asTufguardError(cause);
    this.guard.report.refuse(error);
    return error;
  }

  /** The last step of an install that the manager completed. Returns its closing line, if there is one. */
  finish(): Promise<string | undefined> {
    const { report } = this.guard;
    return Promise.resolve(report.isEmpty() ? undefined : report.summary());
  }
}
