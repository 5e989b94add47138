/**
 * The tree gate. It predicts nothing: it takes each package that is on disk, asks the guard which archive is signed for
 * it, and compares the files. A package is read again only if a file's stamp differs from the record of the last
 * verified run. An ecosystem supplies a `Tree`, which finds the packages and says where each may have come from.
 */
import { relative } from 'node:path';
import { asTufguardError, codeOf, TufguardError } from '../../base/errors.js';
import { type Guard, isWithdrawal } from '../guard.js';
import { type Contents, fileDigest, type Files, parseManifest } from './contents.js';
import { beforeUnpacking, compare, type Difference, type OnDisk } from './files.js';
import type { TreeInputs } from './receipt.js';
import { type Seen, type Shape, TreeRecord } from './record.js';
import type { Survey } from './survey.js';

export interface SignedOrigin {
  /** `name@version`. Absent for a part of another package, which is not counted again. */
  readonly id?: string;
  /** The archive's signed digest. */
  readonly digest: string;
  /** The project's own patches of it, read as Latin-1. */
  readonly patches?: readonly string[];
  /** Patches of it that come inside other signed packages. */
  readonly shippedPatches?: () => Promise<string[]>;
  /** The signed digest of its files, if there is one. Files that have it need no archive to be compared with. */
  readonly listed?: string;
  /** Set if the manager makes something of each link in an archive. */
  readonly keepsLinks?: boolean;
  contents(): Promise<Contents>;
  /**
   * Whether the package's own install script, or the manager, may have made this difference. With `justRan`, so may
   * the other scripts of the install that has just ended.
   */
  excuses(difference: Difference, contents: Contents, justRan: boolean): boolean;
}

/** `unverified`: the guard lets it pass. `elsewhere`: a lockfile that passed takes it from another source. */
export type Origin = SignedOrigin | 'unverified' | 'elsewhere';

export interface InstalledPackage {
  readonly path: string;
  /** `name@version`, as it calls itself. */
  readonly label: string;
  /** Whether no lockfile lists it here, as the release that it was found to be. */
  isStray(id?: string): boolean;
  read(): OnDisk;
  /**
   * What it may be, likeliest first. Each may throw the guard's refusal; it passes if one fits.
   * `recorded` is what the last verified run found it to be, if it has not changed since.
   */
  origins(recorded?: string): Promise<readonly (() => Promise<Origin | undefined>)[]>;
  /** Set if only the unpacking of the package around it can have put it there, as no script has run. */
  readonly isUnpacked?: boolean;
  /** Set if nothing uses it, as managers keep old versions in their stores for a while. Removes it alone. */
  readonly drop?: () => void;
  /** Set if this install may unpack it and run its scripts, even if nothing uses it. */
  readonly mayBeBuilt?: boolean;
  /** Set for a command's file that belongs to no package. Whether a manager could have written one of that name here. */
  isPlausibleShim?(): boolean;
}

export interface Tree {
  readonly dir: string;
  /** A tree that has `inputs` takes every look at the disk through the survey, and can get a receipt. */
  inputs?(): TreeInputs;
  packages(survey?: Survey): Promise<readonly InstalledPackage[]> | readonly InstalledPackage[];
  /** Of what `packages` last found. Undefined under a manager that works out for itself what belongs where. */
  shape?(): Shape | undefined;
  /** Whether the project has install scripts of its own, which may write packages. */
  hasScripts(): boolean;
  /** Removes what is installed, and the manager's notes of it. */
  discard(bad?: readonly Finding[]): void;
  /** Set if `discard` takes only the bad packages. */
  readonly discardsAlone?: boolean;
}

/**
 * `before` an install only the record can vouch for a difference. `after` it, install scripts can too.
 * A `check` reads every file, whatever the record says, and refuses strays.
 */
export type Moment = 'before' | 'after' | 'check';

export interface Finding {
  readonly installed: InstalledPackage;
  /** Relative to the tree. */
  readonly path: string;
  readonly error?: TufguardError;
  /** What the guard admitted, if the package's files were compared with it. */
  readonly id?: string;
  readonly seen?: Seen;
  /** What install scripts changed, if the files were read. */
  readonly changes?: readonly Difference[];
  /** It came from a cache under the signed digest, but we are offline and never saw its archive. */
  readonly uncompared?: boolean;
  /** The error is only that nothing vouches for it. That is a reason to install afresh, and none to refuse. */
  readonly isUnsure?: boolean;
}

type Outcome = Omit<Finding, 'installed' | 'path'>;

const AFRESH = 'Install again, which starts afresh. To keep a change, declare it as a patch.';

/** A refusal of this very package. Any other failure, such as an outage, says nothing about what is on disk. */
const isVerdict = (error: TufguardError): boolean =>
  isWithdrawal(error) ||
  ['UNPROTECTED', 'WRONG_REPOSITORY', 'NAME_INVALID', 'STRAY_PACKAGE', 'STALE_INSTALL'].includes(error.code);

export function strayPackage(path: string): TufguardError {
  return new TufguardError('STRAY_PACKAGE', `${path} is installed, but no lockfile lists it there.`, {
    hint: 'Delete it, or add it to the project.',
  });
}

function strayCommand(path: string): TufguardError {
  const message = `${path} is a command that is no part of a package, and no verified install wrote it.`;
  return new TufguardError('STRAY_PACKAGE', message, { hint: 'Install again, which starts afresh.' });
}

/** Whether a patch, a script or the manager may have changed a package. Without its archive, only the disk can tell. */
function mayDiffer(signed: SignedOrigin, files: Files): boolean {
  if (signed.patches?.length) return true;
  const manifest = parseManifest(Buffer.from(files.get('package.json')?.() ?? ''));
  const contents = { manifest, files: Object.fromEntries([...files.keys()].map((file) => [file, ''])) };
  return [...files.keys()].some((file) =>
    (['added', 'missing'] as const).some((kind) => signed.excuses({ file, kind }, contents, true)),
  );
}

/** What each run has found to equal its archive, so that a second look after scripts need not read it again. */
const intactIn = new WeakMap<Guard, Set<string>>();

export function describeDifferences(differences: readonly Difference[]): string[] {
  const lines = differences.slice(0, 10).map(({ kind, file }) => `${kind.padEnd(7)} ${file}`);
  return differences.length > 10 ? [...lines, `and ${differences.length - 10} more`] : lines;
}

export class TreeGate {
  readonly #guard: Guard;
  readonly tree: Tree;
  readonly record: TreeRecord;

  readonly #survey: Survey | undefined;

  constructor(guard: Guard, tree: Tree, survey?: Survey) {
    this.#guard = guard;
    this.#survey = survey;
    this.tree = tree;
    this.record = new TreeRecord(guard.cache, tree.dir);
  }

  /** Judges every package and changes nothing. Scripts excuse only packages that were written after `since`. */
  async findings(moment: Moment, since = 0): Promise<Finding[]> {
    const judge = async (installed: InstalledPackage): Promise<Finding> => {
      const path = relative(this.tree.dir, installed.path).replaceAll('\\', '/');
      const outcome = await this.#judge(installed, path, moment, since).catch((cause): Outcome => {
        if (this.#guard.level === 'audit') return { error: asTufguardError(cause) };
        throw asTufguardError(cause).about(installed.label);
      });
      return { ...outcome, installed, path, error: outcome.error?.about(installed.label) };
    };
    return Promise.all((await this.tree.packages(this.#survey)).map(judge));
  }

  /** Counts what is on disk, in place of whatever was counted before. Returns the findings that it counted. */
  async count(moment: Exclude<Moment, 'before'>, since?: number): Promise<Finding[]> {
    const { report } = this.#guard;
    report.recount();
    const findings = await this.findings(moment, since);
    for (const { id, seen, uncompared } of findings.filter(({ installed }) => !installed.drop))
      if (id !== undefined) report[uncompared ? 'uncompared' : seen?.intact ? 'verified' : 'changed'].add(id);
    for (const id of report.changed) report.verified.delete(id);
    return findings;
  }

  async #judge(installed: InstalledPackage, path: string, moment: Moment, since: number): Promise<Outcome> {
    let read: OnDisk | undefined;
    const disk = (): OnDisk => (read ??= installed.read());
    const known = this.record.get(path);
    const was = (origin: string): boolean => known?.origin === origin && known.stamp === disk().stamp;
    const apart = (origin: string): Outcome => ({ seen: { origin, stamp: disk().stamp, intact: false } });
    const isNew = (): boolean => moment === 'check' || (moment === 'after' && disk().changedAt >= since);
    const isMade = (): boolean => was('generated') || (moment === 'after' && isNew() && !installed.isUnpacked);
    if (installed.isPlausibleShim) {
      // Nobody signs a shim, so it passes as the work of a verified run. Before an install it can be made again.
      if (isMade()) return apart('generated');
      const isExcused = installed.isPlausibleShim();
      return isExcused && moment !== 'before' ? {} : { error: strayCommand(path), isUnsure: isExcused };
    }
    // The next install's first look will judge it, and must find it in the survey.
    if (installed.drop && moment === 'after' && !installed.mayBeBuilt) return (disk(), { seen: known });
    // The lockfile that named its source has not been read yet, or names it no more.
    if ((moment === 'before' || installed.drop) && was('elsewhere')) return { seen: known };

    const recorded = moment === 'before' && known?.id && known.stamp === disk().stamp ? known.id : undefined;
    const refusals: TufguardError[] = [];
    for (const ask of await installed.origins(recorded)) {
      const origin = await ask().catch((cause) => {
        if (!isVerdict(asTufguardError(cause))) throw cause;
        refusals.push(asTufguardError(cause));
      });
      if (origin === undefined) continue;
      if (origin === 'elsewhere') return apart(origin);
      const outcome = origin === 'unverified' ? {} : await this.#compare(origin, disk(), path, moment, isNew());
      const isPart = origin !== 'unverified' && origin.id === undefined;
      if (outcome.error) refusals.push(outcome.error);
      else
        return moment === 'check' && !isPart && installed.isStray(outcome.id) ? { error: strayPackage(path) } : outcome;
    }
    const error = refusals.find(({ code }) => code !== 'STRAY_PACKAGE');
    if (error) return { error: moment === 'check' && installed.isStray() ? strayPackage(path) : error };
    // A folder that claims to be no release, such as generated code.
    const isGenerated = this.tree.hasScripts() && isMade();
    return isGenerated ? apart('generated') : { error: strayPackage(path) };
  }

  async #compare(signed: SignedOrigin, disk: OnDisk, path: string, moment: Moment, isNew: boolean): Promise<Outcome> {
    const { id, patches = [], listed } = signed;
    const origin = fileDigest(JSON.stringify([signed.digest, patches, ...(listed === undefined ? [] : [listed])]));
    const known = this.record.get(path)?.origin === origin ? this.record.get(path) : undefined;
    if (moment !== 'check' && known?.stamp === disk.stamp) return { id, seen: known };

    const whole = { id, seen: { origin, id, stamp: disk.stamp, intact: true } };
    const intactSoFar = intactIn.get(this.#guard) ?? new Set();
    const key = `${path} ${origin} ${disk.stamp}`;
    intactIn.set(this.#guard, intactSoFar);
    if (intactSoFar.has(key)) return whole;

    const files = await disk.files();
    if (listed !== undefined && this.#guard.contents.confirm(listed, files)) return (intactSoFar.add(key), whole);

    const mismatch = (problem: string, details?: string[]): Outcome => ({
      error: new TufguardError('TREE_MISMATCH', `${path} ${problem}.`, { details, hint: AFRESH }),
    });
    const contents = await signed.contents().catch((error) => {
      if (codeOf(error) !== 'OFFLINE' || moment === 'check') throw error;
    });
    if (!contents) {
      const isListed = (packed: Files): boolean => listed !== undefined && this.#guard.contents.confirm(listed, packed);
      if (beforeUnpacking(files).some(isListed)) return (intactSoFar.add(key), whole);
      if (!isNew) return mismatch('cannot be compared with its archive while offline');
      if (listed === undefined || mayDiffer(signed, files)) return { id, uncompared: true };
      return mismatch('does not have the signed digest of its files', ['Install online to see which files differ.']);
    }
    let changes = compare(files, contents.files, disk.has, signed.keepsLinks);
    const texts = changes.length > 0 ? [...patches, ...((await signed.shippedPatches?.()) ?? [])] : [];
    if (texts.length > 0) changes = (await import('./patches.js')).unpatched(changes, texts, files, contents.files);
    if (changes.length === 0) return (intactSoFar.add(key), whole);

    const intact = changes.every(({ kind }) => kind === 'added');
    const seen = { origin, id, stamp: disk.stamp, changes: fileDigest(JSON.stringify(changes)), intact };
    if (known?.changes === seen.changes || (moment === 'after' && this.record.hasSeen(seen)))
      return { id, seen, changes };
    // Where the scripts are known to have left the signed files alone, a later change to one is not theirs.
    const isLater = ({ kind }: Difference): boolean => moment === 'check' && known?.intact === true && kind !== 'added';
    const unexcused = changes.filter(
      (change) => !isNew || isLater(change) || !signed.excuses(change, contents, moment === 'after'),
    );
    if (unexcused.length === 0) return { id, seen, changes };
    return mismatch(`is not what was signed${id ? ` for ${id}` : ''}`, describeDifferences(unexcused));
  }
}
