/** Whether a link to a folder, whose files nobody signed, may stand under a protected name. */
import { join, sep } from 'node:path';
import type { Dict } from '../../base/data.js';
import { dependenciesOf } from '../../base/npm/packument.js';
import type { Survey } from '../tree/survey.js';
import type { FetchGate } from './fetch-gate.js';
import type { Found } from './installed.js';
import { type Claims, isLocalUrl } from './tree-claims.js';

/** What a manager does with links that it did not make. */
export interface LinkHabits {
  /** Set if the manager leaves a link where it would unpack, and its own `link` command writes a manifest. */
  readonly declaresLinks?: boolean;
  /** Set if the manager leaves a link in a dependency's place, wherever it leads, and makes none that is not declared. */
  readonly keepsLinks?: boolean;
  /** Set if the manager keeps any link, and its `link` command writes no manifest: where that command registers packages. */
  readonly linksIn?: readonly string[];
}

/** What one walk of a tree found. */
export interface Walk {
  readonly dir: string;
  readonly survey: Survey;
  readonly claims: Claims;
  readonly manifests: ReadonlyMap<Found, Dict>;
}

export class LinkRules {
  readonly #gate: FetchGate;
  readonly #habits: LinkHabits;
  readonly #walk: Walk;

  constructor(gate: FetchGate, habits: LinkHabits, walk: Walk) {
    this.#gate = gate;
    this.#habits = habits;
    this.#walk = walk;
  }

  /** Whether one of `names` is protected, and leads to the folder though nothing asks for that. */
  isUnasked(found: Found, names: readonly string[]): boolean {
    if (!found.isLocal) return false;
    const isSuspect =
      found.isHidden ?? (this.#habits.declaresLinks && !found.path.includes(`${sep}node_modules${sep}`));
    return names
      .filter((name) => this.#gate.router.route(name).repository && this.#walk.claims.declared(name, true).length === 0)
      .some((name) => isSuspect === true || (this.#leadsOut(found, name) && !this.#mayBeLinked(name)));
  }

  /** The lock gate's other reasons to accept a link. Before an install it has read no lockfile. */
  #mayBeLinked(name: string): boolean {
    const asks = (manifest: Dict): boolean =>
      dependenciesOf(manifest).some((other) => other.name === name && isLocalUrl(other.spec));
    // pnpm 12 may show its new lockfile before it has written the manifest.
    if (this.#walk.claims.locked(name)?.some(({ url }) => url?.startsWith('link:'))) return true;
    const isAllowed = this.#gate.guard.policy.ruling(name).action === 'allow';
    // An orphan that does not pass is removed alone, which would leave the link.
    const counts = ({ isLocal, orphanIn }: Found): boolean => !isLocal && orphanIn === undefined;
    return isAllowed || [...this.#walk.manifests].some(([found, manifest]) => counts(found) && asks(manifest));
  }

  #leadsOut({ path, isLinkedFromStore }: Found, name: string): boolean {
    const { dir, survey } = this.#walk;
    const { linksIn, keepsLinks } = this.#habits;
    if (isLinkedFromStore || (keepsLinks && this.#isNeeded(name))) return true;
    const isOwn = (path + sep).startsWith(dir + sep) && !path.includes('node_modules', dir.length);
    return !isOwn && linksIn?.every((folder) => survey.look('real', join(folder, name)) !== path) === true;
  }

  /** Whether the project or a package depends on the name. Scripts make links under other names, as shorthands. */
  #isNeeded(name: string): boolean {
    const needs = (manifest: Dict): boolean => dependenciesOf(manifest).some((other) => other.name === name);
    return (
      this.#gate.declarations().some((other) => other.name === name) ||
      [...this.#walk.manifests].some(([{ isLocal }, manifest]) => !isLocal && needs(manifest))
    );
  }
}
