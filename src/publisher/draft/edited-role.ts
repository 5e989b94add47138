import { memo } from '../../base/data.js';
import { sameJson, sortedEntries } from '../../base/sorted-json.js';
import type { TargetFile, Targets } from '../../tuf/metadata.js';
import { sameKeys, SPEC_VERSION } from '../roles/authority.js';
import { binNames, type Bins, delegationsOf, fileFor, type Grant, type Layout, MAX_BITS } from '../roles/layout.js';
import type { Unsigned } from '../signing/signers.js';
import type { Role, State } from '../storage/published-state.js';
import { expiryFrom, isDue, nextVersion } from '../storage/settings.js';

/** Enough bins to tell their average size from chance. */
const SAMPLE = 8;

type Entries = Map<string, TargetFile>;

function edited(targets: Entries, edits: Iterable<readonly [string, TargetFile | undefined]>): Entries {
  for (const [path, file] of edits) {
    if (file) targets.set(path, file);
    else targets.delete(path);
  }
  return targets;
}

/** A named role with the changes that are about to be made to it. */
export class RoleDraft {
  grant: Grant;
  children: RoleDraft[];
  /** Sign all its files, changed or not. */
  resign = false;
  readonly base: Role | undefined;
  readonly edits = new Map<string, TargetFile | undefined>();
  readonly #state: State;

  constructor(state: State, grant: Grant, base?: Role) {
    this.#state = state;
    this.grant = grant;
    this.base = base;
    this.children = base?.children.map((child) => new RoleDraft(state, child.grant, child)) ?? [];
  }

  async held(path: string): Promise<TargetFile | undefined> {
    return this.edits.has(path) ? this.edits.get(path) : this.base && this.#state.held(this.base, path);
  }

  async targets(): Promise<Entries> {
    return edited(this.base ? await this.#state.targetsOf(this.base) : new Map<string, TargetFile>(), this.edits);
  }

  /** The files of this role that have to be written. */
  async files(now: Date): Promise<Unsigned<Targets>[]> {
    const { base, grant } = this;
    const { settings, ecosystem } = this.#state;
    const delegates = this.children.map((child) => child.grant);
    const sameDelegates = sameJson(delegates, base?.delegates ?? []);
    if (!this.resign && sameDelegates && this.edits.size === 0) return [];

    const signed = base?.signed;
    const renew = this.resign || !signed || isDue(now, settings, grant.name, signed.expires);
    const bins = this.#bins(base?.bins?.bits ?? 0, delegates);
    const sameLayout = !renew && sameDelegates && sameJson(bins, base?.bins);
    const few = base && sameLayout ? await this.#touchedFiles(base) : undefined;
    const fresh = expiryFrom(now, settings, grant.name);
    if (few && base && signed) return this.#write(few, base, now, bins ? signed.expires : fresh);

    const targets = await this.targets();
    const wanted = targets.size > settings.binSize ? Math.ceil(Math.log2(targets.size / settings.binSize)) : 0;
    const layout = { delegates, bins: this.#bins(Math.min(Math.max(wanted, bins?.bits ?? 0), MAX_BITS), delegates) };
    const files = new Map(
      [grant.name, ...binNames(grant.name, layout.bins)].map((name) => [name, new Map() as Entries]),
    );
    for (const [path, file] of targets)
      files.get(fileFor(grant.name, layout, path, ecosystem.pathMatching))?.set(path, file);
    const binsStay = !renew && base?.bins && base.bins.bits === layout.bins?.bits && sameKeys(base.bins, layout.bins);
    if (!binsStay) return this.#write(files, layout, now, fresh);
    for (const name of binNames(grant.name, layout.bins)) {
      const before = await this.#state.file(base, name);
      if (sameJson(before?.targets, Object.fromEntries(files.get(name) ?? []))) files.delete(name);
    }
    return this.#write(files, layout, now, signed.expires);
  }

  #bins(bits: number, delegates: readonly Grant[]): Bins | undefined {
    const { keyids, keys, threshold, terminating } = this.grant;
    const succinct = this.#state.settings.bins === 'succinct' && terminating && delegates.length === 0;
    return bits === 0 ? undefined : { bits, succinct, keyids, keys, threshold };
  }

  /** The files that the edits fall into, or undefined if the role has outgrown them. */
  async #touchedFiles(base: Role): Promise<Map<string, Entries> | undefined> {
    const { settings, ecosystem } = this.#state;
    const files = new Map<string, Entries>();
    const grouped = new Map<string, [string, TargetFile | undefined][]>();
    for (const edit of this.edits) {
      memo(grouped, fileFor(this.grant.name, base, edit[0], ecosystem.pathMatching), () => []).push(edit);
    }
    for (const [name, edits] of grouped) files.set(name, edited(await this.#state.targetsOf(base, [name]), edits));
    if (base.bins?.bits === MAX_BITS || [...files.values()].every(({ size }) => size <= settings.binSize)) return files;
    if (!base.bins) return undefined;
    const sample = binNames(this.grant.name, base.bins).filter((name, i) => i < SAMPLE || files.has(name));
    let total = 0;
    for (const name of sample) total += (files.get(name) ?? (await this.#state.targetsOf(base, [name]))).size;
    // With a margin, so that a role near the limit is not counted in full on every publish.
    return total / sample.length > settings.binSize * (sample.length < 2 ** base.bins.bits ? 1.1 : 1)
      ? undefined
      : files;
  }

  /** No bin expires before its role's own file, so renewal need only look at that. */
  #write(files: Map<string, Entries>, layout: Layout, now: Date, expires: string): Unsigned<Targets>[] {
    const { settings } = this.#state;
    const fresh = expiryFrom(now, settings, this.grant.name);
    const version = nextVersion(now, settings, this.#state.highestVersion());
    return [...files].map(([name, targets]) => {
      const delegations = name === this.grant.name ? delegationsOf(name, layout) : undefined;
      const signed: Targets = {
        _type: 'targets',
        ...(delegations && { delegations }),
        expires: name === this.grant.name || expires > fresh ? expires : fresh,
        spec_version: SPEC_VERSION,
        targets: sortedEntries(targets),
        version,
      };
      return { name, signed, authorities: [this.grant] };
    });
  }
}
