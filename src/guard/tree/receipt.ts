/** Spares the tree gate a tree that passed before: every look at the disk is taken again, and nothing else is. */
import { existsSync } from 'node:fs';
import type { Cache } from '../../project/cache.js';
import { digestOf } from '../../tuf/hashes.js';
import { ReceiptFile } from '../receipt-file.js';
import type { Tally } from '../report.js';
import type { Verdicts } from '../verdicts.js';
import type { Listing, Listings } from './files.js';
import { type Sights, Survey } from './survey.js';

/** All that a tree's verdict depends on besides the disk. */
export interface TreeInputs {
  readonly verdicts: Verdicts;
  readonly project: unknown;
  /** What the lockfiles that passed say. It does not count before an install. */
  readonly locks: unknown;
}

interface Surveyed {
  readonly sights: Sights;
  readonly digest: string;
  readonly listings: readonly (readonly [string, Listing])[];
}

/** One pass of the tree gate. */
export interface Pass {
  /** It has taken some looks already. */
  readonly survey: Survey;
  /** Set if a receipt holds. */
  readonly tally?: Tally;
  /** For a pass that found nothing wrong. After an install, it passes the next one's first look too, if `isWhole`. */
  keep(tally: Tally, isWhole?: boolean): Promise<void>;
}

export class TreeReceipt {
  readonly #file: ReceiptFile<Surveyed>;
  readonly #listings: Map<string, Listing>;
  /** The looks of the last pass, if a receipt held for it. */
  #unchanged: Survey | undefined;

  constructor(cache: Cache, dir: string) {
    this.#file = new ReceiptFile(cache, `survey ${dir}`, 1);
    this.#listings = new Map(this.#file.get('')?.listings);
  }

  /** With `isAtOnce`, nothing has run since the last pass, so its looks serve again. */
  async begin(moment: 'before' | 'after', { verdicts, project, locks }: TreeInputs, isAtOnce = false): Promise<Pass> {
    let hasListed = false as boolean;
    const listings: Listings = {
      get: (dir) => this.#listings.get(dir),
      set: (dir, listing) => (hasListed = Boolean(this.#listings.set(dir, listing))),
    };
    const survey = (isAtOnce && this.#unchanged) || new Survey(listings);
    const last = this.#file.get('');
    const seen = last && (await survey.isSameAs(last.sights)) ? last : undefined;
    if (seen && hasListed) this.#file.set('', { ...seen, listings: [...this.#listings] });
    const inputs = (when: string, digest?: string): unknown => [when, digest, project, when === 'after' && locks];
    const verdict = await verdicts.lookFor<Tally>(inputs(moment, seen?.digest));
    const keep = async (tally: Tally, isWhole = false): Promise<void> => {
      // Under another policy, say, this pass may have read files whose later change the kept looks would not show.
      if (moment === 'before') return seen && survey.isWithin(seen.sights) ? verdict.keep(tally) : undefined;
      const sights = survey.sights();
      const digest = digestOf('sha256', JSON.stringify(sights));
      this.#file.set('', { sights, digest, listings: [...this.#listings].filter(([dir]) => existsSync(dir)) });
      for (const when of isWhole ? ['before', 'after'] : ['after']) await verdict.keep(tally, inputs(when, digest));
    };
    this.#unchanged = verdict.value && survey;
    return { survey, tally: verdict.value, keep };
  }
}
