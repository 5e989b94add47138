/**
 * The life of an install, for every manager:
 *
 * 1. `prepareTree`: nothing that is on disk already may be reused or run unless it is still what is signed.
 * 2. `enforce`: the lock gate, before anything is linked or run.
 * 3. The manager works, with indexes and archives from the fetch gate.
 * 4. `finishTree`: the tree gate, which alone may say "verified".
 *
 * A manager's folder only decides at which of that manager's hook points each step is taken.
 */
import { memo } from '../base/data.js';
import { asTufguardError, type TufguardError } from '../base/errors.js';
import { count } from '../base/terminal.js';
import { type Guard, isWithdrawal } from '../guard/guard.js';
import { type Pass, TreeReceipt } from '../guard/tree/receipt.js';
import { TreeRecord } from '../guard/tree/record.js';
import { type Tree, TreeGate } from '../guard/tree/tree-gate.js';

export interface PrepareOptions {
  /** False for a command that would not install the tree afresh. Its removal is then a refusal too. */
  readonly reinstalls?: boolean;
  /** Is told the `name@version` of each package that did not pass, and of those around it, which may bundle it. */
  readonly onBad?: (id: string) => void;
}

function failed([first, ...rest]: readonly TufguardError[]): string {
  const others = rest.length > 0 ? ` and ${count(rest.length, 'other')}` : '';
  return `${first?.subject}${others} did not pass (${first?.code})`;
}

export class Install {
  readonly guard: Guard;
  /** The trees that were prepared, each with the call that says that its install is over. */
  readonly #prepared = new Map<string, () => void>();
  /** The trees that began as a verified install had left them, or empty. Only their shapes go on record. */
  readonly #traced = new Set<string>();
  #isAtOnce = false;
  readonly #receipts = new Map<string, TreeReceipt>();
  /** Whether another install of the tree, whose script started this one, is under way. */
  isNested = false;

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
    this.guard.report.tellCounts();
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

  /**
   * Removes a tree that holds anything but signed files and what verified runs made of them, or whose shape is not the
   * work of a verified install. Returns whether it did.
   */
  async prepareTree(tree: Tree, { reinstalls = true, onBad }: PrepareOptions = {}): Promise<boolean> {
    const record = new TreeRecord(this.guard.cache, tree.dir);
    memo(this.#prepared, tree.dir, () => record.begin());
    this.isNested = record.outer !== undefined;
    if (this.guard.level === 'audit') return false;
    const { gate, pass } = await this.#begin(tree, 'before');
    if (reinstalls && !this.isNested) this.#traced.add(tree.dir);
    if (pass?.tally) return false;
    // Inside another install of the same tree, scripts are at work whose changes are not on record yet.
    const findings = await gate.findings(this.isNested ? 'after' : 'before');
    const bad = findings.filter(({ error, isUnsure }) => error && (reinstalls || !isUnsure));
    const shape = tree.shape?.();
    const departure = shape && !this.isNested ? gate.record.departure(shape) : undefined;
    if (!this.isNested && !departure && !findings.some(({ error }) => error))
      await pass?.keep(this.guard.report.tally());
    for (const { path, installed } of onBad ? findings : []) {
      if (!bad.some((other) => `${other.path}/`.startsWith(`${path}/`))) continue;
      // An edit may have changed what it calls itself.
      for (const id of [installed.label, gate.record.get(path)?.id ?? installed.label]) onBad?.(id);
    }
    for (const { installed } of bad) installed.drop?.();
    const errors = bad.flatMap(({ installed, error }) => (installed.drop ? [] : (error ?? [])));
    const reason = errors.length > 0 ? failed(errors) : reinstalls && departure;
    if (!reason) return false;
    tree.discard(bad);
    if (!reinstalls) this.enforce(errors);
    if (findings.length > 0) this.#tellRemoved(tree, reason);
    return true;
  }

  /** For a manager that can be stopped between linking and the first script. Throws a refusal and removes the tree. */
  async checkLinked(tree: Tree): Promise<void> {
    if (this.guard.level === 'audit') return;
    const { gate, pass } = await this.#begin(tree, 'after');
    const findings = pass?.tally ? [] : await gate.findings('after');
    const errors = findings.flatMap(({ error }) => error ?? []);
    if (errors.length > 0) tree.discard(findings);
    this.enforce(errors);
  }

  /**
   * For a script of the project that may run before linking, and so must account for nothing that is linked later.
   * `tree` gives the tree as no script has touched it, or as one may have. The returned call, for the script's end,
   * records what it changed in the packages that passed before it.
   */
  async watchScript(tree: (isUntouched: boolean) => Tree): Promise<() => Promise<void>> {
    const before = await new TreeGate(this.guard, tree(true)).findings('before');
    const passed = new Set(before.flatMap(({ path, error, id }) => (error || id === undefined ? [] : path)));
    return async () => {
      if (passed.size === 0) return;
      const gate = new TreeGate(this.guard, tree(false));
      const seen = (await gate.findings('after')).flatMap(({ path, seen: now }) => {
        const kept = passed.has(path) ? now : gate.record.get(path);
        return kept ? [[path, kept] as const] : [];
      });
      gate.record.save(Object.fromEntries(seen));
    };
  }

  #tellRemoved(tree: Tree, reason: string): void {
    const what = tree.discardsAlone ? 'some' : 'the';
    this.guard.report.tell(`removed ${what} installed packages, to install afresh: ${reason}.`);
  }

  /**
   * Throws a refusal and removes the tree, or returns the closing line. Where `prepareTree` could not come first,
   * install scripts account only for packages that were written after the time `since`. If just older ones
   * differ from their archives, `reinstall` makes up for that step, and ends the install in our place.
   */
  async finishTree(
    tree: Tree,
    since = performance.timeOrigin,
    reinstall?: () => Promise<void>,
  ): Promise<string | undefined> {
    const { report, level } = this.guard;
    const { gate, pass } = await this.#begin(tree, 'after');
    if (pass?.tally) {
      this.#prepared.get(tree.dir)?.();
      report.restore(pass.tally);
      return this.#summary();
    }
    const findings = await gate.count('after', this.#prepared.has(tree.dir) ? 0 : since);
    this.#prepared.get(tree.dir)?.();
    const errors = findings.flatMap(({ error }) => error ?? []);
    if (errors.length > 0 && level !== 'audit') {
      const isStale = findings.every(({ error, installed }) => !error || installed.read().changedAt < since);
      tree.discard(findings);
      if (reinstall && isStale) {
        this.#tellRemoved(tree, failed(errors));
        return reinstall().then(() => undefined);
      }
    }
    this.enforce(errors);
    // At level audit a bad archive's scripts may have run, so nothing is vouched for.
    const packages = Object.fromEntries(findings.flatMap(({ path, seen }) => (seen ? [[path, seen] as const] : [])));
    const shape = tree.shape?.();
    const isTraced = this.#traced.has(tree.dir);
    if (level !== 'audit') gate.record.save(packages, isTraced ? shape : undefined);
    // A shim that is merely plausible, or a package that could not be compared, is to be looked at again.
    const isSettled = findings.every(
      ({ installed, seen, uncompared }) => !uncompared && (seen ?? !installed.isPlausibleShim),
    );
    const isWhole = (isTraced || !shape) && !findings.some(({ installed }) => installed.drop);
    if (isSettled) await pass?.keep(report.tally(), isWhole);
    return this.#summary();
  }

  /** For a step that follows `prepareTree` while the manager is still waiting, so that the disk is looked at once. */
  async atOnce<T>(step: () => Promise<T>): Promise<T> {
    this.#isAtOnce = true;
    return step().finally(() => (this.#isAtOnce = false));
  }

  /** The closing line of a run that wrote no tree of the project's, such as one that only updates the lockfile. */
  finishWithoutTree(): string | undefined {
    return this.#summary('passed the lock gate');
  }

  #summary(passed?: string): string | undefined {
    return this.guard.report.isEmpty() ? undefined : this.guard.report.summary(passed);
  }

  async #begin(tree: Tree, moment: 'before' | 'after'): Promise<{ gate: TreeGate; pass?: Pass }> {
    const receipt = (): TreeReceipt =>
      memo(this.#receipts, tree.dir, () => new TreeReceipt(this.guard.cache, tree.dir));
    const pass = tree.inputs && (await receipt().begin(moment, tree.inputs(), this.#isAtOnce));
    return { gate: new TreeGate(this.guard, tree, pass?.survey), pass };
  }
}
