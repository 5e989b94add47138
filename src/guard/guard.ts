/**
 * The one place that says yes to a package, for every manager and for `tufguard check`.
 * The gates of each ecosystem work out a release's name, version and registry, ask `admit`, and compare bytes.
 */
import valid from 'semver/functions/valid.js';
import { memo, optionalString, own } from '../base/data.js';
import { asTufguardError, TufguardError } from '../base/errors.js';
import { normalizeRegistry, redact } from '../base/urls.js';
import { Http } from '../net/http.js';
import { type NetworkSettings, proxiesFromEnvironment } from '../net/settings.js';
import { cacheDir } from '../project/cache-dir.js';
import { Cache } from '../project/cache.js';
import { findRootFile, type Project } from '../project/project.js';
import { type Level, LEVELS } from '../project/schema.js';
import type { Target } from '../tuf/client.js';
import type { PathMatching } from '../tuf/delegations.js';
import { SIGSTORE_URL } from './npm/signatures/keys.js';
import { Policy } from './policy.js';
import { Receipts } from './receipts.js';
import { type Output, Report } from './report.js';
import { missingRoot, Repository } from './repository.js';
import {
  checkProvenance,
  type Provenance,
  type SignedArchive,
  signedIn,
  type SignedTarget,
  type Signing,
} from './signing.js';
import { ContentsStore } from './tree/contents.js';

export { unsigned } from './signing.js';

export interface GuardOptions {
  readonly network?: NetworkSettings;
  /** Where warnings and refusals go; standard error by default. */
  readonly output?: Output;
}

/** How an ecosystem lays out a repository. */
export interface Layout {
  /** Where the metadata is, relative to the registry or in full. */
  readonly metadata: string;
  readonly pathMatching?: PathMatching;
  /** Another host that the manager was sent to, asked for metadata if the registry cannot be reached. */
  readonly mirror?: string;
}

export interface Release<T extends SignedArchive> {
  readonly name: string;
  readonly version: string;
  /** The registry that the name belongs to, or the git or URL source. */
  readonly source: string;
  /** Set if that registry is protected. */
  readonly signed?: Signing<T> | SignedTarget;
  /** Where those bytes were built, if the ecosystem can tell. */
  readonly provenance?: (archive: SignedArchive) => Promise<Provenance | undefined>;
}

function levelOf(project: Project): Level {
  const override = process.env.TUFGUARD_LEVEL;
  if (!override) return project.config.level ?? 'strict';
  const level = LEVELS.find((known) => known === override);
  if (level) return level;
  throw new TufguardError('CONFIG_INVALID', `TUFGUARD_LEVEL is "${override}".`, { hint: `Use ${LEVELS.join(', ')}.` });
}

export class Guard {
  readonly project: Project;
  readonly level: Level;
  readonly policy: Policy;
  readonly report: Report;
  readonly http: Http;
  readonly cache: Cache;
  readonly contents: ContentsStore;
  /** The time of this run, in milliseconds. */
  readonly now = Date.now();
  /** Believe no receipt, and ask again for npm's signatures, which shows whether a version was taken down. */
  afresh = false;
  #changesAt = Infinity;
  readonly #repositories = new Map<string, Repository | undefined>();

  constructor(project: Project, options: GuardOptions = {}) {
    this.project = project;
    this.level = levelOf(project);
    this.policy = new Policy(project.config.policy ?? [], project.config.minimumAge);
    this.report = new Report(options.output, this.level === 'audit');
    this.http = new Http(options.network ?? proxiesFromEnvironment());
    this.cache = new Cache(cacheDir(), (message) => this.report.warn(message));
    this.contents = new ContentsStore(this.cache);
    for (const [url, { root }] of Object.entries(project.config.repositories ?? {})) {
      if (!root && findRootFile(project, url) === undefined) throw missingRoot(url);
    }
    if (this.level !== 'strict') {
      const effect =
        this.level === 'audit' ? 'problems are reported and nothing is blocked' : 'expired metadata is accepted';
      this.report.warn(`level is "${this.level}"${process.env.TUFGUARD_LEVEL ? ' (TUFGUARD_LEVEL)' : ''}: ${effect}.`);
    }
  }

  /** The repository of a normalised registry URL, or undefined if the project has no root or pin for it. */
  repository(url: string, layout: Layout): Repository | undefined {
    return memo(this.#repositories, url, () => {
      const { root: pin, npmSignatures, ...entry } = own(this.project.config.repositories, url) ?? {};
      const metadataUrl = entry.metadataUrl ?? (npmSignatures ? SIGSTORE_URL : undefined);
      const rootFile = findRootFile(this.project, url);
      if (!pin && rootFile === undefined) return undefined;
      const below = (base: string): string => normalizeRegistry(new URL(metadataUrl ?? layout.metadata, base).href);
      const mirrors = layout.mirror === undefined || below(layout.mirror) === below(url) ? [] : [below(layout.mirror)];
      const warnExpired = (error: TufguardError): void => this.report.warn(`${url}: ${error.message} (${error.code})`);
      return new Repository({
        url,
        metadataUrls: [below(url), ...mirrors],
        rootFile,
        pin,
        http: this.http,
        cache: this.cache,
        pathMatching: layout.pathMatching,
        receipts: new Receipts(
          this.cache,
          JSON.stringify([this.project.dir, url, layout.pathMatching]),
          () => this.afresh,
        ),
        keysOnly: npmSignatures,
        onFallback: (message) => this.report.warn(message),
        onExpiry: (time) => this.mayChangeAt(time),
        onExpired: this.level === 'permissive' ? warnExpired : undefined,
      });
    });
  }

  /**
   * Decides on a release, and throws if it is refused. Returns the signed archive that its bytes must match,
   * or undefined if the project lets it pass unverified.
   */
  async admit<T extends SignedArchive = Target>({
    name,
    version,
    source,
    signed,
    provenance,
  }: Release<T>): Promise<T | Target | undefined> {
    const id = `${name}@${version}`;
    const { action, rules } = this.policy.ruling(name, version);
    if (action === 'deny') throw this.denial(name, version);
    if (action === 'allow') {
      this.report.allowed.add(id);
      return undefined;
    }
    for (const { repository, pattern } of rules) {
      if (repository === undefined || normalizeRegistry(repository) === source) continue;
      throw new TufguardError('WRONG_REPOSITORY', `${id} would come from ${redact(source)}.`, {
        details: [`The policy rule "${pattern}" allows only ${repository}.`],
        hint: 'Route the name to that registry, with "tufguard protect <url> --scope <@scope>".',
      });
    }
    if (!signed) {
      this.#admitUnprotected(id, redact(source), rules[0]?.pattern);
      return undefined;
    }
    const signing: Signing<T | Target> = 'path' in signed ? signedIn(signed, id) : signed;
    const archive = await signing.archive();
    const { ms } = this.policy.minimumAge(name, version);
    const time = ms > 0 ? await signing.releasedAt(this.now - ms) : undefined;
    if (!this.isOldEnough(name, version, time)) throw this.tooYoung(name, version, time);
    for (const rule of rules) {
      await signing.require(archive, rule);
      if (rule.provenance) checkProvenance(id, await provenance?.(archive), rule.provenance.repository, rule.pattern);
    }
    // Other roles and a build vouch for the archive, and not for what this role says is in it.
    return rules.some((rule) => rule.signedBy ?? rule.provenance) ? { ...archive, 'x-files': undefined } : archive;
  }

  /** Whether a version that an index dates `time` has its minimum age. One without a date has none. */
  isOldEnough(name: string, version: string, time: unknown): boolean {
    const { ms } = this.policy.minimumAge(name, version);
    if (ms === 0) return true;
    const passes = Date.parse(optionalString(time) ?? '') + ms;
    this.mayChangeAt(passes);
    return passes <= this.now;
  }

  /** The refusal of a version that is not old enough. */
  tooYoung(name: string, version: string, time: unknown): TufguardError {
    const id = `${name}@${version}`;
    const { text, ms, pattern } = this.policy.minimumAge(name, version);
    const wanted = `minimumAge is ${text}${pattern === undefined ? '' : ` by the rule "${pattern}"`}`;
    const lift = `add the policy rule ${JSON.stringify({ pattern: valid(version) ? id : name, minimumAge: '0' })}`;
    const published = new Date(optionalString(time) ?? NaN).toJSON() as string | null;
    if (published === null) {
      const hint = `Ask the registry's owner to date it, or ${lift}.`;
      return new TufguardError('AGE_UNKNOWN', `The index gives no release time for ${id}, and ${wanted}.`, { hint });
    }
    return new TufguardError('TOO_YOUNG', `${id} was published at ${published}, and ${wanted}.`, {
      details: [`It will pass at ${new Date(Date.parse(published) + ms).toJSON()}.`],
      hint: `Wait, use an older version, or ${lift}.`,
    });
  }

  /**
   * The earliest time, in milliseconds, at which the clock alone could change a verdict of this run: metadata expires,
   * a key is retired, or a version becomes old enough. Infinity if there is none.
   */
  get changesAt(): number {
    return this.#changesAt;
  }

  mayChangeAt(time: number): void {
    if (time > this.now && time < this.#changesAt) this.#changesAt = time;
  }

  denial(name: string, version?: string): TufguardError {
    const [rule] = this.policy.ruling(name, version).rules;
    const id = version === undefined ? name : `${name}@${version}`;
    return new TufguardError('DENIED', `The policy rule "${rule?.pattern}" denies ${id}.`, {
      hint: 'Update to a version that the policy accepts, or change the rule.',
    });
  }

  /**
   * Runs a gate's work for one package and reports its refusal. At level `audit` the refusal is only reported,
   * and `unverified` gives what the manager would have got without us.
   */
  async enforce<T>(subject: string, work: () => Promise<T>, unverified: () => Promise<T> | T): Promise<T> {
    try {
      return await work();
    } catch (cause) {
      const error = asTufguardError(cause).about(subject);
      this.report.refuse(error);
      if (this.level === 'audit') return unverified();
      throw error;
    }
  }

  close(): Promise<void> {
    for (const save of this.cache.unsaved) save();
    return this.http.close();
  }

  #admitUnprotected(id: string, source: string, pattern: string | undefined): void {
    const setting = this.project.config.unprotected ?? 'warn';
    if (pattern !== undefined || setting === 'deny') {
      const reason =
        pattern === undefined ? '"unprotected" is "deny"' : `the policy rule "${pattern}" wants it verified`;
      throw new TufguardError('UNPROTECTED', `${id} comes from ${source}, which has no root, and ${reason}.`, {
        hint: 'Take it from a protected registry, or add an "allow" rule for it.',
      });
    }
    if (setting === 'warn') {
      const caveat = `packages from ${source} are not verified: this project has no root for it.`;
      this.report.caveats.add(caveat);
      this.report.warn(caveat);
    }
    this.report.unprotected.add(id);
  }
}

/** Whether a refusal is about a version that was honestly locked and is no longer wanted, so that updating cures it. */
export function isWithdrawal(error: TufguardError): boolean {
  return [
    'UNSIGNED',
    'MALWARE',
    'DENIED',
    'SIGNER_MISSING',
    'ATTESTATION_MISSING',
    'CONDITION_FAILED',
    'TOO_YOUNG',
    'AGE_UNKNOWN',
    'PROVENANCE_MISSING',
    'PROVENANCE_SOURCE',
  ].includes(error.code);
}
